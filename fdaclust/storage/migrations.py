"""Bring a fit that an earlier release saved up to the current format."""

from typing import Any

import xarray as xr

from fdaclust.storage.fits import flat_variable, split_flat

_OBJECTIONS_OF_FORMAT_1 = {
    "": "",
    "too few points in a cluster": "too_few_points",
    "too few curves in a cluster": "too_few_curves",
    "separate covariances group by spread": "groups_by_spread",
    "gains too little": "gains_too_little",
}


def upgrade(stored: xr.Dataset, fit: dict[str, Any], version: int) -> xr.Dataset:
    """The variables in the current format. The description `fit` is changed in place.

    Format 2 needs no step: it lacks only the record's `groups`, which may be empty.
    """
    for step in [_from_format_1][version - 1 :]:
        stored = step(stored, fit)
    return stored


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
