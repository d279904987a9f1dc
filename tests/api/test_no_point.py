"""The message names what stands in the way of a feasible point."""

import re
import time
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal

from grasp_cvx import count_nonzero, is_nonzero, solve


def message_of(objective, *arguments, **options):
    with pytest.warns(UserWarning, match="feasible"):
        return solve(objective, *arguments, **options).message


def named(message):
    return [int(place) for place in re.findall(r"constraints\[(\d+)\]", message)]


def is_feasible(rows):
    return cp.Problem(cp.Minimize(0), rows).solve(solver="CLARABEL") == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_named_constraints_conflict_and_none_is_spare(seed):
    rng, x, y = np.random.default_rng(seed), cp.Variable(3), cp.Variable(3)
    units = 10.0 ** rng.integers(-3, 4, 14)
    rows = [
        unit * (a @ y) <= -unit / 2 for a, unit in zip(normal(14, 3, seed=seed), units, strict=True)
    ]
    rows += [y == x + 1, cp.norm(x) <= 3, x >= -2, cp.sum(x) <= 100]
    found = [rows[i] for i in named(message_of(cp.sum(x), x, sparsity=2, constraints=rows))]
    assert not is_feasible(found)
    assert all(is_feasible(found[:i] + found[i + 1 :]) for i in range(len(found)))


def test_bounds_links_attributes_and_domains_are_named():
    x, z = cp.Variable(5, name="x"), cp.Variable(5, boolean=True)
    assert named(message_of(cp.sum(x), sparsity=2, constraints=[x <= 1, x >= 0, x[2] >= 2])) == [
        0,
        2,
    ]
    rows = [cp.sum(z) <= 5, cp.abs(x) <= z, x[0] <= 9, cp.sum(x) == 6]
    assert named(message_of(cp.sum_squares(x), constraints=rows)) == [1, 3]
    assert "domain" in message_of(-cp.sum(cp.log(x + 1)), sparsity=2, constraints=[x[0] <= -2])
    w = cp.Variable(5, nonneg=True, name="w")
    assert "attributes of w" in message_of(cp.sum(w), sparsity=2, constraints=[cp.sum(w) == -1])


def test_the_certificate_alone_finds_them_among_many():
    x = cp.Variable(60)
    rows = [x[i] + x[i + 1] <= 1 for i in range(59)] + [x[30] + x[31] >= 2]
    assert named(message_of(cp.sum_squares(x), sparsity=5, constraints=rows, effort=1e-4)) == [
        30,
        59,
    ]


def test_the_search_for_a_conflict_heeds_the_time_limit(monkeypatch):
    """On a clock that ticks when it is read."""
    x, ticks = cp.Variable(40), count()
    rows = [x[i] <= 1 for i in range(40)] + [x[7] >= 2]
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-3 * next(ticks))
    message_of(cp.sum(x), sparsity=5, constraints=rows)
    unlimited, ticks = next(ticks), count()
    message_of(cp.sum(x), sparsity=5, constraints=rows, time_limit=0.0)
    assert next(ticks) < unlimited / 2


def test_only_the_rules_that_bind_are_named():
    w = cp.Variable(8)
    risk, rows = cp.sum_squares(w), [cp.sum(w) == 1, w <= 0.2, w[0] - w[1] <= 5]
    message = message_of(
        risk, constraints=[*rows, count_nonzero(w) <= 4, count_nonzero(w[:6]) <= 5]
    )
    assert (named(message), "sparsity" in message) == ([0, 1, 3], False)
    message = message_of(risk, constraints=rows, limits=[(range(8), 7), (range(6), 1)])
    assert ("limits[1]" in message, "limits[0]" in message, "spars" in message) == (
        True,
        False,
        False,
    )
    assert "sparsest" in message_of(risk, sparsity=4, constraints=rows)
    rows = [w >= 0.1 * is_nonzero(w), count_nonzero(w) <= 2, count_nonzero(w) >= 3]
    assert named(message_of(risk, constraints=rows)) == [0, 1, 2]
    message = message_of(risk, constraints=[w >= -1, w <= 0.5, count_nonzero(w - 1) <= 3])
    assert (named(message), "minimum size" in message) == ([1, 2], False)


@pytest.mark.parametrize("ball", [cp.norm, cp.sum_squares])
@pytest.mark.parametrize("effort", [1e-4, 1])
def test_a_nonlinear_constraint_is_named(ball, effort):
    x = cp.Variable(8)
    rows = [ball(x) <= 1, x[0] <= 5, cp.sum(x) >= 4]
    assert named(message_of(cp.sum(x), sparsity=3, constraints=rows, effort=effort)) == [0, 2]
