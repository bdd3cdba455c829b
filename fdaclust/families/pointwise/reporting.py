"""A pointwise family's model as a summary shows it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.reporting import Estimate, Members, Reporting, Units
from fdaclust.core.stand_in import StandIn
from fdaclust.families.newton import TableParameters

if TYPE_CHECKING:
    from fdaclust.families.pointwise.model import Pointwise


class PointwiseReporting(Reporting):
    why_unidentified = (
        "That is usual where a cluster is always zero or at a limit, or a term separates its "
        "outcomes completely: the coefficient is infinite, and the fitted means still hold.",
    )

    def __init__(self, model: "Pointwise", at: TableParameters) -> None:
        self.model, self.at, self.ratio_name = model, at, model.family.ratio_name

    def family(self) -> Any:
        return self.model.family

    def describe(self) -> str:
        return self.model.family.describe()

    def in_design(self) -> StandIn:
        found = self.model.stand_in(self.at)
        return (
            found
            if self.model.family.has_noise
            else found._replace(variance=np.array([np.nan]))
        )

    def random_effects(self, units: Units) -> tuple[list[str], Array]:
        labels, to_terms = self.model.to_terms(units)
        return labels, to_terms @ self.model.roots(self.at)

    def estimates(self, units: Units) -> list[Estimate]:
        (_, gamma, spread), model, rows = self.at, self.model, []
        positions, k = model.free_parameters(self.at).positions, len(gamma)
        first = model.layout.n_fixed
        is_shared = model.covariance.shared and k > 1
        (labels, to_terms), (a, b) = model.to_terms(units), model.entries
        for j in range(1 if is_shared else k) if spread.size else []:
            root, at = to_terms @ model.roots(self.at)[j], positions[j, -len(a) :]
            sd = np.linalg.norm(root, axis=1)
            unit = root / (sd[:, None] + 1e-300)
            for i, label in enumerate(labels):
                others = range(0 if model.structure.uncorrelated else i)
                related = {labels[h]: unit[i] @ unit[h] for h in others}
                cluster, gradient = None if is_shared else j, to_terms[i, a] * unit[i, b]
                rows.append(Estimate("variance", cluster, label, sd[i], at, gradient, related))
        is_common = bool(gamma.size and model.is_common[first])
        for j in range(1 if is_common else k):
            cluster, at = None if is_common else j, positions[j, first : first + gamma.shape[1]]
            for label, value, gradient in model.family.auxiliary_estimates(gamma[j], units):
                rows.append(Estimate("family", cluster, label, value, at, gradient))
        return rows

    def checks(self, clusters: Iterable[Members]) -> dict[int, dict[str, float]]:
        """Of counts: the zeros, seen and expected; and the quantile residuals' variance."""
        found = {}
        for k, columns, y, scores, weights in (
            clusters if self.ratio_name == "Rate ratio" else []
        ):
            prediction = self.model.prediction(self.at)
            found[k] = {
                "zeros": np.average(y == 0, weights=weights),
                "expected_zeros": np.average(
                    prediction.predictive(k, columns).cdf(np.zeros(1)), weights=weights
                ),
                "dispersion": float(np.cov(scores, aweights=weights, ddof=0)),
            }
        return found
