"""The methods that the paper compares, for sparse logistic regression with an intercept.

Each takes features `A` (dense or sparse), labels `y` in {0, 1} and a sparsity, and returns the
coefficients and the intercept.
"""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import grasp_cvx

OMEGA = 0.8  # the elastic net's share of l1


def ridge_strength(n, p):
    """The paper's eta."""
    return (1 - OMEGA) * np.sqrt(np.log(p) / n)


def logistic_loss(A, y, x, intercept):
    return np.mean(np.logaddexp(0, -(2 * y - 1) * (A @ x + intercept)))


def grasp(A, y, sparsity, variant, ridge=False, effort=1):
    both = cp.Variable(A.shape[1] + 1)  # the intercept is a kept entry, which pruning leaves alone
    x, intercept = both[:-1], both[-1]
    loss = cp.mean(cp.logistic(-cp.multiply(2 * y - 1, A @ x + intercept)))
    if ridge:
        loss += ridge_strength(*A.shape) / 2 * cp.sum_squares(x)
    with warnings.catch_warnings():  # separable samples are part of the experiment
        warnings.filterwarnings("ignore", "The loss keeps falling")
        result = grasp_cvx.solve(
            loss, both, keep=[-1], sparsity=sparsity, variant=variant, effort=effort
        )
    return result.x[:-1], float(intercept.value)


def penalised(A, y, sparsity, l1_ratio):
    """scikit-learn's fit at about the weakest penalty that leaves at most `sparsity` nonzeros."""
    n, p = A.shape
    best = np.zeros(p), np.log((y.sum() + 1e-9) / (n - y.sum() + 1e-9))
    high = np.abs(A.T @ (y - y.mean())).max() / (n * l1_ratio)  # at this penalty all are zero
    low = high / 30
    for _ in range(9 if high > 0 else 0):
        penalty = np.sqrt(low * high)
        x, intercept = fit_penalised(A, y, penalty, l1_ratio, best, most=3 * sparsity)
        if np.count_nonzero(x) <= sparsity:
            high, best = penalty, (x, intercept)
        else:
            low = penalty
    return best


def fit_penalised(A, y, penalty, l1_ratio, start, most):
    """Fit on a growing set of columns until no other one would enter, or over `most` have."""
    n, p = A.shape
    (x, intercept), working = start, np.flatnonzero(start[0])
    while np.count_nonzero(x) <= most:
        slopes = np.abs(A.T @ (expit(A @ x + intercept) - y)) / n
        slopes[working] = 0
        steepest = np.argsort(-slopes)[:most]
        entering = steepest[slopes[steepest] > penalty * l1_ratio]
        if not len(entering) and x is not start[0]:
            break
        working = np.union1d(working, steepest)
        columns = A[:, working].toarray() if sp.issparse(A) else A[:, working]
        mean = columns.mean(axis=0)  # centring only moves the intercept, and helps the solver
        model = LogisticRegression(l1_ratio=l1_ratio, solver="saga", max_iter=500, random_state=0)
        has_alpha = "alpha" in model.get_params()  # from scikit-learn 1.10, in place of 1 / C
        model.set_params(**{"alpha": n * penalty} if has_alpha else {"C": 1 / (n * penalty)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(columns - mean, y)
        x = np.bincount(working, model.coef_[0], p)
        intercept = model.intercept_[0] - mean @ model.coef_[0]
    return x, intercept


METHODS = {
    "GraSP": partial(grasp, variant="standard"),
    "GraSP + debias": partial(grasp, variant="debiased"),
    "GraSP + l2": partial(grasp, variant="standard", ridge=True),
    "GraSP + l2 + debias": partial(grasp, variant="debiased", ridge=True),
    "Logit-OMP": partial(grasp, variant="forward"),
    "lasso": partial(penalised, l1_ratio=1.0),
    "elastic net": partial(penalised, l1_ratio=OMEGA),
    "default": partial(grasp, variant="refined", effort=0.1),
    "default + l2": partial(grasp, variant="refined", ridge=True, effort=0.1),
}
