"""Choosing the sparsity by five folds, up to twice the truth's: time and support, beside abess."""

import argparse

import abess
import numpy as np
from models import once, print_row

from grasp_cvx.datasets import make_linear
from grasp_cvx.estimators import SparseClassifierCV, SparseRegressorCV

# The loss, rows, columns, true features, and our effort.
CASES = [
    ("squared", 200, 500, 8, 0.1),
    ("squared", 200, 500, 8, 1),
    ("squared", 1_000, 3_000, 15, 1),
    ("logistic", 1_000, 3_000, 15, 1),
]


def make_data(loss, n, p, true, seed):
    """Neighbouring columns have correlation 0.7, and no true effect is below 0.3."""
    data = make_linear(n, p, true, rho=0.7, seed=seed)
    y = data.y + data.A @ (0.3 * np.sign(data.x))
    return data.A, y if loss == "squared" else 1 * (y > np.median(y)), data.x != 0


def estimators(loss, sizes, effort):
    if loss == "squared":
        return SparseRegressorCV(sizes, effort=effort), abess.LinearRegression(
            support_size=sizes, cv=5
        )
    return SparseClassifierCV(sizes, effort=effort), abess.LogisticRegression(
        support_size=sizes, cv=5
    )


def measure(loss, n, p, true, effort, seed):
    """For us and for abess: the seconds, the true features found, and the false ones."""
    A, y, is_true = make_data(loss, n, p, true, seed)
    for estimator in estimators(loss, list(range(1, 2 * true + 1)), effort):
        fitted, seconds = once(estimator.fit, A, y)
        chosen = fitted.coef_.ravel() != 0
        yield seconds, np.sum(chosen & is_true), np.sum(chosen & ~is_true)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    columns = "our time", "over abess's", "true and false features", "abess's"
    print_row("model", "effort", *columns, header=True)
    for case in CASES:
        runs = np.array([list(measure(*case, seed)) for seed in range(args.seeds)])
        ours, theirs = np.median(runs[..., 0], axis=0)
        found = ("{:.1f}, {:.1f}".format(*each) for each in runs[..., 1:].mean(axis=0))
        name = "{}, {} x {}, {}".format(*case)
        print_row(name, case[-1], f"{ours:.2g} s", f"{ours / theirs:.1f}", *found)
