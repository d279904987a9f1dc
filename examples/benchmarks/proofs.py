"""The time to prove a gap, beside HiGHS, SCIP and OKRidge. Needs the extra `benchmarks`."""

import argparse
import contextlib
import io

import cvxpy as cp
import numpy as np
from models import expression, once, print_row
from rivals import with_mixed_integer

import grasp_cvx
from grasp_cvx.datasets import make_linear

# The loss, rows, columns, sparsity, ridge, gap, and the least size of a true coefficient.
MODELS = [
    ("squared", 60, 30, 5, 0, 1e-4, 0),
    ("l1", 60, 30, 4, 0, 1e-4, 0),
    ("squared", 500, 2_000, 8, 0.2, 0.01, 0.5),
    ("squared", 500, 2_000, 8, 0.2, 0.01, 0),
]


def make_data(n, p, sparsity, least, seed):
    data = make_linear(n, p, sparsity, rho=0.5, seed=seed)
    return data.A, data.y + data.A @ (least * np.sign(data.x))


def by_us(loss, A, y, sparsity, seconds, ridge, gap):
    x = cp.Variable(A.shape[1])
    objective = expression(loss, A, y, x, cp.Variable()) + ridge * cp.sum_squares(x)
    result = grasp_cvx.solve(objective, x, sparsity=sparsity, gap=gap, time_limit=seconds)
    return result.status == "optimal"


def by_a_solver(*model):
    return with_mixed_integer(*model)[1]


def by_okridge(loss, A, y, sparsity, seconds, ridge, gap):
    """Its objective leaves out the constant `y @ y`, so its relative gap is not ours."""
    from okridge.tree import BNBTree

    A, y = A - A.mean(axis=0), y - y.mean()
    with contextlib.redirect_stdout(io.StringIO()):
        # On wide data, version 0.1.1 crashes while it tunes its ADMM bound, so that is left out.
        is_tall = A.shape[0] > A.shape[1]
        tree = BNBTree(A, y, lambda2=max(len(y) * ridge, 1e-5), tighten_bound_via_ADMM=is_tall)
        tree.data.rho_ADMM_is_finetuned |= not is_tall
        first = tree.solve(sparsity, time_limit=0)[0]
        own = gap * (first + y @ y) / abs(first)
        return tree.solve(sparsity, gap_tol=own, time_limit=seconds)[2] <= own


def cell(method, model, seeds, seconds):
    loss, n, p, sparsity, ridge, gap, least = model
    runs = [
        once(method, loss, *make_data(n, p, sparsity, least, seed), sparsity, seconds, ridge, gap)
        for seed in range(seeds)
    ]
    times = [elapsed for proven, elapsed in runs if proven]
    return f"{len(times)} of {seeds}" + (f", {np.median(times):.2g} s" if times else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=10, help="for each proof")
    args = parser.parse_args()

    print_row("model", "gap", "grasp_cvx", "HiGHS (l1) or SCIP", "OKRidge", header=True)
    for model in MODELS:
        loss, n, p, sparsity, ridge, gap, least = model
        methods = [by_us, by_a_solver, by_okridge if loss == "squared" else None]
        cells = (cell(m, model, args.seeds, args.seconds) if m else "" for m in methods)
        kind = f"ridge, {'strong' if least else 'weak'} effects" if ridge else loss
        print_row(f"{kind}, {n} x {p}, {sparsity}", f"{gap:.2%}", *cells)
