"""The limits on time and memory. The clock and the machine are stand-ins, so nothing is timed."""

import time
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, planted

from grasp_cvx import _memory, solve, solve_path, sparsest
from grasp_cvx._fit.conic import solvers
from grasp_cvx._work import SECOND, Stop, Work
from grasp_cvx.estimators import SparseRegressor, SparseRegressorCV

A, y = planted()
CALLS = {
    "solve": lambda x, **k: solve(cp.norm1(A @ x - y), sparsity=3, gap=0, **k),
    "conic": lambda x, **k: solve(cp.norm1(A @ x - y), sparsity=3, solver="CLARABEL", **k),
    "path": lambda x, **k: solve_path(cp.norm1(A @ x - y), sparsities=[1, 2, 3], **k)[-1],
    "sparsest": lambda x, **k: sparsest([cp.norm_inf(A @ x - y) <= 0.1], gap=0, **k),
}


@pytest.fixture
def clock(monkeypatch):
    """Each look at the clock takes `tick` seconds."""

    def install(tick):
        looks = count()
        for name in ("perf_counter", "time"):
            monkeypatch.setattr(time, name, lambda: tick * next(looks))

    return install


@pytest.mark.parametrize("call", CALLS)
def test_time_that_runs_out_in_reading(call, clock):
    x = cp.Variable(20, value=np.ones(20))
    clock(1.0)
    with pytest.warns(UserWarning, match="time_limit.*still being read"):
        result = CALLS[call](x, time_limit=1)
    assert (result.status, result.x, x.value) == ("no_feasible_support", None, None)


@pytest.mark.filterwarnings("ignore:The search reached time_limit")
@pytest.mark.parametrize("limit", [0, 0.3, 1, 2])
@pytest.mark.parametrize("call", CALLS)
def test_every_stage_looks_at_the_clock(call, limit, clock):
    clock(0.005)
    result = CALLS[call](cp.Variable(20), time_limit=limit)
    assert time.perf_counter() < limit + 1
    assert "time_limit" in result.message or result.gap == 0


def test_ecos_gets_only_the_steps_that_there_is_time_for():
    pytest.importorskip("ecos")
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(20) - y)))
    compiled, work = solvers.compile_for(problem, "ECOS", {}), Work()
    work.deadline = time.perf_counter() + 1e6
    with pytest.raises(Stop, match="TIME_LIMIT"):
        solvers.run_solver(compiled, "ECOS", {}, work, step_work=1e6 * SECOND)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseRegressorCV])
def test_an_estimator_without_time_says_so(kind, clock):
    clock(1.0)
    with pytest.warns(UserWarning, match="time_limit") as caught:
        fitted = kind(time_limit=1).fit(A, y)
    assert "coefficients are zero" in str(caught[-1].message)
    assert not fitted.predict(A).any()


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 1e9)


def test_the_limit_is_known():
    assert 1e8 < _memory.limit() < 1e15


@pytest.mark.usefixtures("one_gigabyte")
def test_a_semidefinite_cone_too_large_for_clarabel():
    x = cp.Variable(120, value=np.ones(120))
    with pytest.raises(MemoryError, match=r"lambda_max on shape \(120, 120\).*1.0 GB.*SCS"):
        solve(cp.lambda_max(np.cov(normal(120, 200)) - cp.diag(x)), sparsity=3)
    assert x.value.all()


@pytest.mark.usefixtures("one_gigabyte")
def test_an_expression_too_large_to_read():
    x = cp.Variable((6_000, 1))
    with pytest.raises(MemoryError, match=r"shape \(6000, 6000\).*broadcast"):
        solve(cp.sum(cp.abs(x @ np.ones((1, 6_000)))), sparsity=3)


@pytest.mark.usefixtures("one_gigabyte")
def test_a_fit_too_large_to_hold():
    x = cp.Variable(50_000)
    with pytest.raises(MemoryError, match=r"fit of the term norm1.*Lower the sparsity"):
        solve(cp.norm1(cp.cumsum(x) - normal(50_000)), sparsity=2_000)
