"""Check the options of a call before any data are touched, and say what they leave open.

A keyword of another tool, or a misspelt one, is answered with the call to write instead.
"""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.control import MAX_CLUSTERS, MAX_COLUMNS, Control
from fdaclust.core.em import from_labels
from fdaclust.core.model import Family, Regression
from fdaclust.core.structure import Structure
from fdaclust.errors import ModelError, check_choice, check_count
from fdaclust.families import as_family
from fdaclust.formula.expression import Expression
from fdaclust.formula.parse import Formula
from fdaclust.roles.by_curve import ids_of, order_like
from fdaclust.search.methods import STARTS
from fdaclust.search.problem import CRITERIA, RULES, Scope

METHODS = ("auto", "em", "robust")


@dataclass(frozen=True)
class Options:
    """Valid options. `start` is a name or a (K, n) posterior; no `ks` means any K."""

    method: str
    family: Family
    names_family: bool
    ks: tuple[int, ...]
    covariance: str | int | None
    shared: bool | str | None
    serial: str | None
    criterion: str
    start: str | Array
    start_ids: pd.Index | None
    seed: int
    control: Control

    @classmethod
    def check(
        cls,
        *,
        k: int | Iterable[int] | None,
        method: str,
        family: str | Family | None,
        covariance: str | int | None,
        shared: bool | str | None,
        serial: str | None,
        criterion: str,
        start: str | pd.Series | pd.DataFrame | ArrayLike | None,
        seed: int,
        control: Control | None,
    ) -> "Options":
        check_choice("method", method, METHODS)
        if isinstance(criterion, str):
            criterion = criterion.lower()
        check_choice("criterion", criterion, CRITERIA)
        if isinstance(covariance, str):
            check_choice("covariance", covariance, ["independent", "full"])
        elif covariance is not None:
            covariance = check_count("covariance", covariance, 0, MAX_COLUMNS)
        if shared not in (None, True, False, "proportional"):
            raise ModelError(
                f"shared must be True, False or None, or 'proportional'; not {shared!r}."
            )
        if not isinstance(control, Control | None):
            raise ModelError("control must be a Control, as in fc.Control(max_iter=50).")

        ks = _cluster_counts(k)
        if start is not None and method != "em":
            raise ModelError("Only method='em' takes a start. Add that, or drop start=.")
        start_ids = ids_of(start)
        checked_start = _checked_start(start)
        if not isinstance(checked_start, str):
            n_clusters = len(checked_start)
            if ks not in ((), (n_clusters,)):
                raise ModelError(f"start has {n_clusters} clusters, but k={k}. Drop k.")
            ks = (n_clusters,)

        if method == "em" and not ks:
            raise ModelError("method='em' needs k, such as k=3 or k=range(1, 6).")
        if method == "robust" and ks:
            raise ModelError("method='robust' finds k itself. Drop k, or use 'em'.")
        if criterion == "gaps" and method != "auto":
            raise ModelError("criterion='gaps' belongs to the default method. Drop method=.")
        if criterion == "auto" and method != "auto":
            criterion = "bic"
        seed = check_count("seed", seed, 0)
        return cls(
            method=method,
            family=as_family("gaussian" if family is None else family),
            names_family=family is not None,
            ks=ks,
            covariance=covariance,
            shared=shared,
            serial=serial,
            criterion=criterion,
            start=checked_start,
            start_ids=start_ids,
            seed=seed,
            control=control or Control(),
        )

    def for_curves(self, ids: Array) -> "Options":
        """With a start that carries ids put in the order of these."""
        if isinstance(self.start, str):
            return self
        start = np.ascontiguousarray(self.start[:, order_like(ids, self.start_ids)])
        return replace(self, start=start, start_ids=None)

    def structure(self, formula: Formula) -> Structure:
        """What the call asks of the family beyond a covariance; the family may refuse it."""
        has_slopes = formula.random != ((),)  # an intercept alone has nothing to correlate with
        structure = Structure(
            serial=self.serial,
            uncorrelated=formula.uncorrelated and has_slopes,
            proportional=self.shared == "proportional",
        )
        has_trials = Expression(formula.response).outer_function == "cbind"
        self.family.check_model(structure, has_trials)
        names_no_effects = not formula.random and self.covariance in (None, 0, "independent")
        if structure.proportional and names_no_effects:
            raise ModelError(
                "shared='proportional' needs deviations to scale. Add random effects such as "
                "(1 | id), or a rank in covariance=."
            )
        return structure

    def scope(self, component: Regression, has_random: bool, identified: int) -> Scope:
        """The covariances left open, where the data can identify at most that rank."""
        highest, sharing = component.covariances(identified)
        searches = self.method == "auto"
        is_open = searches and not has_random and self.covariance is None
        if is_open:
            ranks = range(highest + 1)
        else:
            rank = self._named_rank(has_random, highest)
            ranks = range(rank, rank + 1)

        if self.shared is not None or not searches:
            sharing = (bool(self.shared),)
        if self.ks == (1,):
            sharing = sharing[-1:]  # one cluster is the same model whether shared or not

        names_distribution = self.names_family or any(component.structure)
        has_open_tails = is_open and not names_distribution and self.criterion in RULES
        names_nothing = has_open_tails and self.shared is None
        return Scope(
            self.ks,
            ranks,
            sharing,
            may_have_heavy_tails=has_open_tails,
            may_shrink=names_nothing,
            may_slice=names_nothing,
        )

    def _named_rank(self, has_random: bool, highest: int) -> int:
        """The rank that the formula or `covariance=` asks for; 0 if neither does."""
        if has_random and self.covariance is not None:
            raise ModelError(
                "The formula's random effects already name the covariance. Drop them, "
                "or drop covariance=."
            )
        if has_random or self.covariance == "full":
            return highest
        rank = self.covariance if isinstance(self.covariance, int) else 0
        if rank > highest:
            raise ModelError(
                f"covariance={rank} is more than this basis and these curves "
                f"allow. Use at most {highest}, or 'full'."
            )
        return rank


