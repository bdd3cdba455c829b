"""Estimators for scikit-learn, over a matrix with a row a curve and NaN for a gap.

They need `pip install 'fdaclust[sklearn]'`. Formulas call the values `y` and the times `t`.
"""

import warnings
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.analysis.components import fpca
from fdaclust.classes.classifier import classify
from fdaclust.curves import FunctionalData
from fdaclust.errors import DataError, listing
from fdaclust.fitting.regmix import regmix

try:
    from sklearn import base, utils
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "fdaclust.sklearn needs scikit-learn 1.6 or later: pip install 'fdaclust[sklearn]'."
    ) from error

__all__ = ["CurveClassifier", "CurveClustering", "CurveScores"]

_MATRIX: dict[str, Any] = {"dtype": float, "ensure_all_finite": "allow-nan"}
_TO_FIT: dict[str, Any] = _MATRIX | {"ensure_min_samples": 2, "ensure_min_features": 2}


class _OfCurves(base.BaseEstimator):
    model: Any
    time: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _curves(self, X: Array) -> FunctionalData:
        if len(empty := np.flatnonzero(np.isnan(X).all(axis=1))):
            raise DataError(f"X has no value in row {listing(empty)}. Drop such rows.")
        return FunctionalData.from_wide(X, self.time)

    def _new(self, X: Any) -> FunctionalData:
        check_is_fitted(self)
        return self._curves(validate_data(self, X, reset=False, **_MATRIX))

    def _options(self, *but: str) -> dict[str, Any]:
        """The parameters that are handed on under their own names, and the seed."""
        found = self.get_params(deep=False)
        state = found.pop("random_state")
        is_seed = isinstance(state, int | np.integer)
        found["seed"] = state if is_seed else utils.check_random_state(state).randint(2**31 - 1)
        return {name: v for name, v in found.items() if name not in ("model", "time", *but)}


class CurveClustering(base.ClusterMixin, _OfCurves):
    """`regmix` as a clusterer. Its `labels_` count from 0, and `fit_` is the whole fit.

    Parameters
    ----------
    n_clusters
        By default it is found.
    time
        The times of the columns; by default 0, 1, 2 and so on.
    model, family, covariance, shared, align, control
        As in `regmix`.
    random_state
        The seed.

    Examples
    --------
    >>> X, _ = np.meshgrid([0.0, 5.0] * 20, range(12), indexing="ij")
    >>> CurveClustering().fit(X + np.random.default_rng(0).normal(size=X.shape)).n_clusters_
    2
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        model: Any = None,
        time: Any = None,
        family: Any = None,
        covariance: Any = None,
        shared: Any = None,
        align: str | None = None,
        control: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters, self.model, self.time, self.family = n_clusters, model, time, family
        self.covariance, self.shared, self.align = covariance, shared, align
        self.control, self.random_state = control, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the clusters; `y` is ignored."""
        curves = self._curves(validate_data(self, X, **_TO_FIT))
        self.fit_ = regmix(self.model, curves, k=self.n_clusters, **self._options("n_clusters"))
        self.n_clusters_, self.labels_ = self.fit_.k, self.fit_.labels.values - 1
        return self

    def predict(self, X: Any) -> Array:
        """The likeliest cluster of each row."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each cluster for each row."""
        curves = self._new(X)
        return np.array(self.fit_.predict_proba(curves))

    def score(self, X: Any, y: Any = None) -> float:
        """The rows' mean log-likelihood."""
        curves = self._new(X)
        return float(self.fit_.log_density(curves).mean())


class CurveClassifier(base.ClassifierMixin, _OfCurves):
    """`classify` as a classifier. `rule_` is the whole result, which also flags outliers.

    Parameters
    ----------
    time
        The times of the columns; by default 0, 1, 2 and so on.
    unknown
        The value of `y` that means no class, such as -1.
    model, subclasses, priors, family, covariance, shared, align, control
        As in `classify`.
    random_state
        The seed.

    Examples
    --------
    >>> y = np.array(["low", "high"] * 20)
    >>> X = 5 * (y == "high")[:, None] + np.random.default_rng(0).normal(size=(40, 12))
    >>> CurveClassifier().fit(X[10:], y[10:]).score(X[:10], y[:10])
    1.0
    """

    def __init__(
        self,
        *,
        model: Any = None,
        time: Any = None,
        unknown: Any = None,
        subclasses: Any = None,
        priors: Any = None,
        family: Any = None,
        covariance: Any = None,
        shared: Any = None,
        align: str | None = None,
        control: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.model, self.time, self.unknown, self.subclasses = model, time, unknown, subclasses
        self.priors, self.family, self.covariance = priors, family, covariance
        self.shared, self.align, self.control = shared, align, control
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the classes `y`."""
        X, y = validate_data(self, X, y, **_TO_FIT)
        is_known = y != self.unknown
        check_classification_targets(y[is_known])
        self.classes_ = np.unique(y[is_known])
        classes = np.where(is_known, y, None)
        self.rule_ = classify(
            self.model, self._curves(X), classes=classes, **self._options("unknown")
        )
        return self

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row."""
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_` for each row."""
        curves = self._new(X)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "No class fits"
            )  # an array has no place for flags
            return np.array(self.rule_.predict_proba(curves))


class CurveScores(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _OfCurves):
    """`fpca` as a transformer, from curves to their scores. `pca_` is the whole result.

    Parameters
    ----------
    time
        The times of the columns; by default 0, 1, 2 and so on.
    n_components, model
        As in `fpca`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(40, 12)).cumsum(axis=1)
    >>> CurveScores(2).fit_transform(X).shape
    (40, 2)
    """

    def __init__(
        self, n_components: int | None = None, *, model: Any = None, time: Any = None
    ) -> None:
        self.n_components, self.model, self.time = n_components, model, time

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components; `y` is ignored."""
        curves = self._curves(validate_data(self, X, **_TO_FIT))
        self.pca_ = fpca(curves, self.n_components, model=self.model)
        self._n_features_out = self.pca_.n_components
        return self

    def transform(self, X: Any) -> Array:
        """The scores of each row."""
        curves = self._new(X)
        return np.array(self.pca_.predict(curves))
