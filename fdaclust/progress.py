"""Progress bars for jobs that turn out to be long."""

import sys
from typing import Any

_DELAY = 2.0  # seconds


def progress_bar(label: str, show: bool | None, total: int | None = None) -> Any:
    """A tqdm bar. By default it appears after a while, where a person is watching."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=label,
        total=total,
        unit=" fits" if total else " steps",
        disable=not (watched if show is None else show),
        delay=0 if show else _DELAY,
        leave=False,
    )
