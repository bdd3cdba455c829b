"""Functional principal components, from the covariance of one Gaussian cluster."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.analysis.smoothing import populations
from fdaclust.core.normal.statistics import Residuals, apply
from fdaclust.curves.columns import wrap
from fdaclust.errors import ConvergenceWarning, ModelError, check_count, counted, warn
from fdaclust.results.arrays import frozen, over_curves
from fdaclust.results.prediction import resolve_times
from fdaclust.results.render import Paragraph, Report, aligned, fixed_point, text_table
from fdaclust.results.state import ResponseState, Scored, State
from fdaclust.results.tables import sigma
from fdaclust.storage import save

# --- Principal components from the factors of one or several Gaussian responses.
#
# Response r deviates from its mean by L_r u_r, with u_r ~ N(0, I). The stacked factors are Rv,
# for a root R of their correlation and v ~ N(0, I). The components are then a rotation of v.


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


_ENOUGH = 0.99  # of the variance


def fpca(
    curves: Any,
    n_components: int | None = None,
    *,
    model: Any = None,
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
    roles: dict[str, Any] = {"id": id, "time": time, "time_unit": time_unit}
    fit = populations(curves, model, **roles)
    if fit._state.record.final.rank < least:
        try:
            fit = populations(curves, model, least, **roles)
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

    fit: Any
    n_components: int
    _root: Array | None = None  # of the correlation between several responses' factors

    @property
    def mean(self) -> xr.DataArray:
        """The mean curve over the range of time."""
        if len(self.fit.responses) == 1:
            return (
                next(iter(self.fit.responses.values())).mean_curves().isel(cluster=0, drop=True)
            )
        return self._over_time(None, lambda mean, _: mean, "mean")

    @property
    def components(self) -> xr.DataArray:
        """The component functions; each has ∫ φ² dt = 1, and its largest value is positive.

        With several responses they are in each one's unit, and its integral counts divided by
        its total variance.
        """
        numbers, name = np.arange(1, self.n_components + 1), "component function"
        return self._over_time(None, lambda _, own: own, name, component=numbers)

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

    def predict(self, new: Any) -> xr.DataArray:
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
        factors = Evidence.of(self.fit._state, scored).given(self._parts.root)[0]
        scores = factors @ self._parts.to_scores[: self.n_components].T
        scores[~scored.data.observed] = np.nan
        numbers = np.arange(1, self.n_components + 1)
        return over_curves(scored.data.subjects.ids, scores, "score", component=numbers)

    def reconstruct(self, t: Any = None, scores: Any = None) -> xr.DataArray:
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
            t, lambda mean, own: mean + values @ own, "value", curve=wrap("curve", ids, {})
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
        state, shares = self.fit._state, self.explained.to_series()
        sd = np.sqrt(self.variances.to_series())
        table = pd.DataFrame({"sd": sd, "share": shares, "cumulative": shares.cumsum()})
        columns = {
            "Standard deviation": aligned(table["sd"]),
            "Proportion of variance": [fixed_point(x, 4) for x in table["share"]],
            "Cumulative": [fixed_point(x, 4) for x in table["cumulative"]],
        }
        final, responses = state.record.final, ResponseState.all_of(state).values()
        data = f"{counted(final.n, 'curve')}, {counted(state.record.n_points, 'point')}"
        facts = [Paragraph(data, "Data")]
        for each in responses:
            rank, noise = each.component.covariance.rank, sigma(each)[0]
            text = f"rank {rank}, beside noise of sd {noise:.4g}"
            name = f"{each.design.response_label}: " * (len(responses) > 1)
            facts.append(Paragraph(name + text, "Covariance"))
        if len(responses) > 1:
            facts.append(Paragraph("each response to a total variance of 1", "Scaled"))
        labels = ", ".join(each.design.response_label for each in responses)
        title = Paragraph(f"Functional principal components of {labels}")
        importance = text_table(
            "Importance of components", [f"PC{j}" for j in table.index], columns
        )
        return Report({"importance": table}, [[title], facts, [importance]])

    def plot(self, kind: str = "modes", ax: Any = None, *, by: Any = None) -> Any:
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
        from fdaclust.analysis.plots import plot_components

        return plot_components(self, kind, ax, by)

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _parts(self) -> Decomposition:
        return decompose(self.fit._state, self._root)

    def _by_component(self, values: Array, name: str) -> xr.DataArray:
        coords = {"component": np.arange(1, self.n_components + 1)}
        return frozen(xr.DataArray(values[: self.n_components], coords, list(coords), name))

    def _as_scores(self, given: Any) -> tuple[Any, Array]:
        """The curves' ids, and a column for each component."""
        if isinstance(given, xr.DataArray) and "component" in given.coords:
            for name in {"component", "curve"} - set(given.dims):
                given = given.expand_dims(name)
            given = given.transpose("curve", "component").to_pandas()
            if given.columns.max() <= self.n_components:
                given = given.reindex(columns=range(1, self.n_components + 1), fill_value=0)
        values = np.atleast_2d(given)
        if (
            values.dtype.kind not in "iuf"
            or values.ndim > 2
            or len(values.T) > self.n_components
        ):
            raise ModelError(
                f"scores needs numbers, in a row for each curve and up to {self.n_components} "
                "columns, as predict gives them."
            )
        ids = (
            given.index.to_numpy()
            if isinstance(given, pd.DataFrame)
            else np.arange(len(values))
        )
        return ids, np.pad(values, [(0, 0), (0, self.n_components - len(values.T))])

    def _over_time(
        self, t: Any, function: Callable[[Array, Array], Array], name: str, **more: Any
    ) -> xr.DataArray:
        """A function of each response's mean, (T,), and components, (c, T)."""
        states, found = ResponseState.all_of(self.fit._state), []
        is_spanned = t is None and len(states) > 1
        if is_spanned:
            own = (pd.Series(resolve_times(each, None)[1]) for each in states.values())
            t = pd.concat(own).drop_duplicates().sort_values()
        for state, functions in zip(states.values(), self._parts.functions, strict=True):
            design, (low, high) = state.design, state.design.domain
            times = design.axis.encode(t) if is_spanned else resolve_times(state, t)[0]
            columns = design.columns(
                design.rows_at(times.clip(low, high) if is_spanned else times)
            )
            mean = design.scale * (
                columns.offset + columns.rows @ state.reporting.in_design().mean[0]
            )
            values = function(mean, functions[: self.n_components] @ columns.rows.T)
            slack = 1e-9 * (high - low)
            is_beyond = is_spanned & ((times < low - slack) | (times > high + slack))
            found.append(np.where(is_beyond, np.nan, values))
        coords = {**more, "response": list(states), "time": design.axis.decode(times)}
        array = xr.DataArray(np.stack(found, axis=-2), coords, list(coords), name)
        return frozen(array if len(states) > 1 else array.isel(response=0, drop=True))
