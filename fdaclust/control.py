"""`Control`, the options that few calls need; and the limits on sizes."""

from dataclasses import dataclass

from fdaclust.errors import ModelError, check_count

# Limits far above real use, checked before anything large is allocated.
MAX_COLUMNS = 500  # of a basis, and of a whole design matrix
MAX_DEGREE = 30
MAX_CLUSTERS = 500
MAX_FORMULA_LENGTH = 5_000
MAX_FORMULA_NESTING = 20
MAX_FORMULA_TOKENS = 400  # of the terms, and again within each call
MAX_EXPANDED_TERMS = 2_000
MAX_STATISTICS_BYTES = 16 * 2**30  # of irregular curves held in memory
MAX_SIMULATED_POINTS = 20_000_000  # in one replicate of a bootstrap with frequencies
MOST_DRAWN = 500  # curves in a plot; more only make a blot, slowly


class _Default(int):
    """A number that the user did not choose."""


@dataclass(frozen=True, kw_only=True)
class Control:
    """Tuning for `regmix`. The defaults suit almost all data.

    Parameters
    ----------
    max_iter
        The most iterations of one run of EM.
    tol
        EM stops when the log-likelihood gains less than this for each curve.
    n_starts
        How many starts `method="em"` tries.
    max_k
        The largest K that `method="auto"` chooses when `k` is not given. Unless it is
        set, any number of groups that gaps separate is still counted.
    sample_size
        Beyond this many curves, starts and the search use a random sample of this
        size, and EM then finishes on all curves.
    screen_outliers
        Whether `method="auto"` chooses its model without outlying curves.
    progress
        Whether long jobs show progress; by default, on a terminal or in a notebook.

    Examples
    --------
    >>> fc.Control(n_starts=50).n_starts
    50
    """

    max_iter: int = 1000
    tol: float = 1e-8
    n_starts: int = 20
    max_k: int = _Default(30)
    sample_size: int = 3000
    screen_outliers: bool = True
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, low, high in [
            ("max_iter", 1, 10**9),
            ("n_starts", 1, 10**6),
            ("max_k", 1, MAX_CLUSTERS),
            ("sample_size", 10, 10**9),
        ]:
            value = getattr(self, name)
            if not isinstance(value, _Default):
                object.__setattr__(self, name, check_count(name, value, low, high))
        if not isinstance(self.tol, int | float) or not 0 <= self.tol < float("inf"):
            raise ModelError(f"tol must be a number of at least 0, not {self.tol!r}.")

    def _largest_k(self, groups: int) -> int:
        """The limit on K, where gaps separate so many groups. Only the default gives way."""
        if isinstance(self.max_k, _Default):
            return max(self.max_k, groups)
        return self.max_k
