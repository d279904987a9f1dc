"""Time and objective against abess, skscope, scikit-learn's OMP and the obvious CVXPY loop.

Needs the extra `benchmarks`. All methods get the same data, in one run.
"""

import argparse
from functools import partial

import abess
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import skscope
from models import RIDGE, expression, make_data, ours, print_row, timed, value
from sklearn.linear_model import OrthogonalMatchingPursuit

CASES = {
    "small": [(loss, 500, 1_000, 10) for loss in ("squared", "logistic", "l1", "hinge")],
    "large": [(loss, 1_000, 10_000, 20) for loss in ("squared", "logistic")],
}


def with_abess(loss, A, y, sparsity):
    kind = abess.LinearRegression if loss == "squared" else abess.LogisticRegression
    model = kind(support_size=[sparsity]).fit(A, y if loss == "squared" else 1 * (y > 0))
    return model.coef_, float(model.intercept_)


def with_omp(loss, A, y, sparsity):
    model = OrthogonalMatchingPursuit(n_nonzero_coefs=sparsity).fit(A, y)
    return model.coef_, float(model.intercept_)


def with_skscope(solver, loss, A, y, sparsity):
    A, y, p = jnp.asarray(A), jnp.asarray(y), A.shape[1]

    def objective(parameters):
        x = parameters[:p]
        u = A @ x + parameters[p]
        if loss == "squared":
            return jnp.mean((u - y) ** 2)
        if loss == "l1":
            return jnp.mean(jnp.abs(u - y))
        if loss == "logistic":
            return jnp.mean(jax.nn.softplus(-y * u))
        return jnp.mean(jnp.maximum(1 - y * u, 0)) + RIDGE * x @ x

    # The intercept is the last parameter. skscope counts it against the sparsity.
    parameters = np.asarray(
        solver(p + 1, sparsity + 1, preselect=[p]).solve(objective, jit=True), float
    )
    return parameters[:p], parameters[p]


def with_masks(loss, A, y, sparsity):
    """GraSP as one would first write it: `.grad`, and the whole problem with a mask."""
    p = A.shape[1]
    x, intercept = cp.Variable(p, value=np.zeros(p)), cp.Variable(value=0.0)
    objective, seen = expression(loss, A, y, x, intercept), []
    while (support := set(np.flatnonzero(x.value))) not in seen and len(seen) < 5:
        seen.append(support)
        gradient = objective.grad[x].toarray().ravel()
        merged = support.union(np.argsort(-np.abs(gradient))[: 2 * sparsity])
        mask = x[np.setdiff1d(np.arange(p), list(merged))] == 0
        cp.Problem(cp.Minimize(objective), [mask]).solve(solver="CLARABEL")
        x.value = x.value * np.isin(np.arange(p), np.argsort(-np.abs(x.value))[:sparsity])
    return x.value, float(intercept.value)


def methods(loss, p):
    found = {"grasp_cvx": ours}
    if loss in ("squared", "logistic"):
        found["abess"] = with_abess
    if loss == "squared":
        found["OMP"] = with_omp
    found["GraspSolver"] = partial(with_skscope, skscope.GraspSolver)
    found["ScopeSolver"] = partial(with_skscope, skscope.ScopeSolver)
    if p <= 1_000:  # beyond that it takes many minutes
        found["CVXPY loop"] = with_masks
    return found


def measure(method, loss, n, p, sparsity, seed):
    """Seconds, the objective as returned, and the objective after a refit on the support."""
    A, y = make_data(loss, n, p, sparsity, seed)
    (x, intercept), seconds = timed(method, loss, A, y, sparsity)
    assert np.count_nonzero(x) <= sparsity
    refit = ours(loss, A, y, 0, keep=np.flatnonzero(x))
    return seconds, value(loss, A, y, x, intercept), value(loss, A, y, *refit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    columns = "median time", "our time over theirs", "objective over ours", "after a refit"
    print_row("model", "method", *columns, "seeds where it beats us", header=True)
    for loss, n, p, sparsity in (case for size in args.sizes for case in CASES[size]):
        for name, method in methods(loss, p).items():
            runs = np.array([measure(method, loss, n, p, sparsity, s) for s in range(args.seeds)])
            if method is ours:
                own = runs
            seconds, excess = np.median(runs[:, 0]), runs[:, 1:] / own[:, 1:2] - 1
            cells = [
                f"{np.median(own[:, 0]) / seconds:.2g}",
                *(f"{e:+.2%}" for e in excess.mean(0)),
            ]
            cells.append(f"{np.sum(excess[:, 1] < -1e-6)} of {args.seeds}")
            label = f"{loss}, {n} x {p}, {sparsity}" if method is ours else ""
            print_row(label, name, f"{seconds:.3g} s", *([""] * 4 if method is ours else cells))
