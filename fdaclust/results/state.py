"""The plain state of a fit and of each response, and what all methods derive from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.information import Information
from fdaclust.core.mixture import Known, Mixture
from fdaclust.core.model import Component, Regression
from fdaclust.core.results import Prediction, Reporting, Units
from fdaclust.core.slices import SlicedMixture, Slices
from fdaclust.core.structure import Parameters
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import (
    as_input,
    conform,
    one_row_each,
    tables_of,
    with_response,
    with_times_of,
)
from fdaclust.design.covariates import MembershipDesign, Subjects
from fdaclust.design.design import Design
from fdaclust.design.reduce import ModelData, reduce
from fdaclust.errors import DataError, ModelError, listing
from fdaclust.results.alignment import Alignment
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import Inference
from fdaclust.results.record import Candidate, Record, describe_covariance
from fdaclust.roles.by_curve import Weights
from fdaclust.search.gaps import groups_of_fit
from fdaclust.search.methods import one_blas_thread
from fdaclust.search.replication import THOROUGH, replication

# --- Posteriors, labels and densities of some curves under a fit.


@dataclass(frozen=True, eq=False)
class Scored:
    """Curves from some `tables`, under a fit whose response has the unit `scale`."""

    data: ModelData
    tables: Sequence[Any]
    model: Mixture
    parameters: Parameters
    scale: float

    @cached_property
    def blocks(self) -> Blocks:
        """As the model fits them."""
        return self.model.prepared(self.data.blocks)

    def block_of(self, response: int) -> Block:
        """All curves of one response in memory, as they were read."""
        blocks = self.data.parts[response].blocks
        return blocks.gather(np.arange(len(blocks)))

    def posterior(self) -> xr.DataArray:
        k = self.parameters.k
        return self._each(
            _posterior, np.empty((k, 0)), "posterior", cluster=np.arange(1, k + 1)
        )

    def labels(self) -> xr.DataArray:
        return self._each(_labels, np.empty(0, int), "cluster")

    def log_density(self) -> xr.DataArray:
        return self._each(partial(_log_density, self.scale), np.empty(0), "log_density")

    def _each(
        self, function: Callable[..., Array], like: Array, name: str, **more: Any
    ) -> xr.DataArray:
        values = self.blocks.lazily(partial(function, self.model, self.parameters), like)
        return over_curves(self.data.subjects.ids, values.T, name, **more)


def _posterior(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return np.where(block.lengths > 0, model.posterior(block, parameters), np.nan)


def _labels(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return (model.posterior(block, parameters).argmax(axis=0) + 1) * (block.lengths > 0)


def _log_density(scale: float, model: Mixture, parameters: Parameters, block: Block) -> Array:
    return model.log_density(block, parameters) - block.lengths * np.log(scale)


# --- The plain state of a fit, and what all its methods derive from that.


_RENUMBERED = "These notes number the clusters as they were before relabelling."


class ResponseData(NamedTuple):
    """`kept_rows` is None unless rows of the input were dropped."""

    curves: FunctionalData
    design: Design
    kept_rows: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that is saved of a fit: a partition of some subjects, and their responses.

    `path` holds the parameters at each row of the history. `outlying` flags the curves that a
    screen found, and `set_aside` those that the likelihood leaves out; both are None if none
    ran. With a `registration`, the curves have its new times. A classifier has `known` classes.
    If the clusters are `slices`, those set each curve's posterior. `already_read` spares
    reading the curves again, and is not saved.
    """

    responses: tuple[ResponseData, ...]
    subjects: Subjects
    membership: MembershipDesign
    weights: Weights | None
    component: Component
    path: tuple[Parameters, ...]
    record: Record
    outlying: Array | None
    set_aside: Array | None
    registration: Alignment | None = None
    known: Known | None = None
    slices: Slices | None = None
    already_read: ModelData | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "already_read": None
        }

    @property
    def parameters(self) -> Parameters:
        return self.path[-1]

    @property
    def clusters(self) -> Array:
        return np.arange(1, self.parameters.k + 1)

    @property
    def curves(self) -> list[FunctionalData]:
        return [each.curves for each in self.responses]

    @property
    def names(self) -> list[str]:
        """Each response's column; events that share one go by their status: 'cause==1'."""
        values = [each.names.value for each in self.curves]
        pairs = zip(values, self.responses, strict=True)
        return [name if values.count(name) == 1 else r.design.response for name, r in pairs]

    @property
    def id(self) -> str:
        return self.curves[0].names.id

    @property
    def scale(self) -> float:
        """The unit of the response in the component's density; a product has the user's own."""
        return 1.0 if self.subjects.is_joint else self.responses[0].design.scale

    @property
    def counts(self) -> Array:
        """Each subject's weight."""
        return self.weights.values if self.weights else np.ones(len(self.subjects.ids))

    def aligned_by(self) -> Alignment:
        if not self.registration:
            raise ModelError("These curves were not aligned. Fit them with align='shift', say.")
        return self.registration

    def describe_covariance(self, candidate: Candidate) -> str:
        component = self.component.with_covariance(candidate.covariance)
        return describe_covariance(component, self.responses[0].design, candidate.k)

    # The training curves

    @cached_property
    def training(self) -> Scored:
        data = self.already_read or self._read(
            self.subjects, self.curves, self.weights, self.known
        )
        return self._scored(data, self.curves)

    @cached_property
    def used(self) -> Array:
        """Which subjects the likelihood counts."""
        observed = self.training.data.observed
        return observed if self.set_aside is None else observed & ~self.set_aside

    @property
    def used_blocks(self) -> Blocks:
        return self.training.blocks.where(self.used)

    @cached_property
    def labels(self) -> Array:
        """The cluster of each subject, from 1, in memory."""
        return self.training.labels().values

    @property
    def used_labels(self) -> Array:
        """`labels`, with 0 for the subjects that the likelihood leaves out."""
        return self.labels * self.used

    @cached_property
    def inference(self) -> Inference:
        is_survey = self.weights is not None and not self.weights.are_frequencies
        information = Information(self.training.model, self.parameters, is_survey)
        sizes, is_rough = np.array(self.record.sizes), self.record.has_sandwich_errors
        return Inference.of_fit(information, self.used_blocks, sizes, is_rough)

    @cached_property
    def lost_df(self) -> Array:
        """By smooth term and cluster, one response after another."""
        model = self.training.model
        return model.lost_df(model.expect(self.used_blocks, self.parameters), self.parameters)

    @property
    def sample(self) -> Block:
        """Some of the curves that count, as they were read."""
        blocks = self.training.data.blocks.where(self.used & (self.counts > 0))
        return blocks.sample(self.record.control.sample_size, np.random.default_rng(0))

    @cached_property
    def groups(self) -> Array:
        """Each cluster's group, from 0: a gap parts clusters of different groups."""
        k = self.parameters.k
        found: Any = self.record.groups or (0,)
        if len(found) < k:
            found = groups_of_fit(self.training.model, self.parameters, self.sample)
        if self.slices:
            found = found + k * self.slices.groups
        return pd.factorize(np.array(found))[0]

    @cached_property
    def replication(self) -> float | None:
        """How well the labels come back in refits to halves, unless they cannot differ."""
        if self.parameters.k == 1 or self.known:
            return None
        model, sample = self.training.model, self.sample
        groups = self.groups[model.labels(sample, self.parameters)]
        prepared = model.component.prepare(sample)
        with one_blas_thread():
            return replication(model, self.parameters, prepared, groups, THOROUGH)

    def relabelled(self, order: Array) -> "State":
        """With the clusters in this order, counting from 0."""
        record, parameters = self.record, self.parameters.take(order)
        notes = [*record.notes, _RENUMBERED] if record.notes else []
        record = replace(
            record,
            call=f"{record.call}.relabel({(order + 1).tolist()})",
            sizes=tuple(record.sizes[k] for k in order),
            groups=tuple(record.groups[k] for k in order if record.groups),
            notes=tuple(dict.fromkeys(notes)),
        )
        if self.known:
            raise ModelError("These clusters are in the order of their classes. Rename those.")
        slices = self.slices and self.slices.take(order)
        return replace(self, record=record, path=(*self.path[:-1], parameters), slices=slices)

    # New curves

    def score(self, new: Any, in_memory: bool = False) -> Scored:
        """New curves under this fit; None means the training curves."""
        is_joint, curves = self.subjects.is_joint, list[Any](self.curves)
        if new is None or (new is curves[0] and not is_joint and not self.known):
            if not (in_memory and any(map(access.is_lazy, curves))):
                return self.training
            tables = curves
        else:
            read = self.registration._aligned.originals if self.registration else curves
            tables = (
                tables_of(new, len(curves))
                if is_joint
                else [as_input(with_times_of(read[0], new))]
            )
            curves = list(map(self._conformed, self.responses, tables))
            if self.registration and any(curves):
                curves = self.registration._applied(curves)
        if not any(curves):
            names = [each.names.value for each in self.curves]
            raise DataError(f"The new data need a value of one of {listing(names)}.")
        if in_memory and any(each and access.is_lazy(each) for each in curves):
            tables = curves = [each and access.loaded(each) for each in curves]
        return self._scored(self._read(Subjects.of(curves, tables, is_joint), curves), tables)

    def variables(self, design: Design) -> list[str]:
        """Every column that a response's curves need."""
        return list(dict.fromkeys([*design.variables, *self.membership.matrix.variables()]))

    def _conformed(self, response: ResponseData, table: Any) -> FunctionalData | None:
        training, design, _ = response
        if self.subjects.is_joint and (table := with_response(table, design.names)[0]) is None:
            return None
        if design.event:
            table = one_row_each(table, design.names, self.variables(design))
            return conform(table, training, design, self.variables(design))
        curves = conform(table, training, design, self.variables(design))
        if not self.registration:
            design.encode_times(list(curves.domain))
        return curves

    def _read(
        self,
        subjects: Subjects,
        curves: Sequence[Any],
        weights: Weights | None = None,
        known: Known | None = None,
    ) -> ModelData:
        rows = subjects.rows(curves, self.membership.matrix.variables())
        prior = self.membership.prior(rows, weights, known)
        models = (model for model, _ in self.component.by_response(self.parameters.components))
        parts = [
            own and reduce(response.design, own, model, prior.profile[places])
            for response, own, model, places in zip(
                self.responses, curves, models, subjects.places, strict=True
            )
        ]
        return ModelData.of(subjects, curves, parts, prior, self.component)

    def _scored(self, data: ModelData, tables: Sequence[Any]) -> Scored:
        model = Mixture(self.component, data.prior.membership)
        if self.slices:
            model = SlicedMixture(model.component, model.membership, self.slices)
        return Scored(data, tables, model, self.parameters, self.scale)


