from _moved import forward

forward(__name__, "tools.fused_weights")
