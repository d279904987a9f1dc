"""The fast backend agrees with the CVXPY one, which is the reference."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import fitter_for, normal, planted
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._fit.conic import backend as conic
from grasp_cvx._fit.newton import active_set, stopping
from grasp_cvx._search.protocol import Outcome

pytestmark = pytest.mark.usefixtures("unguarded")
N, P = 24, 9
SMOOTH = {
    "sum_squares": lambda u, rng: cp.sum_squares(u) / 3,
    "square": lambda u, rng: rng.random(N) @ cp.square(u),
    "quad_form": lambda u, rng: cp.quad_form(u, np.eye(N) + 0.3),
    "sparse quad_form": lambda u, rng: cp.quad_form(u, sp.diags_array(1 + rng.random(N)).tocsc()),
    "logistic": lambda u, rng: cp.sum(cp.logistic(u) - cp.multiply(rng.random(N), u)),
    "exp": lambda u, rng: cp.mean(cp.exp(u / 2) - u),
    "huber": lambda u, rng: cp.sum(cp.multiply(rng.random(N), cp.huber(u, 0.7))),
    "log_sum_exp": lambda u, rng: cp.log_sum_exp(cp.hstack([u, -u])),
    "cox": lambda u, rng: sum(cp.log_sum_exp(u[i:]) - u[i] for i in range(0, N - 1, 2)),
    "log": lambda u, rng: cp.sum(u / 9 - cp.log(u + 9) - cp.log1p(u / 9)) + cp.sum(u) / 9,
    "entropy": lambda u, rng: cp.sum(cp.kl_div(u + 9, 9) + cp.kl_div(u + 9, 9 - u)),
    "powers": lambda u, rng: cp.sum(cp.inv_pos(u + 9) - cp.sqrt(9 - u) + (u + 9) ** 1.5 - 4.6 * u),
    "log_det": lambda u, rng: -cp.log_det(cp.diag(u[:3] + 9) + u[3] / 3) + cp.sum_squares(u),
    "tr_inv": lambda u, rng: cp.tr_inv(cp.diag(u[:3] + 9) + u[3] / 3) + cp.sum_squares(u),
}
KINKED = {
    "norm1": lambda u, rng: cp.norm1(u),
    "hinges": lambda u, rng: rng.random(N) @ cp.pos(u) + cp.sum(cp.neg(u + 1)),
    "maximum": lambda u, rng: cp.sum(cp.maximum(u, -2 * u, 0.5)),
    "scalene": lambda u, rng: cp.sum(cp.scalene(u, 0.9, 0.1)),
    "norm_inf": lambda u, rng: cp.norm_inf(u),
    "pnorm": lambda u, rng: cp.pnorm(u, 1.5) + cp.pnorm(u[:9] + 1, 3),
    "max": lambda u, rng: cp.max(u) - cp.min(u) + cp.abs(u[0]),
    "sum_largest": lambda u, rng: cp.sum_largest(cp.abs(u), 5),
    "cvar": lambda u, rng: cp.cvar(u, 0.8) + cp.cvar(-u, 0.5) + cp.abs(u[0]),
    "norm": lambda u, rng: cp.norm(u),
}
RULES = {
    "none": lambda x, rng: [],
    "box": lambda x, rng: [x >= -0.1, x <= 0.2],
    "simplex": lambda x, rng: [x >= 0, cp.sum(x) == 1],
    "repeated": lambda x, rng: [cp.sum(x) == 1, 2 * cp.sum(x) == 2, cp.sum(x) <= 1],
    "rows": lambda x, rng: [rng.standard_normal((5, P)) @ x <= 0.1],
    "norm1": lambda x, rng: [cp.norm1(x) <= 0.3],
    "ball": lambda x, rng: [cp.sum_squares(x) <= 0.05],
}
seeds = st.integers(0, 999)
smooth_terms = st.lists(st.sampled_from(list(SMOOTH)), min_size=1, max_size=2)
any_terms = st.lists(st.sampled_from([*KINKED, *SMOOTH]), min_size=1, max_size=2)


def build(names, seed, rules="none", degenerate=False):
    rng = np.random.default_rng(seed)
    x, c = cp.Variable(P), cp.Variable()
    loss = 0 if degenerate else 0.05 * cp.sum_squares(x)
    for name in names:
        A, b = rng.standard_normal((N, P)), rng.standard_normal(N)
        if degenerate:  # ties, and columns that repeat
            A, b = np.rint(A)[:, np.arange(P) % 4], np.rint(b)
        u = (sp.csr_array(A) if seed % 2 else A) @ x + c - b
        loss += (SMOOTH | KINKED)[name](u, rng)
    return loss + 0.05 * c**2, x, RULES[rules](x, rng)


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
    monkeypatch.setattr(stopping, "MOST_STEPS", 0)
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
