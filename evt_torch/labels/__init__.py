"""Which class a sample gets, and what that class is called.

`matching` finds how the data's labels relate to a network's outputs. `classes` knows the three
numberings: class name, label and output. `rule` labels new samples.
"""
