"""Families in which a curve's points are independent, given its cluster and its random effects.

Point j of curve i has the linear predictor

    η_ij = offset_ij + d_ij' μ_k + s_k u_i,    u_i ~ N(0, 1),

where s, the *spread*, is the standard deviation of a random intercept, if there is one. A
family may have auxiliary parameters γ_k, such as a dispersion, which enter through more linear
predictors.

    base.py                what a family must give: the distribution of one point
    counts.py, scores.py   the families
    predictor.py           from parameters to linear predictors
    quadrature.py          the integral over u
    newton.py              the score and the Hessian
    model.py               the E-step and the M-step
    results.py             predictions, and the rows of the summary
"""
