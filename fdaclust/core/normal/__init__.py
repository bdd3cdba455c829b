"""Normal curves, from their sufficient statistics.

They are the fast paths of the elliptical model, and the stand-in for any other. In cluster k,

    y_i = D_i (μ_k + L_k u_i) + ε_i,    u_i ~ N(0, I_r),    ε_i ~ N(0, σ_k² I).

G_k = L_k L_k' is the covariance of a curve's random effects, and V_i = D_i G_k D_i' + σ_k² I
that of its points. r = 0 is the paper's model. There are g covariances: 1 if they are shared,
else K. τ is the (K, n) posterior.

The steps also serve scale mixtures of normals, in which a curve's covariance is
V_i / w_i. They then take `precision`, the (K, n) means of w_i given the curve.

Start with `statistics.py`, which has the two kinds of block and their E-steps. `moments.py` has
their M-steps.
"""
