"""Read each curve's known class, and fit the mixture of the classes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.classes.tuning import Tuning, fit_classes, sample_of_classes
from fdaclust.control import MAX_CLUSTERS
from fdaclust.core.em import from_labels
from fdaclust.core.mixture import Collapse, Known, Membership, Mixture
from fdaclust.core.model import Component, Regression
from fdaclust.core.structure import Covariance
from fdaclust.design.reduce import ModelData
from fdaclust.errors import DataError, ModelError, check_count, listing, suggestion
from fdaclust.families.default import for_prediction
from fdaclust.fitting.assemble import Fitted, assemble
from fdaclust.fitting.call import Call, check_times
from fdaclust.fitting.progress import progress_bar
from fdaclust.fitting.regmix import Cohort, empty_cells, may_correlate, product_of
from fdaclust.fitting.responses import Prepared
from fdaclust.results.state import State
from fdaclust.roles.by_curve import one_each
from fdaclust.search.choice import MOST_EVIDENCE
from fdaclust.search.methods import one_blas_thread, smoothed_for
from fdaclust.search.problem import Problem

# --- The known class of each curve.


class Classes(NamedTuple):
    """Their `names`, and each curve's place among those; -1 where it is unknown."""

    names: pd.Index
    known: Array

    @classmethod
    def read(
        cls, given: Any, tables: Sequence[Any], id: str, ids: Array, counts: Array
    ) -> "Classes":
        """Of the curves that `counts` marks; the others' are unknown."""
        remedy = "A curve has one class; use its first or its last, say."
        values = one_each(given, "classes", tables, id, ids, remedy)
        is_blank = values.astype(object).map(lambda x: isinstance(x, str) and not x.strip())
        if not isinstance(values.dtype, pd.CategoricalDtype):
            kinds = {isinstance(x, str) for x in values[~is_blank].dropna()}
            if len(kinds) > 1:
                raise DataError("The classes mix text and numbers. Write all in one way.")
        found = pd.Categorical(values.mask(is_blank | ~counts)).remove_unused_categories()
        names = found.categories.tolist()
        if not all(isinstance(each, str | int | float) for each in names):
            raise DataError("Classes must be text, numbers, or true and false. Convert them.")
        if all(isinstance(each, float) and each.is_integer() for each in names):
            names = list(map(int, names))  # NaN for "unknown" made them floats
        _check(names, np.bincount(found.codes + 1, minlength=len(names) + 1)[1:])
        return cls(pd.Index(names, name="class"), found.codes.astype(int))


def _check(names: list[Any], sizes: Array) -> None:
    if len(names) < 2:
        found = (
            f"There is one class only, {listing(names)}" if names else "No curve has a class"
        )
        raise DataError(f"{found}. A classifier needs two; to find groups, use regmix.")
    spellings: dict[str, list[Any]] = {}
    for name in names:
        spellings.setdefault(" ".join(str(name).casefold().split()), []).append(name)
    for alike in (each for each in spellings.values() if len(each) > 1):
        raise DataError(
            f"The classes {listing(alike)} differ only in case or spaces. Spell them alike, "
            "or if they are two, more differently."
        )
    if alone := [name for name, size in zip(names, sizes, strict=True) if size == 1]:
        remedy = (
            "Is this a measurement or an id? Cut it into classes, or name another column."
            if len(alone) > max(len(names) / 2, 3)
            else "Merge it with another class, or set it to NaN, which means unknown."
        )
        raise DataError(f"Only one curve has the class {listing(alone)}. {remedy}")
    if len(names) > MAX_CLUSTERS:
        raise DataError(f"There are over {MAX_CLUSTERS} classes. Merge some.")


def by_class(given: Any, argument: str, names: pd.Index, default: Any = None) -> list[Any]:
    """A value for each class, from a mapping by name or a list in their order."""
    if isinstance(given, Mapping | pd.Series):
        for name in set(given.keys()) - set(names):
            raise ModelError(f"{argument} names no class {name!r}. {suggestion(name, names)}")
        given = [given.get(name, default) for name in names]
    if np.shape(given) != (len(names),) or any(each is None for each in given):
        raise ModelError(f"{argument} needs a value for each of {listing(names)}.")
    return list(given)


def prior_shares(given: Any, names: pd.Index) -> Array:
    """From "equal", or from positive numbers by class."""
    if isinstance(given, str) and given == "equal":
        given = np.ones(len(names))
    values = np.array(by_class(given, "priors", names))
    if values.dtype.kind not in "iuf" or not np.all((values > 0) & np.isfinite(values)):
        raise ModelError("priors must be 'equal', or a positive number for each class.")
    return values / values.sum()


