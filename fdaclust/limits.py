"""Limits far above real use, checked before anything large is allocated."""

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
