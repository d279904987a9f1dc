"""What the estimators share: a linear model in standardised features, solved as by `solve`.

They are dataclasses, so each parameter is declared once. An estimator that was pickled before a
parameter existed finds its default on the class.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from grasp_cvx._api.arguments import Options, count, nonnegative, problem
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import Attempt, Job, guarded
from grasp_cvx._api.report import finish, unread
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._arrays import Floats, Mask, Matrix
from grasp_cvx._warnings import warn
from grasp_cvx._work import Ending
from grasp_cvx.estimators._data import (
    Data,
    feature_groups,
    kept_features,
    refuse_strings,
    sample_weights,
    standardiser,
)


class Formulation(NamedTuple):
    objective: cp.Expression
    w: cp.Variable  # a row for each standardised feature
    intercept: cp.Expression
    factor: Floats  # turns `w` into the features' own units
    constraints: Iterable[cp.Constraint]

    def coefficients(self, x: Floats) -> Floats:
        """`w`, from a result's `x`. Anything else that the constraints count comes after it."""
        return x.ravel()[: self.w.size].reshape(self.w.shape)


@dataclass(kw_only=True, repr=False, eq=False)
class SparseLinearModel(SelectorMixin, BaseEstimator):
    loss: str | Callable[[Floats, cp.Expression], cp.Expression]
    alpha: float
    fit_intercept: bool = True
    groups: Any = None
    keep: Any = None
    positive: bool = False
    constraints: Callable[[cp.Expression], Iterable[cp.Constraint]] | None = None
    effort: float = 1.0
    time_limit: float | None = None
    variant: str = "refined"
    solver: str | None = None
    gap: float | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features and fit them. `X` may be an array, a data frame or sparse."""
        deadline = self._deadline()
        self._fit_at(self._read(X, y, sample_weight), self.sparsity, deadline)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate(self, X: Any, y: Any) -> tuple[Matrix, np.ndarray]:
        """Check the loss, `X` and `y`."""
        raise NotImplementedError

    def _outputs(self, y: np.ndarray) -> tuple[int, ...]:
        """The shape of one sample's scores."""
        raise NotImplementedError

    def _weights(self, data: Data) -> Floats:
        return data.weights

    def _mean_loss(self, data: Data, scores: cp.Expression) -> cp.Expression:
        raise NotImplementedError

    def _set_coefficients(self, coef: Floats, intercept: Floats) -> None:
        self.coef_, self.intercept_ = coef, intercept if intercept.ndim else float(intercept)
        self.support_ = np.flatnonzero(np.atleast_2d(coef).any(axis=0))

    def _check_loss(self, known: tuple[str, ...]) -> None:
        if not callable(self.loss) and self.loss not in known:
            raise ValueError(
                f"Unknown loss {self.loss!r}. Choose from {known}, or give a function."
            )

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Data:
        if self.constraints is not None and not callable(self.constraints):
            raise TypeError(
                "constraints must be a function of the coefficients, such as "
                "lambda coef: [cp.sum(coef) == 1]."
            )
        names = list(X.columns) if hasattr(X, "columns") else None
        try:
            X, y = self._validate(X, y)
        except (ValueError, TypeError):
            refuse_strings(X, names)
            raise
        labels = feature_groups(self.groups, names, X.shape[1])
        kept = kept_features(self.keep, names, X.shape[1])
        return Data(X, y, sample_weights(sample_weight, len(y)), labels, kept)

    def _formulate(self, data: Data) -> Formulation:
        if not callable(self.loss):  # the user's own may depend on the order of the rows
            data = data.merged()
        samples, features = data.X.shape
        outputs = self._outputs(data.y)
        w = cp.Variable((features, *outputs), name="coef", nonneg=bool(self.positive))
        factor = standardiser(data.X, self._weights(data), self.fit_intercept)
        factor = np.broadcast_to(factor, w.shape[::-1]).T
        coef = cp.multiply(factor, w)
        intercept = cp.Constant(np.zeros(outputs))
        if self.fit_intercept:
            intercept = cp.Variable(outputs, name="intercept")
        row = cp.reshape(intercept, (1, *outputs), order="C")
        objective = self._mean_loss(data, data.X @ coef + np.ones((samples, 1)) @ row)
        alpha = nonnegative("alpha", self.alpha)
        if alpha:
            objective += alpha / 2 * cp.sum_squares(w)
        constraints = () if self.constraints is None else self.constraints(coef.T)
        constraints = problem(objective, constraints)[1]
        return Formulation(objective, w, intercept, factor, constraints)

    def _fit_at(self, data: Data, sparsity: int, deadline: float) -> None:
        model, sparsity = self._formulate(data), count("sparsity", sparsity)
        with guarded():
            job = self._job(model, data, deadline, self.gap)
            if isinstance(job, Job):
                attempt = job.solve(sparsity)
                pass_on_ctrl_c([attempt])
                (result,) = finish(job, attempt)
                is_late = attempt.ending is Ending.TIME_LIMIT
            else:
                result, is_late = unread(job), True
        w = None if result.x is None else model.coefficients(result.x)
        if w is None and is_late and _allows_zero(model):
            warn(
                "time_limit ended the fit before it had a point, so all its coefficients are zero."
            )
            w = np.zeros(model.w.shape)
        if w is None:
            raise ValueError(f"The fit found no coefficients. {result.message}")
        self.result_, self.n_iter_ = result, result.iterations
        self._take(model, w)

    def _job(
        self, model: Formulation, data: Data, deadline: float, gap: float | None
    ) -> Job | UserProblem:
        by_feature = (-1,) + (1,) * (model.w.ndim - 1)
        choices = data.labels.reshape(by_feature), data.kept.reshape(by_feature), (), None
        left = max(deadline - time.time(), 0.0)
        options = Options(self.variant, self.solver, effort=self.effort, gap=gap, time_limit=left)
        return begin(model.objective, model.w, model.constraints, choices, None, options)

    def _take(self, model: Formulation, w: Floats) -> None:
        """These standardised coefficients, and the intercept that the model holds."""
        intercept = model.intercept.value  # None if a custom loss ignores the scores
        intercept = np.zeros(model.intercept.shape) if intercept is None else np.asarray(intercept)
        self._set_coefficients((w * model.factor).T, intercept)

    def _deadline(self) -> float:
        """Read the deadline on the clock of `time.time`, which other processes share."""
        if self.time_limit is None or self.time_limit == np.inf:
            return np.inf
        return time.time() + nonnegative("time_limit", self.time_limit)

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "coef_")
        return np.isin(np.arange(self.n_features_in_), self.support_)


def pass_on_ctrl_c(attempts: Iterable[Attempt]) -> None:
    """A search survives Ctrl-C. A fit must not, or `cross_validate` would score it and go on."""
    if any(attempt.ending is Ending.CTRL_C for attempt in attempts):
        raise KeyboardInterrupt


def _allows_zero(model: Formulation) -> bool:
    model.w.value = np.zeros(model.w.shape)
    own = all(v is model.w for constraint in model.constraints for v in constraint.variables())
    return own and all(constraint.value() for constraint in model.constraints)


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
