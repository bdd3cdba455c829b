"""Check the options and keywords of a call, before any data are touched."""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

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

# --- Check the options of a call to `regmix`, before any data are touched.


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
        k: Any,
        method: str,
        family: str | Family | None,
        covariance: str | int | None,
        shared: bool | str | None,
        serial: str | None,
        criterion: str,
        start: Any,
        seed: int,
        control: Control | None,
    ) -> "Options":
        check_choice("method", method, METHODS)
        criterion = criterion.lower() if isinstance(criterion, str) else criterion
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
        if start is None or isinstance(start, str):
            check_choice("start", start := start or "mixed", STARTS)
        else:
            start = _as_posterior(start)
            if ks not in ((), (len(start),)):
                raise ModelError(f"start has {len(start)} clusters, but k={k}. Drop k.")
            ks = (len(start),)
        if method == "em" and not ks:
            raise ModelError("method='em' needs k, such as k=3 or k=range(1, 6).")
        if method == "robust" and ks:
            raise ModelError("method='robust' finds k itself. Drop k, or use 'em'.")
        if criterion == "gaps" and method != "auto":
            raise ModelError("criterion='gaps' belongs to the default method. Drop method=.")
        if criterion == "auto" and method != "auto":
            criterion = "bic"
        seed = check_count("seed", seed, 0)
        named = as_family("gaussian" if family is None else family)
        return cls(
            method,
            named,
            family is not None,
            ks,
            covariance,
            shared,
            serial,
            criterion,
            start,
            start_ids,
            seed,
            control or Control(),
        )

    def for_curves(self, ids: Array) -> "Options":
        """With a start that carries ids put in the order of these."""
        if isinstance(self.start, str):
            return self
        start = np.ascontiguousarray(self.start[:, order_like(ids, self.start_ids)])
        return replace(self, start=start, start_ids=None)

    def structure(self, formula: Formula) -> Structure:
        """Any serial noise, or constraint on G, that the family must hold."""
        uncorrelated = formula.uncorrelated and formula.random != ((),)
        found = Structure(self.serial, uncorrelated, self.shared == "proportional")
        has_trials = Expression(formula.response).outer_function == "cbind"
        self.family.check_model(found, has_trials)
        if (
            found.proportional
            and not formula.random
            and self.covariance in (None, 0, "independent")
        ):
            raise ModelError(
                "shared='proportional' needs deviations to scale. Add random effects such as "
                "(1 | id), or a rank in covariance=."
            )
        return found

    def scope(self, component: Regression, has_random: bool, identified: int) -> Scope:
        """The covariances left open, where the data can identify at most that rank."""
        (most, sharing), searches = component.covariances(identified), self.method == "auto"
        if has_random and self.covariance is not None:
            raise ModelError(
                "The formula's random effects already name the covariance. Drop them, "
                "or drop covariance=."
            )
        rank = self.covariance if isinstance(self.covariance, int) else 0
        if rank > most:
            raise ModelError(
                f"covariance={rank} is more than this basis and these curves "
                f"allow. Use at most {most}, or 'full'."
            )
        rank = most if has_random or self.covariance == "full" else rank
        is_open = searches and not has_random and self.covariance is None
        ranks = range(most + 1) if is_open else range(rank, rank + 1)
        if self.shared is not None or not searches:
            sharing = (bool(self.shared),)
        names_more = self.names_family or any(component.structure)
        heavy = is_open and not names_more and self.criterion in RULES
        # One cluster is the same model whether it is shared or not.
        sharing = sharing[-1:] if self.ks == (1,) else sharing
        names_nothing = heavy and self.shared is None
        return Scope(self.ks, ranks, sharing, heavy, names_nothing, may_slice=names_nothing)


def _cluster_counts(k: Any) -> tuple[int, ...]:
    if k is None:
        return ()
    if isinstance(k, str):
        raise ModelError(f"k must be a number or a range such as range(1, 5), not {k!r}.")
    several = isinstance(k, Iterable) and getattr(k, "shape", None) != ()
    given = list(islice(k, MAX_CLUSTERS + 1)) if several else [k]
    if not given:
        raise ModelError("k is empty. Give a number, or a range such as range(1, 6).")
    return tuple(sorted({check_count("k", each, 1, MAX_CLUSTERS) for each in given}))


def _as_posterior(start: Any) -> Array:
    """Labels, or a (curve, cluster) matrix of weights, as a (K, n) posterior."""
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


# --- Turn another tool's keywords, or a misspelt one, into the call to write.


# Of lcmm, flexmix, mclust, Stata's traj and scikit-learn.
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
    model: Any, given: dict[str, Any], unknown: dict[str, Any], known: Collection[str]
) -> TypeError:
    """The error for `unknown`, beside the arguments `given` that `regmix` does take."""
    named, tuning, hints = dict(given), {}, []
    for name, value in unknown.items():
        close = difflib.get_close_matches(name.lower(), [*known, *_TUNING], n=1, cutoff=0.7)
        meant = _SYNONYMS.get(name) or (name if name in _TUNING else next(iter(close), None))
        if name == "nwg":
            named["shared"] = "proportional" if value else True
        elif name == "mixture":
            hints.append("All terms differ by cluster, but for those in common=.")
        elif name in ("random", "offset", "exposure"):
            continue
        elif meant in _TUNING:
            tuning[_TUNING[meant]] = value
        elif meant:
            named[meant] = value
        else:
            hints.append(f"It has nothing like {name}=, and takes {', '.join(known)}.")
    model = named.pop("model", model)
    for name in sorted({"offset", "exposure"} & set(unknown)):
        formula, group = _without_group(model if isinstance(model, str) else "y ~ t")
        term = unknown[name] if isinstance(unknown[name], str) else "column"
        term = f"log({term})" if name == "exposure" else term.lstrip("~ ")
        model = f"{formula} + offset({term})" + f" | {group}" * bool(group)
    if "random" in unknown:
        formula, group = _without_group(model if isinstance(model, str) else "y ~ t")
        terms, _, own_group = str(unknown["random"]).lstrip("~ ").partition("|")
        id = own_group.strip() or group or named.pop("id", "id")
        model = f"{formula} + ({terms.strip()} | {id})"
    arguments = [repr(model)] * isinstance(model, str) + ["data"]
    arguments += [f"{name}={_brief(value)}" for name, value in named.items()]
    if tuning:
        arguments.append(
            f"control=fc.Control({', '.join(f'{k}={_brief(v)}' for k, v in tuning.items())})"
        )
    listed = ", ".join(map(repr, unknown))
    return TypeError(
        " ".join(
            [
                f"regmix() got an unexpected keyword argument {listed}.",
                *hints,
                f"Write:\n  regmix({', '.join(arguments)})",
            ]
        )
    )


def _without_group(formula: str) -> tuple[str, str]:
    """A formula's terms, and the id after a last bar that is in no brackets."""
    terms, bar, group = formula.rpartition("|")
    return (terms.strip(), group.strip()) if bar and ")" not in group else (formula, "")


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 80 and "\n" not in text else "..."
