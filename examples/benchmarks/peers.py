"""Time and objective on easy models, against abess, skscope and scikit-learn's OMP.

Needs the extra `benchmarks`. All methods get the same data, in one run.
"""

import argparse
from functools import partial

import numpy as np
from models import make_data, ours, print_row, refitted, timed
from rivals import with_abess, with_omp, with_skscope

CASES = {
    "small": [(loss, 500, 1_000, 10) for loss in ("squared", "logistic", "l1", "hinge")],
    "large": [(loss, 1_000, 10_000, 20) for loss in ("squared", "logistic")],
}


def methods(loss):
    found = {"grasp_cvx": ours, "grasp_cvx, effort 0.01": partial(ours, effort=0.01)}
    if loss in ("squared", "logistic"):
        found["abess"] = with_abess
    if loss == "squared":
        found["OMP"] = with_omp
    return found | {"skscope": with_skscope}


def measure(method, loss, n, p, sparsity, seed):
    """Seconds, and the objective after a refit on the method's support."""
    A, y = make_data(loss, n, p, sparsity, seed)
    (x, _), seconds = timed(method, loss, A, y, sparsity)
    assert np.count_nonzero(x) <= sparsity
    return seconds, refitted(loss, A, y, np.flatnonzero(x))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    columns = "time", "our time over theirs", "objective over ours", "seeds where it beats us"
    print_row("model", "method", *columns, header=True)
    for loss, n, p, sparsity in (case for size in args.sizes for case in CASES[size]):
        for name, method in methods(loss).items():
            runs = np.array([measure(method, loss, n, p, sparsity, s) for s in range(args.seeds)])
            seconds = np.median(runs[:, 0])
            if method is ours:
                own = runs
                print_row(f"{loss}, {n} x {p}, {sparsity}", name, f"{seconds:.2g} s", "", "", "")
                continue
            ratio, excess = np.median(own[:, 0]) / seconds, runs[:, 1] / own[:, 1] - 1
            wins = f"{np.sum(excess < -1e-6)} of {args.seeds}"
            print_row("", name, f"{seconds:.2g} s", f"{ratio:.2g}", f"{excess.mean():+.2%}", wins)
