"""`effort`, and the searches that need more than single swaps."""

import math
import re
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, regression

from grasp_cvx import solve
from grasp_cvx._api import history
from grasp_cvx._fit.fitter import Fitter


def rugged(seed=0):
    A, b = regression(50, 300, 20, rho=0.9, noise=2, seed=seed)
    return cp.sum_squares(A @ cp.Variable(300) - b)


def test_more_effort_is_never_worse_and_sometimes_better():
    values = np.array(
        [[solve(rugged(k), sparsity=10, effort=e).value for e in (0.01, 0.2, 1)] for k in range(3)]
    )
    assert np.all(np.diff(values) <= 0)
    assert np.any(values[:, -1] < 0.99 * values[:, 0])


def test_endless_effort_ends_on_time():
    assert solve(rugged(), sparsity=10, effort=math.inf, time_limit=0.2).status == "time_limit"


@pytest.mark.parametrize(
    ("effort", "words"), [(0, "positive"), (math.nan, "positive"), (math.inf, "time_limit")]
)
def test_bad_effort(effort, words):
    with pytest.raises(ValueError, match=words):
        solve(rugged(), sparsity=2, effort=effort)


def test_numpys_global_state_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    solve(rugged(), sparsity=10, effort=0.2)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_a_low_effort_makes_few_fits(loss, monkeypatch):
    sizes, fit = [], Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda f, c, *a: sizes.append(len(c)) or fit(f, c, *a))
    A = normal(150, 2_000)
    objective = loss(A @ cp.Variable(2_000) - A[:, :5].sum(1) - normal(150) / 9)
    result = solve(objective, sparsity=5, effort=0.01)
    assert result.support.tolist() == [0, 1, 2, 3, 4]
    assert len(sizes) <= 10
    assert max(sizes) <= 30


def test_the_least_effort_sees_its_first_walk_to_the_end():
    losses = [rugged(seed) for seed in range(3)]
    least = [solve(loss, sparsity=10, effort=0.01).value for loss in losses]
    grasp_alone = [solve(loss, sparsity=10, effort=1e-6).value for loss in losses]
    assert np.mean(np.divide(grasp_alone, least)) > 1.05


def test_verbose_shows_that_a_long_search_is_at_work(monkeypatch, capsys):
    monkeypatch.setattr(history, "QUIET", 0)
    solve(rugged(), sparsity=10, effort=0.05, verbose=True)
    assert "searching" in capsys.readouterr().out


def test_a_start_where_small_supports_are_outside_the_domain():
    sensors, w = normal(30, 4), cp.Variable(30, bounds=[0, 1])
    result = solve(cp.Maximize(cp.log_det(sensors.T @ cp.diag(w) @ sensors)), sparsity=4)
    subsets = np.array(list(combinations(range(30), 4)))
    assert result.value == pytest.approx(2 * np.linalg.slogdet(sensors[subsets])[1].max(), rel=1e-5)


def test_a_seed_repeats_and_another_takes_other_steps():
    def values(seed):
        return [
            record.value for record in solve(rugged(), sparsity=14, seed=seed, effort=0.2).history
        ]

    assert values(1) == values(1)
    assert len({tuple(values(seed)) for seed in range(3)}) > 1
    with pytest.raises(ValueError, match="seed"):
        values(-1)


def test_verbose_shows_each_methods_work_and_gains(capsys):
    solve(rugged(), sparsity=10, effort=0.05, verbose=True)
    assert re.search(
        r"GraSP +[\d.]+ s +[1-9].*the local search +[\d.]+ s +\d", capsys.readouterr().out, re.S
    )
