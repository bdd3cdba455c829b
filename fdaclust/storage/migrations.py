"""Bring a fit that an earlier release saved up to the current format, a format at a time.

Format 3 needs no migration, as `decode_fit` does without the keys that it lacks.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from fdaclust.roles.ids import as_index
from fdaclust.storage.curves import Description, decode_curves
from fdaclust.storage.fits import flat_variable, prefix_of, split_flat

_PARAMETERS_OF_FORMAT_1 = ["mean", "variance", "loadings", "logits"]
_OBJECTIONS_OF_FORMAT_1 = {
    "": "",
    "too few points in a cluster": "too_few_points",
    "too few curves in a cluster": "too_few_curves",
    "separate covariances group by spread": "groups_by_spread",
    "gains too little": "gains_too_little",
}
_EXTRA_COLUMNS_OF_FORMAT_2 = 3  # the offset, 1 and the trials


def upgrade(
    stored: xr.Dataset, description: Description, version: int, path: Path
) -> xr.Dataset:
    """The variables in the current format. The description is changed in place."""
    if version < 2:
        stored = _from_format_1(stored, description["fit"])
    if version < 3:
        stored = _from_format_2(stored, description, path)
    return stored


# From format 1 to format 2


def _from_format_1(stored: xr.Dataset, fit: Description) -> xr.Dataset:
    """It was Gaussian, and kept all parameters of all iterations in one vector."""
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
    _upgrade_record_of_format_1(fit["record"])
    if "fit_set_aside" in stored:
        stored = stored.assign(fit_wild=stored["fit_set_aside"])

    shapes = fit["path_shapes"]
    arrays = split_flat(stored["fit_path"].values, shapes)
    fit["path_shapes"] = {}
    variables = {}
    for position, name in enumerate(_PARAMETERS_OF_FORMAT_1):
        in_each_iteration = slice(position, None, len(_PARAMETERS_OF_FORMAT_1))
        fit["path_shapes"][name] = shapes[in_each_iteration]
        variables[f"fit_path_{name}"] = flat_variable(name, arrays[in_each_iteration])
    return stored.assign(variables)


def _upgrade_record_of_format_1(record: Description) -> None:
    """It had sentences for codes, and did not say why its model was kept."""
    for candidate in record["candidates"]:
        candidate["objection"] = _OBJECTIONS_OF_FORMAT_1[candidate["objection"]]
    if record["criterion"] != "auto":
        record["kept_because"] = f"lowest_{record['criterion']}"
    elif len({candidate["k"] for candidate in record["candidates"]}) > 1:
        record["kept_because"] = "stands_out"
    else:
        record["kept_because"] = "lowest_bic_without_note"
    record["algorithm"] = record["method"].replace("auto", "robust_then_search")


# From format 2 to format 3


def _from_format_2(stored: xr.Dataset, description: Description, path: Path) -> xr.Dataset:
    """One response was the fit itself; several were fits of their own, beside their ids."""
    fit = description["fit"]
    if "responses" in description:
        responses = description["responses"]
        stored = _with_places(stored, description, path)
        fit["scales"] = fit["family"]["settings"]["scales"]
    else:
        responses = [description]
        fit["scales"] = None
    description["responses"] = [
        _response_of_format_2(response["fit"]) | {"curves": response["curves"]}
        for response in responses
    ]
    fit["membership"] = {
        "matrix": fit["membership"],
        "scaling": fit["membership_scaling"],
        "orders": fit["orders"],
    }
    for candidate in (fit["record"]["final"], *fit["record"]["candidates"]):
        family = candidate.pop("family", "")
        candidate["shrunk"] = family == "shrunk_t"
        candidate.pop("is_proportional", None)
    return stored


def _with_places(stored: xr.Dataset, description: Description, path: Path) -> xr.Dataset:
    """With the place of each response's curves among all subjects."""
    subjects = as_index(decode_curves(stored, description["curves"], path).ids)
    for index, response in enumerate(description["responses"]):
        prefix = prefix_of(index, True)
        ids = decode_curves(stored, response["curves"], path, prefix).ids
        places = subjects.get_indexer(as_index(ids))
        stored = stored.assign({f"{prefix}fit_places": (f"{prefix}curve", places)})
    return stored


def _response_of_format_2(fit: Description) -> Description:
    """Serial noise and constraints on G were the settings of a family "structured"."""
    family = fit["family"]
    structure = {}
    if family["name"] == "structured":
        structure = family["settings"]
        family = {"name": "gaussian", "settings": {}}
    final = fit["record"]["final"]
    return {
        "design": _design_of_format_2(fit),
        "family": family,
        "covariance": {
            "rank": final["rank"],
            "shared": final["shared"],
            "shrunk": family["name"] == "shrunk_t",
        },
        "structure": structure,
    }


def _design_of_format_2(fit: Description) -> Description:
    """Its columns ended in the offset, 1, the trials and a family's terms; or in the time.

    Those are cut off the standardisation, and a family's terms keep their corner of it.
    """
    if fit["extras"]:
        extras = fit["extras"]
        n_appended = _EXTRA_COLUMNS_OF_FORMAT_2 + len(extras["auxiliary"]["columns"])
    else:
        no_terms = {"factors": [], "columns": [], "n_common": 0}
        extras = {"offsets": [], "trials": "", "usual_trials": 1.0, "auxiliary": no_terms}
        n_appended = 1 if fit["has_time_column"] else 0
    old = fit["standardisation"]
    rotation = np.array(old["rotation"])
    n_rows, n_columns = np.array(rotation.shape) - n_appended
    standardisation = {
        "pooled": old["pooled"][:n_columns],
        "deviation": old["deviation"][:n_columns],
        "rotation": rotation[:n_rows, :n_columns],
        "scale": old["scale"],
    }
    appended = rotation[n_rows:, n_columns:]
    scaling = appended[_EXTRA_COLUMNS_OF_FORMAT_2:, _EXTRA_COLUMNS_OF_FORMAT_2:]
    return fit | {
        "standardisation": standardisation,
        "extras": extras | {"scaling": scaling},
        "n_smooth": None,
        "is_sparse": False,
        "event": "",
    }
