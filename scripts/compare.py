from _moved import forward

forward(__name__, "tools.compare")
