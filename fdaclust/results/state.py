"""The plain state of a fit, from which all its methods derive their results.

`State` is what is saved: a partition of some subjects, and their responses. `Scored` holds any
curves, old or new, under that fit. `ResponseState` is the view of one response.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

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
from fdaclust.core.structure import FamilyParameters, Parameters
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import (
    Data,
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
from fdaclust.results.arrays import Coordinate, over_curves
from fdaclust.results.inference import Inference
from fdaclust.results.record import Candidate, Record, describe_covariance
from fdaclust.roles.by_curve import Weights
from fdaclust.search.gaps import groups_of_fit
from fdaclust.search.methods import one_blas_thread
from fdaclust.search.replication import THOROUGH, replication

_RENUMBERED = "These notes number the clusters as they were before relabelling."


# For several responses, a user may pass curves for each.
NewData: TypeAlias = Data | Sequence[Data | None]
# What one response is read from; None if new data lack it.
_Source: TypeAlias = FunctionalData | pd.DataFrame | None


class ResponseData(NamedTuple):
    """`kept_rows` is None unless rows of the input were dropped."""

    curves: FunctionalData
    design: Design
    kept_rows: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that is saved of a fit: a partition of some subjects, and their responses."""

    responses: tuple[ResponseData, ...]
    subjects: Subjects
    membership: MembershipDesign
    weights: Weights | None
    component: Component
    path: tuple[Parameters, ...]  # the parameters at each row of the history
    record: Record
    outlying: Array | None  # flags the curves that a screen found; None if none ran
    set_aside: Array | None  # flags those that the likelihood leaves out; None likewise
    registration: Alignment | None = None  # with one, the curves have its new times
    known: Known | None = None  # a classifier's classes
    slices: Slices | None = None  # if the clusters are slices, these set the posterior
    already_read: ModelData | None = None  # spares reading the curves again; it is not saved

    def __getstate__(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["already_read"] = None
        return values

    @property
    def parameters(self) -> Parameters:
        return self.path[-1]

    @property
    def clusters(self) -> Array:
        """Their numbers, from 1."""
        return np.arange(1, self.parameters.k + 1)

    @property
    def curves(self) -> list[FunctionalData]:
        return [each.curves for each in self.responses]

    @property
    def names(self) -> list[str]:
        """Each response's column; events that share one go by their status: 'cause==1'."""
        columns = [each.names.value for each in self.curves]
        return [
            column if columns.count(column) == 1 else response.design.response
            for column, response in zip(columns, self.responses, strict=True)
        ]

    @property
    def id(self) -> str:
        """The column that names the subjects."""
        return self.curves[0].names.id

    @property
    def scale(self) -> float:
        """The unit of the response in the component's density; a product has the user's own."""
        return 1.0 if self.subjects.is_joint else self.responses[0].design.scale

    @property
    def counts(self) -> Array:
        """Each subject's weight."""
        return self.weights.values if self.weights else np.ones(len(self.subjects.ids))

    def variables(self, design: Design) -> list[str]:
        """Every column that a response's curves need."""
        return list(dict.fromkeys([*design.variables, *self.membership.matrix.variables()]))

    def aligned_by(self) -> Alignment:
        if not self.registration:
            raise ModelError("These curves were not aligned. Fit them with align='shift', say.")
        return self.registration

    def describe_covariance(self, candidate: Candidate) -> str:
        component = self.component.with_covariance(candidate.covariance)
        return describe_covariance(component, self.responses[0].design, candidate.k)

    def relabelled(self, order: Array) -> "State":
        """With the clusters in this order, counting from 0."""
        if self.known:
            raise ModelError("These clusters are in the order of their classes. Rename those.")
        record = self.record
        notes = record.notes
        if notes:
            notes = tuple(dict.fromkeys([*notes, _RENUMBERED]))
        record = replace(
            record,
            call=f"{record.call}.relabel({(order + 1).tolist()})",
            sizes=tuple(record.sizes[k] for k in order),
            groups=tuple(record.groups[k] for k in order) if record.groups else (),
            notes=notes,
        )
        path = (*self.path[:-1], self.parameters.take(order))
        slices = self.slices.take(order) if self.slices else None
        return replace(self, record=record, path=path, slices=slices)

    # The training curves

    @cached_property
    def training(self) -> "Scored":
        data = self.already_read
        if data is None:
            data = self._read(self.subjects, self.curves, self.weights, self.known)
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
        return Inference.of_fit(
            Information(self.training.model, self.parameters, is_survey),
            self.used_blocks,
            np.array(self.record.sizes),
            is_working_model=self.record.has_sandwich_errors,
        )

    @cached_property
    def lost_df(self) -> Array:
        """What penalties take, by smooth term and cluster, one response after another."""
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
        groups = np.array(self.record.groups or (0,))
        if len(groups) < k:  # the search did not test for gaps
            groups = np.array(groups_of_fit(self.training.model, self.parameters, self.sample))
        if self.slices:
            groups = groups + k * self.slices.groups
        codes, _ = pd.factorize(groups)
        return codes

    @cached_property
    def replication(self) -> float | None:
        """How well the labels come back in refits to halves, unless they cannot differ."""
        if self.parameters.k == 1 or self.known:
            return None
        model = self.training.model
        sample = self.sample
        groups = self.groups[model.labels(sample, self.parameters)]
        prepared = model.component.prepare(sample)
        with one_blas_thread():
            return replication(model, self.parameters, prepared, groups, THOROUGH)

    # New curves

    def score(self, new: NewData | None, in_memory: bool = False) -> "Scored":
        """New curves under this fit; None means the training curves."""
        tables: Sequence[_Source]
        curves: Sequence[FunctionalData | None]
        is_training = new is None or self._is_training(new)
        if is_training:
            tables = curves = self.curves
        else:
            tables = self._tables_of(new)
            curves = self._curves_in(tables)

        if in_memory and any(access.is_lazy(each) for each in curves if each):
            tables = curves = [access.loaded(each) if each else None for each in curves]
        elif is_training:
            return self.training
        subjects = Subjects.of(curves, tables, self.subjects.is_joint)
        return self._scored(self._read(subjects, curves), tables)

    def _is_training(self, new: NewData) -> bool:
        """Whether `training` holds these curves as new ones would be: without their classes."""
        return new is self.curves[0] and not self.subjects.is_joint and not self.known

    def _tables_of(self, new: NewData | None) -> Sequence[_Source]:
        """One for each response."""
        if self.subjects.is_joint:
            return tables_of(new, len(self.responses))
        as_given = self.registration._aligned.originals if self.registration else self.curves
        return [as_input(with_times_of(as_given[0], new))]

    def _curves_in(self, tables: Sequence[_Source]) -> Sequence[FunctionalData | None]:
        """In the form of the training curves, and aligned like them."""
        curves = list(map(self._conformed, self.responses, tables))
        if not any(curves):
            names = [each.names.value for each in self.curves]
            raise DataError(f"The new data need a value of one of {listing(names)}.")
        return self.registration._applied(curves) if self.registration else curves

    def _conformed(self, response: ResponseData, table: _Source) -> FunctionalData | None:
        training, design, _ = response
        if self.subjects.is_joint:
            table, _ = with_response(table, design.names)
        if table is None:
            return None
        variables = self.variables(design)
        if design.event:
            subjects = one_row_each(table, design.names, variables)
            return conform(subjects, training, design, variables)
        curves = conform(table, training, design, variables)
        if not self.registration:
            design.encode_times(list(curves.domain))  # warns of times beyond the fitted ones
        return curves

    def _read(
        self,
        subjects: Subjects,
        curves: Sequence[FunctionalData | None],
        weights: Weights | None = None,
        known: Known | None = None,
    ) -> ModelData:
        """Reduce each response's curves to the blocks of its model."""
        rows = subjects.rows(curves, self.membership.matrix.variables())
        prior = self.membership.prior(rows, weights, known)
        models = self.component.by_response(self.parameters.components)
        parts = [
            reduce(response.design, given, model, prior.profile[places]) if given else None
            for response, given, (model, _), places in zip(
                self.responses, curves, models, subjects.places, strict=True
            )
        ]
        return ModelData.of(subjects, curves, parts, prior, self.component)

    def _scored(self, data: ModelData, tables: Sequence[_Source]) -> "Scored":
        model = Mixture(self.component, data.prior.membership)
        if self.slices:
            model = SlicedMixture(model.component, model.membership, self.slices)
        return Scored(data, tables, model, self.parameters, self.scale)


# Curves under a fit


@dataclass(frozen=True, eq=False)
class Scored:
    """Curves from some `tables`, under a fit whose response has the unit `scale`."""

    data: ModelData
    tables: Sequence[_Source]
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
        """NaN for a curve without points."""
        k = self.parameters.k
        clusters = np.arange(1, k + 1)
        return self._by_curve(_posterior, np.empty((k, 0)), "posterior", cluster=clusters)

    def labels(self) -> xr.DataArray:
        """From 1, and 0 for a curve without points."""
        return self._by_curve(_labels, np.empty(0, int), "cluster")

    def log_density(self) -> xr.DataArray:
        """In the response's units."""
        return self._by_curve(partial(_log_density, self.scale), np.empty(0), "log_density")

    def _by_curve(
        self,
        function: Callable[[Mixture, Parameters, Block], Array],
        like: Array,
        name: str,
        **more: Coordinate,
    ) -> xr.DataArray:
        """A function of each block, lazy if they are; `like` has its type and height."""
        values = self.blocks.lazily(partial(function, self.model, self.parameters), like)
        return over_curves(self.data.subjects.ids, values.T, name, **more)


# These are no methods, so that Dask need not send a worker all the curves along with them.


def _posterior(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return np.where(block.lengths > 0, model.posterior(block, parameters), np.nan)


def _labels(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return np.where(block.lengths > 0, model.posterior(block, parameters).argmax(axis=0) + 1, 0)


def _log_density(scale: float, model: Mixture, parameters: Parameters, block: Block) -> Array:
    return model.log_density(block, parameters) - block.lengths * np.log(scale)


# One response of a fit


@dataclass(frozen=True, eq=False)
class ResponseState:
    """The view of one response. Its arrays run over the curves that have this response."""

    fit: State
    index: int = 0

    @classmethod
    def all_of(cls, fit: State) -> dict[str, "ResponseState"]:
        return {name: cls(fit, index) for index, name in enumerate(fit.names)}

    @classmethod
    def events_of(cls, fit: State) -> dict[str, "ResponseState"]:
        return {name: each for name, each in cls.all_of(fit).items() if each.design.event}

    @classmethod
    def curves_of(cls, fit: State) -> dict[str, "ResponseState"]:
        """The responses that are measured over time, and so are no events."""
        return {name: each for name, each in cls.all_of(fit).items() if not each.design.event}

    @classmethod
    def sole_of(cls, fit: State) -> "ResponseState | None":
        """The response that speaks for the whole fit; none does if the call listed them."""
        return None if fit.subjects.is_joint else cls(fit)

    def table_name(self, kind: str) -> str:
        """The name of one of its tables among the fit's: 'variance', or 'y: variance'."""
        return f"{self.fit.names[self.index]}: {kind}" if self.fit.subjects.is_joint else kind

    # Its curves

    @property
    def data(self) -> FunctionalData:
        return self.fit.responses[self.index].curves

    @property
    def design(self) -> Design:
        return self.fit.responses[self.index].design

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
        """Which curves have points."""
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

    # Its model

    @property
    def k(self) -> int:
        return self.fit.parameters.k

    @property
    def component(self) -> Regression:
        component, _ = self._model
        return component

    @property
    def parameters(self) -> FamilyParameters:
        _, parameters = self._model
        return parameters

    @cached_property
    def prediction(self) -> Prediction:
        return self.component.prediction(self.parameters)

    @cached_property
    def reporting(self) -> Reporting:
        return self.component.reporting(self.parameters)

    @cached_property
    def inference(self) -> Inference:
        free, start = self.fit.inference.free.of_response(self.index)
        return self.fit.inference.of_response(free, start)

    @property
    def first_position(self) -> int:
        """That of its free parameters among the fit's."""
        _, start = self.fit.inference.free.of_response(self.index)
        return start

    @property
    def lost_df(self) -> Array:
        """By smooth term and cluster."""
        earlier = self.fit.responses[: self.index]
        start = sum(len(each.design.fixed.penalties) for each in earlier)
        return self.fit.lost_df[start : start + len(self.design.fixed.penalties)]

    @property
    def units(self) -> Units:
        design = self.design
        auxiliary = design.extras.auxiliary
        # The design is orthonormal over the curves as they stand, whatever their weights.
        counted = self.observed if self.fit.weights else self.used
        terms, to_terms = design.to_random_effects
        return Units(
            scale=design.scale,
            time=design.time_span,
            mean_length=self.lengths[counted].mean(),
            terms=terms,
            to_terms=to_terms,
            are_named=len(design.random) > 0,
            auxiliary_terms=auxiliary.labels,
            to_auxiliary=auxiliary.to_textbook @ design.extras.scaling,
        )

    @cached_property
    def _model(self) -> tuple[Regression, FamilyParameters]:
        return self.fit.component.by_response(self.fit.parameters.components)[self.index]
