"""Every name, parameter and flag of every release is still there."""

import json
from pathlib import Path

import pytest

from tests.release.interface import interface


@pytest.mark.parametrize("release", ["d670712", "163f9e4", "0b44f6a"])
def test_no_name_parameter_or_flag_is_lost(release):
    released = json.loads(Path(__file__).with_name(f"{release}.json").read_text())
    today = interface()
    for command, flags in released["flags"].items():
        assert set(flags) <= set(today["flags"][command])
    for name, then in released["names"].items():
        now = today["names"][name]
        assert set(then.get("bases", [])) <= set(now.get("bases", [])), name
        old, new = then.get("parameters", []), now.get("parameters", [])
        by_name = {each[0]: each for each in new}
        for position, (parameter, kind, default) in enumerate(old):
            _, new_kind, new_default = by_name.pop(parameter)
            assert new_kind == kind, (name, parameter)
            assert default in (None, new_default), (name, parameter)
            assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or new[position][0] == parameter, (
                name,
                parameter,
            )
        assert all(d is not None or "VAR" in k for _, k, d in by_name.values()), name
