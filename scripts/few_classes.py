from _moved import forward

forward(__name__, "benchmarks.few_classes")
