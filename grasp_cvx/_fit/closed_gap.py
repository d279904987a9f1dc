"""How far a bound may be below a point's value, with the gap still counting as closed.

A relative gap says nothing where the value is near zero, so some tolerance is needed. It follows
from the point and the data alone: no guessed unit enters.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._fit.check import without_outliers
from grasp_cvx._model.problem import Problem
from grasp_cvx._tolerances import CANCELLED, OPTIMAL, TARGET

NESTING = 3  # of epigraph variables in one another, as far as it is followed


def gap_tolerance(problem: Problem, z: Floats, slopes: list[Floats], is_other: Mask) -> float:
    """`OPTIMAL` times the size of the objective's terms at `z`, plus what the objective would
    change by if all data changed by `CANCELLED`.

    An exact fit has terms of no size. It may be off by what a change of `TARGET` would make,
    plus `TARGET` times the size of the terms at zero; or `CANCELLED` times, as squares need less.
    `is_other` marks the columns of the variables that are not sparse.
    """
    pairs = zip(problem.terms, problem.images(z), strict=True)
    size = abs(float(problem.linear @ z))
    size += sum(without_outliers(term.function.costs(u)) for term, u in pairs if term.is_cost)
    change = _sensitivity(problem, z, slopes)
    is_linear = all(term.function.is_homogeneous for term in problem.terms if term.hard is None)
    exact = change + (TARGET if is_linear else CANCELLED) * _size_at_zero(problem, is_other)
    return exact if size <= exact else OPTIMAL * size + CANCELLED / TARGET * change


def _sensitivity(problem: Problem, z: Floats, slopes: list[Floats]) -> float:
    """What the objective changes by if each number in the data changes by `TARGET` of itself."""
    change = TARGET * float(np.abs(problem.linear) @ np.abs(z))
    for term, u, y in zip(problem.terms, problem.images(z), slopes, strict=True):
        shift = TARGET * (abs(term.matrix) @ np.abs(z) + abs(term.offset))
        if term.is_cost:
            costs = term.function.costs
            up, down = (np.abs(costs(u + side * shift) - costs(u)) for side in (1, -1))
            change += float(np.nan_to_num(np.maximum(up, down), posinf=0).sum())
            change += TARGET * term.plateau
        else:
            change += float(np.abs(y) @ shift)
    return change


def _size_at_zero(problem: Problem, is_other: Mask) -> float:
    """The size of the objective's terms where nothing is fitted yet.

    The other variables may stand for residuals or for an epigraph, so they get their least sizes.
    """
    z: Floats = np.zeros(problem.width)
    for _ in range(NESTING):
        z = np.where(z > 0, z, _least_repairs(problem, z) * is_other)
    size = float(np.abs(problem.linear) @ z)
    for term, u in zip(problem.terms, problem.images(z), strict=True):
        if term.is_cost and not term.function.own_size:  # `exp` may be vast there
            size += without_outliers(np.nan_to_num(term.function.costs(np.abs(u)), posinf=0))
    return size


def _least_repairs(problem: Problem, z: Floats) -> Floats:
    """The least move with which each column could repair a constraint that `z` breaks, or 0."""
    least = np.full(problem.width, np.inf)
    for term, u in zip(problem.terms, problem.images(z), strict=True):
        if term.hard is not None:
            table = sp.coo_array(term.matrix)
            broken = (term.hard & (u > 0))[table.row] & (table.data != 0)
            needed = u[table.row[broken]] / np.abs(table.data[broken])
            np.minimum.at(least, table.col[broken], needed)
    return np.nan_to_num(least, posinf=0)