# --- One response of a fit's state.


@dataclass(frozen=True, eq=False)
class ResponseState:
    """Its arrays run over the curves that have this response."""

    fit: State
    index: int = 0

    @classmethod
    def all_of(cls, fit: State) -> dict[str, "ResponseState"]:
        return {name: cls(fit, r) for r, name in enumerate(fit.names)}

    @classmethod
    def events_of(cls, fit: State) -> dict[str, "ResponseState"]:
        return {name: each for name, each in cls.all_of(fit).items() if each.design.event}

    @classmethod
    def curves_of(cls, fit: State) -> dict[str, "ResponseState"]:
        """The responses that are measured over time, and so are no events."""
        return {name: each for name, each in cls.all_of(fit).items() if not each.design.event}

    @property
    def data(self) -> FunctionalData:
        return self.fit.responses[self.index].curves

    @property
    def design(self) -> Design:
        return self.fit.responses[self.index].design

    @property
    def k(self) -> int:
        return self.fit.parameters.k

    @property
    def places(self) -> Array:
        """Those of its curves among the subjects."""
        return self.fit.subjects.places[self.index]

    @property
    def blocks(self) -> Blocks:
        """As they were read."""
        return self.fit.training.data.parts[self.index].blocks

    @property
    def observed(self) -> Array:
        return self.fit.training.data.parts[self.index].observed

    @property
    def used(self) -> Array:
        return self.fit.used[self.places] & self.observed

    @property
    def labels(self) -> Array:
        return self.fit.labels[self.places]

    @property
    def used_labels(self) -> Array:
        return self.labels * self.used

    @property
    def counts(self) -> Array:
        return self.fit.counts[self.places]

    @cached_property
    def lengths(self) -> Array:
        return self.blocks.collect(lambda block: block.lengths)

    # The model

    @property
    def component(self) -> Regression:
        return self._models[self.index][0]

    @property
    def parameters(self) -> Any:
        return self._models[self.index][1]

    @cached_property
    def prediction(self) -> Prediction:
        return self.component.prediction(self.parameters)

    @cached_property
    def reporting(self) -> Reporting:
        return self.component.reporting(self.parameters)

    @cached_property
    def inference(self) -> Inference:
        whole = self.fit.inference
        return whole.of_response(*whole.free.of_response(self.index))

    @property
    def first_position(self) -> int:
        """That of its free parameters among the fit's."""
        return self.fit.inference.free.of_response(self.index)[1]

    @property
    def lost_df(self) -> Array:
        """By smooth term and cluster."""
        *before, own = (
            len(each.design.fixed.penalties) for each in self.fit.responses[: self.index + 1]
        )
        return self.fit.lost_df[sum(before) :][:own]

    @property
    def units(self) -> Units:
        design, extras = self.design, self.design.extras
        # The design is orthonormal over the curves as they stand, whatever their weights.
        mean_length = self.lengths[self.observed if self.fit.weights else self.used].mean()
        terms, to_terms = design.to_random_effects
        return Units(
            scale=design.scale,
            time=design.time_span,
            mean_length=mean_length,
            terms=terms,
            to_terms=to_terms,
            are_named=bool(len(design.random)),
            auxiliary_terms=extras.auxiliary.labels,
            to_auxiliary=extras.auxiliary.to_textbook @ extras.scaling,
        )

    @cached_property
    def _models(self) -> Any:
        return self.fit.component.by_response(self.fit.parameters.components)
