from _moved import forward

forward(__name__, "benchmarks.real_banks")