def _cluster_counts(k: object) -> tuple[int, ...]:
    """The distinct numbers of clusters that `k` names, in rising order."""
    if k is None:
        return ()
    if isinstance(k, str):
        raise ModelError(f"k must be a number or a range such as range(1, 5), not {k!r}.")
    given = [k]
    if isinstance(k, Iterable) and getattr(k, "shape", None) != ():  # not a 0-d array
        given = list(islice(k, MAX_CLUSTERS + 1))
    if not given:
        raise ModelError("k is empty. Give a number, or a range such as range(1, 6).")
    return tuple(sorted({check_count("k", each, 1, MAX_CLUSTERS) for each in given}))


def _checked_start(start: object) -> str | Array:
    """A name; or a (K, n) posterior, from labels or a (curve, cluster) matrix of weights."""
    if start is None or isinstance(start, str):
        name = start or "mixed"
        check_choice("start", name, STARTS)
        return name
    values = np.asarray(start)
    if values.ndim == 1 and values.size and not pd.isna(values).any():
        codes, levels = pd.factorize(values, sort=True)
        check_count("The number of labels in start", len(levels), 1, MAX_CLUSTERS)
        return from_labels(codes, len(levels))
    if values.ndim == 2 and values.dtype.kind in "iufb" and values.size:
        check_count("The number of columns of start", values.shape[1], 1, MAX_CLUSTERS)
        totals = values.sum(axis=1)
        if np.all(values >= 0) and np.all(np.isfinite(totals) & (totals > 0)):
            return np.ascontiguousarray(values.T / totals, dtype=float)
    raise ModelError(
        "start must be 'kmeans', 'random', 'mixed', one label for each curve, or a "
        "(curve, cluster) matrix of probabilities."
    )


# Keywords that `regmix` does not take


