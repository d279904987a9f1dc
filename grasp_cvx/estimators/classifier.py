"""Sparse linear classification under any convex loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from grasp_cvx._arrays import Floats, Matrix, ratio
from grasp_cvx.estimators._base import Formulation, SparseLinearModel, weighted_mean
from grasp_cvx.estimators._data import Data
from grasp_cvx.estimators._tuning import Tuned


@dataclass(kw_only=True, repr=False, eq=False)
class _Classification(ClassifierMixin, SparseLinearModel):
    loss: str | Callable[[Floats, cp.Expression], cp.Expression] = "logistic"
    alpha: float = 1e-3
    class_weight: Any = None

    def decision_function(self, X: Any) -> Floats:
        """A score for each class; for two classes, the one score of `classes_[1]`."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Any:
        """The class with the highest score."""
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> Floats:
        """A probability for each class. Only the logistic loss has this method."""
        return softmax(self._class_scores(X), axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`, accurate where that rounds to zero."""
        return log_softmax(self._class_scores(X), axis=1)

    def _class_scores(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros(len(scores)), scores]) if scores.ndim == 1 else scores

    def _validate(self, X: Any, y: Any) -> tuple[Matrix, np.ndarray]:
        self._check_loss(("logistic", "hinge"))
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return X, y

    def _outputs(self, y: np.ndarray) -> tuple[int, ...]:
        return () if len(self.classes_) == 2 else (len(self.classes_),)

    def _weights(self, data: Data) -> Floats:
        present, codes = np.unique(data.y, return_inverse=True)
        if self.class_weight == "balanced":
            return data.weights * ratio(1.0, np.bincount(codes, data.weights))[codes]
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=self.classes_)
        return data.weights * factors[self.classes_.searchsorted(present)][codes]

    def _formulate(self, data: Data) -> Formulation:
        if len(np.unique(data.y[self._weights(data) > 0])) < 2:
            raise ValueError("y has only one class with any weight. A classifier needs two.")
        return super()._formulate(data)

    def _set_coefficients(self, coef: Floats, intercept: Floats) -> None:
        if intercept.ndim and self.fit_intercept and self.loss == "logistic":
            intercept = intercept - intercept.mean()  # a common shift changes no probability
        super()._set_coefficients(np.atleast_2d(coef), np.atleast_1d(intercept))

    def _mean_loss(self, data: Data, scores: cp.Expression) -> cp.Expression:
        signs, weights = np.where(data.y[:, None] == self.classes_, 1.0, -1.0), self._weights(data)
        if scores.ndim == 1:
            return weighted_mean(self._binary(signs[:, 1], scores), weights)
        if self.loss == "logistic":
            own = cp.sum(cp.multiply(signs > 0, scores), axis=1)
            return weighted_mean(cp.log_sum_exp(scores, axis=1) - own, weights)
        return sum(
            weighted_mean(self._binary(y, scores[:, k]), weights) for k, y in enumerate(signs.T)
        )

    def _binary(self, y: Floats, score: cp.Expression) -> cp.Expression:
        if callable(self.loss):
            return self.loss(y, score)
        margin = cp.multiply(y, score)
        return cp.logistic(-margin) if self.loss == "logistic" else cp.pos(1 - margin)

    def _deviance(self, mean_loss: float, data: Data) -> float:
        return 2 * data.samples * mean_loss


@dataclass(repr=False, eq=False)
class SparseClassifier(_Classification):
    """A linear classifier on at most `sparsity` features, which all classes share.

    It minimises, selects features and takes other parameters as `SparseRegressor` does.

    Parameters
    ----------
    sparsity : int
        The most features, or groups, to use.
    loss : str or callable
        `"logistic"` (multinomial for several classes), `"hinge"`, or a function `loss(y, score)`,
        with `y` in {-1, 1}, that returns a convex CVXPY expression with one entry for each sample
        or a single total. The last two set each of several classes against the rest.
    alpha : float
        The ridge strength. Without one, separable classes have no best logistic fit.
    class_weight : dict or "balanced", optional
        Multiplies the sample weights.
    constraints : callable, optional
        It gets a vector for two classes, and else a row for each class.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        In the features' own units.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    support_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `SparseRegressor`.
    """

    sparsity: int = 5


@dataclass(repr=False, eq=False)
class SparseClassifierCV(_Classification, Tuned):
    """A `SparseClassifier` that chooses its own sparsity, as `SparseRegressorCV` does.

    An integer `cv` gives stratified folds.
    """
