"""Turn another tool's keywords, or a misspelt one, into the call to write."""

import difflib
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from fdaclust.control import Control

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
