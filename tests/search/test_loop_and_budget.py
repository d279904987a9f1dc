"""How the loop divides the work, and when it ends. Work is counted, so nothing here is timed."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, regression

from grasp_cvx import solve, sparsest
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._search import budget, run
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._work import SECOND, Work

A, b = regression(50, 300, 20, rho=0.9, noise=2)


class Idle(Method):
    """Uses this much work in each step, and finds nothing."""

    def __init__(self, search, work):
        super().__init__(search)
        self.work, self.done = work, 0.0

    def applies(self):
        return True

    def step(self):
        self.search.work.add(self.work)
        self.done += self.work


class Gaining(Idle):
    """Also adds one more entry to the incumbent."""

    def step(self):
        super().step()
        self.search.fit(range(int(self.done / self.work)))


@pytest.fixture
def with_methods(monkeypatch):
    """Solve with these methods alone, and return them and the result."""

    def solve_with(*kinds, sparsity=40, **options):
        made = []

        def methods(search, *_):
            search.fit(())
            made.extend(kind(search, work) for kind, work in kinds)
            return made

        monkeypatch.setattr(run, "default_methods", methods)
        return made, solve(cp.sum_squares(A @ cp.Variable(300) - b), sparsity=sparsity, **options)

    return solve_with


@pytest.fixture
def charges(monkeypatch):
    seen, add_done = [], Work.add_done
    monkeypatch.setattr(Work, "add_done", lambda w, a: seen.append(a * w.rate) or add_done(w, a))
    return seen


def test_equal_methods_share_the_work_whatever_the_size_of_their_steps(with_methods):
    (small, large), _ = with_methods((Idle, 1e3), (Idle, 1e5), effort=20)
    assert large.done == pytest.approx(small.done, rel=0.2)


def test_work_goes_to_the_method_that_gains(with_methods):
    (idle, gaining), _ = with_methods((Idle, 1e4), (Gaining, 1e4), max_iter=30)
    assert gaining.done > 4 * idle.done


def test_a_step_that_costs_more_than_the_budget_is_never_taken(with_methods):
    (huge, small), result = with_methods((Idle, 100 * SECOND), (Idle, 1e3))
    assert (huge.done, result.status) == (0, "converged")
    assert small.done == pytest.approx(budget.LEAST_PATIENCE, rel=0.05)  # less the bookkeeping


def test_a_method_that_goes_first_is_not_exempt_and_the_message_says_so(with_methods):
    class Endless(Idle):
        name, goes_first = "an endless method", True

    (first, other), result = with_methods((Endless, 1e4), (Idle, 1e4))
    assert 0 < other.done < first.done
    assert first.done + other.done <= budget.FULL_BUDGET
    assert "could not pay for all of an endless method" in result.message


def test_a_budget_that_pays_for_no_fit_blames_no_constraint(monkeypatch):
    monkeypatch.setattr(Fitter, "fit", lambda fitter, *_: fitter.work.add(100 * SECOND))
    with pytest.warns(UserWarning, match="ran out within the first fit"):
        result = solve(cp.sum_squares(A @ cp.Variable(300) - b), sparsity=12)
    assert (result.status, result.bound) == ("no_feasible_support", 0)


def test_a_step_is_cut_in_the_middle(with_methods):
    class Runaway(Idle):
        def step(self):
            while True:
                super().step()

    (runaway,), result = with_methods((Runaway, 1e3))
    assert result.status == "converged"
    assert runaway.done <= budget.FULL_BUDGET


CALLS = {
    "wide l1": lambda: solve(cp.norm1(A @ cp.Variable(300) - b), sparsity=12),
    "conic": lambda: solve(cp.norm(A @ cp.Variable(300) - b), sparsity=12, solver="CLARABEL"),
    "fewest": lambda: sparsest([cp.norm_inf(A @ cp.Variable(300) - b) <= 1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_all_work_is_within_the_budget(name, charges, monkeypatch):
    monkeypatch.setattr(budget, "FULL_BUDGET", 0.3 * SECOND)
    monkeypatch.setattr(budget, "LARGE_FITS", 0)
    monkeypatch.setattr(budget, "PATIENCE", 1e9)
    assert CALLS[name]().x is not None
    assert min(charges) >= 0
    assert 0.1 * SECOND < sum(charges) <= 1.1 * 0.3 * SECOND  # the rest is for the last clean-up


def test_a_large_model_still_gets_its_iterations(monkeypatch):
    """Here one fit takes more than the fixed part of the budget."""
    monkeypatch.setattr(budget, "FULL_BUDGET", 1.0)
    M = normal(400, 900)
    result = solve(cp.norm1(M @ cp.Variable(900) - M[:, :12].sum(axis=1)), sparsity=12)
    assert result.support.tolist() == list(range(12))


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_more_effort_only_goes_on_where_less_has_ended(loss):
    efforts = 0.02, 0.3, 0.99, 1, 1.01
    results = [solve(loss(A @ cp.Variable(300) - b), sparsity=6, effort=e) for e in efforts]
    for less, more in pairwise(results):
        assert more.value <= less.value * (1 + 1e-9)
        assert [r.value for r in less.history] == [r.value for r in more.history[: less.iterations]]


@pytest.mark.parametrize("seed", range(6))
def test_a_start_is_never_worse_than_grasps_own_descent(seed, monkeypatch):
    M, y = regression(40, 200, 10, rho=0.9, noise=1, seed=seed)
    loss, start = cp.norm1(M @ cp.Variable(200) - y), 1.0 * (normal(200, seed=seed) > 1.7)
    with monkeypatch.context() as patch:
        patch.setattr(run, "default_methods", lambda search, *_: [Grasp(search, None)])
        own = solve(loss, sparsity=8).value
    assert solve(loss, sparsity=8, start=start, effort=1e-6).value <= own * (1 + 1e-7)


def test_a_trial_that_is_thrown_away_has_no_certificate(monkeypatch):
    fits, fit = [], Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda *a, **k: fits.append(fit(*a, **k)) or fits[-1])
    result = solve(cp.norm1(A @ cp.Variable(300) - b), sparsity=5, solver="CLARABEL", effort=0.1)
    certified = [each.loss for each in fits if each.bound > -np.inf]
    assert len(certified) < len(fits) / 2
    assert min(abs(np.array(certified) - result.value)) < 1e-6
