from _moved import forward

forward(__name__, "benchmarks.carry_over")
