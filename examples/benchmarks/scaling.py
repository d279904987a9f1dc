"""How time and memory grow with rows, columns and sparsity; and a million sparse columns."""

import tracemalloc

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from models import expression, make_data, ours, print_row, timed

import grasp_cvx

MODELS = [
    ("quantile", 2_000, 200, 15),
    ("quantile", 20_000, 200, 15),
    ("quantile", 200_000, 200, 15),
    ("l1", 1_000, 10_000, 100),
]
MOST_ROWS = 20_000  # for the plain solve, which takes many minutes beyond that


def peak_bytes(loss, A, y, sparsity):
    """The most that Python and NumPy hold during `solve`, beyond the finished expression."""
    x = cp.Variable(A.shape[1])
    objective = expression(loss, A, y, x, cp.Variable())
    tracemalloc.start()
    grasp_cvx.solve(objective, x, sparsity=sparsity)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def plain_solve(loss, A, y):
    objective = expression(loss, A, y, cp.Variable(A.shape[1]), cp.Variable())
    cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")


def dense_growth():
    print_row("model", "time", "in plain solves", "peak memory over the matrix", header=True)
    for loss, n, p, sparsity in MODELS:
        A, y = make_data(loss, n, p, sparsity, seed=0)
        (x, _), seconds = timed(ours, loss, A, y, sparsity)
        unit = timed(plain_solve, loss, A[:, x != 0], y)[1] if n <= MOST_ROWS else None
        print_row(
            f"{loss}, {n} x {p}, {sparsity}",
            f"{seconds:.2g} s",
            f"{seconds / unit:.1f}" if unit else "",
            f"{peak_bytes(loss, A, y, sparsity) / A.nbytes:.2f}",
        )


def million_columns(n=10_000, p=1_000_000, sparsity=20):
    rng = np.random.default_rng(0)
    counts = np.where(rng.random(p) < 0.01, 0, 10)  # real data has some empty columns
    starts = np.append(0, np.cumsum(counts))
    entries = rng.standard_normal(starts[-1]), rng.integers(n, size=starts[-1]), starts
    A = sp.csc_array(entries, shape=(n, p))
    A.sum_duplicates()
    truth = rng.choice(np.flatnonzero(counts), sparsity, replace=False)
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
