"""Functional principal components, from the covariance of one Gaussian cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.analysis.population import one_population
from fdaclust.errors import ModelError, check_count, counted
from fdaclust.results.arrays import frozen, over_curves
from fdaclust.results.fit import Fit
from fdaclust.results.formatting import aligned, fixed_point, text_table
from fdaclust.results.prediction import resolve_times
from fdaclust.results.render import Paragraph, Report
from fdaclust.results.response_state import ResponseState

_NODES = 2001  # of the trapezoidal rule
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
        A basis, or a formula such as "log(y) ~ s(t) | id"; by default `PSpline()`.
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
    fit = one_population(curves, model, **roles)
    if fit._state.record.final.rank < least:
        try:
            fit = one_population(curves, model, least, **roles)
        except ModelError as error:
            raise ModelError(
                f"These curves and this model do not allow {counted(least, 'component')}. Ask "
                "for fewer, or use a larger basis."
            ) from error
    variances = _decompose(fit._response)[0]
    enough = int(np.searchsorted(variances.cumsum(), _ENOUGH * variances.sum())) + 1
    return FPCA(fit, n_components or enough)


@dataclass(frozen=True, eq=False, repr=False)
class FPCA:
    """What `fpca` returns: `n_components` components of `fit`, a `Fit` with one cluster."""

    fit: Fit
    n_components: int

    @property
    def mean(self) -> xr.DataArray:
        """The mean curve over the range of time."""
        return self.fit.mean_curves().isel(cluster=0, drop=True)

    @property
    def components(self) -> xr.DataArray:
        """The component functions; each has ∫ φ² dt = 1, and its largest value is positive."""
        state = self.fit._response
        times, labels = resolve_times(state, None)
        rows = state.design.columns(state.design.rows_at(times)).rows
        return self._by_component(self._parts[1] @ rows.T, "component function", time=labels)

    @property
    def variances(self) -> xr.DataArray:
        """The variance of each component's scores in the population."""
        return self._by_component(self._parts[0], "variance")

    @property
    def explained(self) -> xr.DataArray:
        """Each component's share in the variance of the curves without their noise."""
        return self._by_component(self._parts[0] / max(self._parts[0].sum(), 1e-300), "share")

    @property
    def scores(self) -> xr.DataArray:
        """Each curve's expected scores, given its points."""
        return self.predict(None)

    def predict(self, new: Any) -> xr.DataArray:
        """The scores of new curves, however few their points.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `component`.
        """
        state = self.fit._response
        scored = state.fit.score(new, in_memory=True)
        own = state.prediction.own_coefficients(block := scored.block_of(0), 0)
        scores = (own - state.reporting.in_design().mean[0]) @ self._parts[2][
            : self.n_components
        ].T
        scores[block.lengths == 0] = np.nan
        return over_curves(
            scored.data.subjects.ids,
            scores,
            "score",
            component=np.arange(1, self.n_components + 1),
        )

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
        final, noise = state.record.final, self.fit.sigma.item()
        facts = [
            Paragraph(
                f"{counted(final.n, 'curve')}, {counted(state.record.n_points, 'point')}",
                "Data",
            ),
            Paragraph(f"rank {final.rank}, beside noise of sd {noise:.4g}", "Covariance"),
        ]
        title = Paragraph(
            f"Functional principal components of {state.responses[0].design.response_label}"
        )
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
        from fdaclust.plots.components import draw

        return draw(self, kind, ax, by)

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        return _decompose(self.fit._response)

    def _by_component(self, values: Array, name: str, **more: Any) -> xr.DataArray:
        coords = {"component": np.arange(1, self.n_components + 1), **more}
        return frozen(xr.DataArray(values[: self.n_components], coords, list(coords), name))


def _decompose(state: ResponseState) -> tuple[Array, Array, Array]:
    """The variances; the functions' coefficients, (r, P); and the map to scores, (r, P)."""
    design, loadings = state.design, state.reporting.in_design().loadings[0]
    times = design.times_within(*design.domain, _NODES)
    rows, gaps = design.columns(design.rows_at(times)).rows, np.diff(times)
    weights = (np.append(gaps, 0) + np.append(0, gaps))[:, None] / 2
    left, values, right = np.linalg.svd(np.sqrt(weights) * rows @ loadings, full_matrices=False)
    signs = np.sign(
        left[np.abs(left / np.sqrt(weights)).argmax(axis=0), np.arange(len(values))]
    )
    functions = (signs / np.maximum(values, 1e-300))[:, None] * right @ loadings.T
    scale = design.scale
    return (scale * values) ** 2, functions, scale * functions @ rows.T @ (weights * rows)
