"""Choose the covariance and K from a table of fits. Nothing here sees a curve.

The kind of covariance is the one that reaches the lowest BIC at any K. K is at least the
number of groups that gaps separate. Beyond that, it is the largest number of clusters that
beats all smaller numbers when each cluster has a cost: see `Gains`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import log
from typing import NamedTuple

from fdaclust.search import settings

# The kinds of covariance. Independent errors of one variance count among the shared.
SHARED, SEPARATE, SHRUNK = "shared", "separate", "shrunk"


class Row(NamedTuple):
    """One fit. `value` is its criterion; a further cluster would add `size` to its `df`."""

    kind: str
    rank: int
    k: int
    loglik: float
    df: float
    size: float
    value: float
    objection: str = ""
    tails: float = 0.0  # the z of a test for heavy tails, where another model has them
    by_spread: bool = False

    @property
    def is_plain(self) -> bool:
        return self.kind == SHARED and self.rank == 0


def lowest(rows: Collection[Row]) -> Row:
    """By the criterion, among those without an objection if there are any."""
    return min(rows, key=lambda row: (bool(row.objection), row.value))


@dataclass(frozen=True)
class Gains:
    """For each K tried: the log-likelihood, and what the K-th cluster may gain by chance.

    If the `model_fits`, chance alone is a cluster's cost. Otherwise every cluster gains
    something from misfit, and the cost is a multiple of what surplus clusters gain. Only an
    `eligible` K can be chosen. If the table `is_exhausted`, no larger fit could be made.
    At the K of `by_bic`, BIC asks for more than chance does, and stands in its place.
    """

    loglik: Mapping[int, float]
    chance: Mapping[int, float]
    eligible: Collection[int]
    n: int
    model_fits: bool = False
    is_exhausted: bool = False
    strictness: float = 1.0
    by_bic: Collection[int] = ()

    @classmethod
    def of(cls, rows: Sequence[Row], n: int) -> "Gains":
        """Of the best row at each K. Where ranks differ, parameters pay at the rate of chance.

        Plain models show their own misfit, and the shrunk one allows for it. Any other lends
        itself to misfit, and so must satisfy BIC too.
        """
        best, loglik, chance, eligible, stricter = lowest(rows), {}, {}, [], []
        is_lenient = best.is_plain or best.kind == SHRUNK
        for k in sorted({row.k for row in rows}):
            row, counted = lowest([each for each in rows if each.k == k]), counted_curves(n, k)
            size = row.size if row.rank == best.rank else best.size
            by_bic = 0 if is_lenient else size * log(counted) / 2 * n / counted
            extra = 0 if row.rank == best.rank else row.df - best.df - (k - best.k) * size
            gain = chance_gain(size, n, k)
            loglik[k], chance[k] = row.loglik - extra * gain / size, max(gain, by_bic)
            stricter += [k] * (by_bic > gain)
            eligible += [k] * (not row.objection)
        return cls(loglik, chance, eligible or [min(loglik)], n, by_bic=stricter)

    def choice(self) -> int:
        """The largest K that stands out. Three more must show what surplus clusters gain."""
        sizes, is_whole = sorted(self.eligible), self.is_exhausted or self.have_run_out()
        for k in reversed(sizes[1:]):
            if is_whole or k + 3 <= max(self.loglik):
                cost, own = self.cost(k), self.loglik[k]
                if all(own - self.loglik[j] > (k - j) * cost for j in sizes if j < k):
                    return k
        return sizes[0]

    def close_choices(self) -> list[int]:
        """The other K that a slightly different cost would give."""
        costs = 1 / settings.CLOSE, settings.CLOSE
        return sorted({replace(self, strictness=c).choice() for c in costs} - {self.choice()})

    def cost(self, k: int) -> float:
        """What each cluster must gain, for k of them to be chosen."""
        first = max((j for j in self.loglik if j <= max(k, settings.FIRST_SURPLUS)), default=k)
        last = max(j for j in self.loglik if j <= self.last_surplus(k))
        surplus = (self._best_up_to(last) - self._best_up_to(first)) / max(last - first, 1)
        misfit = min(settings.SLOPE_FACTOR * surplus, settings.PLAIN_GAIN * self.n)
        return self.strictness * max(self.chance[k], 0 if self.model_fits else misfit)

    def last_surplus(self, k: int) -> int:
        return 2 * max(k, settings.FIRST_SURPLUS)

    def have_run_out(self) -> bool:
        """Whether the last two clusters tried gained no more than chance could."""
        top = max(self.loglik)
        return top - 2 in self.loglik and all(
            self._best_up_to(top - 2 + j) - self._best_up_to(top - 2) < j * self.chance[top]
            for j in (1, 2)
        )

    def are_enough(self) -> bool:
        """Whether the table is long enough. If no K stands out yet, there may be many."""
        k = self.choice()
        return self.have_run_out() or (k > 1 and max(self.loglik) >= self.last_surplus(k))

    def _best_up_to(self, k: int) -> float:
        """Where a K fits worse than a smaller one, the search fell short."""
        return max(value for j, value in self.loglik.items() if j <= k)


class Choice(NamedTuple):
    """The `rows` of the best kind, and their `gains` if it was those that chose K."""

    k: int
    rows: list[Row]
    gains: Gains | None = None

    @property
    def kind(self) -> str:
        return self.rows[0].kind

    @property
    def is_coarse(self) -> bool:
        """Whether no model fits, and a cluster must gain far more than chance could give."""
        gains, k = self.gains, self.k
        return self.kind == SHRUNK and (not gains or gains.cost(k) > 3 * gains.chance[k])


def choose(
    rows: Sequence[Row],
    n: int,
    criterion: str = "auto",
    groups: int = 1,
    are_compact: bool = False,
    exhausted: Collection[str] = (),
) -> Choice:
    """Among fits to n curves, in which gaps separate so many `groups`."""
    plain = [row for row in rows if row.is_plain]
    if (
        criterion == "auto"
        and plain
        and not is_barred(plain, rows, n)
        and _plain_model_fits(plain, rows, n)
    ):
        gains = replace(Gains.of(plain, n), model_fits=True)
        return Choice(gains.choice(), plain, gains)
    models: dict[tuple[str, bool], list[Row]] = {}
    for row in rows:
        models.setdefault((row.kind, row.is_plain), []).append(row)
    running = [row for own in models.values() if not is_barred(own, rows, n) for row in own]
    # One cluster is the same whether shared or not, and then counts as shared.
    best = lowest([r for r in running if (r.kind, r.k) != (SEPARATE, 1)] or running or rows)
    own = [
        r for r in running or rows if r.kind == best.kind and (r.is_plain or not best.is_plain)
    ]
    if criterion == "gaps" or (criterion == "auto" and best.kind == SHRUNK and are_compact):
        return Choice(groups, own)
    if criterion != "auto":
        return Choice(best.k, own)
    # A model that fell behind and ran on alone would make the gains jump.
    top = max(row.k for row in models[best.kind, best.is_plain])
    gains = Gains.of([row for row in own if row.k <= top], n)
    gains = replace(gains, is_exhausted=best.kind in exhausted)
    return Choice(gains.choice(), own, gains)


def is_barred(own: Collection[Row], rows: Collection[Row], n: int) -> bool:
    """Whether a model's best fit tells clusters by their spread, or has too light tails."""
    return lowest(own).by_spread or has_light_tails(own, rows, n)


