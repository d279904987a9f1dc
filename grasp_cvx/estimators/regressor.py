"""Sparse linear regression under any convex loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import xlogy
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d, validate_data

from grasp_cvx._api.arguments import positive
from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._tolerances import TARGET
from grasp_cvx.estimators._base import SparseLinearModel, weighted_mean
from grasp_cvx.estimators._data import Data
from grasp_cvx.estimators._tuning import Tuned


@dataclass(kw_only=True, repr=False, eq=False)
class _Regression(RegressorMixin, SparseLinearModel):
    loss: str | Callable[[Floats, cp.Expression], cp.Expression] = "squared"
    alpha: float = 0.0
    quantile: float = 0.5
    delta: float = 1.0

    def predict(self, X: Any) -> Floats:
        """`X @ coef_.T + intercept_`, or its exponential under the Poisson loss."""
        return np.exp(self._scores(X)) if self.loss == "poisson" else self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        # Poisson takes several targets too, but scikit-learn would check that on negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _validate(self, X: Any, y: Any) -> tuple[Matrix, Floats]:
        self._check_loss(("squared", "absolute", "huber", "quantile", "poisson"))
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=np.float64, y_numeric=True, multi_output=True
        )
        y = dense(y).astype(float)
        if self.loss == "poisson" and (y.min() < 0 or not y.any(axis=0).all()):
            raise ValueError("The Poisson loss needs a y that is never negative, and not all zero.")
        return X, column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y

    def _outputs(self, y: Floats) -> tuple[int, ...]:
        return y.shape[1:]

    def _mean_loss(self, data: Data, scores: cp.Expression) -> cp.Expression:
        y, weights = data.y, data.weights
        if not callable(self.loss):
            return cp.sum((weights / weights.sum()) @ self._losses(y, scores))
        if y.ndim == 1:
            return weighted_mean(self.loss(y, scores), weights)
        return sum(weighted_mean(self.loss(t, scores[:, k]), weights) for k, t in enumerate(y.T))

    def _losses(self, y: Floats, scores: cp.Expression) -> cp.Expression:
        residual = y - scores
        if self.loss == "squared":
            return cp.square(residual) / 2
        if self.loss == "absolute":
            return cp.abs(residual)
        if self.loss == "huber":
            return cp.huber(residual, positive("delta", self.delta)) / 2
        if self.loss == "poisson":
            return cp.exp(scores) - cp.multiply(y, scores) + (xlogy(y, y) - y)
        if positive("quantile", self.quantile) >= 1:
            raise ValueError(f"quantile must be between 0 and 1, not {self.quantile!r}.")
        return cp.pos(residual) - (1 - self.quantile) * residual

    def _deviance(self, mean_loss: float, data: Data) -> float:
        """The noise is normal or Laplace, with one scale for all targets that is fitted too."""
        if self.loss == "poisson":
            return 2 * data.samples * mean_loss
        degree = 2 if self.loss == "squared" else 1
        exact = (TARGET**0.5 * data.y.std() or 1.0) ** degree  # a lower loss is a solver's zero
        return 2 / degree * data.samples * data.y[0].size * float(np.log(max(mean_loss, exact)))


@dataclass(repr=False, eq=False)
class SparseRegressor(_Regression):
    """Linear regression on at most `sparsity` features, which several targets share.

    Minimises the weighted mean loss plus `alpha / 2 * norm(w)**2`, where `w` are the coefficients
    of the standardised features, so the fit does not depend on the columns' units. It is also a
    feature selector, with `transform`, `get_support` and `get_feature_names_out`.

    Parameters
    ----------
    sparsity : int
        The most features, or groups, to use.
    loss : str or callable
        Of the residual `r`: `"squared"` (`r**2 / 2`), `"absolute"`, `"huber"` or `"quantile"`.
        `"poisson"`, with a log link. Or a function `loss(y, prediction)` that returns a convex
        CVXPY expression, with one entry for each sample or a single total.
    alpha : float
        The ridge strength.
    fit_intercept : bool
        Whether to fit an intercept, which is not counted or penalised.
    groups : array_like, dict, Series or callable, optional
        Labels of features that enter or leave together: one for each feature; or by column name,
        as a mapping or a function.
    keep : array_like, optional
        Features that are always in, outside the budget: positions, a mask, or column names.
    positive : bool
        Whether to forbid negative coefficients.
    constraints : callable, optional
        From the coefficients, in the features' own units, to a list of CVXPY constraints. They
        come as a vector, or with a row for each target. The list may hold counts, such as
        `price @ is_nonzero(coef) <= 100`.
    quantile : float
        The quantile that `"quantile"` estimates.
    delta : float
        The residual, in the units of `y`, at which `"huber"` turns from squared to linear.
    effort : float
        As for `grasp_cvx.solve`, like `time_limit`, `variant`, `solver` and `gap`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        In the features' own units.
    intercept_ : float or ndarray of shape (n_targets,)
    support_ : ndarray of int
        The features used.
    result_ : Result
        The search, in standardised units.
    n_iter_, n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.
    """

    sparsity: int = 5


@dataclass(repr=False, eq=False)
class SparseRegressorCV(_Regression, Tuned):
    """A `SparseRegressor` that chooses its own sparsity. It takes that one's other parameters.

    Parameters
    ----------
    sparsities : iterable of int, optional
        The sizes to try. By default from 1 to about `n / (log(p) * log(log(n)))`: every size up to
        20, and fewer beyond.
    cv : int, splitter or iterable of splits
        As for scikit-learn's `cross_val_score`.
    scoring : str or callable, optional
        A scikit-learn scorer. By default, minus the mean loss on the held-out samples.
    n_jobs : int, optional
        How many folds joblib fits at once.
    criterion : str
        `"cv"`; or `"aic"`, `"bic"` or `"ebic"`, which need one path and no folds, but a loss that
        is a likelihood: not `"huber"`, `"hinge"` or a function.
    one_standard_error : bool
        Choose the smallest size whose mean score is within one standard error of the best.
    gap : float, optional
        For the final fit.
    time_limit : float, optional
        Seconds for the whole fit, shared equally by the paths and the final search.

    Attributes
    ----------
    sparsity_ : int
        The size with the best mean score; the smallest, if several tie.
    sparsities_ : ndarray of int
        The sizes tried, ascending.
    scores_ : ndarray of shape (n_sparsities, n_folds)
        Higher is better. Under an information criterion, one column that holds its negative.
    """
