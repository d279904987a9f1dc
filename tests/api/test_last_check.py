"""Claims are judged in the user's own problem; and large terms do not stand in a proof's way."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_claims_add_up, enumerated, market, normal, regression

from grasp_cvx import count_nonzero, solve
from grasp_cvx._api.job import Job
from grasp_cvx._search.state import Search

A, b = regression(20, 7)


def one_slack(r):
    slack = cp.Variable(r.shape, nonneg=True)
    return cp.sum(slack), [slack == r]


def two_slacks(r):
    up, down = cp.Variable(r.shape, nonneg=True), cp.Variable(r.shape, nonneg=True)
    return cp.sum(up + down), [up - down == r]


PENALTIES = {  # each is zero where `r` is
    "one slack": one_slack,
    "two slacks": two_slacks,
    "abs": lambda r: (cp.norm1(r), []),
    "on an equality": lambda r: (cp.sum(r), [r == 0]),
    "on an inequality": lambda r: (cp.sum(r), [r >= 0]),
}
LOSSES = {
    "variance": lambda w: cp.quad_form(w, market(7)[1]),
    "tail": lambda w: cp.sum_largest(A @ w, 4),
}


@pytest.mark.parametrize("price", [1e4, 1e7])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_heavy_penalty_is_proven(loss, penalty, price):
    w = cp.Variable(7, nonneg=True)
    best = enumerated(LOSSES[loss](w), w, 2, [cp.sum(w) == 1])
    miss, rows = PENALTIES[penalty](1 - cp.sum(w))
    objective = LOSSES[loss](w) + price * miss
    result = solve(objective, w, sparsity=2, constraints=rows, gap=1e-4)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-4))
    assert_claims_add_up(result, objective, rows)


def depots(penalty, capacity):
    rng = np.random.default_rng(1)
    haul, rent, demand = rng.uniform(1, 9, (12, 9)), rng.uniform(5, 15, 12), rng.uniform(1, 3, 9)
    flow, is_open = cp.Variable((12, 9), nonneg=True), cp.Variable(12, boolean=True)
    unmet = cp.Variable(9, nonneg=True)
    cost = cp.sum(cp.multiply(haul, flow)) + rent @ is_open + penalty * cp.sum(unmet)
    rows = [cp.sum(flow, axis=0) + unmet == demand, cp.sum(flow, axis=1) <= capacity * is_open]
    return cp.Problem(cp.Minimize(cost), rows)


@pytest.mark.parametrize(("penalty", "capacity"), [(1e6, 30), (1e9, 30), (100, 1e16), (100, 1e25)])
def test_depots_with_huge_numbers(penalty, capacity):
    problem = depots(penalty, capacity)
    value = problem.solve(method="grasp", gap=1e-4)
    assert value == pytest.approx(depots(100, 30).solve(solver="HIGHS"), rel=1e-4)
    assert problem.status == "optimal"
    assert_claims_add_up(problem.solver_stats.extra_stats, problem.objective, problem.constraints)


@pytest.mark.filterwarnings("ignore:.*solver_options")
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_penalty_beyond_double_precision_claims_no_more_than_it_knows(solver):
    w = cp.Variable(7, nonneg=True)
    objective = LOSSES["tail"](w) + 1e13 * cp.abs(1 - cp.sum(w))
    best = enumerated(LOSSES["tail"](w), w, 2, [cp.sum(w) == 1])
    result = solve(objective, w, sparsity=2, gap=1e-4, solver=solver)
    assert result.bound <= best + 1e-6
    assert_claims_add_up(result, objective)


def test_terms_that_cancel_to_zero_are_proven():
    x, y = cp.Variable(7), A[:, 1] - 2 * A[:, 4]
    expanded = cp.quad_form(x, A.T @ A) - 2 * (y @ A) @ x + y @ y
    result = solve(expanded, sparsity=2, gap=0)
    assert (result.status, result.support.tolist()) == ("optimal", [1, 4])


@pytest.mark.filterwarnings("ignore:.*solver_options")
@pytest.mark.parametrize("seed", range(3))
def test_an_entropy_whose_domain_is_one_point(seed):
    """`x <= 0` and the domain leave `x[:2]` and `u` only zero, which `diff` must not blur."""
    x, u, t = cp.Variable(5, nonpos=True), cp.Variable(2), cp.Variable()
    target = normal(5, seed=seed) - 1
    rows, loss = [cp.sum(cp.kl_div(u, x[:2])) <= t], cp.sum_squares(x - target) + t - cp.sum(u)
    result = solve(loss, cp.diff(x), sparsity=1, constraints=rows, gap=1e-4)
    best = min(target @ target - target[k:].sum().clip(max=0) ** 2 / (5 - k) for k in (2, 3, 4))
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-4))
    assert_claims_add_up(result, loss, rows)


# The check itself, with faults planted behind it.


def plant(monkeypatch, spoil):
    assign = Job.assign

    def spoiled(job, point):
        entries = assign(job, point)
        if point is not None:
            spoil()
        return entries

    monkeypatch.setattr(Job, "assign", spoiled)


@pytest.mark.parametrize(
    "row",
    [
        lambda x, t: cp.sum(x) <= t,
        lambda x, t: cp.NonNeg(t - cp.norm1(x)),
        lambda x, t: cp.SOC(t, x),
        *[lambda x, t: cp.RSOC(t, t, x)] * hasattr(cp, "RSOC"),
        lambda x, t: cp.diag(x) << t * np.eye(7),
        lambda x, t: cp.ExpCone(x[0], cp.Constant(1), t),
        lambda x, t: cp.kl_div(1, t) <= x[0],
    ],
)
def test_a_point_that_breaks_a_constraint_is_not_returned(row, monkeypatch):
    x, t = cp.Variable(7), cp.Variable()
    plant(monkeypatch, lambda: t.save_value(np.array(-99.0)))
    with pytest.warns(UserWarning, match="misses .* not returned"):
        result = solve(
            cp.sum_squares(A @ x - b) + t, x, sparsity=1, constraints=[row(x, t)], effort=0.01
        )
    assert (result.status, result.x, x.value) == ("no_feasible_support", None, None)
    assert result.bound < np.inf


def test_booleans_are_checked_and_priced_in_the_users_rows(monkeypatch):
    x, z = cp.Variable(7), cp.Variable(7, boolean=True)
    plant(monkeypatch, lambda: z.save_value(np.ones(7)))
    objective, link = cp.sum_squares(A @ x - b) + 5 * cp.sum(z), cp.abs(x) <= 9 * z
    with pytest.warns(UserWarning, match="could not be closed"):
        result = solve(objective, constraints=[link], gap=1e-4)
    assert result.status == "converged"
    assert_claims_add_up(result, objective)
    with pytest.warns(UserWarning, match="not returned"):
        assert solve(objective, constraints=[link, cp.sum(z) <= 2]).x is None


def test_a_loose_tolerance_forgives_no_visible_gap(monkeypatch):
    monkeypatch.setattr(Search, "tolerance", property(lambda search: 0.99 * search.value))
    A, x = normal(20, 40), cp.Variable(40)
    result = solve(cp.sum_squares(A @ x - b) + 1, sparsity=3, effort=0.01)
    assert result.gap == pytest.approx(1 - result.bound / result.value)


def test_an_atoms_domain_makes_a_link_a_switch():
    """Else a tiny entry at a zero boolean, within the tolerance, has a finite logarithm."""
    x, z = cp.Variable(2), cp.Variable(2, boolean=True)
    rows = [x <= 100 * z, cp.log(x[0]) + 5 * cp.log(x[1]) >= 0]
    assert solve(cp.sum(z), constraints=rows, gap=0).value == 2
    reward = cp.Maximize(0.01 * cp.sum(cp.log(x)) - 5 * cp.sum(z))
    assert solve(reward, constraints=[x <= z], gap=0).value == pytest.approx(-10)
    with pytest.warns(UserWarning, match="No feasible support|no support is feasible"):
        assert solve(reward, constraints=[x <= z, cp.sum(z) <= 1], gap=0).x is None


@pytest.mark.parametrize("seed", range(6))
def test_a_gap_closes_where_most_residuals_are_zero(seed):
    x = cp.Variable(6)
    loss = cp.norm1(normal(4, 6, seed=seed) @ x - 3 * normal(4, seed=seed + 9))
    assert solve(loss, sparsity=4, constraints=[cp.sum(x) == 1], gap=0).status == "optimal"


def test_a_count_is_not_blamed_for_what_a_domain_or_an_attribute_forces():
    x, bounded = cp.Variable(3), cp.Variable(3, bounds=[1, 2], name="bounded")
    with pytest.warns(UserWarning, match="given the domain of the objective"):
        solve(-cp.sum(cp.sqrt(x - 1)), constraints=[count_nonzero(x) <= 1, x <= 2])
    with pytest.warns(UserWarning, match="given the attributes of bounded"):
        solve(cp.sum(bounded), constraints=[count_nonzero(bounded) <= 1])


@pytest.mark.parametrize("size", [3, 12])
def test_the_logarithm_of_no_booleans_is_not_finite(size):
    z = cp.Variable(size, boolean=True)
    reward = cp.Maximize(0.1 * cp.log(cp.sum(z)) - 5 * cp.sum(z))
    assert solve(reward, effort=0.1).value == pytest.approx(-5)


def test_a_perspective_at_zero_has_a_value():
    """The loss is at least `2 * norm(x) - norm1(x) / 10`, so its minimum is at the origin."""
    x, t = cp.Variable(4), cp.Variable(nonneg=True)
    loss = cp.perspective(cp.sum_squares(x), t) + t + cp.sum(x) / 10
    assert solve(loss, x, sparsity=2, effort=0.01).value == pytest.approx(0, abs=1e-6)
