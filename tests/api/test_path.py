"""`solve_path`."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, best_subset, market, normal, regression

from grasp_cvx import Path, solve, solve_path
from grasp_cvx._api import job


def model(p=40, loss=cp.sum_squares):
    A, b = regression(25, p, 8, rho=0.9, noise=1)
    return loss(A @ cp.Variable(p) - b)


def test_each_entry_is_the_best_subset():
    A, b = regression(25, 9, 5, rho=0.9)
    path = solve_path(cp.sum_squares(A @ cp.Variable(9) - b), sparsities=range(1, 10))
    assert [r.value for r in path] == pytest.approx([best_subset(A, b, s) for s in range(1, 10)])


@pytest.mark.parametrize(
    ("variant", "loss"), [*((v, cp.sum_squares) for v in VARIANTS), ("standard", cp.norm1)]
)
def test_the_loss_never_rises_and_no_lone_solve_is_better(variant, loss):
    f = model(loss=loss)
    path = solve_path(f, sparsities=range(7), variant=variant, max_iter=20)
    values = np.array([result.value for result in path])
    lone = np.array([solve(f, sparsity=s, variant=variant, max_iter=20).value for s in range(7)])
    assert np.all(np.diff(values) <= 1e-9)
    assert np.all(values <= lone * (1 + 1e-7))
    assert all(len(result.support) <= s for s, result in enumerate(path))


def test_it_is_a_sequence_in_the_order_asked(monkeypatch, capfd):
    reads, read = [], job.read_model
    monkeypatch.setattr(job, "read_model", lambda *args: reads.append(args) or read(*args))
    f = model()
    path = solve_path(f, sparsities=np.array([3, 1, 3, 2]))
    assert len(reads) == 1
    assert capfd.readouterr() == ("", "")
    assert [len(result.support) for result in path] == list(path.sparsities) == [3, 1, 3, 2]
    assert isinstance(path[1:], Path)
    assert path[1:].sparsities == (1, 3, 2)
    assert np.array_equal(f.variables()[0].value, path[-1].x)
    assert len(str(path).splitlines()) == 5


def test_infeasible_sizes_are_entries():
    w = cp.Variable(8)
    rules = [cp.sum(w) == 1, w >= 0, w <= 0.4]
    with pytest.warns(UserWarning, match="No feasible support") as caught:
        path = solve_path(cp.quad_form(w, market(8)[1]), sparsities=range(1, 5), constraints=rules)
    assert [result.status for result in path] == ["no_feasible_support"] * 2 + ["converged"] * 2
    assert len(caught) == 1


def test_a_stop_ends_the_whole_path():
    path = solve_path(model(), sparsities=[1, 2, 3, 4], callback=lambda r: len(r.support) == 2)
    assert [result.status for result in path] == ["converged", "stopped", "stopped", "stopped"]
    assert path[3].value == path[1].value < path[0].value


def test_verbose_shows_a_progress_bar(capsys):
    solve_path(model(), sparsities=[1, 2], verbose=True)
    assert "2/2" in capsys.readouterr().err


def test_an_error_in_one_entry_leaves_the_variables_as_they_were():
    x = cp.Variable(6, value=np.ones(6))
    loss = cp.norm1(normal(20, 6) @ x - normal(20, seed=1))
    with pytest.raises(cp.SolverError, match="could not be solved"):
        solve_path(loss, sparsities=[0, 2], solver="CLARABEL", solver_options={"max_iter": 0})
    assert x.value.tolist() == [1] * 6
