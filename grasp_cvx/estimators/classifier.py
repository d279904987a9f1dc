"""Sparse linear classification under any convex loss."""

from collections.abc import Callable
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx.estimators._base import SparseLinearModel, sample_weights, weighted_mean


class SparseClassifier(ClassifierMixin, SparseLinearModel):
    """A linear classifier on at most `sparsity` features, which all classes share.

    Minimises the weighted mean loss plus `alpha / 2 * norm(w)**2`, where `w` are the coefficients
    of the standardised features, so the fit does not depend on the columns' units.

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
    fit_intercept, groups, keep, variant, solver
        As for `SparseRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        In the features' own units.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    support_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `SparseRegressor`.
    """

    def __init__(
        self,
        sparsity: int = 5,
        *,
        loss: str | Callable[[Floats, cp.Expression], cp.Expression] = "logistic",
        alpha: float = 1e-3,
        class_weight: Any = None,
        fit_intercept: bool = True,
        groups: Any = None,
        keep: Any = None,
        variant: str = "refined",
        solver: str | None = None,
    ) -> None:
        self.sparsity = sparsity
        self.loss = loss
        self.alpha = alpha
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.keep = keep
        self.variant = variant
        self.solver = solver

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features and fit them. `X` may be an array, a data frame or sparse."""
        self._check_loss(("logistic", "hinge"))
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = self._weights(y, classes, codes, sample_weight)
        if len(np.unique(codes[weights > 0])) < 2:
            raise ValueError("y has only one class with any weight. A classifier needs two.")
        signs = np.where(codes[:, None] == np.arange(len(classes)), 1.0, -1.0)
        outputs = () if len(classes) == 2 else (len(classes),)
        coefficients, intercept = self._fit(
            X, weights, outputs, lambda scores: self._loss(signs, scores, weights)
        )
        self.classes_ = classes
        self.coef_, self.intercept_ = np.atleast_2d(coefficients.T), np.atleast_1d(intercept)
        if outputs and self.loss == "logistic":  # a common shift changes no probability
            self.intercept_ = self.intercept_ - self.intercept_.mean()
        return self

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

    def _class_scores(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros(len(scores)), scores]) if scores.ndim == 1 else scores

    def _weights(self, y: Any, classes: Any, codes: Indices, sample_weight: Any) -> Floats:
        weights = sample_weights(sample_weight, len(y))
        if self.class_weight == "balanced":
            return weights / np.bincount(codes, weights).clip(1e-300)[codes]
        return weights * compute_class_weight(self.class_weight, classes=classes, y=y)[codes]

    def _loss(self, signs: Floats, scores: cp.Expression, weights: Floats) -> cp.Expression:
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
