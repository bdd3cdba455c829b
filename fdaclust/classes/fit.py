"""Read each curve's known class, and fit the mixture of the classes.

These are the stages of `regmix`, with the search replaced by the cross-validation of
`tuning.py`. A curve with a class can belong only to the clusters of that class.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.classes.tuning import Tuning, fit_classes, sample_of_classes
from fdaclust.control import MAX_CLUSTERS
from fdaclust.core.em import from_labels
from fdaclust.core.mixture import Collapse, Known, Membership, Mixture
from fdaclust.core.model import Component, Regression
from fdaclust.core.structure import Covariance
from fdaclust.design.covariates import Prior, Subjects
from fdaclust.design.reduce import ModelData
from fdaclust.errors import DataError, ModelError, check_count, listing, suggestion
from fdaclust.families.default import for_prediction
from fdaclust.fitting.assemble import Fitted, assemble
from fdaclust.fitting.call import Call, check_times
from fdaclust.fitting.progress import progress_bar
from fdaclust.fitting.regmix import Cohort, empty_cells
from fdaclust.fitting.responses import Prepared, component_of, model_to_search
from fdaclust.results.state import State
from fdaclust.roles.by_curve import one_each
from fdaclust.search.choice import MOST_EVIDENCE
from fdaclust.search.methods import one_blas_thread, smoothed_for
from fdaclust.search.problem import Problem

# Values by class are given by its name, or in the order of the classes.
Priors: TypeAlias = str | Mapping[Any, float] | pd.Series | ArrayLike
Subclasses: TypeAlias = int | Mapping[Any, int] | pd.Series | ArrayLike

# The ranks of the covariance that are tried.
_SHARED_RANKS = (0, 1, 3, 8)
_SEPARATE_RANKS = (0, 2)


# The stages of a fit


def fit_known(
    call: Call, given_classes: str | pd.Series | ArrayLike, subclasses: Subclasses | None
) -> tuple[State, pd.Index, Tuning]:
    """The fitted mixture, the names of the classes, and what cross-validation found."""
    cohort = Cohort.of(call)
    subjects = cohort.subjects
    options = call.given[0].options
    curves = [response.curves for response in call.given]
    is_counted = ~empty_cells(curves, subjects)
    if cohort.weights:
        is_counted &= cohort.weights.values > 0
    id = curves[0].names.id
    names, known = _Classes.read(given_classes, call.tables, id, subjects.ids, is_counted)
    counts = None if subclasses is None else _subclass_counts(subclasses, names)
    one_cluster_each = Known(known, np.arange(len(names)))
    prior = cohort.membership.prior(cohort.rows, cohort.weights, one_cluster_each)
    rng = np.random.default_rng(options.seed)

    with progress_bar("classify", options.control.progress) as bar, one_blas_thread():
        responses = _prepared_responses(call, subjects, prior, known)
        components = _plain_components(responses, subjects, known)
        reduced = [response.reduced for response in responses]
        data = ModelData.of(subjects, curves, reduced, prior, components[0])
        positions = sample_of_classes(data.blocks, known, is_counted, options.control, rng)
        sample = data.blocks.gather(positions)
        problem = Problem(
            model=Mixture(components[0], prior.membership),
            data=data.blocks.where(is_counted),
            scope=responses[0].scope,
            criterion="auto",
            control=options.control,
            rng=rng,
            tick=bar.update,
            sample=sample,
        )
        _, scope = model_to_search(responses, subjects, lambda response, _: response.component)
        if scope.may_shrink:
            components = for_prediction(components, sample, known[positions])
        models = [Mixture(component, prior.membership) for component in components]
        among_counted = is_counted.cumsum()[positions] - 1
        shares = _class_shares(known, prior.weights)
        try:
            outcome, tuning = fit_classes(
                problem, models, among_counted, known[is_counted], shares, counts
            )
        except Collapse:
            raise ModelError(
                "No fit was found: a class has too few points for its coefficients. Use a "
                "smaller basis or fewer subclasses, or merge small classes."
            ) from None

    # The fit saw only the curves that count, but the results run over all.
    left_out = np.zeros(len(known), dtype=bool)
    left_out[is_counted] = outcome.left_out
    tuning = tuning._replace(positions=np.flatnonzero(is_counted)[tuning.positions])

    solution = outcome.solution
    data = data._replace(prior=prior._replace(membership=solution.model.membership))
    fitted = Fitted(responses, data, outcome._replace(left_out=left_out))
    options = replace(options, ks=(solution.k,))
    state = assemble(call.text, options, fitted, fitted, cohort.membership, cohort.weights)
    return replace(state, registration=call.registration), names, tuning


def _prepared_responses(
    call: Call, subjects: Subjects, prior: Prior, known: Array
) -> list[Prepared]:
    """With bases that are fine enough for the classes' means."""
    responses = []
    for arranged, places in zip(call.given, subjects.places, strict=True):
        response = Prepared.of(arranged, call.time_unit, prior.take(places))
        responses.append(response.refined_for(known[places], call.time_unit))
    check_times(responses)
    return responses


def _class_shares(known: Array, weights: Array | None) -> Array:
    """Of the weight of the curves that have a class."""
    if weights is None:
        weights = np.ones(len(known))
    has_class = known >= 0
    totals = np.bincount(known[has_class], weights[has_class])
    return totals / totals.sum()


# The models to compare


