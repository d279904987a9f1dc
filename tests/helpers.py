"""Data, and references that owe nothing to the library's own solvers."""

import os
import random
import warnings
from itertools import combinations, product

import cvxpy as cp
import numpy as np

from grasp_cvx._api.job import read_model, source_of
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx.datasets import make_linear

VARIANTS = ["refined", "standard", "debiased", "newton", "gradient", "forward"]
NONSMOOTH_VARIANTS = [variant for variant in VARIANTS if variant != "newton"]


def regression(n=40, p=12, s=3, rho=0.5, noise=0.5, seed=0):
    """Features and a response with no intercept."""
    data = make_linear(n, p, s, rho=rho, noise=noise, seed=seed)
    return data.A, data.y - data.intercept


def planted(n=60, p=20, support=(2, 7, 11), noise=0.05, seed=0):
    """A response whose support no method should miss."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, p))
    return A, A[:, support] @ np.linspace(2, 3, len(support)) + noise * rng.standard_normal(n)


def market(p=10, seed=0):
    """Mean returns and their covariance."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((p, 3))
    return rng.uniform(0, 1, p), loadings @ loadings.T + np.diag(rng.uniform(0.2, 1, p))


def least_squares(A, b, support):
    x = np.zeros(A.shape[1])
    x[list(support)] = np.linalg.lstsq(A[:, list(support)], b, rcond=None)[0]
    return x


def best_subset(A, b, s):
    """The least squared error over all supports."""
    supports = combinations(range(A.shape[1]), s)
    return min(np.sum((A @ least_squares(A, b, support) - b) ** 2) for support in supports)


def seeds(count):
    """A fixed third of `range(count)`. `SEEDS=all` gives them all, and `SEEDS="0 500"` those."""
    asked = os.environ.get("SEEDS")
    if not asked:
        return sorted(random.Random(0).sample(range(count), max(count // 3, 1)))
    return range(count) if asked == "all" else range(*map(int, asked.split()))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def plain(objective, constraints=()):
    """The value from CVXPY alone, which leaves its point and its duals in the objects."""
    objective = cp.Minimize(objective) if isinstance(objective, cp.Expression) else objective
    return solved(cp.Problem(objective, list(constraints)))


def solved(problem, solver="CLARABEL", **options):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of inaccuracy, far below what the tests ask for
        problem.solve(solver=solver, canon_backend="SCIPY", warm_start=False, **options)
    return problem.solution.opt_val


def on_supports(objective, x, supports, constraints=()):
    """The value on each support, from plain CVXPY with the other entries masked."""
    objective = cp.Minimize(objective) if isinstance(objective, cp.Expression) else objective
    off = cp.Parameter(x.size)
    for variable in objective.variables():
        variable.value = None  # a value left behind changes what CVXPY compiles, and may crash it
    masked = cp.multiply(off, cp.vec(x, order="C")) == 0
    problem = cp.Problem(objective, [*constraints, masked])
    values = []
    for support in supports:
        off.value = 1.0 * ~np.isin(np.arange(x.size), support)
        values.append(solved(problem))
    return values


def enumerated(objective, x, s, constraints=()):
    values = on_supports(objective, x, combinations(range(x.size), s), constraints)
    return max(values) if isinstance(objective, cp.Maximize) else min(values)


def enumerated_under_rules(loss, x, s, constraints=(), limits=(), least=0.0, signs=(1, -1)):
    """The least loss over all supports of at most `s` within the limits, with all their signs."""
    on, sign = cp.Parameter(x.size), cp.Parameter(x.size)
    rules = [
        cp.multiply(1 - on, x) == 0,
        cp.multiply(sign, x) >= (1 + least) * on - 1 - (not least),
    ]
    problem, best = cp.Problem(cp.Minimize(loss), [*constraints, *rules]), np.inf
    for support in (c for k in range(s + 1) for c in combinations(range(x.size), k)):
        if all(np.isin(support, where).sum() <= most for where, most in limits):
            on.value = 1.0 * np.isin(np.arange(x.size), support)
            for sides in product(signs if least else [0], repeat=len(support)):
                sign.value = 1.0 * np.bincount(np.array(support, int), sides, x.size)
                best = min(best, solved(problem))
    return best


def fitter_for(objective, x, constraints=(), solver=None):
    """The library's own fitter, for tests of single fits."""
    model = read_model(source_of(objective, x, constraints), np.zeros(x.size, bool))
    return Fitter(model, solver)


def assert_valid(result, objective, x, s, constraints=()):
    """What every result with a point promises."""
    assert np.array_equal(result.x, x.value)
    assert np.array_equal(result.support, np.flatnonzero(result.x))
    assert len(result.support) <= s
    assert np.isclose(result.value, objective.value, rtol=1e-10, atol=0)
    for constraint in [*constraints, *x.domain]:
        assert np.max(constraint.violation()) <= 1e-6


def assert_claims_add_up(result, objective, constraints=(), cost=0.0):
    """Two statements that need no reference, for a result whose point the variables hold.

    The value is CVXPY's and each constraint holds; and the gap is what value and bound say.
    """
    assert np.isclose(result.value, objective.value + cost, rtol=1e-10, atol=0)
    assert np.isclose(result.value_of(objective), objective.value, rtol=1e-10, atol=0)
    for constraint in constraints:
        assert np.max(constraint.violation()) <= 1e-6
    assert_gap_adds_up(result)


def assert_gap_adds_up(result, zero=1e-9):
    distance, size = abs(result.value - result.bound), abs(result.value)
    if result.gap == 0:
        assert distance <= 5e-6 * size or max(distance, size) <= zero
    else:
        assert np.isclose(result.gap, distance / size if size else np.inf)


def assert_missed(switched_off, loss_of, seeds=3):
    """By at least a twentieth, on the average of a few seeds."""
    with_it = np.array([loss_of(seed) for seed in range(seeds)])
    with switched_off:
        without_it = np.array([loss_of(seed) for seed in range(seeds)])
    assert np.mean(without_it / with_it) > 1.05
