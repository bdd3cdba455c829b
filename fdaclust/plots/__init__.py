"""Plots. Importing this package imports Matplotlib."""

import inspect
from collections.abc import Callable
from typing import Any

from fdaclust.errors import ModelError, check_choice, suggestion
from fdaclust.plots import clusters, diagnostics, gaps, observed, style
from fdaclust.results.joint import JointState, ResponseState
from fdaclust.results.state import State

_KINDS: dict[str, Callable[..., Any]] = {
    "clusters": clusters.plot_clusters,
    "means": clusters.plot_means,
    "forecast": clusters.plot_forecast,
    "iterations": clusters.plot_iterations,
    "observed": observed.plot_observed,
    "transformation": observed.plot_transformation,
    "history": diagnostics.plot_history,
    "criteria": diagnostics.plot_criteria,
    "gaps": gaps.plot_gaps,
    "posterior": diagnostics.plot_posterior,
    "residuals": diagnostics.plot_residuals,
    "qq": diagnostics.plot_qq,
}
_OF_THE_PARTITION = ("history", "criteria", "gaps", "posterior")


def draw(state: State, kind: str, ax: Any, options: dict[str, Any]) -> Any:
    """Draw one kind of plot of a fit."""
    check_choice("kind", kind, _KINDS)
    known = list(inspect.signature(_KINDS[kind]).parameters)[2:]
    for name in options:
        if name not in known:
            hint = suggestion(name, known) if known else "It takes none."
            raise ModelError(f"The {kind!r} plot has no option {name!r}. {hint}")
    if isinstance(state, ResponseState) and kind in _OF_THE_PARTITION:
        state = state.joint
    if kind == "iterations" and isinstance(state, JointState | ResponseState):
        raise ModelError("The 'iterations' plot is not offered for several responses.")
    if not isinstance(state, JointState) or kind in _OF_THE_PARTITION:
        return _KINDS[kind](state, ax, **options)
    if kind in ("forecast", "transformation") or options.get("panels") or options.get("at"):
        first = next(iter(state.responses))
        raise ModelError(f"Draw this for one response: fit.responses[{first!r}].plot(...).")
    axes = style.several_axes(ax, len(state.parts), share=False)
    if ax is None:
        width, height = axes[0].figure.get_size_inches()
        axes[0].figure.set_size_inches(1.6 * width, 1.2 * height)
    for each, response in zip(axes, state.responses.values(), strict=True):
        _KINDS[kind](response, each, **options)
        each.tick_params(labelbottom=True)
    return axes
