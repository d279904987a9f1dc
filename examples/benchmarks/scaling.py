"""How time and memory grow with rows, columns and sparsity; and a million sparse columns."""

import tracemalloc

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from models import expression, make_data, ours, print_row, timed

import grasp_cvx

SHAPES = [(500, 1_000, 10), (5_000, 1_000, 10), (500, 10_000, 10), (1_000, 10_000, 100)]


def peak_bytes(loss, A, y, sparsity):
    """The most that Python and NumPy hold during `solve`, beyond the finished expression."""
    x = cp.Variable(A.shape[1])
    objective = expression(loss, A, y, x, cp.Variable())
    tracemalloc.start()
    grasp_cvx.solve(objective, x, sparsity=sparsity)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def dense_growth():
    print_row("model", "time", "over the first", "peak memory", "over the matrix", header=True)
    for loss in ("squared", "l1"):
        times = []
        for n, p, sparsity in SHAPES:
            A, y = make_data(loss, n, p, sparsity, seed=0)
            times.append(timed(ours, loss, A, y, sparsity)[1])
            peak = peak_bytes(loss, A, y, sparsity)
            print_row(
                f"{loss}, {n} x {p}, {sparsity}",
                *(f"{times[-1]:.3g} s", f"{times[-1] / times[0]:.1f}"),
                *(f"{peak / 1e6:.1f} MB", f"{peak / A.nbytes:.2f}"),
            )


def million_columns(n=10_000, p=1_000_000, sparsity=20):
    rng = np.random.default_rng(0)
    entries = rng.standard_normal(10 * p), rng.integers(n, size=10 * p), np.arange(p + 1) * 10
    A = sp.csc_array(entries, shape=(n, p))
    A.sum_duplicates()
    truth = rng.choice(p, sparsity, replace=False)
    y = A[:, truth] @ rng.uniform(1, 2, sparsity) + 0.1 * rng.standard_normal(n)
    _, product = timed(lambda: A.T @ y)
    (x, _), seconds = timed(ours, "squared", A, y, sparsity)
    print(
        f"\nsparse {n} x {p} with {A.nnz} entries: {seconds:.2f} s, or {seconds / product:.0f} "
        f"products A.T @ r; {peak_bytes('squared', A, y, sparsity) / 1e6:.0f} MB beyond the "
        f"expression; {np.count_nonzero(x[truth])} of {sparsity} true columns found"
    )


if __name__ == "__main__":
    dense_growth()
    million_columns()
