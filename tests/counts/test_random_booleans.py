"""Booleans in every form, against enumeration."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from helpers import seeds
from random_booleans import LIMITS, LINKS, OTHERS, Draw, least_loss

import grasp_cvx  # noqa: F401


@pytest.mark.parametrize("seed", seeds(44))
def test_the_optimum_is_proven_and_meets_every_row(seed):
    draw, best = Draw(seed), least_loss(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(infeasible|feasible support|no support)")
        draw.problem.solve(method="grasp", gap=1e-5)
    if best == np.inf:
        assert draw.problem.status == cp.INFEASIBLE
        return
    assert draw.problem.status == cp.OPTIMAL
    assert draw.sign * draw.problem.value == pytest.approx(best, rel=3e-5, abs=1e-6)
    assert np.isin(draw.z.value, [0, 1]).all()
    assert all(np.max(row.violation()) <= 1e-6 for row in draw.rows if not isinstance(row, cp.SOC))
    assert least_loss(seed, [draw.z.value]) == pytest.approx(best, rel=3e-5, abs=1e-6)


def test_those_seeds_draw_every_form():
    assert {form for seed in range(44) for form in Draw(seed).forms} == {*LINKS, *OTHERS, *LIMITS}
