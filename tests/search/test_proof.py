"""`gap`: the bound never passes the optimum, and closes on it."""

from itertools import combinations, count

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, best_subset, enumerated, market, normal, on_supports, regression
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve, solve_path, sparsest
from grasp_cvx._fit.relaxed.relaxations import Relaxations
from grasp_cvx._search.proof import tree as proof
from grasp_cvx._types import Fit, Outcome

MODELS = {
    "squares": lambda A, b, x: (cp.sum_squares(A @ x - b), []),
    "wide ridge": lambda A, b, x: (cp.sum_squares(A[:5] @ x - b[:5]) + cp.sum_squares(x), []),
    "wide box": lambda A, b, x: (cp.norm1(A[:5] @ x - b[:5]), [x >= -0.3, x <= 0.5]),
    "ridge in a box": lambda A, b, x: (cp.norm1(A @ x - b) + cp.sum_squares(x), [cp.abs(x) <= 0.5]),
    "hinge": lambda A, b, x: (
        cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x + cp.Variable()))) + cp.sum_squares(x),
        [],
    ),
    "lasso": lambda A, b, x: (cp.sum_squares(A @ x - b) + 5 * cp.norm1(x), []),
    "mixture": lambda A, b, x: (cp.norm(A @ x - b), [cp.sum(x) == 1, x >= 0, x <= 0.4]),
    "leverage": lambda A, b, x: (cp.cvar(A @ x - b, 0.7), [cp.norm1(x) <= 1, cp.abs(x) <= 0.4]),
    "utility": lambda A, b, x: (cp.Maximize(cp.sum(cp.log(A**2 @ x))), [cp.sum(x) == 1, x >= 0]),
    "risk cap": lambda A, b, x: (
        cp.Maximize(A[0] @ x),
        [cp.sum(x) == 1, x >= 0, cp.norm(A @ x) <= 0.95 * np.linalg.norm(A, axis=0).mean()],
    ),
}


def hard(p=14, seed=0):
    A, b = regression(30, p, 8, rho=0.9, noise=1, seed=seed)
    return cp.sum_squares(A @ cp.Variable(p) - b), A, b


@settings(max_examples=20)
@given(
    st.sampled_from(list(MODELS)),
    st.integers(0, 999),
    st.integers(-8, 9),
    st.integers(-8, 9),
    st.sampled_from([0, 0.02, 0.3]),
)
def test_the_bound_never_passes_the_optimum(name, seed, unit, factor, gap):
    A, b = regression(14, 8, 5, rho=0.7, noise=1, seed=seed)
    x = cp.Variable(8)
    objective, constraints = MODELS[name](A, b, x)
    best = enumerated(objective, x, 3, constraints)
    objective, constraints = MODELS[name](A, b, x / 10.0**unit)
    sign = -1 if isinstance(objective, cp.Maximize) else 1
    poor_start = {"variant": "forward", "max_iter": 1}
    result = solve(
        objective * 10.0**factor, x, sparsity=3, constraints=constraints, gap=gap, **poor_start
    )
    value, bound, slack = result.value / 10.0**factor, result.bound / 10.0**factor, 1e-6 * abs(best)
    assert result.status == "optimal"
    assert result.gap <= gap
    assert sign * bound - slack <= sign * best <= sign * value + slack
    assert abs(value - bound) <= gap * abs(value) + 20 * slack


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_can_be_the_start(variant):
    loss, A, b = hard()
    result = solve(loss, sparsity=4, variant=variant, gap=0)
    assert (result.status, result.gap) == ("optimal", 0)
    assert result.value == pytest.approx(best_subset(A, b, 4)) == result.bound


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_with_a_named_solver(solver):
    loss, A, b = hard(9)
    result = solve(loss, sparsity=3, variant="forward", gap=1e-4, solver=solver)
    assert (result.status, result.solver) == ("optimal", solver)
    assert result.bound <= best_subset(A, b, 3) == pytest.approx(result.value, rel=1e-4)


