"""The built-in backend agrees with the CVXPY one, which is the reference."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import fitter_for, normal, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from losses import NONSMOOTH, RULES, SMOOTH, P, build

from grasp_cvx import solve
from grasp_cvx._fit.conic import backend as conic
from grasp_cvx._fit.newton import active_set, interior
from grasp_cvx._types import Outcome

pytestmark = pytest.mark.usefixtures("unguarded")
seeds = st.integers(0, 999)
smooth_terms = st.lists(st.sampled_from(list(SMOOTH)), min_size=1, max_size=2)
any_terms = st.lists(st.sampled_from([*NONSMOOTH, *SMOOTH]), min_size=1, max_size=2)


def columns_of(fitter, support):
    return np.array([*sorted(support), *range(P, fitter.model.problem.width)])


def test_fits_agree():
    solved_by = []

    @settings(max_examples=60)
    @given(
        any_terms,
        seeds,
        st.sampled_from(list(RULES)),
        st.booleans(),
        st.sets(st.integers(0, P - 1), min_size=1, max_size=6),
    )
    def compare(names, seed, rules, degenerate, support):
        model = build(names, seed, rules, degenerate)
        quick, general = fitter_for(*model), fitter_for(*model, solver="CLARABEL")
        ours, theirs = (f.fit(columns_of(f, support), None) for f in (quick, general))
        assert ours.outcome is Outcome.MINIMAL
        assert ours.value == pytest.approx(theirs.value, rel=2e-6, abs=1e-6)
        solved_by.append(quick.backends.names[0])

    compare()
    # Rounding decides whether the odd degenerate fit is handed on to CVXPY.
    assert solved_by.count("NEWTON") >= 0.9 * len(solved_by)


@pytest.mark.parametrize("name", [*SMOOTH, *NONSMOOTH])
def test_each_loss_has_the_same_minimum_in_both_backends(name):
    fitters = [fitter_for(*build([name], 0), solver=solver) for solver in (None, "CLARABEL")]
    ours, theirs = (f.fit(columns_of(f, {0, 3, 4}), None) for f in fitters)
    assert ours.outcome is theirs.outcome is Outcome.MINIMAL
    assert ours.value == pytest.approx(theirs.value, rel=2e-6, abs=1e-6)


@given(smooth_terms, seeds, st.sets(st.integers(0, P - 1), max_size=5))
def test_gradients_agree(names, seed, support):
    fitters = [fitter_for(*build(names, seed), solver=solver) for solver in (None, "CLARABEL")]
    ours, theirs = (f.gradient(f.fit(columns_of(f, support), None)) for f in fitters)
    np.testing.assert_allclose(ours, theirs, atol=1e-2)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_hessian_is_the_gradients_derivative(name):
    fitter, columns, z = fitter_for(*build([name], 0)), np.arange(P + 1), normal(P + 1) / 5

    def gradient(point):
        return fitter.gradient(fitter.evaluate(columns, point))

    expected = [(gradient(z + h) - gradient(z - h)) / 2e-7 for h in 1e-7 * np.eye(P + 1)]
    hessian = fitter.hessian(fitter.evaluate(columns, z), columns)
    np.testing.assert_allclose(hessian, expected, atol=1e-4)


@settings(max_examples=12)
@given(smooth_terms, seeds, st.sampled_from(["standard", "debiased", "forward"]))
def test_searches_agree(names, seed, variant):
    loss, x, _ = build(names, seed)
    ours = solve(loss, x, sparsity=2, variant=variant)
    theirs = solve(loss, x, sparsity=2, variant=variant, solver="CLARABEL")
    assert (ours.solver, theirs.solver) == ("NEWTON", "CLARABEL")
    assert np.array_equal(ours.support, theirs.support)


def test_huber_from_far_away_has_no_curvature_to_start_with():
    A, b = planted()
    x, c = cp.Variable(20), cp.Variable()
    result = solve(cp.sum(cp.huber(A @ x + c - b - 1e3, 0.1)), x, sparsity=3)
    assert result.support.tolist() == [2, 7, 11]
    assert result.solver.startswith("NEWTON")
    assert c.value == pytest.approx(1e3, abs=0.05)


def test_a_failure_goes_to_cvxpy(monkeypatch):
    monkeypatch.setattr(interior, "MOST_STEPS", 0)
    monkeypatch.setattr(active_set, "MOST_NEWTON_STEPS", 0)
    A, b = planted()
    result = solve(cp.sum_squares(A @ cp.Variable(20) - b), sparsity=3, variant="debiased")
    assert result.solver.startswith("CLARABEL")
    assert result.support.tolist() == [2, 7, 11]


def test_other_cones_go_to_cvxpy():
    A, b = planted(12, 12)
    loss = cp.sigma_max(cp.reshape(A @ cp.Variable(12) - b, (3, 4), order="C"))
    assert solve(loss, sparsity=1).solver == "CLARABEL"


def test_a_start_where_the_loss_is_flat_is_given_up():
    A, b = planted(30, 3, (0, 1), noise=0)
    x = cp.Variable(3)
    fitter, columns = fitter_for(cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))), x), np.r_[:3]
    for z in 300 * (np.array([2, 3, 0]) + 0.2 * normal(20, 3)):
        assert fitter.fit(columns, fitter.evaluate(columns, z)).value < 1e-6
    assert fitter.backends.names == ["NEWTON"]


def test_fits_on_sparse_data_share_their_compilations(monkeypatch):
    compiled, compile_for = [], conic.compile_for
    monkeypatch.setattr(conic, "compile_for", lambda *a: compiled.append(a) or compile_for(*a))
    A = sp.csc_array(normal(60, 30) * (normal(60, 30, seed=1) > 1.5)) + sp.eye_array(60, 30)
    x, c = cp.Variable(30), cp.Variable()
    fitter = fitter_for(cp.norm1(A @ x + c - normal(60)), x, solver="CLARABEL")
    for first in range(20):
        assert fitter.fit(np.array([first, first + 5, 30]), None).outcome is Outcome.MINIMAL
    assert len(compiled) <= 2


@pytest.mark.filterwarnings("ignore:The loss keeps falling")
@pytest.mark.parametrize("variant", ["standard", "debiased"])
def test_separable_merged_sets_need_no_conic_solver(variant, monkeypatch):
    monkeypatch.delattr(conic.ConicBackend, "solve")
    A, x = np.exp(2 * normal(40, 300)), cp.Variable(300)
    loss = cp.mean(cp.logistic(cp.multiply(np.sign(normal(40, seed=1)), A @ x + cp.Variable())))
    assert solve(loss, x, sparsity=10, variant=variant, max_iter=5).value <= np.log(2)
