"""How time and memory grow when each common shape gets ten times its rows, columns or sparsity.

The search has the least effort, so the figures are those of reading, the start and one ranking.
"""

import argparse
import time
import tracemalloc

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from models import print_row

import grasp_cvx


def regression(rng, n, p, s):
    A = rng.standard_normal((n, p))
    return A, A[:, :s].sum(axis=1) + rng.standard_normal(n), cp.Variable(p)


def dense_l1(rng, n=300, p=300, s=5):
    A, y, x = regression(rng, n, p, s)
    return cp.norm1(A @ x - y), x, s, {}


def sparse_logistic(rng, n=5_000, p=20_000, s=10):
    """Forty words in each row; most of the rare ones never occur."""
    where = np.arange(n).repeat(40), (p * rng.random(40 * n) ** 4).astype(int)
    A, x = sp.csr_array((np.ones(40 * n), where), (n, p)), cp.Variable(p)
    sign = np.sign(A[:, :s] @ rng.standard_normal(s) + rng.standard_normal(n))
    loss = cp.sum(cp.logistic(-cp.multiply(sign, A @ x + cp.Variable())))
    return loss + cp.sum_squares(x), x, s, {}


def trend(rng, n=5_000, p=None, s=4):
    slope = np.bincount(rng.choice(n, s), rng.standard_normal(s), n).cumsum()
    z, y = cp.Variable(n), 100 * slope.cumsum() / n + rng.standard_normal(n)
    return cp.sum_squares(z - y), cp.diff(z, 2), s, {}


def ten_targets(rng, n=300, p=300, s=5):
    A, X = rng.standard_normal((n, p)), cp.Variable((p, 10))
    Y = A[:, :s] @ rng.standard_normal((s, 10)) + rng.standard_normal((n, 10))
    return cp.sum_squares(A @ X - Y), X, s, {"groups": np.arange(p)[:, None]}


def fixed_effects(rng, n=4_000, p=40, s=3):
    (A, y, x), effect = regression(rng, n, p, s), cp.Variable(n // 10)
    return cp.sum(cp.huber(A @ x + effect[np.arange(n) // 10] - y)), x, s, {}


def cox(rng, n=100, p=300, s=3):
    """The risk sets have `n**2 / 2` rows in all, so the job grows as the square of `n`."""
    A, y, x = regression(rng, n, p, s)
    score = A[np.argsort(-y)] @ x
    return sum(cp.log_sum_exp(score[i:]) for i in range(n - 1)) - cp.sum(score[:-1]), x, s, {}


def measured(shape, **sizes):
    """Seconds, and the peak megabytes of Python and NumPy in a second run."""
    objective, x, sparsity, rules = shape(np.random.default_rng(0), **sizes)
    began = time.process_time()
    grasp_cvx.solve(objective, x, sparsity=sparsity, effort=1e-3, **rules)
    seconds = time.process_time() - began
    tracemalloc.start()
    grasp_cvx.solve(objective, x, sparsity=sparsity, effort=1e-3, **rules)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.array([seconds, peak])


SHAPES = [dense_l1, sparse_logistic, trend, ten_targets, fixed_effects, cox]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of the shapes; by default all")
    names = parser.parse_args().names
    print_row("shape", "usual", "10 x rows", "10 x columns", "10 x sparsity", header=True)
    for shape in (shape for shape in SHAPES if shape.__name__ in names or not names):
        usual, cells = measured(shape), []
        for name, size in zip("nps", shape.__defaults__, strict=True):
            growth = size and measured(shape, **{name: 10 * size}) / usual
            cells.append("x{:.1f}, x{:.1f}".format(*growth) if size else "")
        size = " x ".join(str(each) for each in shape.__defaults__[:2] if each)
        title = f"`{shape.__name__}`, {size}, {shape.__defaults__[2]}"
        print_row(title, "{:.2f} s, {:.0f} MB".format(*usual), *cells)