def test_groups_and_kept_entries():
    _, A, b = hard(13)
    x, groups = cp.Variable(13), np.arange(13) // 2
    loss = cp.sum_squares(A @ x - b) + 3 * cp.sum_squares(x)
    supports = [[12, *np.flatnonzero(np.isin(groups, S))] for S in combinations(range(6), 2)]
    result = solve(loss, sparsity=2, groups=groups, keep=[12], gap=0, variant="forward", max_iter=1)
    assert result.status == "optimal"
    assert result.value == pytest.approx(min(on_supports(loss, x, supports)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_model_is_proven_unasked(sign):
    loss, A, b = hard(18)
    result = solve(loss if sign > 0 else cp.Maximize(-loss), sparsity=5)
    assert (result.status, result.gap) == ("converged", 0)
    assert sign * result.bound == pytest.approx(best_subset(A, b, 5), rel=1e-5)


def test_a_ridge_proves_a_wide_model():
    A, b = regression(80, 300, 4, rho=0.2, noise=0.3)
    x = cp.Variable(300)
    result = solve(cp.sum_squares(A @ x - b) / 80 + 0.3 * cp.sum_squares(x), sparsity=4, gap=0.01)
    assert result.status == "optimal"
    assert 0.99 * result.value <= result.bound <= result.value


def test_a_stop_leaves_a_valid_bound():
    loss, A, b = hard(18)
    calls, before = count(), solve(loss, sparsity=5).iterations
    stopped = solve(loss, sparsity=5, gap=0, callback=lambda _: next(calls) > before)
    assert stopped.status == "stopped"
    assert 0 < stopped.bound < best_subset(A, b, 5) <= stopped.value * (1 + 1e-9)
    assert stopped.gap == pytest.approx(1 - stopped.bound / stopped.value)
    late = solve(loss, sparsity=5, gap=0, time_limit=0)
    assert (late.status, late.bound) == ("time_limit", 0)


@pytest.mark.parametrize("when", [1, 7, 20])
def test_ctrl_c_leaves_a_valid_bound(when, monkeypatch):
    calls, penalised = count(1), Relaxations.penalized

    def interrupted(*args):
        if next(calls) == when:
            raise KeyboardInterrupt
        return penalised(*args)

    monkeypatch.setattr(
        Relaxations, "program", lambda *_: None
    )  # so that the bounds come from fits
    monkeypatch.setattr(Relaxations, "penalized", interrupted)
    loss, A, b = hard(18)
    with pytest.warns(UserWarning, match="interrupted"):
        result = solve(loss, sparsity=5, gap=0, variant="forward")
    assert result.status == "stopped"
    assert result.bound < best_subset(A, b, 5)


def test_a_fit_that_failed_prunes_nothing(monkeypatch):
    monkeypatch.setattr(Relaxations, "program", lambda *_: None)
    monkeypatch.setattr(
        Relaxations, "penalized", lambda _, c, *rest: Fit(Outcome.FAILED, c, 0.0 * c)
    )
    loss, A, b = hard(9)
    result = solve(loss, sparsity=3, gap=0, variant="forward", max_iter=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(best_subset(A, b, 3)))


def test_with_no_room_to_store_nodes_it_goes_depth_first(monkeypatch):
    monkeypatch.setattr(proof, "MOST_STORED", 300)
    loss, A, b = hard()
    result = solve(loss, sparsity=4, gap=0, variant="forward", max_iter=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(best_subset(A, b, 4)))


def test_each_entry_of_a_path_is_proven():
    loss, A, b = hard(10)
    path = solve_path(loss, sparsities=range(5), gap=1e-6, variant="forward")
    assert {result.status for result in path} == {"optimal"}
    assert [r.bound for r in path[1:]] == pytest.approx(
        [best_subset(A, b, s) for s in range(1, 5)], rel=2e-6
    )


def test_the_fewest_nonzeros_are_proven():
    x = cp.Variable(8)
    miss = cp.norm_inf(normal(6, 8) @ x - normal(6, seed=5))
    result = sparsest([miss <= 0.3], gap=0)
    assert (result.status, result.value) == ("optimal", result.bound)
    fewest = int(result.value)
    assert enumerated(miss, x, fewest) <= 0.3 < enumerated(miss, x, fewest - 1)


def test_no_feasible_support_says_when_it_is_proven():
    w = cp.Variable(8, nonneg=True)
    model = {"sparsity": 2, "constraints": [cp.sum(w) == 1, w <= 0.4]}
    with pytest.warns(UserWarning, match="was found"):
        assert solve(cp.quad_form(w, market(8)[1]), max_iter=1, **model).bound == 0
    for gap in (None, 0):
        with pytest.warns(UserWarning, match="proven"):
            result = solve(cp.quad_form(w, market(8)[1]), gap=gap, **model)
        assert (result.status, result.bound) == ("no_feasible_support", np.inf)


def test_verbose_shows_value_bound_and_gap(capsys):
    solve(hard()[0], sparsity=4, gap=1e-4, verbose=True)
    assert {"value", "bound", "gap"} <= set(capsys.readouterr().out.splitlines()[-1].split())
