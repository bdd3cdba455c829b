"""Plots, and the choice of one by its name. Importing this package imports Matplotlib."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias

from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.errors import ModelError, check_choice, suggestion
from fdaclust.plots import clusters, diagnostics, events, registration, style
from fdaclust.plots.style import AnyAxes
from fdaclust.results.events import events_of
from fdaclust.results.state import ResponseState, State

# It takes a state, the axes, and then the user's options by name.
_Plot: TypeAlias = Callable[..., Axes | Array]

_KINDS: dict[str, _Plot] = {
    "clusters": clusters.plot_clusters,
    "means": clusters.plot_means,
    "forecast": clusters.plot_forecast,
    "iterations": clusters.plot_iterations,
    "observed": diagnostics.plot_observed,
    "categories": diagnostics.plot_categories,
    "survival": events.plot_survival,
    "transformation": diagnostics.plot_transformation,
    "alignment": registration.plot_alignment,
    "history": diagnostics.plot_history,
    "criteria": diagnostics.plot_criteria,
    "gaps": diagnostics.plot_gaps,
    "posterior": diagnostics.plot_posterior,
    "residuals": diagnostics.plot_residuals,
    "qq": diagnostics.plot_qq,
}
_OF_THE_PARTITION = ("alignment", "history", "criteria", "gaps", "posterior")
_OF_ONE_RESPONSE = ("forecast", "transformation", "iterations", "categories")
_OF_EVENTS = ("clusters", "means", "survival")  # for which an event shows its survival


def draw(
    state: State,
    index: int | None,
    kind: str,
    ax: AnyAxes | None,
    options: Mapping[str, object],
) -> Axes | Array:
    """Draw one kind of plot of a fit, or of its response at `index`."""
    check_choice("kind", kind, _KINDS)
    if index is not None:
        kind = _kind_for(ResponseState(state, index), kind)
    _check_options(kind, options)
    if kind in _OF_THE_PARTITION:
        return _KINDS[kind](state, ax, **options)
    response = ResponseState.sole_of(state) if index is None else ResponseState(state, index)
    if response is None:
        return _side_by_side(state, kind, ax, options)
    return _KINDS[_kind_for(response, kind)](response, ax, **options)


def _kind_for(response: ResponseState, kind: str) -> str:
    """An event has no curves or means to draw, so it shows its survival."""
    fit = response.fit
    if kind in _OF_EVENTS and fit.names[response.index] in ResponseState.events_of(fit):
        return "survival"
    return kind


def _check_options(kind: str, options: Mapping[str, object]) -> None:
    _state, _ax, *known = inspect.signature(_KINDS[kind]).parameters
    for name in options:
        if name not in known:
            hint = suggestion(name, known) if known else "It takes none."
            raise ModelError(f"The {kind!r} plot has no option {name!r}. {hint}")


def _side_by_side(
    state: State, kind: str, ax: AnyAxes | None, options: Mapping[str, object]
) -> Axes | Array:
    """A panel for each response that has this kind of plot."""
    if kind == "survival":
        responses = events_of(state)
    elif kind in _OF_EVENTS:
        responses = ResponseState.all_of(state)
    else:
        responses = ResponseState.curves_of(state)
    if len(responses) == 1 and len(state.responses) > 1:
        (response,) = responses.values()
        return _KINDS[kind](response, ax, **options)

    has_own_panels = options.get("panels") or (options.get("at") and kind != "survival")
    if kind in _OF_ONE_RESPONSE or has_own_panels:
        first = next(iter(responses))
        raise ModelError(f"Draw this for one response: fit.responses[{first!r}].plot(...).")
    axes = style.several_axes(ax, len(responses), share=False)
    if ax is None:
        # Each panel has a legend beside it.
        figure = axes[0].figure
        width, height = figure.get_size_inches()
        figure.set_size_inches(1.6 * width, 1.2 * height)
    for panel, response in zip(axes, responses.values(), strict=True):
        if _kind_for(response, kind) == kind:
            _KINDS[kind](response, panel, **options)
        else:
            events.plot_survival(response, panel)  # the options are for the curves
        panel.tick_params(labelbottom=True)
    return axes
