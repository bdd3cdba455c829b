"""The choice of the covariance and K, on tables of fits."""

from math import log

import numpy as np
import pytest

from fdaclust.search.choice import Evidence, Gains, choose
from fdaclust.search.problem import SEPARATE, SHARED, SHRUNK, Candidate


def table(*gains, chance=15, barred=()):
    """From what the second, third... cluster gains."""
    loglik = dict(enumerate(np.cumsum([0, *gains]).tolist(), 1))
    eligible = [k for k in loglik if k not in barred]
    return Gains(loglik, dict.fromkeys(loglik, chance), eligible)


@pytest.mark.parametrize(
    ("gains", "worthwhile"),
    [
        ([8, 6], [1]),  # nothing but chance
        ([500, 200, 9, 7], [1, 2, 3]),
        ([5, 300, 9, 7], [1, 3]),  # a gain that needs two more clusters at once
    ],
)
def test_a_k_must_beat_every_smaller_one(gains, worthwhile):
    assert table(*gains).worthwhile() == worthwhile
    assert table(*gains).have_run_out()


def test_k_does_not_grow_with_the_number_of_curves_when_misfit_does():
    gains = np.array([900, 500, 200, 100, 50, 45, 40, 35, 30])
    for times in (1, 10, 100):
        assert table(*gains * times).allowing_for_misfit(1000 * times).worthwhile()[-1] == 3


def test_a_barred_k_is_not_chosen():
    assert table(500, 200, 9, 7, barred=[3]).worthwhile() == [1, 2, 4]


def test_gains_have_not_run_out_while_the_last_clusters_pay():
    assert not table(*[300] * 9).have_run_out()
    assert not table(900, 5, 40).have_run_out()
    assert not table(5).have_run_out()


N = 1000
MISFIT = [900, 500, 200, 100, 50, 45, 40, 35, 30]


def fits(kind, rank, gains, start=0, first=1, size=9, **flags):
    """Rows from `first` clusters on, whose covariance has ten parameters for each rank."""
    rows = []
    for k, loglik in enumerate(np.cumsum([start, *gains]).tolist(), first):
        df = k * size + 10 * rank
        row = Candidate(k, rank, kind == SHARED, N, loglik, df, 0, 1 / k, shrunk=kind == SHRUNK)
        rows.append(row._replace(value=row.bic, cluster_df=size, **flags))
    return rows


def chosen(rows, criterion="auto", **evidence):
    choice = choose(rows, Evidence(N, may_slice=True, **evidence), criterion)
    return choice.kind, choice.rows[-1].rank, choice.k


@pytest.mark.parametrize(
    ("criterion", "evidence", "k"),
    [
        ("auto", {}, 3),
        ("auto", {"groups": 2}, 4),  # groups are cut too
        ("auto", {"groups": 2, "most": 3}, 3),  # compact ones as far as a plot would show it
        ("auto", {"groups": 20, "most": 20}, 20),
        ("auto", {"fits_all_but_a_few": True}, 10),  # then these gains are no misfit
        ("gaps", {}, 1),
        ("gaps", {"groups": 2}, 2),
        ("bic", {}, 9),
    ],
)
def test_where_no_model_fits(criterion, evidence, k):
    rows = fits(SHRUNK, 5, MISFIT, first=evidence.get("groups", 1))
    assert chosen(rows, criterion, **evidence)[2] == k


def test_clusters_stand_as_far_as_they_replicate_and_the_rest_is_left_to_slices():
    rows = fits(SHRUNK, 5, MISFIT)
    fewer = choose(rows, Evidence(N, may_slice=True, unsteady=rows[2:]))
    assert (fewer.k, fewer.must_replicate, fewer.is_left_to_slices) == (2, True, False)
    none = choose(rows, Evidence(N, may_slice=True, unsteady=rows[1:]))
    assert (none.k, none.must_replicate, none.is_left_to_slices) == (1, False, True)
    assert not choose(rows, Evidence(N, unsteady=rows[1:])).is_left_to_slices


def test_where_a_plain_model_fits_clusters_that_overlap_count():
    plain = fits(SHARED, 0, [60, 40, 9, 8], first=2)
    rows = plain + fits(SHRUNK, 3, [], first=2)
    assert chosen(rows, groups=2, most=2) == (SHARED, 0, 4)


def test_many_overlapping_clusters_are_not_taken_for_one_rich_covariance():
    plain, rich = fits(SHARED, 0, [30] * 9 + [8, 7]), fits(SHARED, 4, [5, 5], start=170)
    assert chosen(plain + rich) == (SHARED, 0, 10)
    assert chosen(plain + rich, "bic") == (SHARED, 4, 1)
    richer = fits(SHARED, 4, [5, 5], start=400)
    assert chosen(plain + richer) == (SHARED, 4, 1)


@pytest.mark.parametrize(
    ("tails", "lead", "kind"),
    [(2, 50, SHARED), (5, 50, SHRUNK), (5, 500, SHARED), (40, 500, SHRUNK)],
)
def test_heavy_tails_bar_a_gaussian_model_unless_it_is_plainly_better(tails, lead, kind):
    rows = fits(SHARED, 2, [500, 5, 5], start=lead, tails=tails) + fits(SHRUNK, 2, [500, 5, 5])
    assert chosen(rows) == (kind, 2, 2)


@pytest.mark.parametrize(("by_spread", "expected"), [(False, 2), (True, 1)])
def test_separate_covariances_may_not_group_by_spread(by_spread, expected):
    rows = fits(SHARED, 1, [5, 5]) + fits(SEPARATE, 1, [300, 5, 5], by_spread=by_spread)
    assert choose(rows, Evidence(N)).k == expected


def test_a_richer_covariance_with_fewer_clusters_pays_for_its_parameters():
    rows = fits(SHARED, 1, [30, 5, 5]) + fits(SHARED, 3, [], start=25)
    rows = [row._replace(value=-row.loglik) if row.k == 2 else row for row in rows]
    rows[0] = rows[0]._replace(objection="too_few_points")
    assert Gains.of(rows, N).loglik[1] == pytest.approx(25 - 20 * (9 + log(N)) / 9, abs=0.1)


def test_a_fit_that_merges_groups_is_not_chosen():
    rows = fits(SHARED, 1, [5, 5, 5], first=3)
    rows[0] = rows[0]._replace(objection="merges_groups")
    assert choose(rows, Evidence(N, groups=3)).k == 4


def test_what_only_the_search_needs_is_not_saved():
    (row,) = fits(SHARED, 1, [], tails=2.0)
    assert list(row._asdict()) == [
        *("k", "rank", "shared", "n", "loglik", "df", "entropy", "smallest"),
        *("objection", "shrunk"),
    ]
