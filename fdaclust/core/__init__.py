"""Estimation on plain arrays.

Curve i, with m_i points, belongs to cluster k with probability π_k, and then

    y_i = D_i (μ_k + L_k u_i) + ε_i,    u_i ~ N(0, I_r),    ε_i ~ N(0, σ_k² I).

D_i holds P design columns, orthonormal over the pooled data, and y_i is centred and
scaled. G_k = L_k L_k' is the covariance of a curve's deviation from its cluster;
r = 0 is the paper's model. τ_ik is the posterior probability of cluster k.

Shapes: n curves, K clusters, and g covariances (1 if shared, else K). Curves run
along the last axis, so that NumPy's inner loops are long.
"""
