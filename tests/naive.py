"""The paper's equations, loop by loop and with full matrices, as a check on the core."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def split(frame, design):
    """Each curve's (X_i, y_i), where `design` maps a curve's rows to X_i."""
    return [(design(rows), rows["y"].to_numpy()) for _, rows in frame.groupby("id")]


def log_joint(curves, pi, beta, variance, g=None, z=lambda x: x):
    """log π_k N(y_i; X_i β_k, Z_i G_k Z_i' + σ_k² I); `pi` may have a row a curve."""
    joint = np.log(pi) * np.ones((len(curves), 1))
    for i, (x, y) in enumerate(curves):
        for k in range(len(beta)):
            covariance = variance[k] * np.eye(len(y))
            if g is not None:
                covariance += z(x) @ g[k] @ z(x).T
            joint[i, k] += multivariate_normal.logpdf(y, x @ beta[k], covariance)
    return joint


def e_step(*arguments, **options):
    joint = log_joint(*arguments, **options)
    total = logsumexp(joint, axis=1, keepdims=True)
    return np.exp(joint - total), total.sum()


def means(curves, tau):
    return np.array(
        [
            np.linalg.solve(
                sum(w * x.T @ x for w, (x, _) in zip(weights, curves, strict=True)),
                sum(w * x.T @ y for w, (x, y) in zip(weights, curves, strict=True)),
            )
            for weights in tau.T
        ]
    )


def variances(curves, tau, beta):
    squares = np.array([[np.sum((y - x @ b) ** 2) for b in beta] for x, y in curves])
    return (tau * squares).sum(axis=0) / ([len(y) for _, y in curves] @ tau)


def m_step(curves, tau):
    beta = means(curves, tau)
    return tau.mean(axis=0), beta, variances(curves, tau, beta)


def robust_steps(curves, count):
    """K, the objective and λ for the first iterations of Algorithm 2, on one grid."""
    n, m = len(curves), len(curves[0][1])
    beta = np.array([np.linalg.lstsq(x, y)[0] for x, y in curves])
    squares = [[np.sum((y - x @ b) ** 2) for x, y in curves] for b in beta]
    variance = np.sort(squares)[:, int(np.ceil(np.sqrt(n))) - 1]
    pi, penalty, eta = np.full(n, 1 / n), 1.0, min(1, 0.5 ** np.floor(m / 2 - 1))
    for _ in range(count):
        tau, loglik = e_step(curves, pi, beta, variance)
        entropy = -np.sum(pi * np.log(pi))
        yield len(pi), loglik - penalty * n * entropy, penalty
        new = tau.mean(axis=0) + penalty * pi * (np.log(pi) + entropy)
        penalty = min(
            np.mean(np.exp(-eta * n * np.abs(new - pi))),
            (1 - tau.mean(axis=0).max()) / (pi.max() * entropy),
        )
        keep = new >= 1 / n
        renormalised, _ = e_step(curves, pi[keep], beta[keep], variance[keep])
        pi, beta = new[keep] / new[keep].sum(), means(curves, tau[:, keep])
        variance = variances(curves, renormalised, beta)
