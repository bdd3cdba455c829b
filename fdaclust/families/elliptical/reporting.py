"""An elliptical model as a summary shows it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.reporting import Estimate, Reporting, Units
from fdaclust.core.stand_in import StandIn
from fdaclust.families.elliptical.inference import FreeElliptical
from fdaclust.families.elliptical.parameters import EllipticalParameters

if TYPE_CHECKING:
    from fdaclust.families.elliptical.model import Elliptical

_NOISE = {None: "", "ar1": "AR(1) noise in continuous time", "brownian": "Brownian motion"}
ROBUST_CENTRE = (
    "A cluster's curve is a robust centre, in which far curves count little. Where curves are "
    "skewed it differs from their mean, which family='gaussian' gives."
)


class EllipticalReporting(Reporting):
    def __init__(self, model: "Elliptical", at: EllipticalParameters) -> None:
        self.model, self.at = model, at
        if at.nu < np.inf and not model.transformation:
            self.statistic, self.footnotes = "centre", (ROBUST_CENTRE,)

    def family(self) -> Any:
        return self.model.family.with_nu(self.at.nu)

    def describe(self) -> str:
        model, (serial, uncorrelated, proportional) = self.model, self.model.structure
        is_heavy, how = self.at.nu < np.inf, "given" if model.given_nu else "estimated"
        text = f"Student t with nu {how}" if is_heavy else "Gaussian"
        if model.transformation:
            text += "," * is_heavy + " after a learned transformation"
            text += ", on whose scale the estimates are"
        parts = [_NOISE[serial], "uncorrelated random effects" * uncorrelated]
        if parts := list(
            filter(None, [*parts, "G proportional between clusters" * proportional])
        ):
            text += f", with {' and '.join(parts)}"
        text += "; Sigma and Std.Dev. are scales" * is_heavy
        return "" if text == "Gaussian" else text

    def in_design(self) -> StandIn:
        return self.model.normals(self.at.normal)

    def transformation(self) -> tuple[Array, Array, Array] | None:
        found = self.model.transformation
        return (*found.table(self.at.weights), np.array(found.splines.knots)) if found else None

    def estimates(self, units: Units) -> list[Estimate]:
        free, rows = FreeElliptical(self.model, self.at), []
        k, groups = len(free.positions), len(self.model.stand_in(self.at).variance)
        for group in range(groups):
            cluster, at = None if groups < k else group, free.positions[group, : free.n_normal]
            for table, label, value, gradient, related in self._of_cluster(group, units):
                rows.append(Estimate(table, cluster, label, value, at, gradient, related))
        if (nu := self.at.nu) < np.inf:
            at = free.positions[0, free.n_normal :][: free.tails.is_free]
            rows.append(Estimate("family", None, "nu", nu, at, np.full(len(at), nu)))
        return rows

    def _of_cluster(self, k: int, units: Units) -> Iterator[tuple[Any, ...]]:
        """The random effects with their correlations, any process, and the noise.

        A learned G has no named effects. It is given by its principal modes, each as a root
        mean square over time.
        """
        (_, variance, loadings, axes), jacobian = self.model.cluster(self.at.normal, k)
        first, labels, to_terms = self.model.layout.n_fixed, units.terms, units.to_terms
        last = first + loadings.shape[1] * axes.shape[1]
        if not units.are_named:
            labels = [f"mode {j + 1}" for j in range(loadings.shape[1])]
            to_terms = np.linalg.svd(loadings)[0].T[: len(labels)] / np.sqrt(units.mean_length)
        effects = units.scale * to_terms @ loadings
        sd = np.linalg.norm(effects, axis=1)
        unit = effects / (sd[:, None] + 1e-300)
        are_correlated = units.are_named and not self.model.structure.uncorrelated
        for j, label in enumerate(labels):
            gradient = units.scale * np.outer(unit[j], to_terms[j] @ axes).ravel()
            related = {labels[i]: unit[j] @ unit[i] for i in range(j * are_correlated)}
            yield "variance", label, sd[j], gradient @ jacobian[first:last], related
        noise, of_log_noise = units.scale * np.sqrt(variance), jacobian[last] / variance / 2
        if process := self.model.process(self.at.normal, k):
            label, span = ("AR(1)", 1) if process.rate else ("Brownian, at time 1", units.time)
            size = noise * np.sqrt(process.ratio / span)
            yield "variance", label, size, size * (of_log_noise + jacobian[last + 1] / 2), {}
            if process.rate:
                reach = units.time / process.rate
                yield "family", "AR(1) range", reach, -reach * jacobian[last + 2], {}
        yield "variance", "Residual", noise, noise * of_log_noise, {}
