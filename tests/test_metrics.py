from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdaclust as fc

partitions = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=2, max_size=12)


@given(partitions)
def test_against_brute_force(pairs):
    first, second = np.array(pairs).T
    wrong = min(np.mean(np.array(match)[first] != second) for match in permutations(range(4)))
    assert fc.misclassification_rate(first, second) == pytest.approx(wrong)
    a, b = np.array([[x[0] == y[0], x[1] == y[1]] for x, y in combinations(pairs, 2)]).T
    assert fc.rand_index(first, second) == pytest.approx(np.mean(a == b))
    chance = a.mean() * b.mean() + (1 - a.mean()) * (1 - b.mean())
    adjusted = 1 if chance == 1 else (np.mean(a == b) - chance) / (1 - chance)
    assert fc.adjusted_rand_index(first, second) == pytest.approx(adjusted)


def test_bad_labels():
    with pytest.raises(fc.DataError, match="shapes"):
        fc.rand_index([1, 2], [1])
    with pytest.raises(fc.DataError, match="missing"):
        fc.rand_index([1, None], [1, 2])