# --- The stages of a fit whose classes are known.


_RANKS = {True: (0, 1, 3, 8), False: (0, 2)}  # that are tried, by whether clusters share them


def fit_known(call: Call, given: Any, subclasses: Any) -> tuple[State, Classes, Tuning]:
    cohort, options = Cohort.of(call), call.given[0].options
    subjects, curves = cohort.subjects, [each.curves for each in call.given]
    counts = ~empty_cells(curves, subjects) & (
        cohort.weights.values > 0 if cohort.weights else True
    )
    classes = Classes.read(given, call.tables, curves[0].names.id, subjects.ids, counts)
    known, subclasses = classes.known, _counts_of(subclasses, classes)
    owners = np.arange(len(classes.names))
    prior = cohort.membership.prior(cohort.rows, cohort.weights, Known(known, owners))
    rng = np.random.default_rng(options.seed)
    with progress_bar("classify", options.control.progress) as bar, one_blas_thread():
        responses = [
            Prepared.of(each, call.time_unit, prior.take(at)).refined_for(
                known[at], call.time_unit
            )
            for each, at in zip(call.given, subjects.places, strict=True)
        ]
        check_times(responses)
        components = _components(responses, known, subjects.places, subjects.is_joint)
        data = ModelData.of(
            subjects, curves, [r.reduced for r in responses], prior, components[0]
        )
        positions = sample_of_classes(data.blocks, known, counts, options.control, rng)
        sample, scope = data.blocks.gather(positions), responses[0].scope
        plain = Mixture(components[0], prior.membership)
        if may_correlate(responses) if subjects.is_joint else scope.may_shrink:
            components = for_prediction(components, sample, known[positions])
        models = [replace(plain, component=each) for each in components]
        weights = prior.weights if prior.weights is not None else np.ones(len(known))
        shares = np.bincount(known[known >= 0], weights[known >= 0])
        problem = Problem(
            plain,
            data.blocks.where(counts),
            scope,
            "auto",
            options.control,
            rng,
            bar.update,
            sample,
        )
        places = counts.cumsum()[positions] - 1
        try:
            outcome, tuning = fit_classes(
                problem, models, places, known[counts], shares / shares.sum(), subclasses
            )
        except Collapse:
            raise ModelError(
                "No fit was found: a class has too few points for its coefficients. Use a "
                "smaller basis or fewer subclasses, or merge small classes."
            ) from None
    left_out = np.zeros(len(known), dtype=bool)
    left_out[counts] = outcome.left_out
    solution = outcome.solution
    data = data._replace(prior=prior._replace(membership=solution.model.membership))
    fitted = Fitted(responses, data, outcome._replace(left_out=left_out))
    options = replace(options, ks=(solution.k,))
    state = assemble(call.text, options, fitted, fitted, cohort.membership, cohort.weights)
    state = replace(state, registration=call.registration)
    return state, classes, tuning._replace(positions=np.flatnonzero(counts)[tuning.positions])


def _counts_of(subclasses: Any, classes: Classes) -> tuple[int, ...] | None:
    if subclasses is None:
        return None
    names = classes.names
    given = [subclasses] * len(names) if np.isscalar(subclasses) else subclasses
    found = [
        check_count("subclasses", n, 1, MAX_CLUSTERS)
        for n in by_class(given, "subclasses", names, 1)
    ]
    return tuple(found)


def _components(
    responses: list[Prepared], known: Array, places: Any, is_joint: bool
) -> list[Component]:
    """The plain models that the call leaves open; several responses vary in step."""
    each = [_of_response(own, known[at]) for own, at in zip(responses, places, strict=True)]
    if not is_joint:
        return list(each[0])
    steps = range(max(map(len, each)))
    return [product_of([own[min(j, len(own) - 1)] for own in each], responses) for j in steps]


def _of_response(response: Prepared, known: Array) -> list[Regression]:
    scope, component = response.scope, response.component
    labelled = np.flatnonzero((known >= 0) & response.reduced.observed)
    if component.layout.roughness and len(labelled):
        some = labelled[:: 1 + len(labelled) // MOST_EVIDENCE]
        model, groups = (
            Mixture(component, Membership.constant()),
            from_labels(known[some], known.max() + 1),
        )
        smooth: Any = smoothed_for(
            model, response.reduced.blocks.gather(some), groups, scope.ranks
        )
        component = smooth.component
    return [
        component.with_covariance(Covariance(rank, shared))
        for shared in scope.sharing
        for rank in [each for each in _RANKS[shared] if each in scope.ranks] or scope.ranks[:1]
    ]
