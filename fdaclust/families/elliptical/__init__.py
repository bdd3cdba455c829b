"""Elliptical curves: one model, of parts that combine freely. In cluster k,

    H(y_i) = offset_i + D_i μ_k + (D_i L_k u_i + σ_k e_i) / √w_i,

with u_i ~ N(0, I) and e_i ~ N(0, W_i).

- G_k = L_k L_k' has any rank; it may be diagonal, or the same in all clusters but for a factor.
- W_i is the identity, plus any process in time (`noise.py`).
- w_i is 1, or a gamma variable that makes the tails heavy (`tails.py`).
- H is the identity, or a learned monotone spline (`transformation.py`).

`model.py` deals with H and w, and fits the rest, the *normal part*, in closed form. If there is
a process or a constraint on G, `structured.py` fits it by Newton's steps.
"""
