"""Sparse linear regression under any convex loss."""

from collections.abc import Callable
from typing import Any, Self

import cvxpy as cp
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from grasp_cvx._api.arguments import positive
from grasp_cvx._arrays import Floats
from grasp_cvx.estimators._base import SparseLinearModel, sample_weights, weighted_mean


class SparseRegressor(RegressorMixin, SparseLinearModel):
    """Linear regression on at most `sparsity` features.

    Minimises the weighted mean loss plus `alpha / 2 * norm(w)**2`, where `w` are the coefficients
    of the standardised features, so the fit does not depend on the columns' units.

    Parameters
    ----------
    sparsity : int
        The most features, or groups, to use.
    loss : str or callable
        Of the residual `r`: `"squared"` (`r**2 / 2`), `"absolute"`, `"huber"` or `"quantile"`. Or a
        function `loss(y, prediction)` that returns a convex CVXPY expression, with one entry for
        each sample or a single total.
    alpha : float
        The ridge strength.
    fit_intercept : bool
        Whether to fit an intercept, which is not counted or penalised.
    groups : array_like of shape (n_features,), optional
        Labels of features that enter or leave together.
    keep : array_like, optional
        Features that are always in, outside the budget: positions, a mask, or column names.
    quantile : float
        The quantile that `"quantile"` estimates.
    delta : float
        The residual, in the units of `y`, at which `"huber"` turns from squared to linear.
    variant, solver
        As for `grasp_cvx.solve`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        In the features' own units.
    intercept_ : float
    support_ : ndarray of int
        The features used.
    result_ : Result
        The search, in standardised units.
    n_iter_, n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.
    """

    def __init__(
        self,
        sparsity: int = 5,
        *,
        loss: str | Callable[[Floats, cp.Expression], cp.Expression] = "squared",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        groups: Any = None,
        keep: Any = None,
        quantile: float = 0.5,
        delta: float = 1.0,
        variant: str = "refined",
        solver: str | None = None,
    ) -> None:
        self.sparsity = sparsity
        self.loss = loss
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.keep = keep
        self.quantile = quantile
        self.delta = delta
        self.variant = variant
        self.solver = solver

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features and fit them. `X` may be an array, a data frame or sparse."""
        self._check_loss(("squared", "absolute", "huber", "quantile"))
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, y_numeric=True)
        y, weights = y.astype(float), sample_weights(sample_weight, len(y))
        self.coef_, intercept = self._fit(
            X, weights, (), lambda prediction: weighted_mean(self._losses(y, prediction), weights)
        )
        self.intercept_ = float(intercept)
        return self

    def predict(self, X: Any) -> Floats:
        """`X @ coef_ + intercept_`."""
        return self._scores(X)

    def _losses(self, y: Floats, prediction: cp.Expression) -> cp.Expression:
        if callable(self.loss):
            return self.loss(y, prediction)
        residual = y - prediction
        if self.loss == "squared":
            return cp.square(residual) / 2
        if self.loss == "absolute":
            return cp.abs(residual)
        if self.loss == "huber":
            return cp.huber(residual, positive("delta", self.delta)) / 2
        if positive("quantile", self.quantile) >= 1:
            raise ValueError(f"quantile must be between 0 and 1, not {self.quantile!r}.")
        return cp.pos(residual) - (1 - self.quantile) * residual
