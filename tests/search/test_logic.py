"""Implications, covers and broken constraints, on models that are too large to enumerate."""

from itertools import product
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from helpers import assert_missed, normal
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._fit import traits
from grasp_cvx._model.model import Model
from grasp_cvx._search.logic import Logic
from grasp_cvx._search.methods.local import moves
from grasp_cvx._search.proof import selection
from grasp_cvx._types import Limits

PATTERNS = np.array(list(product([False, True], repeat=6)))


def random_logic(seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(-2, 3, (3, 6)) * (rng.random((3, 6)) < 0.6)
    return Logic(Limits(sp.csr_array(1.0 * weights), 1.0 * rng.integers(-1, 3, 3))), rng


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_propagation_loses_no_support(seed):
    logic, rng = random_logic(seed)
    state, room = rng.integers(4, size=6), rng.integers(1, 5)
    is_in, is_open = state == 0, state > 1
    supports = [
        p
        for p in PATTERNS
        if np.array_equal(p & ~is_open, is_in)
        and (p & is_open).sum() <= room
        and not logic.violation(np.flatnonzero(p))
    ]
    implied = logic.implied(is_in, is_open, room)
    assert implied is not None or not supports
    for support in supports:
        assert np.array_equal(support & ~implied[1], is_in | implied[0])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_the_move_matrix_agrees_with_each_moves_violation(seed):
    logic, rng = random_logic(seed)
    members, entering = np.split(rng.permutation(6), [rng.integers(6)])
    now, matrix = logic.violation(members), logic.improving_swaps(members, entering)
    for i, j in np.ndindex(matrix.shape):
        after = logic.violation(np.r_[members[:i], members[i + 1 :], entering[j : j + 1]])
        assert matrix[i, j] == (after == 0 or after < now)


def sectors(seed):
    """Ten of 240 features, from at most three of 40 sectors, and three or more in each."""
    A, x = normal(60, 240, seed=seed), cp.Variable(240)
    z, used = cp.Variable(240, boolean=True), cp.Variable(40, boolean=True)
    by_sector = cp.sum(z.reshape((40, 6), order="C"), axis=1)
    rows = [cp.abs(x) <= 9 * z, cp.sum(z) <= 10, cp.sum(used) <= 3]
    rows += [by_sector <= 6 * used, by_sector >= 3 * used]
    return solve(cp.sum_squares(A @ x - normal(60, seed=9)), constraints=rows, effort=0.15).value


def broken_rows(seed):
    """Ten beams aim at a target. A sixth of an organ's volume may get too much of them."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, 10)
    beams, is_over = cp.Variable(10), cp.Variable(200, boolean=True)
    target, organ = (np.exp(-50 * (rng.random((n, 1)) - places) ** 2) for n in (30, 200))
    organ, volume = organ * rng.uniform(0.3, 1, (200, 1)), rng.uniform(0.5, 1.5, 200)
    rows = [beams >= 0, organ @ beams <= 1 + 99 * is_over, volume @ is_over <= volume.sum() / 6]
    return solve(cp.sum_squares(target @ beams - 1.5), constraints=rows, effort=0.05).value


def generators(seed):
    """The gap that is left, plus one, in a small unit commitment with start-up costs."""
    rng, power = np.random.default_rng(seed), cp.Variable((4, 6))
    top, is_on = rng.uniform(2, 5, (4, 1)), cp.Variable((4, 6), boolean=True)
    starts = cp.Variable((4, 5), boolean=True)
    rows = [power <= cp.multiply(top, is_on), power >= cp.multiply(0.4 * top, is_on)]
    rows += [cp.sum(power, axis=0) == rng.uniform(3, 8, 6), starts >= cp.diff(is_on, axis=1)]
    cost = 0.02 * cp.sum_squares(power) + cp.sum(is_on) + 4 * cp.sum(starts)
    return 1 + solve(cost, constraints=rows, effort=0.05).gap


def test_compound_moves_are_missed():
    assert_missed(patch.object(moves, "compound_moves", return_value=([], [])), sectors)


def test_tight_slacks_are_missed():
    assert_missed(patch.object(Model, "slacks", {}), broken_rows)


def test_tangents_are_missed():
    assert_missed(patch.object(traits, "is_nearly_linear", return_value=False), generators)


def test_the_relaxed_booleans_are_missed():
    def gap_left(seed):
        """Plus one, where each item pays a fee from the budget, and its big-M is tight."""
        rng, w, z = np.random.default_rng(seed), cp.Variable(16), cp.Variable(16, boolean=True)
        rows = [w >= 0, w <= z, cp.sum(w) + rng.uniform(0.5, 2, 16) @ z <= 12]
        utility = cp.Maximize(cp.sum(cp.multiply(rng.uniform(1, 2, 16), cp.log1p(w))))
        return 1 + solve(utility, constraints=rows, effort=0.3).gap

    assert_missed(patch.object(selection, "CLEARLY", np.inf), gap_left)
