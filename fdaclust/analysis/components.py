"""Functional principal components, from the covariance of one Gaussian cluster.

Response r deviates from its mean by L_r u_r, with factors u_r ~ N(0, I). The d stacked factors
of all responses are Rv, for a root R of their correlation and v ~ N(0, I). The principal
components are then a rotation of v.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.analysis.smoothing import fit_population
from fdaclust.bases import Basis
from fdaclust.core.normal.statistics import Residuals, apply
from fdaclust.curves.columns import wrap
from fdaclust.design.arrange import Data
from fdaclust.errors import (
    ConvergenceWarning,
    ModelError,
    check_choice,
    check_count,
    counted,
    warn,
)
from fdaclust.fitting.partition import Partition
from fdaclust.results.arrays import frozen, over_curves
from fdaclust.results.prediction import resolve_times
from fdaclust.results.render import Paragraph, Report, aligned, fixed_point, text_table
from fdaclust.results.state import ResponseState, Scored, State
from fdaclust.results.tables import sigma
from fdaclust.storage import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENOUGH = 0.99  # of the variance
_NODES = 2001  # of the trapezoidal rule
_ITERATIONS = 2000  # of EM
_TOLERANCE = 1e-4  # of a correlation


def fpca(
    curves: Data | Sequence[Data],
    n_components: int | None = None,
    *,
    model: str | Basis | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    time_unit: str = "days",
) -> "FPCA":
    """Functional principal components of dense, sparse or irregular curves.

    Parameters
    ----------
    curves
        Curves in any form that `regmix` takes.
    n_components
        By default, the fewest that explain 99% of a covariance whose rank BIC chooses,
        below the number of points of the longest curve.
    model
        A basis, or a formula such as "log(y) ~ s(t) | id"; by default `PSpline()`. A list of
        formulas gives one set of scores for several responses, whatever their units.
    id
        The column that names curves, as in `regmix`.
    time
        The column of times, as in `regmix`.
    time_unit
        What dates and durations count in, as in `regmix`.

    Returns
    -------
    FPCA
        The mean, the components and the scores.

    Examples
    --------
    >>> pca = fc.fpca(fc.datasets.load_chickweight(), 2)
    >>> pca.scores.shape, bool(pca.explained.sum() > 0.95)
    ((50, 2), True)
    """
    least = 1 if n_components is None else check_count("n_components", n_components, 1)
    fit = fit_population(curves, model, id, time, time_unit)
    if fit._state.record.final.rank < least:
        try:
            fit = fit_population(curves, model, id, time, time_unit, rank=least)
        except ModelError as error:
            raise ModelError(
                f"These curves and this model do not allow {counted(least, 'component')}. Ask "
                "for fewer, or use a larger basis."
            ) from error
    root = root_of_correlation(fit._state)
    variances = decompose(fit._state, root).variances
    enough = int(np.searchsorted(variances.cumsum(), _ENOUGH * variances.sum())) + 1
    return FPCA(fit, n_components or enough, root)


@dataclass(frozen=True, eq=False, repr=False)
class FPCA:
    """What `fpca` returns: `n_components` components of `fit`, which has one cluster.

    With several responses, curves have the dimension `response`, and are NaN beyond the
    range of that response's times.
    """

    fit: Any  # a `Fit`, or with several responses a `JointFit`
    n_components: int
    _root: Array | None = None  # of the correlation between several responses' factors

    @property
    def mean(self) -> xr.DataArray:
        """The mean curve over the range of time."""
        if len(self.fit.responses) == 1:
            (response,) = self.fit.responses.values()
            return response.mean_curves().isel(cluster=0, drop=True)
        return self._over_time(None, lambda mean, _: mean, "mean")

    @property
    def components(self) -> xr.DataArray:
        """The component functions; each has ∫ φ² dt = 1, and its largest value is positive.

        With several responses they are in each one's unit, and its integral counts divided by
        its total variance.
        """
        return self._over_time(
            None, lambda _, functions: functions, "component function", component=self._numbers
        )

    @property
    def variances(self) -> xr.DataArray:
        """The variance of each component's scores in the population."""
        return self._by_component(self._parts.variances, "variance")

    @property
    def explained(self) -> xr.DataArray:
        """Each component's share in the variance of the curves without their noise."""
        variances = self._parts.variances
        return self._by_component(variances / max(variances.sum(), 1e-300), "share")

    @property
    def scores(self) -> xr.DataArray:
        """Each curve's expected scores, given its points."""
        return self.predict(None)

    def predict(self, new: Data | Sequence[Data | None] | None) -> xr.DataArray:
        """The scores of new curves, however few their points, or responses.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `component`.
        """
        scored = self.fit._state.score(new, in_memory=True)
        factors, _ = Evidence.of(self.fit._state, scored).given(self._parts.root)
        scores = factors @ self._parts.to_scores[: self.n_components].T
        scores[~scored.data.observed] = np.nan
        return over_curves(scored.data.subjects.ids, scores, "score", component=self._numbers)

    def reconstruct(
        self, t: ArrayLike | None = None, scores: ArrayLike | None = None
    ) -> xr.DataArray:
        """Curves from their scores: the mean, plus each score times its component.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the data's range.
        scores
            A row for each curve, as `predict` gives them; by default, the data's own. If it
            has fewer columns, the later components are left out.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `time`.

        Examples
        --------
        >>> pca = fc.fpca(fc.datasets.load_chickweight(), 2)
        >>> pca.reconstruct([10, 20], pca.scores[:3, :1]).shape
        (3, 2)
        """
        ids, values = self._as_scores(self.scores if scores is None else scores)
        return self._over_time(
            t,
            lambda mean, functions: mean + values @ functions,
            "value",
            curve=wrap("curve", ids, {}),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `fc.load` opens.

        Parameters
        ----------
        path
            The name of the file, which is replaced.
        """
        root = None if self._root is None else self._root.tolist()
        save(self.fit._state, path, fpca={"n_components": self.n_components, "root": root})

    def summary(self) -> Report:
        """The importance of the components, as in R.

        Returns
        -------
        Report
            It prints as text, and has `tables`.
        """
        shares = self.explained.to_series()
        sd = np.sqrt(self.variances.to_series())
        table = pd.DataFrame({"sd": sd, "share": shares, "cumulative": shares.cumsum()})
        columns = {
            "Standard deviation": aligned(table["sd"]),
            "Proportion of variance": [fixed_point(x, 4) for x in table["share"]],
            "Cumulative": [fixed_point(x, 4) for x in table["cumulative"]],
        }
        names = [f"PC{j}" for j in table.index]
        importance = text_table("Importance of components", names, columns)

        state = self.fit._state
        labels = ", ".join(response.design.response_label for response in state.responses)
        title = Paragraph(f"Functional principal components of {labels}")
        return Report({"importance": table}, [[title], _facts(state), [importance]])

    def plot(
        self,
        kind: str = "modes",
        ax: "Axes | Sequence[Axes] | Array | None" = None,
        *,
        by: Partition | str | pd.Series | None = None,
    ) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        "modes"
            The mean, plus and minus two standard deviations of each of the first six
            components.
        "scree"
            The shares of variance.
        "scores"
            The first two scores; `by` colours them.

        Parameters
        ----------
        kind
            One of the kinds above.
        ax
            The Matplotlib axes to draw on; by default, new ones.
        by
            A fit, for its clusters; the name of a covariate; or a Series by id.

        Returns
        -------
        Axes or array of Axes
            Those that were drawn on.
        """
        from fdaclust.analysis.plots import plot_components, plot_scores, plot_scree

        check_choice("kind", kind, ["modes", "scree", "scores"])
        may_group = kind == "scores" and isinstance(by, Partition | str | pd.Series)
        if by is not None and not may_group:
            raise ModelError(
                "by= takes a fit, a covariate or a Series by id, and goes with the 'scores' "
                "plot."
            )
        state = self.fit._state
        if kind == "scree":
            return plot_scree(self.explained, ax)
        if kind == "scores":
            return plot_scores(self.scores, self.explained, state.curves, by, ax)
        designs = [response.design for response in state.responses]
        return plot_components(
            designs, self.mean, self.components, self.variances, self.explained, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _parts(self) -> "Decomposition":
        return decompose(self.fit._state, self._root)

    @property
    def _numbers(self) -> Array:
        return np.arange(1, self.n_components + 1)

    def _by_component(self, values: Array, name: str) -> xr.DataArray:
        coords = {"component": self._numbers}
        return frozen(xr.DataArray(values[: self.n_components], coords, list(coords), name))

    def _as_scores(self, given: Any) -> tuple[Array, Array]:
        """The curves' ids, and a column for each component, from a user's scores."""
        if isinstance(given, xr.DataArray) and "component" in given.coords:
            for name in {"component", "curve"} - set(given.dims):
                given = given.expand_dims(name)
            given = given.transpose("curve", "component").to_pandas()
            if given.columns.max() <= self.n_components:
                given = given.reindex(columns=self._numbers, fill_value=0)
        values = np.atleast_2d(given)
        is_matrix_of_numbers = values.dtype.kind in "iuf" and values.ndim == 2
        if not is_matrix_of_numbers or values.shape[1] > self.n_components:
            raise ModelError(
                f"scores needs numbers, in a row for each curve and up to {self.n_components} "
                "columns, as predict gives them."
            )
        if isinstance(given, pd.DataFrame):
            ids = given.index.to_numpy()
        else:
            ids = np.arange(len(values))
        return ids, np.pad(values, [(0, 0), (0, self.n_components - values.shape[1])])

    def _over_time(
        self,
        t: ArrayLike | None,
        combine: Callable[[Array, Array], Array],
        name: str,
        **leading_coords: Array | xr.Variable,
    ) -> xr.DataArray:
        """What `combine` makes of each response's mean, (T,), and components, (c, T)."""
        states = ResponseState.all_of(self.fit._state)
        # By default, several responses share all their grids, and are NaN beyond their own.
        all_grids = None
        if t is None and len(states) > 1:
            grids = [pd.Series(resolve_times(state, None)[1]) for state in states.values()]
            all_grids = pd.concat(grids).drop_duplicates().sort_values()

        by_response = []
        for state, coefficients in zip(states.values(), self._parts.functions, strict=True):
            design = state.design
            coefficients = coefficients[: self.n_components]
            if all_grids is None:
                times, _ = resolve_times(state, t)
                values = combine(*_evaluated(state, coefficients, times))
            else:
                times = design.axis.encode(all_grids)
                values = combine(*_evaluated(state, coefficients, times.clip(*design.domain)))
                values = np.where(design.is_beyond_domain(times), np.nan, values)
            by_response.append(values)
        coords = {**leading_coords, "response": list(states), "time": design.axis.decode(times)}
        array = xr.DataArray(np.stack(by_response, axis=-2), coords, list(coords), name)
        return frozen(array if len(states) > 1 else array.isel(response=0, drop=True))


def _evaluated(state: ResponseState, coefficients: Array, times: Array) -> tuple[Array, Array]:
    """A response's mean, (T,), and the functions with (c, P) coefficients, (c, T)."""
    design = state.design
    columns = design.columns(design.rows_at(times))
    mean = columns.offset + columns.rows @ state.reporting.in_design().mean[0]
    return design.scale * mean, coefficients @ columns.rows.T


def _facts(fit: State) -> list[Paragraph]:
    """What the summary says of the data and the model."""
    responses = ResponseState.all_of(fit).values()
    size = f"{counted(fit.record.final.n, 'curve')}, {counted(fit.record.n_points, 'point')}"
    facts = [Paragraph(size, "Data")]
    for response in responses:
        rank = response.component.covariance.rank
        text = f"rank {rank}, beside noise of sd {sigma(response)[0]:.4g}"
        if len(responses) > 1:
            text = f"{response.design.response_label}: {text}"
        facts.append(Paragraph(text, "Covariance"))
    if len(responses) > 1:
        facts.append(Paragraph("each response to a total variance of 1", "Scaled"))
    return facts


# The rotation to principal components


class Decomposition(NamedTuple):
    """All d principal components."""

    variances: Array
    functions: list[Array]  # each response's coefficients, (d, P)
    root: Array  # R
    to_scores: Array  # maps v to the scores


def decompose(fit: State, root: Array | None) -> Decomposition:
    """By the singular values of the loadings of v, as functions of time."""
    states = ResponseState.all_of(fit).values()
    of_factors = [each.design.scale * each.reporting.in_design().loadings[0] for each in states]
    ends = np.cumsum([each.shape[1] for each in of_factors])
    if root is None:
        root = np.eye(ends[-1])
    pairs = zip(of_factors, np.split(root, ends[:-1]), strict=True)
    loadings = [of_response @ rows_of_root for of_response, rows_of_root in pairs]

    sampled = [
        _at_nodes(state, of_response, standardise=len(states) > 1)
        for state, of_response in zip(states, loadings, strict=True)
    ]
    values = np.vstack([values for values, _ in sampled])
    weights = np.concatenate([weights for _, weights in sampled])
    _, sd, rotation = np.linalg.svd(np.sqrt(weights)[:, None] * values, full_matrices=False)

    # Make the largest value of each function positive.
    rotated = values @ rotation.T
    peaks = rotated[np.abs(rotated).argmax(axis=0), np.arange(len(sd))]
    rotation *= np.sign(peaks)[:, None]
    functions = [rotation @ each.T / np.maximum(sd, 1e-300)[:, None] for each in loadings]
    return Decomposition(sd**2, functions, root, sd[:, None] * rotation)


def _at_nodes(state: ResponseState, loadings: Array, standardise: bool) -> tuple[Array, Array]:
    """A response's loadings at the nodes of the trapezoidal rule, and the rule's weights.

    To `standardise` gives it a total variance of 1, whatever its units.
    """
    design = state.design
    times = design.times_within(*design.domain, _NODES)
    values = design.columns(design.rows_at(times)).rows @ loadings
    steps = np.diff(times)
    weights = (np.append(steps, 0) + np.append(0, steps)) / 2
    if not standardise:
        return values, weights
    total_variance = max(weights @ np.vecdot(values, values), 1e-300)
    return values * np.sqrt(weights.sum() / total_variance), weights / weights.sum()


# The factors of several responses


def root_of_correlation(fit: State) -> Array | None:
    """R by EM, with each response's mean, span and noise held; None for one response."""
    if len(fit.responses) == 1:
        return None
    evidence = Evidence.of(fit, fit.score(None, in_memory=True))
    root = np.eye(evidence.gradient.shape[1])
    for _ in range(_ITERATIONS):
        mean, covariance = evidence.given(root)
        step = np.linalg.cholesky(mean.T @ mean / len(mean) + covariance.mean(axis=0))
        previous = root
        root = root @ step
        if np.abs(root @ root.T - previous @ previous.T).max(initial=0) < _TOLERANCE:
            return root
    warn("The responses' correlation did not settle. Use smaller bases.", ConvergenceWarning)
    return root


class Evidence(NamedTuple):
    """The log-likelihood of each curve's stacked factors, which is a quadratic."""

    information: Array  # (n, d, d), or (1, d, d) if all curves have the same
    gradient: Array  # at zero, (n, d)

    @classmethod
    def of(cls, fit: State, scored: Scored) -> Self:
        normals = [each.reporting.in_design() for each in ResponseState.all_of(fit).values()]
        ends = np.cumsum([0, *(normal.loadings.shape[2] for normal in normals)])
        parts = scored.data.parts
        subjects = scored.data.subjects
        n = len(subjects.ids)
        are_alike = all(part and part.on_grid and len(part.blocks) == n for part in parts)
        information = np.zeros((1 if are_alike else n, ends[-1], ends[-1]))
        gradient = np.zeros((n, ends[-1]))
        for r, part in enumerate(parts):
            if part is None:
                continue
            mean, noise, loadings = normals[r].cluster(0)
            residuals = Residuals(scored.block_of(r).least_squares, mean, noise, loadings)
            factors = slice(ends[r], ends[r + 1])
            places = subjects.places[r]
            of_response = loadings.T @ residuals.gram @ loadings / noise
            if are_alike:
                information[:, factors, factors] = of_response
            else:
                information[places, factors, factors] = of_response
            gradient[places, factors] = residuals.projection @ loadings / noise
        return cls(information, gradient)

    def given(self, root: Array) -> tuple[Array, Array]:
        """The posterior mean, (n, d), and covariance of each curve's v."""
        covariance = np.linalg.inv(np.eye(len(root)) + root.T @ self.information @ root)
        return apply(covariance, self.gradient @ root), covariance
