"""Run a method by its name."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from fdaclust._typing import Array
from fdaclust.search.auto import fit_auto
from fdaclust.search.problem import Outcome, Problem
from fdaclust.search.standard import fit_em, fit_from, fit_robust


def solve(problem: Problem, method: str, start: str | Array) -> Outcome:
    """May raise `Collapse`, if no start leads anywhere."""
    with one_blas_thread():
        if method == "auto":
            return fit_auto(problem)
        if method == "robust":
            return fit_robust(problem)
        return fit_em(problem, start) if isinstance(start, str) else fit_from(problem, start)


def one_blas_thread() -> AbstractContextManager[Any]:
    """The products are too small for threads to pay, and one thread sums in one order."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
