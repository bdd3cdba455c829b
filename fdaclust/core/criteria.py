"""Information criteria, of which lower is better, and the least size of a cluster."""

from math import log


def criterion(name: str, loglik: float, df: float, n: int, entropy: float) -> float:
    """AIC = -2 L + 2 df; BIC = -2 L + df log n, for n curves; ICL = BIC + 2 entropy."""
    value = -2 * loglik + df * (2 if name == "aic" else log(n))
    return float(value + 2 * entropy if name == "icl" else value)


def smallest_cluster(n: int) -> int:
    """Fewer curves than this are a clump in a tail, whose chance size grows as log n."""
    return min(max(3, int(log(n))), 8, max(n // 4, 1))
