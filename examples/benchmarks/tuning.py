"""Choosing the sparsity: time and recovered support, beside abess and `GridSearchCV`."""

import argparse

import abess
import numpy as np
from models import once, print_row
from sklearn.model_selection import GridSearchCV

from grasp_cvx.datasets import make_linear
from grasp_cvx.estimators import SparseRegressor, SparseRegressorCV

ROWS, COLUMNS, TRUE, SIZES = 200, 500, 8, list(range(1, 17))
METHODS = {
    "SparseRegressorCV": lambda: SparseRegressorCV(SIZES),
    "GridSearchCV over SparseRegressor": lambda: GridSearchCV(
        SparseRegressor(), {"sparsity": SIZES}, scoring="neg_mean_squared_error"
    ),
    "abess, 5 folds": lambda: abess.LinearRegression(support_size=SIZES, cv=5),
    "SparseRegressorCV, EBIC": lambda: SparseRegressorCV(SIZES, criterion="ebic"),
    "abess, EBIC": lambda: abess.LinearRegression(support_size=SIZES, ic_type="ebic"),
}


def measure(make, seed):
    data = make_linear(ROWS, COLUMNS, TRUE, rho=0.7, seed=seed)
    fitted, seconds = once(make().fit, data.A, data.y + data.A @ (0.3 * np.sign(data.x)))
    chosen = getattr(fitted, "best_estimator_", fitted).coef_ != 0
    return seconds, np.sum(chosen & (data.x != 0)), np.sum(chosen & (data.x == 0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()

    print_row("method", "time", f"true features, of {TRUE}", "false features", header=True)
    for name, make in METHODS.items():
        seconds, right, wrong = np.array([measure(make, seed) for seed in range(args.seeds)]).T
        print_row(name, f"{np.median(seconds):.2g} s", f"{right.mean():.1f}", f"{wrong.mean():.1f}")
