"""Whatever carries ids is matched by them."""

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc

TWO = {"k": 2, "method": "em"}


@pytest.fixture(scope="module")
def frame():
    rng, curve, t = np.random.default_rng(0), np.repeat(np.arange(30), 4), np.tile(range(4), 30)
    y, z = 5.0 * (curve % 3 == 0) * t + rng.normal(size=(2, 120))
    columns = {"id": curve, "t": t, "y": y, "z": z, "truth": curve % 3 == 0, "w": curve + 1}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def test_partitions_are_compared_by_id(frame):
    first, second = (fc.regmix("y ~ t", each, **TWO) for each in (frame, frame.sort_index()))
    assert fc.adjusted_rand_index(first.labels, second.labels) == 1
    assert fc.misclassification_rate(frame.groupby("id")["truth"].first(), first.labels) == 0
    # Row numbers are no ids, even where they are the same numbers.
    assert fc.rand_index(pd.Series(first.labels.values), first.labels) == 1


@pytest.mark.parametrize("model", ["y ~ t", ["y ~ t", "z ~ t"]], ids=["one", "joint"])
def test_a_start_is_matched_by_id(frame, model):
    truth = frame.groupby("id")["truth"].first()
    in_order = truth[fc.regmix(model, frame, **TWO).labels["curve"].values].to_numpy()
    first, second = (fc.regmix(model, frame, start=s, method="em") for s in (truth, in_order))
    pd.testing.assert_frame_equal(first.history, second.history)


def test_an_array_of_weights_is_matched_by_id(frame):
    weights = frame.groupby("id")["w"].first().rename_axis("curve").to_xarray()
    first, second = (fc.regmix("y ~ t", frame, weights=w, **TWO) for w in (weights, "w"))
    assert first.loglik == second.loglik


def test_tables_without_a_common_id_give_a_warning(frame):
    with pytest.warns(fc.DataWarning, match="No curve has both 'y' and another"):
        fc.regmix(["y ~ t", "z ~ t"], [frame, frame.astype({"id": str})], **TWO)


def test_ids_that_differ_by_spaces_give_a_warning(frame):
    ids = frame["id"].astype(str) + np.where(frame["t"] > 1, " ", "")
    with pytest.warns(fc.DataWarning, match="only by spaces"):
        fc.regmix("y ~ t", frame.assign(id=ids), **TWO)
