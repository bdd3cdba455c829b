import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import fdaclust as fc
from tests.helpers import crossing

DAYS = pd.to_timedelta(crossing()["t"], unit="D")
TIMES = {
    "dates": pd.Timestamp("2024-03-25") + DAYS,
    "date objects": (pd.Timestamp("2024-03-25") + DAYS).dt.date,
    "across a clock change": pd.Timestamp("2024-03-25", tz="Europe/Paris") + DAYS,
    "durations": DAYS,
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_go_through_to_means_forecasts_and_files(kind, tmp_path):
    frame = crossing().assign(t=TIMES[kind])
    plain, fit = (fc.regmix("y ~ t", each, k=2) for each in (crossing(), frame))
    xr.testing.assert_allclose(fit.params, plain.params)
    assert "Time unit:   days" in str(fit.summary())

    some = frame["t"].iloc[[2, 8]]
    fit.save(tmp_path / "fit.nc")
    for each in (
        fit,
        fc.load(tmp_path / "fit.nc"),
        fc.regmix("y ~ t", pl.from_pandas(frame), k=2),
    ):
        means = each.mean_curves(some)
        np.testing.assert_allclose(means, plain.mean_curves([2, 8]))
        assert list(means.indexes["time"]) == list(pd.Index(each.data.to_long()["t"][[2, 8]]))
    np.testing.assert_allclose(
        fit.forecast(frame[:3], some)["upper"], plain.forecast(crossing()[:3], [2, 8])["upper"]
    )


def test_plots_carry_dates_and_units():
    ax = fc.regmix("y ~ t", crossing().assign(t=TIMES["dates"]), k=2).plot()
    assert mdates.num2date(ax.lines[0].get_xdata()[0]).isoformat()[:10] == "2024-03-25"
    fit = fc.regmix("y ~ t", crossing().assign(t=DAYS), k=2, time_unit="weeks")
    assert fit.plot("means").get_xlabel() == "t (weeks)"
    assert abs(fit.params.sel(term="t")).values == pytest.approx(7, abs=0.3)


def test_text_and_naive_dates_are_read_in_the_fit_s_zone():
    fit = fc.regmix("y ~ t", crossing().assign(t=TIMES["across a clock change"]), k=2)
    for t in ("2024-03-27", pd.Timestamp("2024-03-27"), np.datetime64("2024-03-27")):
        np.testing.assert_allclose(fit.mean_curves(t), fit.mean_curves([2]))


def test_dates_are_refused_by_a_fit_on_numbers():
    with pytest.raises(fc.DataError, match="fitted on numbers"):
        fc.regmix("y ~ t", crossing(), k=2).mean_curves(TIMES["dates"])
