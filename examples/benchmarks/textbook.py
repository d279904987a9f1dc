"""The textbook big-M form of a model from linear_models.py, solved by HiGHS."""

import math
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import highspy
import numpy as np


class Outcome(NamedTuple):
    value: float  # With the fixed costs, or the count if there is no objective. inf if no point.
    is_proven: bool  # Whether there is a point, and it is within the gap of the best possible.
    seconds: float  # Wall time, including CVXPY's.


def _flat(values, shape):
    return np.broadcast_to(values, shape).ravel()


def _mask(where, shape):
    """A flat mask, from flat indices or from a boolean mask that broadcasts to the shape."""
    if np.asarray(where).dtype == bool:
        return _flat(where, shape)
    mask = np.zeros(math.prod(shape), bool)
    mask[np.asarray(where, int)] = True
    return mask


def _big_m_form(model):
    shape, x = model["x"].shape, cp.vec(model["x"], order="C")
    kept = _mask(model.get("keep", []), shape)
    labels = _flat(model.get("groups", np.arange(x.size).reshape(shape)), shape)[~kept]
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    big_m, least, cost = (
        _flat(values, shape)[~kept]
        for values in (model["big_m"], model.get("min_nonzero", 0), model.get("nonzero_cost", 0))
    )
    x = x[np.flatnonzero(~kept)]

    chosen = cp.Variable(len(first), boolean=True)
    used = chosen[group]
    rules = [x <= cp.multiply(big_m, used)]
    if not x.is_nonneg():
        rules.append(x >= -cp.multiply(big_m, used))
    if (sized := np.flatnonzero(least)).size:
        entry, on, low, high = x[sized], used[sized], least[sized], big_m[sized]
        if x.is_nonneg():
            rules.append(entry >= cp.multiply(low, on))
        else:
            up, down = (cp.Variable(sized.size, boolean=True) for _ in range(2))
            rules += [
                up + down == on,
                entry >= cp.multiply(low, up) - cp.multiply(high, down),
                entry <= cp.multiply(high, up) - cp.multiply(low, down),
            ]
    if model["sparsity"] is not None:
        rules.append(cp.sum(chosen) <= model["sparsity"])
    for where, most in model.get("limits", []):
        block = _mask(where, shape)
        touched = np.isin(np.arange(chosen.size), group[block[~kept]])
        rules.append(touched @ chosen <= most - np.count_nonzero(block & kept))

    if model["objective"] is None:
        total = cp.sum(chosen)
    else:
        total = model["objective"].expr + cost[first] @ chosen
    return cp.Problem(cp.Minimize(total), [*model["constraints"], *rules])


def solve_textbook(model, seconds, gap=1e-4):
    """Give HiGHS one thread and `seconds`. If it finds a point, the model's variables hold it.

    Masks in `keep` and `limits` must be boolean. Keep `A @ x` out of nonlinear atoms: CVXPY 1.9 can
    derive wrong bounds from it for HiGHS, which then calls a wrong point optimal.
    """
    start = time.perf_counter()
    problem = _big_m_form(model)
    # HiGHS keeps one thread pool for the process, and refuses to run with another thread count.
    highspy.Highs.resetGlobalScheduler(True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Its word for a timeout.
        problem.solve(solver=cp.HIGHS, time_limit=float(seconds), mip_rel_gap=float(gap), threads=1)
    # After a timeout CVXPY reports a value even if HiGHS has no point.
    has_point = (
        problem.status in cp.settings.SOLUTION_PRESENT
        and problem.solver_stats.extra_stats.primal_solution_status
        == highspy.kSolutionStatusFeasible
    )
    value = float(problem.value) if has_point else math.inf
    if has_point and model["objective"] is None:
        value = float(round(value))
    return Outcome(value, problem.status == cp.OPTIMAL, time.perf_counter() - start)
