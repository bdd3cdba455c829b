"""Bring a fit that an earlier release saved up to the current format."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust.roles.ids import as_index
from fdaclust.storage import curves
from fdaclust.storage.fits import flat_variable, prefix_of, split_flat

_OBJECTIONS_OF_FORMAT_1 = {
    "": "",
    "too few points in a cluster": "too_few_points",
    "too few curves in a cluster": "too_few_curves",
    "separate covariances group by spread": "groups_by_spread",
    "gains too little": "gains_too_little",
}


def upgrade(
    stored: xr.Dataset, description: dict[str, Any], version: int, path: Path
) -> xr.Dataset:
    """The variables in the current format. The description is changed in place."""
    if version < 2:
        stored = _from_format_1(stored, description["fit"])
    if version < 3:
        stored = _from_format_2(stored, description, path)
    return stored


def _from_format_2(stored: xr.Dataset, description: dict[str, Any], path: Path) -> xr.Dataset:
    """One response was the fit itself; several were fits of their own, beside their ids."""
    fit, is_joint = description["fit"], "responses" in description
    parts = description["responses"] if is_joint else [description]
    for r, part in enumerate(parts) if is_joint else []:
        prefix = prefix_of(r, True)
        every = curves.decode_curves(stored, description["curves"], path).ids
        own = curves.decode_curves(stored, part["curves"], path, prefix).ids
        places = as_index(every).get_indexer(as_index(own))
        stored = stored.assign({f"{prefix}fit_places": (f"{prefix}curve", places)})
    description["responses"] = [
        _response_of_format_2(each["fit"]) | {"curves": each["curves"]} for each in parts
    ]
    fit["membership"] = {
        "matrix": fit["membership"],
        "scaling": fit["membership_scaling"],
        "orders": fit["orders"],
    }
    fit["scales"] = fit["family"]["settings"]["scales"] if is_joint else None
    for each in (fit["record"]["final"], *fit["record"]["candidates"]):
        each["shrunk"] = each.pop("family", "") == "shrunk_t"
        each.pop("is_proportional", None)
    return stored


def _response_of_format_2(fit: dict[str, Any]) -> dict[str, Any]:
    """Its design ended in the offset, 1, the trials and a family's terms; or in the time.

    Serial noise and constraints on G were the settings of a family "structured".
    """
    family, final = fit["family"], fit["record"]["final"]
    old, structure = fit["standardisation"], {}
    if family["name"] == "structured":
        family, structure = {"name": "gaussian", "settings": {}}, family["settings"]
    no_terms = {"factors": [], "columns": [], "n_common": 0}
    extras = fit["extras"] or {
        "offsets": [],
        "trials": "",
        "usual_trials": 1.0,
        "auxiliary": no_terms,
    }
    rotation, n_auxiliary = np.array(old["rotation"]), len(extras["auxiliary"]["columns"])
    rows, size = np.array(rotation.shape) - (
        3 + n_auxiliary if fit["extras"] else fit["has_time_column"]
    )
    standardisation = {name: old[name][:size] for name in ("pooled", "deviation")}
    standardisation |= {"rotation": rotation[:rows, :size], "scale": old["scale"]}
    extras = extras | {"scaling": rotation[rows + 3 :, size + 3 :]}
    return {
        "design": fit
        | {
            "standardisation": standardisation,
            "extras": extras,
            "n_smooth": None,
            "is_sparse": False,
            "event": "",
        },
        "family": family,
        "covariance": {
            "rank": final["rank"],
            "shared": final["shared"],
            "shrunk": family["name"] == "shrunk_t",
        },
        "structure": structure,
    }


def _from_format_1(stored: xr.Dataset, fit: dict[str, Any]) -> xr.Dataset:
    """It was Gaussian, kept all parameters in one vector, and had sentences for codes."""
    fit["family"] = {"name": "gaussian", "settings": {}}
    fit["standardisation"] = fit.pop("frame")
    fit |= {
        "smoothing": [],
        "following": {},
        "moving": {},
        "orders": {},
        "extras": None,
        "has_time_column": False,
        "response_levels": [],
    }
    record = fit["record"]
    for each in record["candidates"]:
        each["objection"] = _OBJECTIONS_OF_FORMAT_1[each["objection"]]
    if record["criterion"] != "auto":
        record["kept_because"] = f"lowest_{record['criterion']}"
    elif len({each["k"] for each in record["candidates"]}) > 1:
        record["kept_because"] = "stands_out"
    else:
        record["kept_because"] = "lowest_bic_without_note"
    record["algorithm"] = record["method"].replace("auto", "robust_then_search")
    if "fit_set_aside" in stored:
        stored = stored.assign(fit_wild=stored["fit_set_aside"])
    names, shapes = ["mean", "variance", "loadings", "logits"], fit["path_shapes"]
    parts = split_flat(stored["fit_path"].values, shapes)
    fit["path_shapes"] = {name: shapes[i::4] for i, name in enumerate(names)}
    return stored.assign(
        {f"fit_path_{name}": flat_variable(name, parts[i::4]) for i, name in enumerate(names)}
    )
