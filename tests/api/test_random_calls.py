"""Whatever the call and whenever it stops, each claim and each node's bound holds."""

import inspect
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_gap_adds_up, seeds
from random_calls import draw_call
from random_models import assert_rules_contradict

import grasp_cvx
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._search.proof.elimination import Elimination
from grasp_cvx._search.proof.general import General
from grasp_cvx._search.proof.perspective import Perspective

SAYS_BEST = "No limit binds", "The rules leave no", "is proven"


@pytest.fixture
def nodes(monkeypatch):
    """For each bound of a relaxation: the search, the node, the bound, and the best value then."""
    seen = []
    for kind in (Elimination, General, Perspective):

        def watched(self, chosen, is_open, *rest, bound=kind.bound):
            found = bound(self, chosen, is_open, *rest)
            seen.append((self.search, chosen, is_open.copy(), found, self.search.value))
            return found

        monkeypatch.setattr(kind, "bound", watched)
    return seen


def arrange_stop(call, monkeypatch):
    looks, fit = count(), Fitter.fit

    def interrupted(*arguments, **keywords):
        if next(looks) == call.moment:
            raise KeyboardInterrupt
        return fit(*arguments, **keywords)

    if call.stop == "ctrl_c":
        monkeypatch.setattr(Fitter, "fit", interrupted)
    if call.stop == "time_limit":
        monkeypatch.setattr(time, "perf_counter", lambda: 1e-4 * next(looks))


def results_of(call):
    """Pairs of a model and its result."""
    keywords, model = dict(call.keywords), call.model
    if call.entry_point == "solve_path":
        path = grasp_cvx.solve_path(**keywords)
        return [(at_sparsity(model, s), path[k]) for k, s in enumerate(keywords["sparsities"])]
    if call.entry_point != "method":
        return [(model, getattr(grasp_cvx, call.entry_point)(**keywords))]
    problem = cp.Problem(cp.Minimize(keywords.pop("objective")), keywords.pop("constraints"))
    value = problem.solve(method="grasp", **keywords)
    if problem.solver_stats is not None:  # it holds the counts, and has CVXPY's statuses
        return [(model, problem.solver_stats.extra_stats)]
    x = keywords["variable"].value
    if x is not None:  # an expression's value has rounding errors in place of zeros
        x = x * (np.abs(x) > 1e-7 * call.write.sparse_units)
    return [(model, grasp_cvx.Result(x, None, value, problem.status, "", "", 0, ()))]


def at_sparsity(model, sparsity):
    smaller = replace(model, sparsity=sparsity)
    smaller.values = {p: v for p, v in model.values.items() if smaller.allows(np.array(p) != 0)}
    return smaller


def slack(optimum):
    return 3e-5 * (1 + abs(optimum)) if np.isfinite(optimum) else 0.0


def assert_claims_hold(call, model, result):
    optimum, value = model.optimum(), result.value / call.factor
    assert result.bound / call.factor <= optimum + slack(optimum)
    assert value >= optimum - slack(optimum)
    if result.status == "optimal":
        assert value - optimum <= call.keywords["gap"] * abs(value) + slack(optimum)
    elif result.status == "infeasible" or any(words in result.message for words in SAYS_BEST):
        assert value <= optimum + slack(optimum)
    if np.isfinite(result.gap):
        assert value - optimum <= result.gap * abs(value) + slack(optimum)
    if "gap" in call.keywords and call.stop is None and result.status != "stopped":
        assert (result.status == "optimal") == (optimum < np.inf)


def assert_obeys_rules(call, model, result):
    x = result.x / call.write.sparse_units
    assert model.allows(x != 0)
    least = model.rules.get("min_nonzero", 0) * (1 - 1e-6)
    assert np.all(np.abs(x[(x != 0) & ~model.is_kept]) >= least)


def assert_point_is_the_users(call, model, result):
    keywords = call.keywords
    assert all(np.max(row.violation()) <= 1e-6 for row in keywords["constraints"])
    is_paid = "nonzero_cost" in keywords or call.entry_point == "sparsest"
    cost = call.factor * model.cost(result.x != 0) if is_paid else 0.0
    value = keywords.get("objective", cp.Constant(0)).value + cost
    assert result.value == pytest.approx(value, rel=1e-9, abs=0)


def assert_bound_holds(call, search, chosen, is_open, found, incumbent):
    rules, model = search.rules, call.model
    taken = rules.groups_of(chosen)
    inside = rules.groups.members(taken)
    excluded = rules.groups.members(np.setdiff1d(np.flatnonzero(~is_open), taken))
    negative = rules.groups.members(taken[np.array(sorted(chosen), int) >= rules.groups.count])
    signs = np.where(np.isin(inside, negative), -1, 1)
    has_sign = rules.min_size[inside] > 0

    def is_below(pattern):
        used = len(rules.groups.of(np.flatnonzero(pattern)))
        agrees = np.where(has_sign, pattern[inside] == signs, pattern[inside] != 0).all()
        return agrees and not pattern[excluded].any() and used <= rules.sparsity

    optimum = model.optimum(is_below)
    bound = min(found.value + rules.fixed_cost(chosen), incumbent) / call.factor
    assert bound <= optimum + slack(optimum)


@pytest.mark.parametrize("seed", seeds(64))
def test_a_random_call(seed, nodes, monkeypatch):
    call = draw_call(seed)
    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        arrange_stop(call, patch)
        try:
            pairs = results_of(call)
        except ValueError as error:
            return assert_rules_contradict(call.model, str(error))
    if pairs[-1][1].x is not None:
        assert_point_is_the_users(call, *pairs[-1])
    for model, result in pairs:
        assert_claims_hold(call, model, result)
        if result.x is not None:
            assert_obeys_rules(call, model, result)
            assert_gap_adds_up(result, zero=1e-7 * call.factor)
    if call.model.counted == "both" and call.holds_counts:
        return  # counts in the problem merge repeated entries, so its nodes have other groups
    for node in nodes[:: 1 + len(nodes) // 100]:
        assert_bound_holds(call, *node)


def test_the_calls_use_every_public_argument():
    used = defaultdict(set)
    for call in map(draw_call, range(300)):
        used[call.entry_point] |= call.keywords.keys()
    functions = [name for name in grasp_cvx.__all__ if name.islower() and name[0] != "_"]
    functions = [name for name in functions if inspect.isfunction(getattr(grasp_cvx, name))]
    functions = [name for name in functions if not name.endswith("nonzero")]  # they take no options
    assert len(functions) >= 3
    assert "warm_start" in used["method"]
    for name in functions:
        assert used[name] == inspect.signature(getattr(grasp_cvx, name)).parameters.keys()
