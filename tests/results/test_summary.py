import numpy as np
import pytest

import fdaclust as fc
from tests.helpers import BASIS, crossing, on_unit_grid, splines


def test_the_summary_has_every_part_within_80_columns(rich_fit):
    text = str(rich_fit.summary())
    for part in [
        "Call:",
        "150 curves",
        "converged",
        "BIC",
        "Odds correct",
        "Variance components",
        "Pr(>|z|)",
        "common to all",
        "Odds ratio",
        "They take K as known",
    ]:
        assert part in text
    assert max(map(len, text.splitlines())) <= 80


def test_many_clusters_long_names_and_extreme_units_stay_within_80_columns():
    name = "days since the patient first came to the clinic for an assessment of any kind"
    frame = (
        on_unit_grid(1e12 * splines([20] * 15, spread=5)[0])
        .to_long()
        .rename(columns={"t": name})
    )
    text = str(fc.regmix(f"y ~ bs(`{name}`, df=6)", frame, k=15).summary())
    assert max(map(len, text.splitlines())) <= 80
    assert "df=6)6" in text


def test_adequacy_follows_its_definitions():
    fit = fc.regmix(BASIS, on_unit_grid(splines([80, 50], spread=0.4)[0]), k=2)
    tables, tau, labels = fit.summary().tables, fit.posterior.values, fit.labels.values
    means = np.array([tau[labels == k].mean(axis=0) for k in (1, 2)])
    np.testing.assert_allclose(tables["posterior"], means)
    own, prior = np.diag(means), fit.proportions.values
    np.testing.assert_allclose(
        tables["clusters"]["odds_correct"], own / (1 - own) * (1 - prior) / prior
    )
    entropy = -np.sum(tau * np.log(tau))
    assert tables["criteria"]["relative_entropy"].item() == pytest.approx(
        1 - entropy / (130 * np.log(2))
    )


def test_a_small_slope_keeps_its_digits_beside_a_large_intercept():
    fit = fc.regmix("y ~ t", crossing().assign(t=lambda f: 3 * f["t"] + 2000), k=2)
    rows = [line.split() for line in str(fit.summary()).splitlines() if line.startswith("t ")]
    shown = np.array([float(row[1]) for row in rows])
    assert np.all(abs(shown - fit.params[:, 1]) < fit.bse[:, 1] / 100)


def test_separation_and_a_singular_fit_are_explained():
    frame = crossing().assign(g=lambda f: np.where(f["id"] < 10, "a", "b"))
    frame["y"] += 4.5 - frame.groupby("id")["y"].transform("mean")
    text = str(fc.regmix("y ~ t + (1 | id)", frame, k=2, membership="g").summary())
    assert "A covariate may separate" in text
    assert "singular fit" in text


def test_users_text_stays_text():
    groups = np.repeat(["a", "<b>x</b>", "$a_$", "\\input{x}&100%"], 10)
    frame = crossing().assign(g=np.tile(groups, 5))
    summary = fc.regmix("y ~ t", frame, k=2, common="g").summary()
    html, latex = summary._repr_html_(), summary.as_latex()
    assert "<b>x" not in html
    assert "g[&lt;b&gt;x&lt;/b&gt;]" in html
    assert r"\textbackslash{}input\{x\}\&100\%" in latex
    assert latex.count(r"\begin{tabular}") == html.count("<table") == 8
    assert "$" not in latex.replace(r"\$", "")
