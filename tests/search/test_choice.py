"""The choice of the covariance and K, on tables of fits."""

from math import log

import numpy as np
import pytest

from fdaclust.search.choice import SEPARATE, SHARED, SHRUNK, Gains, Row, choose


def table(*gains, n=1000, chance=15, barred=(), **options):
    """From what the second, third... cluster gains."""
    loglik = dict(enumerate(np.cumsum([0, *gains]).tolist(), 1))
    eligible = [k for k in loglik if k not in barred]
    return Gains(loglik, dict.fromkeys(loglik, chance), eligible, n, **options)


@pytest.mark.parametrize(
    ("gains", "k"),
    [
        ([8, 6], 1),  # nothing but chance
        ([500, 200, 9, 7], 3),
        ([5, 300, 9, 7], 3),  # a gain that needs two more clusters at once
        ([900, 500, 200, 100, 50, 45, 40, 35, 30], 4),  # misfit gains 40, so the cost is 120
        ([300] * 11 + [40] * 12, 12),
        ([3000, 900, 450, 350, 300, 300, 250, 250, 200], 4),  # no cost above 0.4 a curve
    ],
)
def test_the_largest_k_that_stands_out(gains, k):
    assert table(*gains).choice() == k
    assert table(*gains).are_enough()


def test_k_does_not_grow_with_the_number_of_curves_when_misfit_does():
    gains = np.array([900, 500, 200, 100, 50, 45, 40, 35, 30])
    assert {table(*gains * times, n=1000 * times).choice() for times in (1, 10, 100)} == {4}


def test_a_model_that_fits_pays_for_chance_alone():
    gains = [90, 60, 40, 25, 20, 9, 8]
    assert (table(*gains).choice(), table(*gains, model_fits=True).choice()) == (4, 6)


def test_a_barred_k_is_not_chosen():
    assert table(500, 200, 9, 7, barred=[3]).choice() == 4


def test_a_close_call_is_reported():
    surplus = [50, 45, 40, 35, 30]
    assert table(900, 500, 200, 110, *surplus).close_choices() == [5]
    assert table(900, 500, 200, 60, *surplus).close_choices() == []


def test_level_gains_call_for_a_longer_table():
    assert not table(*[300] * 9).are_enough()
    assert not table(900, 500, 200, 100).are_enough()


def test_a_table_that_cannot_go_on_is_judged_as_it_stands():
    assert table(500).choice() == 1
    assert table(500, is_exhausted=True).choice() == 2
    assert table(10, is_exhausted=True).choice() == 1


N = 1000
MISFIT = [900, 500, 200, 100, 50, 45, 40, 35, 30]


def fits(kind, rank, gains, start=0, first=1, size=9, **flags):
    """Rows from `first` clusters on, whose covariance has ten parameters for each rank."""
    found = []
    for k, loglik in enumerate(np.cumsum([start, *gains]).tolist(), first):
        df = k * size + 10 * rank
        found.append(Row(kind, rank, k, loglik, df, size, df * log(N) - 2 * loglik, **flags))
    return found


def chosen(rows, *arguments, **options):
    choice = choose(rows, N, *arguments, **options)
    return choice.kind, choice.rows[-1].rank, choice.k


@pytest.mark.parametrize(
    ("criterion", "groups", "are_compact", "k"),
    [
        ("auto", 1, False, 4),  # a continuum is sliced
        ("auto", 2, False, 5),  # and so are broad groups
        ("auto", 2, True, 2),  # compact ones are counted, whatever a cut would gain
        ("auto", 20, True, 20),
        ("gaps", 1, False, 1),
        ("gaps", 2, False, 2),
        ("bic", 1, False, 9),
    ],
)
def test_where_no_model_fits(criterion, groups, are_compact, k):
    rows = fits(SHRUNK, 5, MISFIT, first=groups)
    assert choose(rows, N, criterion, groups, are_compact).k == k


def test_where_a_plain_model_fits_clusters_that_overlap_count():
    plain = fits(SHARED, 0, [60, 40, 9, 8], first=2)
    rows = plain + fits(SHRUNK, 3, [], first=2)
    assert chosen(rows, "auto", 2, True) == (SHARED, 0, 4)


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
    rows = fits(SHARED, 2, [300, 5, 5], start=lead, tails=tails) + fits(SHRUNK, 2, [300, 5, 5])
    assert chosen(rows) == (kind, 2, 2)


@pytest.mark.parametrize(("by_spread", "expected"), [(False, 2), (True, 1)])
def test_separate_covariances_may_not_group_by_spread(by_spread, expected):
    rows = fits(SHARED, 1, [5, 5]) + fits(SEPARATE, 1, [300, 5, 5], by_spread=by_spread)
    assert choose(rows, N).k == expected


def test_a_richer_covariance_with_fewer_clusters_pays_for_its_parameters():
    rows = fits(SHARED, 1, [30, 5, 5]) + fits(SHARED, 3, [], start=25)
    rows = [row._replace(value=-row.loglik) if row.k == 2 else row for row in rows]
    rows[0] = rows[0]._replace(objection="too_few_points")
    assert Gains.of(rows, N).loglik[1] == pytest.approx(25 - 20 * (9 + log(N)) / 9, abs=0.1)


def test_a_fit_that_merges_groups_is_not_chosen():
    rows = fits(SHARED, 1, [5, 5, 5], first=3)
    rows[0] = rows[0]._replace(objection="merges_groups")
    assert choose(rows, N, "auto", 3).k == 4
