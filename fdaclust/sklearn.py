"""Estimators for scikit-learn, over a matrix with a row a curve and NaN where missing.

They need `pip install 'fdaclust[sklearn]'`. Formulas call the values `y` and the times `t`.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.analysis.components import fpca
from fdaclust.bases import Basis
from fdaclust.classes.classifier import classify
from fdaclust.control import Control
from fdaclust.core.model import Family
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

_Model: TypeAlias = str | Basis | None
_RandomState: TypeAlias = int | np.random.RandomState | None

# What scikit-learn is to check of any matrix, and of one to fit.
_CHECKS = {"dtype": float, "ensure_all_finite": "allow-nan"}
_CHECKS_TO_FIT = {**_CHECKS, "ensure_min_samples": 2, "ensure_min_features": 2}


class _CurveEstimator(base.BaseEstimator):
    """What the estimators share: rows become curves at the times `time`."""

    model: _Model
    time: ArrayLike | None

    def __sklearn_tags__(self) -> utils.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _curves(self, X: Array) -> FunctionalData:
        empty_rows = np.flatnonzero(np.isnan(X).all(axis=1))
        if len(empty_rows):
            raise DataError(f"X has no value in row {listing(empty_rows)}. Drop such rows.")
        return FunctionalData.from_wide(X, self.time)

    def _new_curves(self, X: ArrayLike) -> FunctionalData:
        """Call this before reading any result, so that an unfitted estimator says so."""
        check_is_fitted(self)
        return self._curves(validate_data(self, X, reset=False, **_CHECKS))

    def _options(self, without: str) -> dict[str, Any]:
        """The parameters that are handed on under their own names, and the seed."""
        options = self.get_params(deep=False)
        for name in ("model", "time", without):
            del options[name]
        random_state = options.pop("random_state")
        if isinstance(random_state, int | np.integer):
            options["seed"] = random_state
        else:
            options["seed"] = utils.check_random_state(random_state).randint(2**31 - 1)
        return options


class CurveClustering(base.ClusterMixin, _CurveEstimator):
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
        model: _Model = None,
        time: ArrayLike | None = None,
        family: str | Family | None = None,
        covariance: str | int | None = None,
        shared: bool | str | None = None,
        align: str | None = None,
        control: Control | None = None,
        random_state: _RandomState = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.model = model
        self.time = time
        self.family = family
        self.covariance = covariance
        self.shared = shared
        self.align = align
        self.control = control
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the clusters; `y` is ignored."""
        curves = self._curves(validate_data(self, X, **_CHECKS_TO_FIT))
        options = self._options(without="n_clusters")
        self.fit_ = regmix(self.model, curves, k=self.n_clusters, **options)
        self.n_clusters_ = self.fit_.k
        self.labels_ = self.fit_.labels.values - 1
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The likeliest cluster of each row."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability of each cluster for each row."""
        curves = self._new_curves(X)
        return np.array(self.fit_.predict_proba(curves))

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The rows' mean log-likelihood."""
        curves = self._new_curves(X)
        return float(self.fit_.log_density(curves).mean())


class CurveClassifier(base.ClassifierMixin, _CurveEstimator):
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
        model: _Model = None,
        time: ArrayLike | None = None,
        unknown: Hashable = None,
        subclasses: int | Sequence[int] | Mapping[Any, int] | None = None,
        priors: str | Sequence[float] | Mapping[Any, float] | None = None,
        family: str | Family | None = None,
        covariance: str | int | None = None,
        shared: bool | str | None = None,
        align: str | None = None,
        control: Control | None = None,
        random_state: _RandomState = 0,
    ) -> None:
        self.model = model
        self.time = time
        self.unknown = unknown
        self.subclasses = subclasses
        self.priors = priors
        self.family = family
        self.covariance = covariance
        self.shared = shared
        self.align = align
        self.control = control
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn the classes `y`."""
        matrix, targets = validate_data(self, X, y, **_CHECKS_TO_FIT)
        is_known = targets != self.unknown
        check_classification_targets(targets[is_known])
        self.classes_ = np.unique(targets[is_known])
        classes = np.where(is_known, targets, None)
        curves = self._curves(matrix)
        options = self._options(without="unknown")
        self.rule_ = classify(self.model, curves, classes=classes, **options)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The likeliest class of each row."""
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability of each of `classes_` for each row."""
        curves = self._new_curves(X)
        with warnings.catch_warnings():
            # That warning is about outliers, whose flags have no place in an array.
            warnings.filterwarnings("ignore", "No class fits")
            return np.array(self.rule_.predict_proba(curves))


class CurveScores(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _CurveEstimator):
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
        self,
        n_components: int | None = None,
        *,
        model: _Model = None,
        time: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.time = time

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components; `y` is ignored."""
        curves = self._curves(validate_data(self, X, **_CHECKS_TO_FIT))
        self.pca_ = fpca(curves, self.n_components, model=self.model)
        self._n_features_out = self.pca_.n_components
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The scores of each row."""
        curves = self._new_curves(X)
        return np.array(self.pca_.predict(curves))
