"""The benchmarks' models, and how they are timed."""

import statistics
import time

import cvxpy as cp

import grasp_cvx
from grasp_cvx.datasets import make_linear, make_logistic

RIDGE = 0.01


def make_data(loss, n, p, sparsity, seed, rho=0.5):
    """An autoregressive design; labels are -1 and 1."""
    if loss in ("squared", "l1", "quantile"):
        data = make_linear(n, p, sparsity, rho=rho, seed=seed)
        return data.A, data.y
    data = make_logistic(n, p, sparsity, rho=rho, seed=seed)
    return data.A, 2 * data.y - 1


def expression(loss, A, y, x, intercept):
    u = A @ x + intercept
    if loss == "squared":
        return cp.sum_squares(u - y) / len(y)
    if loss == "l1":
        return cp.norm1(u - y) / len(y)
    if loss == "quantile":
        return cp.mean(cp.pos(y - u) - 0.1 * (y - u))
    if loss == "logistic":
        return cp.mean(cp.logistic(-cp.multiply(y, u)))
    return cp.mean(cp.pos(1 - cp.multiply(y, u))) + RIDGE * cp.sum_squares(x)


def ours(loss, A, y, sparsity, **options):
    """Coefficients and intercept. Building the expression is part of the work."""
    x, intercept = cp.Variable(A.shape[1]), cp.Variable()
    result = grasp_cvx.solve(expression(loss, A, y, x, intercept), x, sparsity=sparsity, **options)
    return result.x, float(intercept.value)


def value(loss, A, y, x, intercept):
    return float(expression(loss, A, y, x, intercept).value)


def refitted(loss, A, y, support):
    """The least objective on a support."""
    return value(loss, A, y, *ours(loss, A, y, 0, keep=support))


def once(call, *args, **options):
    """The result and the time that it took."""
    start = time.perf_counter()
    return call(*args, **options), time.perf_counter() - start


def timed(call, *args, **options):
    """The result and the median time of up to 7 runs; fewer once they have taken 2 seconds."""
    time.sleep(0.2)  # the last caller's idle threads spin for a moment, and would slow this one
    times = []
    while len(times) < 7 and sum(times) < 2:
        result, seconds = once(call, *args, **options)
        times.append(seconds)
    return result, statistics.median(times)


def print_row(*cells, header=False):
    """A row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")
