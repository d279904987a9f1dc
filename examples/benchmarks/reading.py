"""The time to read a problem with booleans, beside CVXPY's own compilation of it for HiGHS."""

import cvxpy as cp
import numpy as np
from models import once, print_row

from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import guarded


def vector_form(count):
    """Links with minimum sizes, a count, and a chain of implications."""
    x, z = cp.Variable(count), cp.Variable(count, boolean=True)
    rows = [x <= 2 * z, x >= 0.1 * z, cp.sum(z) <= 10, z[1::2] <= z[::2]]
    return cp.Problem(cp.Maximize(np.linspace(0, 1, count) @ x), rows)


def broken_rows(count):
    x, z = cp.Variable(5), cp.Variable(count, boolean=True)
    A = np.random.default_rng(0).normal(size=(count, 5))
    return cp.Problem(cp.Maximize(cp.sum(x)), [A @ x <= 1 + 100 * z, cp.sum(z) <= 10])


def loop(count):
    x, z = cp.Variable(count, nonneg=True), [cp.Variable(boolean=True) for _ in range(count)]
    rows = [x[i] <= 2 * z[i] for i in range(count)] + [cp.sum(cp.hstack(z)) <= 10]
    rows += [z[i + 1] <= z[i] for i in range(0, count, 2)]
    return cp.Problem(cp.Maximize(np.linspace(0, 1, count) @ x), rows)


def read(problem):
    with guarded():
        return begin(problem, None, (), None, None, Options("refined", None))


if __name__ == "__main__":
    print_row("form", "booleans", "our reading", "CVXPY's", header=True)
    for form, usual in ((vector_form, 10_000), (broken_rows, 10_000), (loop, 500)):
        for count in (usual, 10 * usual):
            ours = once(read, form(count))[1]
            theirs = once(form(count).get_problem_data, cp.HIGHS)[1]
            print_row(f"`{form.__name__}`", f"{count:,}", f"{ours:.2g} s", f"{theirs:.2g} s")
