"""The rule for the covariance and K, as a function of a table of fits. It sees no curve.

1. Gaps between groups of curves are never crossed, so the table starts at a cluster a group.
2. Where a plain model fits, its likelihood counts the clusters.
3. Elsewhere the likelihood's clusters stand as far as they replicate.
4. What is left is cut into slices.

A *plain* model is any but the shrunk one. Independent errors with one variance are kept if they
fit. Otherwise the kind of covariance is that with the lowest BIC at any K, barring models whose
tails are too light, or whose clusters differ by spread alone.

With the log-likelihood L_K of K clusters, and the cost c_K of the K-th, K is *worthwhile* if

    L_K - L_j > c_(j+1) + ... + c_K    for every j < K,

and the largest such K is taken. docs/choosing-k.md says what each constant is worth.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, log
from typing import NamedTuple

from fdaclust.search.problem import RULES, SEPARATE, SHARED, SHRUNK, Candidate, Choice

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
LITTLE_DRAWN = 0.15  # the share of completed curves' information that any search may draw
MUCH_DRAWN = 0.3  # the same, if the search ends at the shrunk model


# The rule


class Evidence(NamedTuple):
    """What is known beside the table of fits."""

    n: int  # curves
    groups: int = 1  # that gaps separate
    most: float = inf  # clusters that compact groups may be cut into, if no model fits
    may_slice: bool = False  # whether the call leaves the whole model open
    unsteady: Collection[Candidate] = ()  # the fits that did not replicate
    # If a plain model fits all curves but a few, there is no misfit to allow for.
    fits_all_but_a_few: bool = False


def choose(rows: Sequence[Candidate], evidence: Evidence, criterion: str = "auto") -> Choice:
    """The kind of covariance and K, by the rule above or by the criterion that is named."""
    n = evidence.n

    # Independent errors with one variance are kept if they fit, whatever BIC prefers.
    independent = [row for row in rows if row.is_independent]
    if criterion == "auto" and _independent_errors_fit(independent, rows, n):
        return _by_likelihood(independent, n)

    best, of_kind = _best_kind(rows, n)
    if criterion not in RULES:
        return Choice(best.k, of_kind)
    if criterion == "gaps":
        return Choice(evidence.groups, of_kind)

    # Another Gaussian model fits if it beat the shrunk one, and shows no heavy tails.
    if evidence.may_slice and best.kind != SHRUNK and not has_light_tails(of_kind, rows, n):
        return _by_likelihood(of_kind, n)
    return _by_replication(of_kind, evidence)


def _by_likelihood(rows: list[Candidate], n: int) -> Choice:
    """Step 2: the largest worthwhile K."""
    k = Gains.of(rows, n).worthwhile()[-1]
    return Choice(k, rows, is_by_gains=True, model_fits=True)


def _by_replication(rows: list[Candidate], evidence: Evidence) -> Choice:
    """Steps 3 and 4: the largest worthwhile K that has not failed to replicate, or slices."""
    if evidence.may_slice and evidence.most == evidence.groups:
        return Choice(evidence.groups, rows)  # no cut within a group would show in a plot

    gains = Gains.of(rows, evidence.n)
    if evidence.may_slice and not evidence.fits_all_but_a_few:
        gains = gains.allowing_for_misfit(evidence.n)
    fewest, *more = gains.worthwhile()
    for k in reversed(more):
        if k <= evidence.most and best_at(rows, k) not in evidence.unsteady:
            return Choice(k, rows, is_by_gains=True, must_replicate=True)
    return Choice(fewest, rows, is_by_gains=True, is_left_to_slices=evidence.may_slice)


def lowest(rows: Collection[Candidate]) -> Candidate:
    """By the criterion, among those without an objection if there are any."""
    return min(rows, key=lambda row: (bool(row.objection), row.value))


def best_at(rows: Collection[Candidate], k: int) -> Candidate:
    return lowest([row for row in rows if row.k == k])


# What a cluster gains, and what it costs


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
        must_satisfy_bic = not best.is_independent and best.kind != SHRUNK
        loglik: dict[int, float] = {}
        cost: dict[int, float] = {}
        eligible = []
        for k in sorted({row.k for row in rows}):
            row = best_at(rows, k)
            cluster_df = row.cluster_df if row.rank == best.rank else best.cluster_df
            loglik[k] = row.loglik
            cost[k] = chance_gain(cluster_df, n, k)
            if row.rank != best.rank:
                # The parameters of another rank pay at the rate of chance.
                extra_df = row.df - best.df - (k - best.k) * cluster_df
                loglik[k] -= extra_df * cost[k] / cluster_df
            if must_satisfy_bic:
                counted = counted_curves(n, k)
                cost[k] = max(cost[k], cluster_df * log(counted) / 2 * n / counted)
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
        ks = sorted(self.loglik)
        charged = {ks[0]: 0.0}
        for smaller, k in pairwise(ks):
            charged[k] = charged[smaller] + (k - smaller) * self.cost[k]
        net = {k: self.loglik[k] - charged[k] for k in sorted(self.eligible)}
        return [k for k in net if all(net[k] > net[j] for j in net if j < k)]

    def have_run_out(self) -> bool:
        """Whether the last two clusters tried gained less than they cost."""
        top = max(self.loglik)
        if top - 2 not in self.loglik:
            return False
        before = self._best_up_to(top - 2)
        gain_of_one = self._best_up_to(top - 1) - before
        gain_of_two = self._best_up_to(top) - before
        return gain_of_one < self.cost[top] and gain_of_two < 2 * self.cost[top]

    def _best_up_to(self, k: int) -> float:
        """Where a K fits worse than a smaller one, the search fell short."""
        return max(loglik for j, loglik in self.loglik.items() if j <= k)


def chance_gain(n_parameters: float, n: int, k: int) -> float:
    """What a k-th cluster may gain by chance among n curves.

    That is 1 a parameter for fitting noise, and log n for having been sought among n
    curves. Few curves fall into clumps more easily, which AICc corrects in the same way.
    """
    return (n_parameters + log(n)) * n / max(n - k - 1, n / 2)


def counted_curves(n: int, k: int) -> int:
    """With enough curves every flaw is significant (Miller and Dunson 2019), so few count."""
    return min(n, MOST_EVIDENCE * max(k, 10) // 10)


# The covariance


def _independent_errors_fit(
    independent: Sequence[Candidate], rows: Sequence[Candidate], n: int
) -> bool:
    """Whether independent errors of one variance show no misfit, though richer models ran.

    Their gains must run out; at their K no other fit may have a lower BIC; and none with
    fewer clusters may beat them by more than its parameters could by chance. BIC alone
    would take many overlapping clusters for one with a rich covariance.
    """
    if not independent or _is_barred(independent, rows, n) or not any(row.rank for row in rows):
        return False
    gains = Gains.of(independent, n)
    if not gains.have_run_out():
        return False

    k = gains.worthwhile()[-1]
    best = best_at(independent, k)
    chance_rate = gains.cost[k] / (best.df / k) * n / counted_curves(n, k)
    bic_rate = log(n) / 2

    def beats(rival: Candidate) -> bool:
        cost_of_a_parameter = chance_rate if rival.k < k else bic_rate
        return best.loglik - rival.loglik >= (best.df - rival.df) * cost_of_a_parameter

    rivals = [row for row in rows if row.k <= k and not (row.is_independent or row.objection)]
    return all(beats(rival) for rival in rivals)


def _best_kind(rows: Sequence[Candidate], n: int) -> tuple[Candidate, list[Candidate]]:
    """The best fit of any model that is not barred, and all fits of its kind."""
    by_model: dict[tuple[str, bool], list[Candidate]] = {}
    for row in rows:
        by_model.setdefault((row.kind, row.is_independent), []).append(row)
    running = []
    for of_model in by_model.values():
        if not _is_barred(of_model, rows, n):
            running += of_model
    if not running:
        running = list(rows)

    # One cluster is the same whether shared or not, and then counts as shared.
    distinct = [row for row in running if (row.kind, row.k) != (SEPARATE, 1)]
    best = lowest(distinct or running)
    if best.is_independent:
        return best, [row for row in running if row.is_independent]
    return best, [row for row in running if row.kind == best.kind]


def _is_barred(of_model: Collection[Candidate], rows: Collection[Candidate], n: int) -> bool:
    """Whether a model's best fit tells clusters by their spread, or has too light tails."""
    return lowest(of_model).by_spread or has_light_tails(of_model, rows, n)


def has_light_tails(
    of_model: Collection[Candidate], rows: Collection[Candidate], n: int
) -> bool:
    """Whether a test finds the curves' tails heavier than a model's.

    Correlated noise widens the tails a little too. So shared random effects stay in if they
    are plainly more likely than the shrunk model, while heavy tails, worth z² / 2, are not.
    """
    best = lowest(of_model)
    if best.tails <= HEAVY_TAILS:
        return False
    shrunk = [row for row in rows if row.kind == SHRUNK]
    if not shrunk or best.kind != SHARED or best.is_independent:
        return True
    lead_over_shrunk = (lowest(shrunk).value - best.value) / 2
    gain_of_heavy_tails = best.tails**2 / 2
    stays_in = gain_of_heavy_tails < LEAST_GAIN * n <= lead_over_shrunk
    return not stays_in
