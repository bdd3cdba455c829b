"""From a model and its curves to a fitted mixture: the three methods, and the choice of K.

Start at `auto.py` for the default method, and at `methods.py` for the paper's two.
"""
