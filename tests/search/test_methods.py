"""Each method is missed when it is switched off, on models that are too large to enumerate."""

from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_missed, normal, regression

from grasp_cvx import count_nonzero, solve, sparsest
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._search import run
from grasp_cvx._search.methods.default import default_methods
from grasp_cvx._search.methods.local import moves
from grasp_cvx._search.methods.local.restart import Restarts


def one_iteration(seed):
    """Only GraSP changes many entries at once."""
    A = normal(120, 300, seed=seed)
    loss = cp.sum_squares(A @ cp.Variable(300) - A[:, :10].sum(axis=1) - normal(120, seed=9))
    return solve(loss, sparsity=10, max_iter=2).value


def bumps(seed):
    """Many near copies, of which a merged fit uses few: GraSP leaves places empty."""
    t, rng = np.linspace(0, 1, 60)[:, None], np.random.default_rng(seed)
    A = np.exp(-(((t - np.linspace(0, 1, 900)) / 0.04) ** 2))
    b = A[:, 20::60] @ rng.uniform(0.2, 3, 15)
    return solve(cp.norm_inf(A @ cp.Variable(900, nonneg=True) - b), sparsity=15, effort=1e-6).value


def correlated(seed):
    A, b = regression(80, 800, 40, rho=0.9, noise=1, seed=seed)
    return solve(cp.sum_squares(A @ cp.Variable(800) - b), sparsity=25, effort=0.1).value


def balanced(seed):
    """Each four entries add up to zero, so none can enter alone."""
    (A, b), x = regression(40, 120, 12, rho=0.8, noise=1, seed=seed), cp.Variable(120)
    sums = cp.sum(x.reshape((30, 4), order="C"), axis=1)
    return solve(cp.sum_squares(A @ x - b), sparsity=8, constraints=[sums == 0], effort=0.2).value


