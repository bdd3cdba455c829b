"""A registration as netCDF variables and a JSON description."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust.curves.time_axis import TimeAxis
from fdaclust.design.subjects import Subjects
from fdaclust.registration.aligner import Aligned, Aligner
from fdaclust.registration.model import Templates
from fdaclust.registration.warps import Warping
from fdaclust.results.registration import Registration
from fdaclust.storage import curves

_PREFIX = "fit_registration_"
_OF_TEMPLATES = "functions", "noise", "worth", "spread"
_OF_ALIGNER = "centre", "scale", "candidates", "average"


def encode(found: Registration) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    aligner, originals, _, scores, theta = found._aligned
    arrays = {name: getattr(aligner.templates, name) for name in _OF_TEMPLATES}
    arrays |= {name: getattr(aligner, name) for name in _OF_ALIGNER}
    arrays |= {"scores": scores, "theta": theta}
    variables = {
        _PREFIX + name: xr.Variable(f"{_PREFIX}{name}_value", each.ravel())
        for name, each in arrays.items()
    }
    encoded = [curves.encode(each, f"{_PREFIX}{r + 1}_") for r, each in enumerate(originals)]
    for own, _ in encoded:
        variables |= own
    return variables, {
        "warping": asdict(aligner.templates.warping),
        "axis": asdict(aligner.axis),
        "start": aligner.start,
        "span": aligner.span,
        "responses": found._responses,
        "curves": [layout for _, layout in encoded],
        "shapes": {name: each.shape for name, each in arrays.items()},
    }


def decode(stored: xr.Dataset, saved: dict[str, Any], path: Path) -> Registration:
    """Undo `encode`."""
    arrays = {n: np.reshape(stored[_PREFIX + n].values, s) for n, s in saved["shapes"].items()}
    templates = Templates(Warping(**saved["warping"]), *(arrays[n] for n in _OF_TEMPLATES))
    time = TimeAxis(**saved["axis"]), saved["start"], saved["span"]
    aligner = Aligner(templates, *time, *(arrays[name] for name in _OF_ALIGNER))
    originals = [
        curves.decode(stored, each, path, f"{_PREFIX}{r + 1}_")
        for r, each in enumerate(saved["curves"])
    ]
    subjects = Subjects.of(originals, originals, len(originals) > 1)
    aligned = Aligned(aligner, originals, subjects, arrays["scores"], arrays["theta"])
    return Registration(aligned, tuple(saved["responses"]))
