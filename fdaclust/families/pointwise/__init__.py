"""Families in which a curve's points are independent, given its cluster and its level.

Point j of curve i has the linear predictor

    η_ij = offset_ij + d_ij' μ_k + s_k u_i,    u_i ~ N(0, 1),

where s is the standard deviation of a random intercept, if there is one. A family may have
auxiliary parameters γ_k, such as a dispersion, which enter through more linear predictors.
`base.py` says what a family must give, and `model.py` does the rest.
"""
