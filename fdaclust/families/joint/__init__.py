"""Several responses of the same subjects, which share their cluster.

In `model.py` they are independent given the cluster, and may be curves or events. In
`correlated.py` dense curves may also be correlated within it.
"""
