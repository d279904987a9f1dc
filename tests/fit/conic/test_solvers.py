"""Each solver, and what happens when one fails."""

from types import SimpleNamespace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_valid, market, on_supports, planted

from grasp_cvx import solve
from grasp_cvx._fit.conic import backend as conic
from grasp_cvx._fit.conic import solvers
from grasp_cvx._fit.newton import backend as fast
from grasp_cvx._work import OutOfWork, Stop, Work

A, b = planted(30, 12)
MEAN, COV = market(12)
MODELS = {
    "hinge": lambda x: (cp.sum(cp.pos(1 - cp.multiply(np.sign(b + 3 * b[::-1]), A @ x))), []),
    "quantile": lambda x: (cp.sum(cp.maximum(0.9 * (b - A @ x), 0.1 * (A @ x - b))), []),
    "squares": lambda x: (cp.sum_squares(A @ x - b), []),
    "portfolio": lambda w: (cp.quad_form(w, COV), [cp.sum(w) == 1, w >= 0, w <= 0.4]),
    "logistic": lambda x: (cp.sum(cp.logistic(A @ x - b)) + cp.sum_squares(x), []),
}
CASES = [
    (solver, name)
    for solver in ("CLARABEL", "ECOS", "SCS", "OSQP", "HIGHS")
    for name in MODELS
    if solvers.is_installed(solver) and (name != "logistic" or solver not in ("OSQP", "HIGHS"))
]


@pytest.mark.parametrize(("solver", "name"), CASES)
def test_a_named_solver_minimises_on_the_support_quietly(solver, name, capfd):
    x = cp.Variable(12)
    objective, constraints = MODELS[name](x)
    result = solve(
        objective, sparsity=3, constraints=constraints, solver=solver, variant="debiased"
    )
    printed = capfd.readouterr()
    # CVXPY 1.6 starts HiGHS in a way that prints its banner before any option is read.
    assert printed == ("", "") or (solver == "HIGHS" and cp.__version__.startswith("1.6"))
    assert result.solver == solver
    assert_valid(result, objective, x, 3, constraints)
    expected = solve(objective, sparsity=3, constraints=constraints, variant="debiased").support
    values = on_supports(objective, x, [result.support, expected], constraints)
    assert values == pytest.approx([result.value] * 2, rel=1e-4)


def test_a_solver_that_does_not_take_the_model():
    with pytest.raises(cp.SolverError, match="OSQP cannot solve this model"):
        solve(MODELS["logistic"](cp.Variable(12))[0], sparsity=3, solver="osqp")


@pytest.mark.parametrize("sparsity", [3, 12])
def test_a_solver_that_never_finishes_is_an_error(sparsity):
    x = cp.Variable(12)
    with pytest.raises(cp.SolverError, match="could not be solved"):
        solve(
            cp.norm1(A @ x - b),
            sparsity=sparsity,
            solver="CLARABEL",
            solver_options={"max_iter": 1},
            effort=0.1,
        )
    assert x.value is None


@pytest.fixture
def through_cvxpy(monkeypatch):
    """The default order of solvers, with no built-in backend before them."""
    monkeypatch.setattr(fast, "suits", lambda problem: False)


@pytest.mark.parametrize("status", [cp.SOLVER_ERROR, cp.UNBOUNDED, cp.INFEASIBLE])
def test_the_next_solver_steps_in_whatever_the_first_one_claims(status, monkeypatch, through_cvxpy):
    def unreliable(problem, solver, *settings):
        truth = solvers.run_solver(problem, solver, *settings)
        return SimpleNamespace(status=status) if solver == "CLARABEL" else truth

    monkeypatch.setattr(conic, "run_solver", unreliable)
    result = solve(cp.norm1(A @ cp.Variable(12) - b), sparsity=3, variant="debiased")
    assert result.solver.startswith("ECOS" if solvers.is_installed("ECOS") else "SCS")
    assert result.support.tolist() == [2, 7, 11]


@pytest.mark.parametrize("name", ["portfolio", "quantile"])
def test_a_solvers_word_is_not_taken_for_a_minimum(name, monkeypatch, through_cvxpy):
    def careless(problem, solver, *settings):
        solution = solvers.run_solver(problem, solver, *settings)
        if solver == "CLARABEL":
            solution.primal_vars = {k: 0.99 * v for k, v in solution.primal_vars.items()}
        return solution

    monkeypatch.setattr(conic, "run_solver", careless)
    x = cp.Variable(12)
    loss, rules = MODELS[name](x)
    result = solve(loss, sparsity=4, constraints=rules, variant="debiased")
    assert_valid(result, loss, x, 4, rules)
    assert [result.value] == pytest.approx(on_supports(loss, x, [result.support], rules), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*could not be solved")
@pytest.mark.parametrize("variant", ["refined", "standard", "debiased"])
def test_failing_on_large_merged_sets_is_not_fatal(variant, monkeypatch, through_cvxpy):
    attempt = conic.ConicBackend.solve

    def feeble(self, problem, *rest):
        return attempt(self, problem, *rest) if problem.width <= 4 else None

    monkeypatch.setattr(conic.ConicBackend, "solve", feeble)
    result = solve(cp.norm1(A @ cp.Variable(12) - b), sparsity=3, variant=variant)
    assert result.support.tolist() == [2, 7, 11]
    assert "could not be solved" in result.message


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP", "HIGHS"])
def test_the_time_limit_reaches_into_a_solve(solver):
    M, y = planted(400, 60)
    problem = cp.Problem(
        cp.Minimize(cp.norm1(u := cp.Variable(400))), [u == M @ cp.Variable(60) - y]
    )
    work = Work()
    work.deadline = 0.0
    with pytest.raises(Stop, match="TIME_LIMIT"):
        solvers.run_solver(solvers.compile_for(problem, solver, {}), solver, {}, work, 1.0)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP"])
def test_a_solver_is_capped_and_charged_by_its_steps(solver):
    M, y = planted(200, 60)
    cones = cp.sum(cp.abs(M @ cp.Variable(60) - y))
    compiled, free, capped = (
        solvers.compile_for(cp.Problem(cp.Minimize(cones)), solver, {}),
        Work(),
        Work(),
    )
    solvers.run_solver(compiled, solver, {}, free, 1.0)
    with patch.object(solvers, "STEPS", 1), capped.capped(free.done / 2), pytest.raises(OutOfWork):
        solvers.run_solver(compiled, solver, {}, capped, 1.0)
    assert free.done / 4 < capped.done <= free.done / 2


def test_ctrl_c_inside_a_solver_is_recognised():
    assert solvers._was_interrupted("SCS", {"info": {"status_val": -5}})
    assert solvers._was_interrupted("ECOS", {"info": {"exitFlag": -4}})
    assert solvers._was_interrupted(
        "OSQP", SimpleNamespace(info=SimpleNamespace(status="interrupted"))
    )
    assert not solvers._was_interrupted("SCS", {"info": {"status_val": 1}})
