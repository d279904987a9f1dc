"""`Result.value_of`; and solves of one problem as its Parameters change."""

import gc
import pickle
import weakref
from itertools import product
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import market, normal, regression

from grasp_cvx import count_nonzero, is_nonzero, solve, solve_path
from grasp_cvx._counts import kept
from grasp_cvx._fit.fitter import Fitter

A, b = regression(40, 10, 4, rho=0.6)


def test_each_entry_of_a_path_has_its_own_values():
    x, intercept, scale = cp.Variable(10), cp.Variable(), cp.Parameter(value=1.0)
    path = solve_path(cp.sum_squares(A[:30] @ x + intercept - b[:30]), x, sparsities=[1, 2, 4])
    held_out, before = scale * cp.norm1(A[30:] @ x + intercept - b[30:]), x.value.copy()
    scale.value = 2.0
    for result in (*path, *pickle.loads(pickle.dumps(path))):
        own = np.mean(b[:30] - A[:30] @ result.x)
        assert result.value_of(intercept) == pytest.approx(own)
        assert result.value_of(held_out) == pytest.approx(
            2 * np.abs(A[30:] @ result.x + own - b[30:]).sum()
        )
        assert result.value_of(count_nonzero(x)) == len(result.support)
        result.value_of(x)[:] = 7
        assert np.array_equal(result.value_of(x), result.x)
        assert np.array_equal(x.value, before)


def test_an_objective_that_cannot_be_copied_has_a_value():
    x, y, t = cp.Variable(4), cp.Variable(4), cp.Variable(nonneg=True)
    for term in (
        cp.transforms.indicator([x <= 1]),
        cp.suppfunc(y, [cp.norm(y) <= 1])(x),
        cp.perspective(cp.sum_squares(x), t) + t,
    ):
        loss = cp.sum_squares(x - np.arange(1.0, 5)) + term
        result = solve(loss, x, sparsity=2, effort=0.01)
        x.value = None
        assert result.value_of(loss) == pytest.approx(result.value, rel=1e-5)
        assert x.value is None


def test_booleans_and_counts_of_sums_have_values():
    level, z = cp.Variable(6), cp.Variable(5, boolean=True)
    rows = [cp.abs(cp.diff(level)) <= 9 * z, cp.sum(z) <= 1]
    result = solve(cp.sum_squares(level - np.array([0.1, 0.3, 0.2, 2, 2.1, 2.3])), constraints=rows)
    level.value = z.value = None
    assert (
        result.value_of(z).tolist()
        == result.value_of(is_nonzero(cp.diff(level))).tolist()
        == [0, 0, 1, 0, 0]
    )


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_variable_that_is_not_held_is_named():
    x, old = cp.Variable(10), Path(__file__).parent.parent / "stored" / "0.4.0.pickle"
    result = solve(cp.sum_squares(A @ x - b), sparsity=2)
    with pytest.raises(ValueError, match="variable stranger"):
        result.value_of(x + cp.Variable(name="stranger"))
    with pytest.raises(TypeError, match="expression"):
        result.value_of(x >= 0)
    with pytest.warns(UserWarning, match="infeasible"):
        none = solve(cp.sum(x), sparsity=2, constraints=[x >= 1, x <= 0])
    for result in (none, pickle.loads(old.read_bytes())["proven"]):
        with pytest.raises(ValueError, match="holds no value"):
            result.value_of(x)


def with_parameters(values):
    """A problem with a Parameter in each kind of place, and those."""
    p = {name: cp.Parameter(np.shape(value), value=value) for name, value in values.items()}
    lowest = -9 if cp.__version__.startswith("1.6") else p["lowest"]  # it takes only numbers
    x, z = cp.Variable(10, bounds=[lowest, 9]), cp.Variable(10, boolean=True)
    loss = cp.sum_squares(A @ x - p["data"]) + p["fee"] * count_nonzero(x[:3] - p["held"])
    rows = [x <= p["M"] * z, x >= -9 * z * p["both signs"] - p["leak"], x >= p["floor"]]
    rows += [p["prices"] @ z <= p["budget"]]
    return cp.Problem(cp.Minimize(loss), rows), p


FIRST = dict(data=b, fee=0.5, held=0.0, M=9.0, lowest=-9.0, floor=0.0, leak=9.0, budget=3.0)
FIRST |= {"both signs": 0.0, "prices": np.ones(10)}
CHANGES = [
    *dict(data=-b, floor=-1.0, leak=0.0, M=0.3, fee=30.0, held=0.2, budget=5.0).items(),
    *{"both signs": 1.0, "lowest": -0.1, "prices": np.arange(10.0)}.items(),
]


