"""Plots. Importing this package imports Matplotlib."""

import inspect
from collections.abc import Callable
from typing import Any

from fdaclust.errors import ModelError, check_choice, suggestion
from fdaclust.plots import clusters, diagnostics, events, registration, style
from fdaclust.plots.diagnostics import (
    plot_categories,
    plot_gaps,
    plot_observed,
    plot_transformation,
)
from fdaclust.results.events import events_of
from fdaclust.results.state import ResponseState, State

_KINDS: dict[str, Callable[..., Any]] = {
    "clusters": clusters.plot_clusters,
    "means": clusters.plot_means,
    "forecast": clusters.plot_forecast,
    "iterations": clusters.plot_iterations,
    "observed": plot_observed,
    "categories": plot_categories,
    "survival": events.plot_survival,
    "transformation": plot_transformation,
    "alignment": registration.plot_alignment,
    "history": diagnostics.plot_history,
    "criteria": diagnostics.plot_criteria,
    "gaps": plot_gaps,
    "posterior": diagnostics.plot_posterior,
    "residuals": diagnostics.plot_residuals,
    "qq": diagnostics.plot_qq,
}
_OF_THE_PARTITION = ("alignment", "history", "criteria", "gaps", "posterior")
_OF_EVENTS = ("clusters", "means", "survival")  # for which an event shows its survival


def draw(state: State, index: int | None, kind: str, ax: Any, options: dict[str, Any]) -> Any:
    """Draw one kind of plot of a fit, or of its response at `index`."""
    check_choice("kind", kind, _KINDS)
    if index is not None and state.responses[index].design.event and kind in _OF_EVENTS:
        kind = "survival"
    known = list(inspect.signature(_KINDS[kind]).parameters)[2:]
    for name in options:
        if name not in known:
            hint = suggestion(name, known) if known else "It takes none."
            raise ModelError(f"The {kind!r} plot has no option {name!r}. {hint}")
    if kind in _OF_THE_PARTITION:
        return _KINDS[kind](state, ax, **options)
    if index is not None or not state.subjects.is_joint:
        return _of_response(ResponseState(state, index or 0), kind, ax, options)
    responses = events_of(state) if kind == "survival" else ResponseState.all_of(state)
    if kind not in _OF_EVENTS:
        responses = {name: each for name, each in responses.items() if not each.design.event}
    if len(responses) == 1 < len(state.responses):
        return _of_response(next(iter(responses.values())), kind, ax, options)
    if (
        kind in ("forecast", "transformation", "iterations", "categories")
        or options.get("panels")
        or (options.get("at") and kind != "survival")
    ):
        first = next(iter(responses))
        raise ModelError(f"Draw this for one response: fit.responses[{first!r}].plot(...).")
    axes = style.several_axes(ax, len(responses), share=False)
    if ax is None:
        width, height = axes[0].figure.get_size_inches()
        axes[0].figure.set_size_inches(1.6 * width, 1.2 * height)
    for each, response in zip(axes, responses.values(), strict=True):
        is_beside = response.design.event and kind != "survival"
        _of_response(response, kind, each, {} if is_beside else options)
        each.tick_params(labelbottom=True)
    return axes


def _of_response(state: ResponseState, kind: str, ax: Any, options: dict[str, Any]) -> Any:
    is_event = state.design.event and kind in _OF_EVENTS
    return _KINDS["survival" if is_event else kind](state, ax, **options)
