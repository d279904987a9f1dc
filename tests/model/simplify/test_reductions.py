"""Each reduction is an exact equivalence, in any units: CVXPY on the plain model is the referee.

A model here is written once, with `u()` for each unit that a user is free to choose.
"""

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, plain
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._api.job import source_of
from grasp_cvx._model.model import REDUCTIONS
from grasp_cvx._model.simplify.center import center

pytestmark = pytest.mark.usefixtures("unguarded")
N, P = 12, 4


def defined_variables(x, r, u, rng):
    state, gain, k = cp.Variable(N) / u(), rng.uniform(-1, 1, N - 1), u()
    steps = k * (state[1:] - cp.multiply(gain, state[:-1])) == k * r[1:]
    return cp.norm1(state), [steps, state[0] == r[0]]


def slack_variables(x, r, u, rng):
    """The third floor is a mirror image of the second, or else is only nearly one."""
    t, other = cp.Variable(N) / u(), -r + rng.choice([0, 0.3]) * x[0]
    floors = [(k := u()) * t >= k * floor for floor in (0, r - 0.2, other - 0.1)]
    spare = cp.Variable() / u()
    return rng.uniform(1, 2, N) @ t + spare, [*floors, spare >= x[1], spare >= -x[1]]


def squared_slacks(x, r, u, rng):
    t = cp.Variable(N) / u()
    return cp.sum_squares(t) + cp.sum_squares(x) / 9, [(k := u()) * t >= k * r, t >= 0]


def epigraphs(x, r, u, rng):
    t, each = cp.Variable() / u(), cp.Variable(N) / u()
    rules = [(k := u()) * cp.norm(r) <= k * (t + x[0] / 9), cp.exp(r) <= 2 * each]
    return 3 * t + rng.random(N) @ each, rules


def tilt(x, r, u, rng):
    return cp.sum(cp.pos(r)) - rng.uniform(0.1, 0.9) * cp.sum(r), []


def bounds(x, r, u, rng):
    rules = [(k := u()) * x <= k * rng.uniform(0, 0.2, P), (k := -u()) * x <= -0.1 * k]
    return cp.sum_squares(r), [*rules, (k := u()) * x[0] == -0.05 * k]


def quadratic_block(x, r, u, rng):
    level, signal = cp.Variable(70) / u(), rng.standard_normal((70, P)) @ x - rng.random(70)
    loss = cp.sum_squares(level - signal) + 5 * cp.sum_squares(cp.diff(level)) + cp.norm1(r)
    return loss, []


def implied_cones(x, r, u, rng):
    """The first cone is the domain of `log_det`. The second is not, and may bind."""
    X = cp.diag(r[:3] / 3 + 4) + x[0] / 3
    return cp.sum_squares(r) - cp.log_det(X), [X >> 0, X >> 3.9 * np.eye(3)]


def vanishing_norms(x, r, u, rng):
    """In plain units it has the equality, as CVXPY's solvers are inexact with no interior."""
    size = [cp.norm, cp.sum_squares, lambda v: cp.sum(v**4), lambda v: cp.pnorm(v, 3)]
    rule = (k := u()) * size[rng.integers(4)](x[:2] - 0.2) <= 0
    return cp.sum_squares(r), [x[:2] == 0.2 if k == 1 else rule, cp.norm(x) <= 2]


def fixed_variables(x, r, u, rng):
    t = cp.Variable() / u()
    return cp.norm1(r + t), [u() * t <= 0, u() * t >= 0]


def centred(x, r, u, rng):
    """The intercept absorbs the shifts, so they count as units."""
    shift = 1e3 * np.log10(u())
    return cp.sum(cp.huber(r + shift * (x[0] + 1) + cp.Variable() / u(), 0.5)), []


MODELS = {
    defined_variables: "defined_variables",
    slack_variables: "slack_variables",
    squared_slacks: "slack_variables",
    epigraphs: "epigraphs",
    tilt: "quantile_losses",
    implied_cones: "implied_cones",
    vanishing_norms: "vanishing_norms",
    fixed_variables: "fixed_variables",
    bounds: "bounds",
    quadratic_block: "quadratic_block",
    centred: "centre",
}


def written(model, seed, spread):
    """The factor on the loss, the loss, the sparse variable and the constraints."""
    units = np.random.default_rng([1, seed])

    def u(size=()):
        return 10 ** (spread * units.uniform(-1, 1, size))

    variable, scale = cp.Variable(P), u(P)
    r = (normal(N, P, seed=seed) / scale) @ variable - normal(N, seed=seed + 1)
    loss, rules = model(cp.multiply(1 / scale, variable), r, u, np.random.default_rng([2, seed]))
    return u(), loss, variable, rules


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=12)
@given(seed=st.integers(0, 9999), spread=st.sampled_from([1, 3, 6]))
def test_the_minimum_is_cvxpys(model, seed, spread):
    _, loss, _, rules = written(model, seed, 0)
    optimum = plain(loss, rules)
    factor, loss, variable, rules = written(model, seed, spread)
    result = solve(factor * loss, variable, sparsity=P, constraints=rules, gap=1e-7)
    assert result.status == "optimal"
    assert loss.value == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    assert result.bound / factor <= optimum + 1e-6 * (1 + abs(optimum))
    for rule in rules:
        size = max(np.abs(side.value).max() for side in rule.args)
        assert np.max(rule.violation()) <= max(1e-6, 1e-9 * size)


def test_every_reduction_has_a_model_that_sets_it_off():
    reductions = {reduction.__name__: reduction for reduction in REDUCTIONS}
    reductions["centre"] = lambda draft: center(draft, np.arange(draft.width) >= P)[1]
    assert set(MODELS.values()) == set(reductions)
    for model, name in MODELS.items():
        _, loss, variable, rules = written(model, 0, 3)
        assert reductions[name](source_of(loss, variable, rules).read()[0]) is not None, name
