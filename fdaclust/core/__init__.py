"""Estimation on plain arrays, for any family of curves.

Curve i, with m_i points, belongs to cluster k with probability π_k, and then has the
density f_k(y_i) that a `Component` gives. τ_ik is its posterior probability of cluster k.
D_i holds the curve's P design columns, which are orthonormal over the pooled data.

Shapes: n curves and K clusters. Curves run along the last axis, so that NumPy's inner
loops are long.
"""