def levelled(seed):
    """The least worst error in a smooth profile, by 22 of 200 bumps."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 120)[:, None]
    bumps = np.exp(-(((t - rng.uniform(-0.1, 1.1, 200)) / rng.uniform(0.03, 0.1, 200)) ** 2))
    error = bumps @ cp.Variable(200, nonneg=True) - 2 - np.sin(9 * t[:, 0] + seed)
    return solve(cp.norm_inf(error), sparsity=22, effort=0.15).value


def median(seed):
    A, b = regression(50, 300, 30, rho=0.9, noise=1, seed=seed)
    return solve(cp.norm1(A @ cp.Variable(300) - b), sparsity=15, effort=0.06).value


def decaying(seed):
    """Entries that fall off quickly are found one by one, and not by their l1 norm."""
    A = normal(60, 400, seed=seed)
    miss = cp.norm(A @ cp.Variable(400) - A[:, :24] @ 0.6 ** np.arange(24))
    return sparsest([miss <= 1e-3], effort=0.01).value


def sparse_by_itself(seed):
    """The work to see that no limit binds, in iterations of the swaps."""
    A = np.abs(normal(30, 400, seed=seed))
    loss = cp.sum_squares(A @ cp.Variable(400, nonneg=True) - normal(30, seed=9) - 1)
    return 1 + ("No limit binds" not in solve(loss, sparsity=25).message)


def outline(seed):
    """No edge of a picture can enter alone: only a closed outline can."""
    clean, Z = np.zeros((16, 16)), cp.Variable((16, 16))
    clean[2 + seed : 8 + seed, 3:8], clean[10:15, 10:14] = 2, -1
    edges = cp.hstack([cp.vec(cp.diff(Z, axis=axis), order="C") for axis in (0, 1)])
    loss = cp.sum_squares(Z - clean - 0.3 * normal(16, 16, seed=seed))
    return solve(loss, edges, sparsity=40, max_iter=100, effort=0.4).value


def lanes(seed):
    """Each of 20 customers is served in full from 10 plants, and each lane in use has a fee."""
    rng, ship = np.random.default_rng(seed), cp.Variable((10, 20), nonneg=True)
    demand, fee = rng.uniform(10, 60, 20), rng.uniform(1, 30, (10, 20))
    rules = [cp.sum(ship, axis=0) == demand, cp.sum(ship, axis=1) <= demand.sum() / 9.7]
    return solve(cp.sum(ship) / 100, constraints=rules, nonzero_cost=fee, effort=0.1).value


def depots(seed):
    """The gap that is left, plus one, in choosing 4 of 20 towns to serve the others."""
    place, share = np.random.default_rng(seed).random((20, 2)), cp.Variable((20, 20), nonneg=True)
    cost = cp.sum(cp.multiply(np.linalg.norm(place[:, None] - place, axis=2), share))
    rules, rows = [cp.sum(share, axis=0) == 1], np.arange(20)[:, None]
    return 1 + solve(cost, sparsity=4, constraints=rules, groups=rows, effort=0.25).gap


def noise_bound(seed):
    A, b = regression(30, 90, 12, rho=0.9, noise=1, seed=seed)
    return sparsest([cp.norm(A @ cp.Variable(90) - b) <= 0.1 * np.linalg.norm(b)], effort=0.3).value


def small_quadratic(seed):
    """The gap that is left, plus one."""
    A, b = regression(60, 30, 8, rho=0.8, noise=1, seed=seed)
    return 1 + solve(cp.sum_squares(A @ cp.Variable(30) - b), sparsity=6).gap


def too_few_trades(seed):
    """One, or two if it is not proven that 12 holdings cannot come down to 6 in 5 trades."""
    w, held = cp.Variable(30), 1.0 * (np.random.default_rng(seed).permutation(30) < 12)
    counts = [count_nonzero(w) <= 6, count_nonzero(w - held) <= 5]
    with pytest.warns(UserWarning, match="No feasible support"):
        return 1 + (solve(cp.sum_squares(w), constraints=counts, effort=0.05).bound < np.inf)


def drifted(seed):
    """The columns that a warm start fits in all, after one of four true ones has changed."""
    A, x = normal(60, 200, seed=seed), cp.Variable(200, value=1.0 * (np.arange(200) < 4))
    loss = cp.norm1(A @ x - A[:, 1:5].sum(axis=1) - 0.1 * normal(60, seed=9))
    problem = cp.Problem(cp.Minimize(loss))
    with patch.object(Fitter, "fit", autospec=True, side_effect=Fitter.fit) as fits:
        problem.solve(method="grasp", sparsity=4, effort=0.01, warm_start=True)
    assert np.flatnonzero(x.value).tolist() == [1, 2, 3, 4]
    return sum(len(call.args[1]) for call in fits.call_args_list)


MISSED_ON = {
    "Descent": drifted,
    "Grasp": one_iteration,
    "Fill": bumps,
    "LocalSearch": correlated,
    "StandIn": levelled,
    "ForwardSelection": decaying,
    "Unlimited": sparse_by_itself,
    "Reweighting": outline,
    "Neighborhoods": lanes,
    "Contradiction": too_few_trades,
    "WholeModel": depots,
    "OneFewer": noise_bound,
    "BranchAndBound": small_quadratic,
}


def without(name):
    def others(*arguments):
        return [m for m in default_methods(*arguments) if type(m).__name__ != name]

    return patch.object(run, "default_methods", others)


@pytest.mark.parametrize("name", MISSED_ON)
def test_a_method_is_missed(name):
    assert_missed(without(name), MISSED_ON[name])


def test_every_method_has_such_a_test():
    names = set()

    def noted(*arguments):
        names.update(type(method).__name__ for method in default_methods(*arguments))
        return default_methods(*arguments)

    with patch.object(run, "default_methods", noted):
        one_iteration(0), decaying(0), drifted(0)
    assert names == MISSED_ON.keys()


def test_pair_moves_are_missed():
    assert_missed(patch.object(moves, "pair_moves", return_value=([], [])), balanced, seeds=6)


def test_stacked_fits_are_missed():
    assert_missed(patch.object(Fitter, "can_stack", return_value=False), median)


def test_an_easy_model_ends_early_and_a_hard_one_does_not():
    A = normal(200, 600)
    easy = cp.norm1(A @ cp.Variable(600) - A[:, :5].sum(axis=1) - normal(200, seed=1) / 4)
    with patch.object(
        Restarts, "note_round", autospec=True, side_effect=Restarts.note_round
    ) as rounds:
        assert "restarts came back" in solve(easy, sparsity=5).message
    assert rounds.call_count < 40
    A, b = regression(60, 1500, 25, rho=0.9, noise=1)
    assert (
        "used up its budget"
        in solve(cp.norm1(A @ cp.Variable(1500) - b), sparsity=12, effort=0.3).message
    )
