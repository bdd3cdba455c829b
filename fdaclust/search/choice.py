"""Choose the covariance and K from a table of fits. Nothing here sees a curve.

The kind of covariance is the one that reaches the lowest BIC at any K. K is at least the
number of groups that gaps separate. Beyond that, it is the largest number of clusters that
beats all smaller numbers when each cluster has a cost, and that has not failed to replicate.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, log
from typing import NamedTuple

from fdaclust.search.problem import SEPARATE, SHARED, SHRUNK, Candidate, Choice

# --- The default's constants. docs/choosing-k.md says what each is worth.


# Statistical conventions, which change the answer

LEAST_REPLICATION = 0.7  # an adjusted Rand index between a fit and its refits to halves
LEAST_GAIN = 0.4  # in log-likelihood for each curve, which makes it 1.5 times as likely
LEAST_EXPLAINED = 0.1  # the share of the variance that a further slice must explain
WINSORISED_AT = 1.5  # times the median distance from the mean, so that few giants get no slice
MOST_EVIDENCE = 1000  # curves
HEAVY_TAILS = 3.0  # a z value
BIMODAL = 2.0  # the Mahalanobis distance beyond which two like normals have two modes
NO_OVERLAP = 6.0  # a Mahalanobis distance
OTHER_KIND = 10  # curves so many times noisier are of another kind, whatever their shape

# Effort, which buys precision with time

RESTARTS = 4
SEVERAL = 5  # clusters, where some are needed before their number is known
ADDED = 300  # the most curves that join the sample for a second search
LITTLE_DRAWN, MUCH_DRAWN = 0.15, 0.3  # shares of the information of completed curves


def lowest(rows: Collection[Candidate]) -> Candidate:
    """By the criterion, among those without an objection if there are any."""
    return min(rows, key=lambda row: (bool(row.objection), row.value))


@dataclass(frozen=True)
class Gains:
    """For each K tried: the log-likelihood, and what the K-th cluster must add to it.

    Only an `eligible` K can be chosen.
    """

    loglik: Mapping[int, float]
    cost: Mapping[int, float]
    eligible: Collection[int]

    @classmethod
    def of(cls, rows: Sequence[Candidate], n: int) -> "Gains":
        """Of the best row at each K, where a cluster costs what it could gain by chance.

        Plain models show their own misfit, and the shrunk one allows for it. Any other lends
        itself to misfit, and so must satisfy BIC too.
        """
        best = lowest(rows)
        loglik: dict[int, float] = {}
        cost: dict[int, float] = {}
        eligible = []
        for k in sorted({row.k for row in rows}):
            row = lowest([each for each in rows if each.k == k])
            size = row.cluster_df if row.rank == best.rank else best.cluster_df
            loglik[k] = row.loglik
            cost[k] = chance_gain(size, n, k)
            if row.rank != best.rank:
                # The parameters of another rank pay at the rate of chance.
                extra = row.df - best.df - (k - best.k) * size
                loglik[k] -= extra * cost[k] / size
            if not (best.is_plain or best.kind == SHRUNK):
                counted = counted_curves(n, k)
                cost[k] = max(cost[k], size * log(counted) / 2 * n / counted)
            if not row.objection:
                eligible.append(k)
        return cls(loglik, cost, eligible or [min(loglik)])

    def allowing_for_misfit(self, n: int) -> "Gains":
        """Where no model fits, any cluster gains something, so it must gain much."""
        least = LEAST_GAIN * n
        cost = {k: max(chance, least) for k, chance in self.cost.items()}
        return replace(self, cost=cost)

    def worthwhile(self) -> list[int]:
        """Every eligible K that beats all smaller ones at these costs, in rising order."""
        sizes = sorted(self.loglik)
        charged = {sizes[0]: 0.0}
        for smaller, k in pairwise(sizes):
            charged[k] = charged[smaller] + (k - smaller) * self.cost[k]
        net = {k: self.loglik[k] - charged[k] for k in sorted(self.eligible)}
        return [k for k in net if all(net[k] > net[j] for j in net if j < k)]

    def have_run_out(self) -> bool:
        """Whether the last two clusters tried gained less than they cost."""
        top = max(self.loglik)
        return top - 2 in self.loglik and all(
            self._best_up_to(top - 2 + j) - self._best_up_to(top - 2) < j * self.cost[top]
            for j in (1, 2)
        )

    def _best_up_to(self, k: int) -> float:
        """Where a K fits worse than a smaller one, the search fell short."""
        return max(value for j, value in self.loglik.items() if j <= k)


class Evidence(NamedTuple):
    """What is known beside the table of fits to n curves.

    Gaps separate so many `groups`. If those are compact and no model fits, they are cut into
    at `most` so many clusters. The fits of `unsteady` did not replicate. If the typical curve
    `has_noise_alone`, heavy tails come from a few others, and there is no misfit to allow for.
    """

    n: int
    groups: int = 1
    most: float = inf
    may_slice: bool = False
    unsteady: Collection[Candidate] = ()
    has_noise_alone: bool = False


def choose(rows: Sequence[Candidate], evidence: Evidence, criterion: str = "auto") -> Choice:
    n = evidence.n
    plain = [row for row in rows if row.is_plain]
    if criterion == "auto" and _plain_model_fits(plain, rows, n):
        gains = Gains.of(plain, n)
        return Choice(gains.worthwhile()[-1], plain, is_by_gains=True, model_fits=True)

    best, own = _best_kind(rows, n)
    if criterion == "gaps":
        return Choice(evidence.groups, own)
    if criterion != "auto":
        return Choice(best.k, own)

    gains = Gains.of(own, n)
    if evidence.may_slice:
        if best.kind != SHRUNK and not has_light_tails(own, rows, n):
            return Choice(gains.worthwhile()[-1], own, is_by_gains=True, model_fits=True)
        if evidence.most == evidence.groups:
            return Choice(evidence.groups, own)
        if not evidence.has_noise_alone:
            gains = gains.allowing_for_misfit(n)
    fewest, *more = gains.worthwhile()
    more = [k for k in more if k <= evidence.most]
    steady = [k for k in more if best_at(own, k) not in evidence.unsteady]
    if steady:
        return Choice(steady[-1], own, is_by_gains=True, must_replicate=True)
    return Choice(fewest, own, is_by_gains=True, is_left_to_slices=evidence.may_slice)


def best_at(rows: Collection[Candidate], k: int) -> Candidate:
    return lowest([row for row in rows if row.k == k])


def _best_kind(rows: Sequence[Candidate], n: int) -> tuple[Candidate, list[Candidate]]:
    """The best fit of any model that is not barred, and all fits of its kind."""
    models: dict[tuple[str, bool], list[Candidate]] = {}
    for row in rows:
        models.setdefault((row.kind, row.is_plain), []).append(row)
    running = [row for own in models.values() if not is_barred(own, rows, n) for row in own]
    running = running or list(rows)
    # One cluster is the same whether shared or not, and then counts as shared.
    best = lowest([row for row in running if (row.kind, row.k) != (SEPARATE, 1)] or running)
    own = [row for row in running if row.kind == best.kind]
    return best, [row for row in own if row.is_plain] if best.is_plain else own


def is_barred(own: Collection[Candidate], rows: Collection[Candidate], n: int) -> bool:
    """Whether a model's best fit tells clusters by their spread, or has too light tails."""
    return lowest(own).by_spread or has_light_tails(own, rows, n)


