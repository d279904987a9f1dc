"""What the estimators share: a linear model in standardised features, handed to `solve`."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from grasp_cvx._api.arguments import count, nonnegative
from grasp_cvx._api.selections import mask_of
from grasp_cvx._api.solve import solve
from grasp_cvx._arrays import Floats, Mask, Matrix, ratio


class SparseLinearModel(BaseEstimator):
    sparsity: int
    loss: Any
    alpha: float
    fit_intercept: bool
    groups: Any
    keep: Any
    variant: str
    solver: str | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_loss(self, known: tuple[str, ...]) -> None:
        if not callable(self.loss) and self.loss not in known:
            raise ValueError(
                f"Unknown loss {self.loss!r}. Choose from {known}, or give a function."
            )

    def _fit(
        self,
        X: Matrix,
        weights: Floats,
        outputs: tuple[int, ...],
        loss_of: Callable[[cp.Expression], cp.Expression],
    ) -> tuple[Floats, Floats]:
        """Minimise the loss of the scores; return coefficients (features first) and intercept."""
        features = X.shape[1]
        alpha = nonnegative("alpha", self.alpha)
        per_feature = (features, *(1 for _ in outputs))
        factor = _standardiser(X, weights, self.fit_intercept).reshape(per_feature)
        w = cp.Variable((features, *outputs), name="coef")
        intercept = cp.Variable(outputs) if self.fit_intercept else cp.Constant(np.zeros(outputs))
        ones = np.ones((X.shape[0], 1))
        scores = X @ cp.multiply(np.broadcast_to(factor, w.shape), w)
        scores += ones @ cp.reshape(intercept, (1, *outputs), order="C") if outputs else intercept
        objective = loss_of(scores)
        if alpha:
            objective += alpha / 2 * cp.sum_squares(w)

        labels = np.arange(features) if self.groups is None else np.asarray(self.groups)
        if labels.shape != (features,):
            raise ValueError(f"groups must have one label for each of the {features} features.")
        self.result_ = result = solve(
            objective,
            w,
            sparsity=self.sparsity,
            groups=labels.reshape(per_feature),
            keep=self._kept().reshape(per_feature),
            variant=self.variant,
            solver=self.solver,
            max_iter=100 + count("sparsity", self.sparsity),  # forward selection takes one each
        )
        if result.x is None:
            raise ValueError(f"The loss has no minimiser. {result.message}")
        coefficients = result.x * factor
        self.support_ = np.flatnonzero(coefficients.reshape(features, -1).any(axis=1))
        self.n_iter_ = result.iterations
        return coefficients, np.zeros(outputs) if intercept.value is None else intercept.value

    def _kept(self) -> Mask:
        keep = [self.keep] if isinstance(self.keep, str) else self.keep
        if keep is not None and any(isinstance(item, str) for item in np.ravel(list(keep))):
            names = list(getattr(self, "feature_names_in_", ()))
            if unknown := [item for item in keep if item not in names]:
                raise ValueError(
                    f"keep names {unknown}, which X does not have. Fit on a data frame with such "
                    "columns, or give their positions."
                )
            keep = [names.index(item) for item in keep]
        return mask_of("keep", keep, (self.n_features_in_,))

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_


def sample_weights(given: Any, samples: int) -> Floats:
    weights = np.asarray(1.0 if given is None else given, dtype=float)
    weights = np.full(samples, weights) if weights.ndim == 0 else weights
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}; it needs {(samples,)}.")
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights


def weighted_mean(losses: Any, weights: Floats) -> cp.Expression:
    """The mean of a loss for each sample. A custom loss may have added them up itself."""
    if not isinstance(losses, cp.Expression):
        raise TypeError(f"loss must return a CVXPY expression, not a {type(losses).__name__}.")
    if losses.size == len(weights):
        return (weights / weights.sum()) @ cp.vec(losses, order="C")
    if losses.size != 1:
        raise ValueError(f"loss must return one value a sample, or one in all, not {losses.shape}.")
    if weights.min() != weights.max():
        raise ValueError("To use sample or class weights, loss must return one value a sample.")
    return losses


def _standardiser(X: Matrix, weights: Floats, centre: bool) -> Floats:
    """One over each column's weighted standard deviation, or 0 for a column that does not vary."""
    weights = weights / weights.sum()
    mean = X.T @ weights if centre else np.zeros(X.shape[1])
    if sp.issparse(X):  # centring would fill it
        variance = X.multiply(X).T @ weights - mean**2
        noise = 1e-14 * mean**2
    else:
        variance = np.einsum("ij,ij,i->j", centred := X - mean, centred, weights)
        noise = 1e-26 * mean**2
    return ratio(np.ones(X.shape[1]), np.sqrt(np.where(variance > noise, variance, 0)))
