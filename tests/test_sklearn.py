"""The estimators keep scikit-learn's contract, and work in its tools."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import fdaclust as fc
from fdaclust.sklearn import CurveClassifier, CurveClustering, CurveScores
from tests.helpers import same_partition, splines


@pytest.mark.filterwarnings(
    "ignore::fdaclust.FdaclustWarning"
)  # the checks' rows are no curves
@parametrize_with_checks([CurveClustering(), CurveClassifier(), CurveScores()])
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def incomplete():
    values, truth = splines([30, 30])
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    return values, np.array(["a", "b"])[truth - truth.min()]


def test_they_work_in_pipelines_and_searches(incomplete):
    pipeline = make_pipeline(CurveScores(), LogisticRegression())
    search = GridSearchCV(pipeline, {"curvescores__n_components": [1, 2]}, cv=2).fit(
        *incomplete
    )
    assert search.best_score_ > 0.95
    assert cross_val_score(CurveClassifier(), *incomplete, cv=2).mean() > 0.95
    clusters = GridSearchCV(CurveClustering(model="y ~ bs(t, df=6)"), {"n_clusters": [1, 2]})
    order = np.random.default_rng(0).permutation(60)
    clusters.set_params(cv=2).fit(incomplete[0][order])
    assert same_partition(clusters.best_estimator_.labels_, incomplete[1][order])


def test_times_unknown_classes_and_empty_rows(incomplete):
    X, y = incomplete
    y = np.where(np.arange(60) % 3, -1, y == "b")
    model = CurveClassifier(unknown=-1, time=np.arange(30) / 3).fit(X, y)
    assert model.classes_.tolist() == [0, 1]
    assert model.rule_.mixture.data.domain[1] == pytest.approx(29 / 3)
    assert same_partition(model.predict(X), incomplete[1])
    with pytest.raises(fc.DataError, match="no value in row 1"):
        model.predict(X[:2] * [[1], [np.nan]])


def test_importing_fdaclust_does_not_import_scikit_learn():
    code = "import sys, fdaclust; print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
