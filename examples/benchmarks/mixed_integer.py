"""Each variant against CVXPY with a mixed-integer solver, on objective and time as p grows.

HiGHS takes the l1 loss and SCIP the squared one. Needs the extra `benchmarks`.
"""

import argparse
import warnings

import cvxpy as cp
import numpy as np
from models import ours, print_row, timed, value

from grasp_cvx.datasets import make_linear

ROWS, SPARSITY, BOX = 60, 5, 5.0
VARIANTS = ["refined", "forward", "debiased", "standard", "newton", "gradient"]


def mixed_integer(loss, A, y, seconds):
    """The solver's support, refitted, and whether it was proven best for `abs(x) <= BOX`."""
    n, p = A.shape
    x, intercept, chosen = cp.Variable(p), cp.Variable(), cp.Variable(p, boolean=True)
    # With `A @ x` inside the atom, CVXPY 1.9 can derive wrong bounds from 0 * inf for these
    # solvers, and call a wrong point optimal. A variable for the residual avoids that.
    residual = cp.Variable(n)
    rules = [residual == A @ x + intercept - y, cp.sum(chosen) <= SPARSITY]
    rules += [x <= BOX * chosen, -x <= BOX * chosen]
    if loss == "l1":
        objective, options = cp.norm1(residual), {"solver": "HIGHS", "time_limit": seconds}
    else:
        objective = cp.norm(residual)  # the same minimiser as its square, in cone form
        options = {"solver": "SCIP", "scip_params": {"limits/time": seconds}}
    problem = cp.Problem(cp.Minimize(objective), rules)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # its word for a timeout
        problem.solve(**options)
    return np.flatnonzero(chosen.value > 0.5), problem.status == cp.OPTIMAL


def compare(loss, p, seed, seconds):
    """Objective and time of the solver and of each variant; and whether the solver finished."""
    data = make_linear(ROWS, p, SPARSITY, rho=0.8, seed=seed)
    A, y = data.A, data.y
    (support, proven), elapsed = timed(mixed_integer, loss, A, y, seconds)
    rows = [(value(loss, A, y, *ours(loss, A, y, 0, keep=support)), elapsed)]
    for variant in VARIANTS:
        if variant == "newton" and loss == "l1":
            rows.append((np.nan, np.nan))
            continue
        point, elapsed = timed(ours, loss, A, y, SPARSITY, variant=variant)
        rows.append((value(loss, A, y, *point), elapsed))
    return rows, proven


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, nargs="+", default=[20, 40, 80, 160])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20, help="the solver's time limit")
    args = parser.parse_args()

    print_row("loss, p", "proven", "mixed-integer", *VARIANTS, header=True)
    for loss in ("squared", "l1"):
        for p in args.columns:
            runs = [compare(loss, p, seed, args.seconds) for seed in range(args.seeds)]
            values, times = np.array([rows for rows, _ in runs]).T
            excess = (values / np.nanmin(values, axis=0) - 1).mean(axis=1)
            pairs = zip(excess, np.median(times, axis=1), strict=True)
            cells = ["" if np.isnan(e) else f"{e:.1%}, {t:.2g} s" for e, t in pairs]
            print_row(f"{loss}, {p}", f"{sum(done for _, done in runs)} of {args.seeds}", *cells)