def _plain_components(
    responses: list[Prepared], subjects: Subjects, known: Array
) -> list[Component]:
    """The plain models that the call leaves open.

    Several responses vary in step, and one that runs out of models keeps its last.
    """
    by_response = [
        _plain_models(response, known[places])
        for response, places in zip(responses, subjects.places, strict=True)
    ]
    plain: list[Component] = []
    for step in range(max(map(len, by_response))):
        parts = [models[min(step, len(models) - 1)] for models in by_response]
        plain.append(component_of(parts, responses, subjects))
    return plain


def _plain_models(response: Prepared, known: Array) -> list[Regression]:
    """One response's model at each covariance that is tried."""
    scope = response.scope
    component = _smoothed_component(response, known, scope.ranks)
    models = []
    for shared in scope.sharing:
        usual = _SHARED_RANKS if shared else _SEPARATE_RANKS
        allowed = [rank for rank in usual if rank in scope.ranks]
        for rank in allowed or scope.ranks[:1]:
            models.append(component.with_covariance(Covariance(rank, shared)))
    return models


def _smoothed_component(response: Prepared, known: Array, ranks: range) -> Regression:
    """With any smooth terms as smooth as the classes' means."""
    labelled = np.flatnonzero((known >= 0) & response.reduced.observed)
    if not response.component.layout.roughness or not len(labelled):
        return response.component
    some = labelled[:: 1 + len(labelled) // MOST_EVIDENCE]
    model = Mixture(response.component, Membership.constant())
    groups = from_labels(known[some], known.max() + 1)
    smoothed: Any = smoothed_for(model, response.reduced.blocks.gather(some), groups, ranks)
    return smoothed.component


# The known class of each curve


class _Classes(NamedTuple):
    """Their `names`, and each curve's place among those; -1 where it is unknown."""

    names: pd.Index
    known: Array

    @classmethod
    def read(
        cls,
        given: str | pd.Series | ArrayLike,
        tables: Sequence[Any],
        id: str,
        ids: Array,
        is_counted: Array,
    ) -> Self:
        """Of the curves that `is_counted` marks; the others' are unknown."""
        remedy = "A curve has one class; use its first or its last, say."
        values = one_each(given, "classes", tables, id, ids, remedy)
        is_blank = values.astype(object).map(lambda x: isinstance(x, str) and not x.strip())
        if not isinstance(values.dtype, pd.CategoricalDtype):
            is_text = [isinstance(value, str) for value in values[~is_blank].dropna()]
            if any(is_text) and not all(is_text):
                raise DataError("The classes mix text and numbers. Write all in one way.")
        factor = pd.Categorical(values.mask(is_blank | ~is_counted)).remove_unused_categories()
        names = factor.categories.tolist()
        if not all(isinstance(name, str | int | float) for name in names):
            raise DataError("Classes must be text, numbers, or true and false. Convert them.")
        if all(isinstance(name, float) and name.is_integer() for name in names):
            names = [int(name) for name in names]  # NaN for "unknown" made them floats
        sizes = np.bincount(factor.codes + 1, minlength=len(names) + 1)[1:]
        _check_classes(names, sizes)
        return cls(pd.Index(names, name="class"), factor.codes.astype(int))


def _check_classes(names: Sequence[Hashable], sizes: Array) -> None:
    if len(names) < 2:
        problem = "No curve has a class"
        if names:
            problem = f"There is one class only, {listing(names)}"
        raise DataError(f"{problem}. A classifier needs two; to find groups, use regmix.")

    spellings: dict[str, list[Hashable]] = {}
    for name in names:
        plain = " ".join(str(name).casefold().split())
        spellings.setdefault(plain, []).append(name)
    for alike in spellings.values():
        if len(alike) > 1:
            raise DataError(
                f"The classes {listing(alike)} differ only in case or spaces. Spell them "
                "alike, or if they are two, more differently."
            )

    singletons = [name for name, size in zip(names, sizes, strict=True) if size == 1]
    if singletons:
        remedy = "Merge it with another class, or set it to NaN, which means unknown."
        if len(singletons) > max(len(names) / 2, 3):
            remedy = (
                "Is this a measurement or an id? Cut it into classes, or name another column."
            )
        raise DataError(f"Only one curve has the class {listing(singletons)}. {remedy}")
    if len(names) > MAX_CLUSTERS:
        raise DataError(f"There are over {MAX_CLUSTERS} classes. Merge some.")


# Arguments that have a value for each class


def prior_shares(priors: Priors, names: pd.Index) -> Array:
    """From "equal", or from positive numbers by class."""
    if isinstance(priors, str) and priors == "equal":
        priors = np.ones(len(names))
    values = np.array(_by_class(priors, "priors", names))
    if values.dtype.kind not in "iuf" or not np.all((values > 0) & np.isfinite(values)):
        raise ModelError("priors must be 'equal', or a positive number for each class.")
    return values / values.sum()


def _subclass_counts(subclasses: Subclasses, names: pd.Index) -> tuple[int, ...]:
    """From one number for all, or from numbers by class."""
    given = [subclasses] * len(names) if np.isscalar(subclasses) else subclasses
    counts = _by_class(given, "subclasses", names, default=1)
    return tuple(check_count("subclasses", count, 1, MAX_CLUSTERS) for count in counts)


def _by_class(
    given: Any, argument: str, names: pd.Index, default: int | None = None
) -> list[object]:
    """A value for each class, from a mapping by name or a list in their order."""
    if isinstance(given, Mapping | pd.Series):
        unknown = set(given.keys()) - set(names)
        if unknown:
            name = unknown.pop()
            raise ModelError(f"{argument} names no class {name!r}. {suggestion(name, names)}")
        given = [given.get(name, default) for name in names]
    if np.shape(given) != (len(names),) or any(value is None for value in given):
        raise ModelError(f"{argument} needs a value for each of {listing(names)}.")
    return list(given)
