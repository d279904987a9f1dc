"""Starting, stopping and reporting."""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, assert_valid, market, normal, regression

from grasp_cvx import solve
from grasp_cvx._fit.fitter import Fitter


def hard(seed=0, loss=cp.sum_squares):
    A, b = regression(30, 60, 10, rho=0.9, seed=seed)
    x = cp.Variable(60)
    return loss(A @ x - b), x


def test_cycles_end_the_loop_and_the_best_iterate_is_returned():
    lengths = set()
    for seed in range(25):
        result = solve(*hard(seed), sparsity=5, variant="debiased")
        supports = [tuple(record.support) for record in result.history]
        assert result.status == "converged"
        assert len(set(supports)) == len(supports) - 1
        assert result.value == pytest.approx(min(record.value for record in result.history))
        lengths.add(len(supports) - 1 - supports.index(supports[-1]))
    assert {1, 2} < lengths


def test_history_follows_the_five_steps():
    loss, x = hard()
    result = solve(loss, sparsity=5, variant="standard")
    assert result.iterations == len(result.history) > 2
    for before, after in itertools.pairwise(result.history):
        assert len(after.candidates) == 10
        assert set(after.merged) == {*after.candidates, *before.support} >= set(after.support)
        assert after.time >= before.time
        x.value = np.bincount(after.support, after.coefficients, 60)
        assert after.value == pytest.approx(loss.value)


@pytest.mark.parametrize("variant", VARIANTS)
class TestLimits:
    def test_max_iter(self, variant):
        loss, x = hard()
        result = solve(loss, sparsity=5, variant=variant, max_iter=1)
        assert (result.status, result.iterations) == ("max_iter", 1)
        assert_valid(result, loss, x, 5)

    def test_time_limit(self, variant):
        loss, x = hard()
        result = solve(loss, sparsity=5, variant=variant, time_limit=0)
        assert result.status == "time_limit"
        assert_valid(result, loss, x, 5)

    def test_a_callback_sees_every_record_and_can_stop(self, variant):
        seen = []
        result = solve(*hard(), sparsity=5, variant=variant, callback=seen.append)
        assert tuple(seen) == result.history
        result = solve(*hard(), sparsity=5, variant=variant, callback=lambda record: True)
        assert (result.status, result.iterations) == ("stopped", 1)

    def test_the_same_call_gives_the_same_answer(self, variant):
        loss, x = hard()
        first = solve(loss, sparsity=5, variant=variant)
        x.value = np.ones(60)
        assert np.array_equal(solve(loss, sparsity=5, variant=variant).x, first.x)

    def test_never_worse_than_the_start_even_with_no_time(self, variant):
        loss, _ = hard()
        start = solve(loss, sparsity=5)
        for time_limit in (None, 0):
            result = solve(loss, sparsity=5, variant=variant, start=start, time_limit=time_limit)
            assert result.value <= start.value * (1 + 1e-9)


def test_ctrl_c_returns_the_best_point_so_far(monkeypatch):
    calls, fit = itertools.count(), Fitter.fit

    def interrupted(*args, **options):
        if next(calls) == 8:
            raise KeyboardInterrupt
        return fit(*args, **options)

    monkeypatch.setattr(Fitter, "fit", interrupted)
    loss, x = hard(loss=cp.norm1)
    with pytest.warns(UserWarning, match="interrupted"):
        result = solve(loss, sparsity=5)
    assert (result.status, len(result.support)) == ("stopped", 5)
    assert_valid(result, loss, x, 5)


def test_no_time_to_find_a_feasible_point_is_no_success():
    w = cp.Variable(10)
    with pytest.warns(UserWarning, match="time_limit"):
        result = solve(cp.norm1(w), sparsity=2, constraints=[cp.sum(w) == 1], time_limit=0)
    assert (result.status, result.x) == ("no_feasible_support", None)


def test_verbose_prints_each_line_as_it_goes(capsys):
    lines = []
    result = solve(
        *hard(), sparsity=5, verbose=True, callback=lambda _: lines.append(capsys.readouterr().out)
    )
    assert [line.count("\n") for line in lines] == [1] * result.iterations


def test_as_a_method_of_problem():
    w = cp.Variable(10)
    rules = [cp.sum(w) == 1, w >= 0]
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, market()[1])), rules)
    expected = solve(problem, sparsity=3).value
    assert (problem.value, problem.status) == (None, None)
    assert problem.solve(method="grasp", variable=w, sparsity=3) == problem.value == expected
    assert problem.status == "converged"
    with pytest.warns(UserWarning, match="No feasible support"):
        problem.solve(method="grasp", sparsity=0)
    assert (problem.value, problem.status) == (np.inf, "no_feasible_support")
    assert problem.solve() < expected


def test_a_result_is_frozen_and_does_not_share_the_variables_array():
    loss, x = hard()
    result = solve(loss, sparsity=5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    assert not np.shares_memory(result.x, x.value)


def test_threads_do_not_disturb_each_other():
    def work(seed):
        loss = cp.norm1 if seed % 2 else cp.sum_squares
        return solve(*hard(seed, loss), sparsity=4, variant="debiased").x

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(work, range(12))), list(map(work, range(12))))


def test_a_search_that_max_iter_left_without_a_point_says_so():
    x = cp.Variable(40)
    rules = [normal(8, 40) @ x == 1]
    with pytest.warns(UserWarning, match="No feasible support.*reached max_iter"):
        result = solve(cp.sum_squares(x), sparsity=3, constraints=rules, max_iter=1)
    assert result.status == "no_feasible_support"
