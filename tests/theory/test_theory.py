"""The paper's constants and bounds."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import hadamard

from grasp_cvx import solve, theory

A = np.random.default_rng(0).standard_normal((30, 9))
SIGNS = np.sign(A[:, 0] + A[::-1, 1])


def restricted_eigenvalues(M, k):
    blocks = (M[:, support] for support in combinations(range(M.shape[1]), k))
    values = np.array([np.linalg.svd(block, compute_uv=False) ** 2 for block in blocks])
    return values.min(), values.max()


@pytest.mark.parametrize("k", [1, 3, 9, 12])
@pytest.mark.parametrize("intercept", [False, True])
def test_squared_error_has_the_restricted_eigenvalues(k, intercept):
    x = cp.Variable(9)
    loss = cp.sum_squares(A @ x - SIGNS + (cp.Variable() if intercept else 0)) / 2
    least, greatest = restricted_eigenvalues(A - intercept * A.mean(axis=0), min(k, 9))
    srh, srl = theory.srh_constant(loss, x, k=k), theory.srl_constant(loss, x, k=k)
    assert (srh.lower, srh.upper, srh.mu) == pytest.approx((least, greatest, greatest / least))
    assert (srl.lower, srl.upper, srl.mu) == pytest.approx((least / 2, greatest / 2, srh.mu))
    assert (srh.kind, srl.kind, srh.meets_condition) == ("exact", "exact", False)


def test_sampling_comes_close_to_enumeration_from_below(monkeypatch):
    loss = cp.sum_squares(A @ cp.Variable(9))
    exact = theory.srh_constant(loss, k=4)
    monkeypatch.setattr("grasp_cvx.theory._constants.MOST_SUPPORTS", 0)
    sampled = theory.srh_constant(loss, k=4)
    assert sampled.kind == "lower_bound"
    assert 0.9 * exact.mu <= sampled.mu <= exact.mu * (1 + 1e-9)
    assert sampled == theory.srh_constant(loss, k=4)


def test_the_search_finds_a_bad_support_that_chance_would_miss():
    M = np.random.default_rng(0).standard_normal((200, 400))
    M[:, 300] = M[:, 17]
    assert theory.srh_constant(cp.sum_squares(M @ cp.Variable(400)), k=4, samples=2).mu == np.inf


@pytest.mark.parametrize(
    ("constant", "share"), [(theory.srh_constant, 1), (theory.srl_constant, 0.5)]
)
def test_sampling_can_refute_but_not_certify(constant, share):
    x = cp.Variable(9)
    loss = cp.mean(cp.logistic(-cp.multiply(SIGNS, A @ x)))
    ridged = constant(loss + 10 / 2 * cp.sum_squares(x), k=3, samples=5)
    assert (ridged.kind, ridged.meets_condition) == ("lower_bound", None)
    ceiling = 10 + restricted_eigenvalues(A, 3)[1] / (4 * 30)
    assert 10 * share <= ridged.lower < ridged.upper <= ceiling * share * (1 + 1e-9)
    assert constant(loss, k=3, samples=5).meets_condition is False


@pytest.mark.parametrize("constant", [theory.srh_constant, theory.srl_constant])
def test_kinks_make_the_ratio_unbounded(constant):
    x = cp.Variable(9)
    hinge = cp.sum(cp.pos(1 - cp.multiply(SIGNS, A @ x)))
    for loss in (hinge, cp.norm1(A @ x + cp.Variable() - SIGNS)):
        found = constant(loss, x, k=2, samples=2)
        assert (found.kind, found.mu, found.upper, found.lower) == ("unbounded", np.inf, np.inf, 0)
    ridged = constant(hinge + cp.sum_squares(x), k=2, samples=2)
    assert (ridged.mu, ridged.meets_condition) == (np.inf, False)
    assert ridged.lower == pytest.approx(2 if constant is theory.srh_constant else 1)


def test_srl_needs_no_hessian():
    x = cp.Variable(9)
    loss = cp.sum_squares(cp.pos(x)) + cp.sum_squares(x)  # curvature between 1 and 2
    found = theory.srl_constant(loss, k=2, samples=6)
    assert 1 - 1e-3 <= found.lower < 1.2 < 1.8 < found.upper <= 2 + 1e-3
    with pytest.raises(ValueError, match="srl_constant"):
        theory.srh_constant(cp.pnorm(x - 1, 3), k=2)


@pytest.mark.parametrize("constant", [theory.srh_constant, theory.srl_constant])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_standard_stays_under_the_bound(constant, noise):
    rng = np.random.default_rng(0)
    M = hadamard(64)[:, :14] / 8 + 0.0025 * rng.standard_normal((64, 14))
    target = np.zeros(14)
    target[[3, 8]] = 5, -0.2
    loss = cp.sum_squares(M @ cp.Variable(14) - M @ target - noise * rng.standard_normal(64))
    stability = constant(loss, k=8)
    assert stability.meets_condition is True
    result = solve(loss, sparsity=2, variant="standard")
    bounds = theory.error_bound(loss, target=target, sparsity=2, stability=stability, iterations=60)
    for record, bound in zip(result.history, bounds[1:], strict=False):
        assert (
            np.linalg.norm(np.bincount(record.support, record.coefficients, 14) - target) <= bound
        )
    assert np.linalg.norm(result.x - target) <= bounds[-1] + 1e-12 < 1


def test_the_bound_by_hand():
    loss = cp.sum_squares(cp.Variable(5) - np.array([4, 0.3, 0.4, 0, 0])) / 2
    stability = theory.srh_constant(loss, k=4)
    arguments = {"target": [4, 0, 0, 0, 0], "sparsity": 1, "iterations": 2}
    bound = theory.error_bound(loss, stability=stability, **arguments)
    assert bound == pytest.approx(np.array([4, 2, 1]) + 9.4641016 * 0.5)
    assert pytest.approx((1.3660254, 1.1830127)) == (theory.SRH_THRESHOLD, theory.SRL_THRESHOLD)
    with pytest.raises(ValueError, match="k=4"):
        theory.error_bound(loss, stability=theory.srh_constant(loss, k=2), **arguments)
    with pytest.raises(ValueError, match="does not apply"):
        theory.error_bound(loss, stability=theory.Stability(4, 2, 1, 2, "exact", 1.3), **arguments)
    with pytest.warns(UserWarning, match="cannot certify"):
        theory.error_bound(
            loss, stability=theory.Stability(4, 1, 1, 1, "lower_bound", 1.3), **arguments
        )


def test_the_corollary_by_hand():
    assert theory.logistic_srh_bound(eta=0.5, theta_max=2, tau=1) == 3
    # With tau = e - 1, h(tau) = 1; and 3 * (1 + log(100) + 1) / 2 = 9.9.
    arguments = {"k": 1, "p": 100, "R": 3, "theta_min": 2, "tau": np.e - 1}
    assert theory.logistic_sample_size(failure_probability=1 / np.e, **arguments) == 10
    with pytest.raises(ValueError, match="failure_probability"):
        theory.logistic_sample_size(failure_probability=1, **arguments)
