"""Principal components from the factors of one or several Gaussian responses.

Response r deviates from its mean by L_r u_r, with u_r ~ N(0, I). The stacked factors are Rv,
for a root R of their correlation and v ~ N(0, I). The components are then a rotation of v.
"""

from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.normal.residuals import Residuals, apply
from fdaclust.errors import ConvergenceWarning, warn
from fdaclust.results.response_state import ResponseState
from fdaclust.results.scoring import Scored
from fdaclust.results.state import State

_NODES = 2001  # of the trapezoidal rule
_ITERATIONS, _TOLERANCE = 2000, 1e-4  # of EM, and of a correlation


class Evidence(NamedTuple):
    """What points tell of the stacked factors: information, (n or 1, d, d), and its pull."""

    information: Array
    pull: Array

    @classmethod
    def of(cls, fit: State, scored: Scored) -> Self:
        normals = [each.reporting.in_design() for each in ResponseState.all_of(fit).values()]
        ends = np.cumsum([0, *(each.loadings.shape[2] for each in normals)])
        parts, subjects = scored.data.parts, scored.data.subjects
        n = len(subjects.ids)
        are_alike = all(part and part.on_grid and len(part.blocks) == n for part in parts)
        information = np.zeros((1 if are_alike else n, ends[-1], ends[-1]))
        pull = np.zeros((n, ends[-1]))
        for r in (r for r, part in enumerate(parts) if part):
            (mean, noise, loadings), own = normals[r].cluster(0), slice(*ends[r : r + 2])
            found = Residuals(scored.block_of(r).least_squares, mean, noise, loadings)
            at = slice(None) if are_alike else subjects.places[r]
            information[at, own, own] = loadings.T @ found.gram @ loadings / noise
            pull[subjects.places[r], own] = found.projection @ loadings / noise
        return cls(information, pull)

    def given(self, root: Array) -> tuple[Array, Array]:
        """The mean, (n, d), and the covariance of each curve's v."""
        covariance = np.linalg.inv(np.eye(len(root)) + root.T @ self.information @ root)
        return apply(covariance, self.pull @ root), covariance


def root_of_correlation(fit: State) -> Array | None:
    """By EM, with each response's mean, span and noise held; None for one response."""
    if len(fit.responses) == 1:
        return None
    evidence = Evidence.of(fit, fit.score(None, in_memory=True))
    root = np.eye(evidence.pull.shape[1])
    for _ in range(_ITERATIONS):
        mean, covariance = evidence.given(root)
        step = np.linalg.cholesky(mean.T @ mean / len(mean) + covariance.mean(axis=0))
        previous, root = root, root @ step
        if np.abs(root @ root.T - previous @ previous.T).max(initial=0) < _TOLERANCE:
            return root
    warn("The responses' correlation did not settle. Use smaller bases.", ConvergenceWarning)
    return root


class Decomposition(NamedTuple):
    """`functions` has each response's coefficients, (d, P); `to_scores` maps v to scores."""

    variances: Array
    functions: list[Array]
    root: Array
    to_scores: Array


def decompose(fit: State, root: Array | None) -> Decomposition:
    states = ResponseState.all_of(fit).values()
    loadings = [s.design.scale * s.reporting.in_design().loadings[0] for s in states]
    ends = np.cumsum([each.shape[1] for each in loadings])
    root = np.eye(ends[-1]) if root is None else root
    loadings = [a @ b for a, b in zip(loadings, np.split(root, ends[:-1]), strict=True)]
    values, weights = [], []
    for state, own in zip(states, loadings, strict=True):
        design = state.design
        times = design.times_within(*design.domain, _NODES)
        at, gaps = design.columns(design.rows_at(times)).rows @ own, np.diff(times)
        widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
        if len(states) > 1:
            total = max(widths @ np.vecdot(at, at), 1e-300)
            at, widths = at * np.sqrt(widths.sum() / total), widths / widths.sum()
        values.append(at)
        weights.append(widths)
    stacked, widths = np.vstack(values), np.concatenate(weights)
    _, sd, right = np.linalg.svd(np.sqrt(widths)[:, None] * stacked, full_matrices=False)
    turned = stacked @ right.T
    right *= np.sign(turned[np.abs(turned).argmax(axis=0), np.arange(len(sd))])[:, None]
    functions = [right @ own.T / np.maximum(sd, 1e-300)[:, None] for own in loadings]
    return Decomposition(sd**2, functions, root, sd[:, None] * right)
