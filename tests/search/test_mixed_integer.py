"""HiGHS's points and bounds, against enumeration and against CVXPY's own mixed-integer form."""

import threading
import warnings
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from helpers import enumerated, fitter_for, normal, plain, seeds
from random_models import assert_rules_contradict, draw_under_rules

from grasp_cvx import solve, sparsest
from grasp_cvx._search import run
from grasp_cvx._search.methods.mixed_integer import solver, whole_model
from grasp_cvx._search.methods.mixed_integer.implied_bounds import Tightening, propagated
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.neighborhoods import Neighborhoods
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._search.rules import Rules
from grasp_cvx._work import Work


@pytest.fixture
def highs_alone(monkeypatch):
    """After GraSP only the whole model goes to HiGHS, however few supports it has."""

    def methods(search, *_):
        return [Grasp(search, None), whole_model.WholeModel(search, LinearModel(search))]

    monkeypatch.setattr(run, "default_methods", methods)
    monkeypatch.setattr(Rules, "has_few_supports", False)


def is_linear(model):
    losses = {name for name, *_ in model.losses} <= {"l1", "hinge", "tube", "largest"}
    return losses and all(name != "domain" for name, _ in model.constraints)


LINEAR_SEEDS = [seed for seed in seeds(172) if is_linear(draw_under_rules(seed))]


@pytest.mark.parametrize("seed", LINEAR_SEEDS)
def test_its_bound_holds_under_all_rules_in_odd_units(seed, highs_alone):
    model = draw_under_rules(seed)
    write, loss, keywords = model.write(is_odd=True)
    optimum = model.optimum()
    with warnings.catch_warnings(action="ignore"):
        try:
            result = solve(loss, write.sparse, gap=0, **keywords)
        except ValueError as error:
            return assert_rules_contradict(model, str(error))
    slack = 3e-5 * (1 + abs(optimum)) if optimum < np.inf else 0
    assert result.bound <= optimum + slack
    if result.status == "optimal" or {"box", "ball"} & {name for name, _ in model.constraints}:
        assert result.value == pytest.approx(optimum, abs=slack)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
def test_an_optimum_with_huge_entries_is_not_cut_off(size, highs_alone):
    """Two nearly equal columns, whose difference is what fits."""
    A, b, x = normal(20, 8), normal(20, seed=1), cp.Variable(8)
    A[:, 1] = A[:, 0] + (b + 0.01 * normal(20, seed=2)) / size
    with warnings.catch_warnings(action="ignore"):
        result = solve(cp.norm1(A @ x - b), sparsity=2, gap=1e-4)
    attained = np.abs(size * (A[:, 1] - A[:, 0]) - b).sum()
    assert result.bound <= attained
    assert result.status != "optimal" or result.value <= attained * 1.001


def test_a_guessed_box_gives_no_bound(highs_alone):
    """With more columns than rows, no entry is bounded."""
    loss = cp.norm1(normal(6, 12) @ cp.Variable(12) - normal(6, seed=1))
    with pytest.warns(UserWarning, match="gap could not be closed"):
        result = solve(loss, sparsity=2, gap=1e-4)
    assert (result.bound, result.status) == (0, "converged")
    assert "HIGHS_MIP" not in result.solver


def depots(seed=0, towns=25):
    rng, share = np.random.default_rng(seed), cp.Variable((towns, towns), nonneg=True)
    place, demand = rng.random((towns, 2)), rng.uniform(1, 5, towns)
    cost = cp.sum(cp.multiply(np.linalg.norm(place[:, None] - place, axis=2) * demand, share))
    rules = [cp.sum(share, axis=0) == 1, share @ demand <= demand.sum() / 4.7]
    return cost, dict(sparsity=5, groups=np.arange(towns)[:, None], constraints=rules)


def test_a_proof_says_that_it_rests_on_highs():
    cost, keywords = depots()
    is_open, (share,) = cp.Variable((25, 1), boolean=True), cost.variables()
    rules = [*keywords["constraints"], share <= is_open, cp.sum(is_open) <= 5]
    optimum = cp.Problem(cp.Minimize(cost), rules).solve(solver="HIGHS", mip_rel_gap=0)
    result = solve(cost, gap=1e-4, **keywords)
    assert result.status == "optimal"
    assert result.solver.endswith("HIGHS_MIP")
    assert result.bound <= optimum <= result.value * (1 + 1e-6)


def test_a_named_solver_gets_no_help_from_highs(monkeypatch):
    monkeypatch.setattr(solver.BranchAndCut, "__init__", None)
    x = cp.Variable(14)
    loss = cp.norm1(normal(20, 14) @ x - normal(20, seed=1))
    assert solve(loss, sparsity=3, solver="CLARABEL", effort=0.3).solver == "CLARABEL"


