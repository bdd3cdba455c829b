"""Progress bars for jobs that turn out to be long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_DELAY = 2.0  # seconds before a bar appears
_REFRESH = 1.0  # seconds between the ticks of its clock


class Bar(Protocol):
    """All that a job does with its bar."""

    def update(self, n: int = 1) -> object: ...


@contextmanager
def progress_bar(
    label: str, show: bool | None, total: int | None = None, unit: str | None = "steps"
) -> Iterator[Bar]:
    """A tqdm bar. By default it appears after a while, where a person is watching.

    Its clock runs during long steps too. Without a `unit`, it shows the clock alone.
    """
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    is_shown = watched if show is None else show
    done = threading.Event()

    def keep_time() -> None:
        while not done.wait(_REFRESH):
            bar.update(0)

    with tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        bar_format=None if unit else "{desc} [{elapsed}]",
        miniters=0,
        disable=not is_shown,
        delay=0 if show else _DELAY,
        leave=False,
    ) as bar:
        clock = threading.Thread(target=keep_time, name="fdaclust progress", daemon=True)
        if is_shown:
            clock.start()
        try:
            yield bar
        finally:
            done.set()
            if is_shown:
                clock.join()
