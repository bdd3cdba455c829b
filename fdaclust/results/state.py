"""The plain state of a fit, and what all its methods derive from that."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.component import Component
from fdaclust.core.information import Information
from fdaclust.core.membership import Known
from fdaclust.core.mixture import Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.slices import SlicedMixture, Slices
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import as_input, conform, tables_of, with_response, with_times_of
from fdaclust.design.design import Design
from fdaclust.design.events import one_row_each
from fdaclust.design.membership import MembershipDesign
from fdaclust.design.model_data import ModelData
from fdaclust.design.reduce import reduce
from fdaclust.design.subjects import Subjects
from fdaclust.errors import DataError, ModelError, listing
from fdaclust.gaps import groups_of_fit
from fdaclust.results.inference import Inference
from fdaclust.results.record import Candidate, Record
from fdaclust.results.registration import Registration
from fdaclust.results.scoring import Scored
from fdaclust.results.wording import describe_covariance
from fdaclust.roles.weights import Weights
from fdaclust.search.methods import one_blas_thread
from fdaclust.search.replication import THOROUGH, replication

_RENUMBERED = "These notes number the clusters as they were before relabelling."


class ResponseData(NamedTuple):
    """`kept_rows` is None unless rows of the input were dropped."""

    curves: FunctionalData
    design: Design
    kept_rows: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that is saved of a fit: a partition of some subjects, and their responses.

    `path` holds the parameters at each row of the history. `wild` flags the curves that a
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
    wild: Array | None
    set_aside: Array | None
    registration: Registration | None = None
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

    def aligned_by(self) -> Registration:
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