def test_calls_repeat_print_nothing_and_leave_no_thread(capfd):
    threads, histories = threading.active_count(), []
    for _ in range(2):
        cost, keywords = depots(towns=40)
        histories.append([record.value for record in solve(cost, effort=0.3, **keywords).history])
    assert histories[0] == histories[1]
    assert threading.active_count() == threads
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_paused_run_is_closed_whatever_ends_the_search(error, monkeypatch):
    threads, slices, advance = threading.active_count(), count(), solver.BranchAndCut.advance

    def failing(self):
        advance(self)
        if next(slices) == 2:
            raise error

    monkeypatch.setattr(solver.BranchAndCut, "advance", failing)
    cost, keywords = depots(towns=40)
    is_caught = error is KeyboardInterrupt
    with pytest.warns(UserWarning, match="Ctrl-C") if is_caught else pytest.raises(error):
        solve(cost, gap=0, **keywords)
    assert threading.active_count() == threads


def test_the_callback_stops_a_proof_by_highs(highs_alone):
    cost, keywords = depots(towns=40)
    calls = count()
    result = solve(cost, gap=0, callback=lambda record: next(calls) > 8, **keywords)
    assert result.status == "stopped"


@pytest.mark.parametrize("curvature", [0, 1])
def test_neighborhoods_find_a_first_point(curvature, monkeypatch):
    """Each customer takes one lane, and the plants have 2% to spare."""

    def methods(search, *_):
        search.fit(())
        return [Neighborhoods(search, LinearModel(search))]

    monkeypatch.setattr(run, "default_methods", methods)
    demand, ship = np.random.default_rng(0).uniform(10, 60, 20), cp.Variable((5, 20), nonneg=True)
    rules = [cp.sum(ship, axis=0) == demand, cp.sum(ship, axis=1) <= demand.sum() / 4.9]
    cost = cp.sum(cp.multiply(normal(5, 20) ** 2, ship)) + curvature * cp.sum_squares(ship)
    assert solve(cost, sparsity=20, constraints=rules, callback=lambda r: r.value < np.inf).x.any()


SPELLINGS = {
    "norm_inf": cp.norm_inf,
    "cvar": lambda r: cp.cvar(cp.abs(r), 0.8),
    "maximum": lambda r: cp.sum(cp.maximum(r, -2 * r, 3 * r - 1)),
    "tv": lambda r: cp.tv(r) + cp.abs(r[0]),
    "dotsort": lambda r: cp.dotsort(cp.abs(r), [3, 2, 1]),
    "ptp": cp.ptp,
    "cumsum": lambda r: cp.norm1(cp.cumsum(r)),
    "cumsum by rows": lambda r: cp.norm1(cp.cumsum(cp.reshape(r, (4, 5), order="F"), axis=1)),
    "cumsum twice": lambda r: cp.max(cp.abs(cp.cumsum(cp.cumsum(r)[::2]))),
    "cumsum of kinks": lambda r: cp.sum(cp.cumsum(cp.abs(r))),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_any_piecewise_linear_spelling_is_proven(name, highs_alone):
    x = cp.Variable(7)
    loss = SPELLINGS[name](normal(20, 7) @ x - normal(20, seed=1))
    result = solve(loss, sparsity=2, gap=1e-6)
    assert result.status == "optimal"
    assert result.value == pytest.approx(enumerated(loss, x, 2), rel=1e-5)


def test_a_running_sum_reaches_highs_as_sparse_balance_equations():
    order = cp.Variable(200, nonneg=True)
    stock = cp.cumsum(order - 1)
    program = fitter_for(cp.sum(stock), order, [stock >= 0]).relaxations.linear_program
    assert program.A.nnz <= 3 * order.size


def test_sparsest_is_proven_by_rounding_the_bound_up(highs_alone):
    """An odd ring needs half its nodes, and one more, to cover its edges."""
    x = cp.Variable(31, nonneg=True)
    result = sparsest([x + x[np.arange(1, 32) % 31] >= 1, x <= 1], gap=0)
    assert (result.status, result.value, result.bound) == ("optimal", 16, 16)


@pytest.mark.parametrize("seed", range(5))
def test_implied_bounds_hold_and_those_by_linear_programs_are_tight(seed):

    x = cp.Variable(4, nonneg=True)
    rules = [np.abs(normal(2, 4, seed=seed)) @ x <= 1, normal(3, 4, seed=seed + 9) @ x <= 0.2]
    program = fitter_for(cp.sum(x), x, rules).relaxations.linear_program
    greatest = np.array([plain(cp.Maximize(entry), rules) for entry in x])
    with np.errstate(all="ignore"):
        box = propagated(program, Work())
    assert np.all((greatest <= box.upper * program.unit + 1e-7) & (box.upper < np.inf))
    tightening = Tightening(program, box, np.arange(4), 0.0, Work())
    while tightening.has_more:
        tightening.tighten_next()
    assert tightening.box.upper * program.unit == pytest.approx(greatest, abs=1e-3)