# Those of lcmm, flexmix, mclust, Stata's traj and scikit-learn.
_SYNONYMS = {
    **dict.fromkeys(["ng", "K", "G", "n_clusters", "n_components", "ngroups", "nclass"], "k"),
    **dict.fromkeys(["classmb", "concomitant", "risk"], "membership"),
    **dict.fromkeys(["subject", "group", "groups"], "id"),
    **dict.fromkeys(["formula", "fixed"], "model"),
    **dict.fromkeys(["var_time", "timevar", "indep"], "time"),
    **dict.fromkeys(["random_state", "rng"], "seed"),
    **dict.fromkeys(["cluster", "init"], "start"),
    "covariance_type": "covariance",
    "link": "family",
    **dict.fromkeys(["cor", "correlation"], "serial"),
}
_TUNING = {
    **{each.name: each.name for each in fields(Control)},
    **dict.fromkeys(["maxiter", "iter_max"], "max_iter"),
    **dict.fromkeys(["nrep", "rep", "n_init"], "n_starts"),
    "verbose": "progress",
}


def unknown_keywords(
    model: object, given: dict[str, object], unknown: dict[str, object], known: Collection[str]
) -> TypeError:
    """The error for `unknown`, beside the arguments `given` that `regmix` does take."""
    named = dict(given)
    tuning = {}
    hints = []
    for name, value in unknown.items():
        meant = _meant_by(name, known)
        if name == "nwg":
            named["shared"] = "proportional" if value else True
        elif name == "mixture":
            hints.append("All terms differ by cluster, but for those in common=.")
        elif name in ("random", "offset", "exposure"):
            continue  # they go into the formula
        elif meant in _TUNING:
            tuning[_TUNING[meant]] = value
        elif meant:
            named[meant] = value
        else:
            hints.append(f"It has nothing like {name}=, and takes {', '.join(known)}.")

    model = named.pop("model", model)
    for name in ("exposure", "offset"):
        if name in unknown:
            model = _with_offset(model, unknown[name], is_exposure=name == "exposure")
    if "random" in unknown:
        formula, group = _terms_and_group(model)
        effects, _, group_of_effects = str(unknown["random"]).lstrip("~ ").partition("|")
        id = group_of_effects.strip() or group
        if not id:
            id = str(named.pop("id", "id"))
        model = f"{formula} + ({effects.strip()} | {id})"

    arguments = [repr(model), "data"] if isinstance(model, str) else ["data"]
    arguments += _as_keywords(named)
    if tuning:
        arguments.append(f"control=fc.Control({', '.join(_as_keywords(tuning))})")
    problem = f"regmix() got an unexpected keyword argument {', '.join(map(repr, unknown))}."
    remedy = f"Write:\n  regmix({', '.join(arguments)})"
    return TypeError(" ".join([problem, *hints, remedy]))


def _meant_by(name: str, known: Collection[str]) -> str:
    """The keyword of `regmix` or of `_TUNING` that a name stands for; empty if none does."""
    if name in _SYNONYMS:
        return _SYNONYMS[name]
    if name in _TUNING:
        return name
    close = difflib.get_close_matches(name.lower(), [*known, *_TUNING], n=1, cutoff=0.7)
    return close[0] if close else ""


def _with_offset(model: object, value: object, is_exposure: bool) -> str:
    """The formula with the term that stands for offset= or exposure=."""
    formula, group = _terms_and_group(model)
    column = value if isinstance(value, str) else "column"
    term = f"log({column})" if is_exposure else column.lstrip("~ ")
    formula += f" + offset({term})"
    return f"{formula} | {group}" if group else formula


def _terms_and_group(model: object) -> tuple[str, str]:
    """A formula's terms, and the id after a last bar that is in no brackets."""
    formula = model if isinstance(model, str) else "y ~ t"
    terms, bar, group = formula.rpartition("|")
    if bar and ")" not in group:
        return terms.strip(), group.strip()
    return formula, ""


def _as_keywords(arguments: dict[str, object]) -> list[str]:
    """As they would be typed, with ... for a value that is long."""
    keywords = []
    for name, value in arguments.items():
        text = repr(value)
        is_brief = len(text) < 80 and "\n" not in text
        keywords.append(f"{name}={text}" if is_brief else f"{name}=...")
    return keywords
