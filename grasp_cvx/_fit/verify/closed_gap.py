"""How far a bound may be below a point's value, with the gap still counting as closed.

A relative gap says nothing where the value is near zero, so some tolerance is needed. It follows
from the point and the data alone: no guessed unit enters.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, typical
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._tolerances import CANCELED, OPTIMAL, ROUNDING, TARGET

OUTLIER = 100  # times the typical cost: a row counts for no more than this in a size
NESTING = 3  # of epigraph variables in one another, as far as it is followed


def gap_tolerance(
    problem: Problem, z: Floats, multipliers: list[Floats], is_other: Mask, own_gap: float
) -> float:
    """`OPTIMAL` times the size of the objective's terms at `z`, plus a rounding error.

    An exact fit has terms of no size. It may be off by `TARGET` times their size at zero; or by
    `CANCELED` times, if the model has smooth terms, which are flat at an exact fit. Small terms
    alone do not make a fit exact, since the data may have a large offset. They must be rounding
    errors, or too small for the fit's certificate to tell from zero. `own_gap` is the value less
    that certificate's bound, and `is_other` marks the columns of the variables that are not sparse.
    """
    size, at_zero = abs(float(problem.linear @ z)), size_at_zero(problem, is_other)
    rounding = 0.0
    for term, u, y in zip(problem.terms, problem.arguments(z), multipliers, strict=True):
        in_bound = float(np.abs(y) @ np.abs(term.offset))  # the size of its part of the bound
        rounding += ROUNDING * in_bound
        if term.is_objective:
            size += without_outliers(term.function.values(u))
        else:
            at_zero += in_bound
    is_linear = all(term.function.is_homogeneous for term in problem.terms if term.hard is None)
    exact = (TARGET if is_linear else CANCELED) * at_zero
    exact += TARGET * sum(term.saturation_range for term in problem.terms if term.is_objective)
    noise = (CANCELED if is_linear else CANCELED**2) * at_zero
    is_exact = size <= min(exact, noise + 2 * own_gap)
    return exact if is_exact else OPTIMAL * size + rounding


def without_outliers(costs: Floats) -> float:
    return float(np.minimum(np.abs(costs), OUTLIER * typical(costs)).sum())


def size_at_zero(problem: Problem, is_other: Mask) -> float:
    """The size of the objective's terms where nothing is fitted yet.

    The other variables may stand for residuals or for an epigraph, so they get their least sizes.
    """
    z: Floats = np.zeros(problem.width)
    for _ in range(NESTING):
        z = np.where(z > 0, z, _least_repairs(problem, z) * is_other)
    size = float(np.abs(problem.linear) @ z)
    for term, u in zip(problem.terms, problem.arguments(z), strict=True):
        if term.is_objective and not term.function.natural_scale:  # `exp` may be vast there
            size += without_outliers(np.nan_to_num(term.function.values(np.abs(u)), posinf=0))
    return size


def _least_repairs(problem: Problem, z: Floats) -> Floats:
    """The least move with which each column could repair a constraint that `z` breaks, or 0."""
    least = np.full(problem.width, np.inf)
    for term, u in zip(problem.terms, problem.arguments(z), strict=True):
        if term.hard is not None:
            table = sp.coo_array(term.matrix)
            broken = (term.hard & (u > 0))[table.row] & (table.data != 0)
            needed = u[table.row[broken]] / np.abs(table.data[broken])
            np.minimum.at(least, table.col[broken], needed)
    return np.nan_to_num(least, posinf=0)