def has_light_tails(own: Collection[Candidate], rows: Collection[Candidate], n: int) -> bool:
    """Whether a test finds the curves' tails heavier than a model's.

    Correlated noise widens the tails a little too. So shared deviations stay in if they are
    plainly more likely than the shrunk model, while heavy tails, worth z² / 2, are not.
    """
    best = lowest(own)
    if best.tails <= HEAVY_TAILS:
        return False
    shrunk = [row for row in rows if row.kind == SHRUNK]
    if not shrunk or best.kind != SHARED or best.is_plain:
        return True
    advantage = (lowest(shrunk).value - best.value) / 2
    return not best.tails**2 / 2 < LEAST_GAIN * n <= advantage


def _plain_model_fits(plain: Sequence[Candidate], rows: Sequence[Candidate], n: int) -> bool:
    """Whether independent errors of one variance show no misfit, though richer models ran.

    Their gains must run out; at their K no other fit may have a lower BIC; and none with
    fewer clusters may beat them by more than its parameters could by chance. BIC alone
    would take many overlapping clusters for one with a rich covariance.
    """
    if not plain or is_barred(plain, rows, n) or not any(row.rank for row in rows):
        return False
    gains = Gains.of(plain, n)
    if not gains.have_run_out():
        return False
    k = gains.worthwhile()[-1]
    best = best_at(plain, k)
    rate = gains.cost[k] / (best.df / k) * n / counted_curves(n, k)
    return all(
        best.loglik - row.loglik >= (best.df - row.df) * (rate if row.k < k else log(n) / 2)
        for row in rows
        if row.k <= k and not (row.is_plain or row.objection)
    )


def chance_gain(n_parameters: float, n: int, k: int) -> float:
    """What a k-th cluster may gain by chance among n curves.

    That is 1 a parameter for fitting noise, and log n for having been sought among n
    curves. Few curves fall into clumps more easily, which AICc corrects in the same way.
    """
    return (n_parameters + log(n)) * n / max(n - k - 1, n / 2)


def counted_curves(n: int, k: int) -> int:
    """With enough curves every flaw is significant (Miller and Dunson 2019), so few count."""
    return min(n, MOST_EVIDENCE * max(k, 10) // 10)