def has_light_tails(own: Collection[Row], rows: Collection[Row], n: int) -> bool:
    """Whether a test finds the curves' tails heavier than a model's, and another has such.

    Correlated noise widens the tails a little too. So shared deviations stay in if they are
    plainly more likely than the shrunk model, while heavy tails, worth z² / 2, are not.
    """
    best, shrunk = lowest(own), [row for row in rows if row.kind == SHRUNK]
    if best.tails <= settings.HEAVY_TAILS or not shrunk:
        return False
    plain_gain, advantage = settings.PLAIN_GAIN * n, (lowest(shrunk).value - best.value) / 2
    is_shared = best.kind == SHARED and not best.is_plain
    return not (is_shared and advantage >= plain_gain and best.tails**2 / 2 < plain_gain)


def _plain_model_fits(plain: Sequence[Row], rows: Sequence[Row], n: int) -> bool:
    """Whether independent errors of one variance show no misfit, though richer models ran.

    Their gains must run out; at their K no other fit may have a lower BIC; and none with
    fewer clusters may beat them by more than its parameters could by chance. BIC alone
    would take many overlapping clusters for one with a rich covariance.
    """
    gains = replace(Gains.of(plain, n), model_fits=True)
    if not (gains.have_run_out() and any(row.rank for row in rows)):
        return False
    k = gains.choice()
    best = lowest([row for row in plain if row.k == k])
    rate = gains.chance[k] / (best.df / k) * n / counted_curves(n, k)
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
    return min(n, settings.MOST_EVIDENCE * max(k, 10) // 10)
