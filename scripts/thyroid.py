from _moved import forward

forward(__name__, "paper.thyroid")