@pytest.mark.parametrize("seed", range(2))
def test_no_change_of_a_parameter_is_missed(seed):
    values, (problem, parameters) = dict(FIRST), with_parameters(FIRST)
    problem.solve(method="grasp")
    for change in np.random.default_rng(seed).permutation(len(CHANGES)):
        name, value = CHANGES[change]
        values[name] = parameters[name].value = value
        fresh = with_parameters(values)[0].solve(method="grasp", gap=1e-6)
        assert problem.solve(method="grasp", gap=1e-6, warm_start=True) == pytest.approx(
            fresh, rel=1e-5
        )


def test_counts_are_read_again_only_after_a_change_to_them():
    x, data, prices = (
        cp.Variable(10),
        cp.Parameter(40, value=b),
        cp.Parameter(10, value=np.ones(10)),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - data)), [prices @ is_nonzero(x) <= 2])
    with patch.object(kept, "Lowering", side_effect=kept.Lowering) as lowerings:
        for data.value in (b, -b):
            problem.solve(method="grasp")
        assert lowerings.call_count == 1
        prices.value *= 2  # in place
        problem.solve(method="grasp")
    assert np.count_nonzero(x.value) == 1
    alive = weakref.ref(problem)
    del problem, lowerings
    gc.collect()
    assert alive() is None


def test_a_warm_start_takes_few_fits_and_follows_the_data():
    B, x, data = normal(60, 200), cp.Variable(200), cp.Parameter(60)
    problem = cp.Problem(cp.Minimize(cp.norm1(B @ x - data)), [count_nonzero(x) <= 4])
    data.value = B[:, :4].sum(axis=1) + 0.1 * normal(60, seed=1)
    problem.solve(method="grasp", effort=0.01)
    data.value = B[:, 1:5].sum(axis=1) + 0.1 * normal(60, seed=2)
    with patch.object(Fitter, "fit", autospec=True, side_effect=Fitter.fit) as fits:
        problem.solve(method="grasp", effort=0.01, warm_start=True)
    assert np.flatnonzero(x.value).tolist() == [1, 2, 3, 4]
    assert fits.call_count <= 6


def test_a_start_is_one_more_candidate_beside_a_warm_start():
    B, x = normal(30, 300), cp.Variable(300, value=1.0 * (np.arange(300) < 14))
    truth = np.isin(np.arange(300), np.arange(14) * 20) * 1.0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B @ (x - truth))), [count_nonzero(x) <= 14])
    assert problem.solve(method="grasp", effort=0.01, warm_start=True, start=truth) < 1e-12
    assert problem.solve(method="grasp", effort=0.01, warm_start=True, start=0 * truth) < 1e-12


@pytest.mark.parametrize("order", [1, -1])
def test_holdings_and_trades_with_fees_are_proven_unasked(order):
    (_, covariance), w, held = market(30), cp.Variable(30), np.repeat([1 / 6, 0], [6, 24])
    trades = count_nonzero(w - held)
    cost = cp.quad_form(w, covariance) / covariance.mean() + 0.05 * cp.norm1(w - held)
    counts = [count_nonzero(w) <= 6, trades <= 4][::order]
    rows = [*counts, cp.sum(w) == 1, w <= 0.3, w >= 0.03 * is_nonzero(w)]
    result = solve(cost + (0.005 * trades if order > 0 else 0), constraints=rows)
    assert result.gap == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_proof_under_a_turnover_and_a_leverage_agrees_with_enumeration(seed):
    rng, w, held = np.random.default_rng(seed), cp.Variable(7), np.repeat([0.25, 0], [4, 3])
    root, fees = rng.normal(size=(12, 7)), rng.uniform(0, 0.1, 7)
    cost = cp.sum_squares(root @ w) + cp.sum(cp.pos(w - held)) - 3 * rng.normal(size=7) @ w
    rows = [cp.sum(w) == 1, w >= -0.3, cp.norm1(w) <= 1.3, cp.norm1(w - held) <= 0.8]
    counts = [count_nonzero(w - held) <= 3]
    result = solve(cost + fees @ is_nonzero(w - held), constraints=rows + counts, gap=0)
    may_trade = cp.Parameter(7)
    problem, values = cp.Problem(cp.Minimize(cost), [*rows, cp.abs(w - held) <= may_trade]), []
    for pattern in (p for p in product([0, 1], repeat=7) if sum(p) <= 3):
        may_trade.value = np.array(pattern)
        values.append(problem.solve(solver="CLARABEL") + fees @ pattern)
    assert (result.value, result.bound) == pytest.approx((min(values),) * 2, abs=2e-5)
