"""The size of the objective at a point, which all tolerances on its value are relative to.

Its value will not do: that may be zero, or a large constant. So two sizes are measured. The
*magnitude* adds up the terms' values, and vanishes at an exact fit. The *sensitivity* is the change
that a move of each entry by its own size would make, and leaves out what the entries cannot change.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, typical
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import LEAST_SIZE

OUTLIER = 100  # times the typical row's value: a row counts for no more than this in a size
CURVATURE_SHARE = 0.01  # of a smooth term's value at rows of full size: see `_second_order`
VANISHED = 1e-5  # of a row's size: what even a conic solver on poor units gets below
RUNAWAY = 1e4  # times the objective's own sizes; with no interior, multipliers grow without end
NESTING = 3  # of epigraph variables in one another, as far as it is followed

# Multiples of the sensitivity. A conic solver's error is relative to the size of the entries, so
# even an exact fit must be allowed a share of it. The built-in backend can go much further.
FLOOR, CAP = 0.1, 50
STOPPING_FLOOR, STOPPING_CAP = 1e-3, 100
MOST_SENSITIVITY = 100  # times the scale at the start, which may be an exact fit too


class ObjectiveSizes(NamedTuple):
    """The sizes of the objective at one point, and the scales that tolerances take from them.

    Each scale is the magnitude as a rule. The sensitivity takes over as a floor near an exact fit,
    and as a cap where the magnitude is mostly a constant.
    """

    magnitude: float  # `abs(linear) @ abs(z) + sum(abs(f(u)))`
    sensitivity: float  # `first_order`, and some of the change to second order
    first_order: float  # `(abs(linear) + sum(abs(M).T @ abs(y))) @ abs(z)`, roughly

    @property
    def scale(self) -> float:
        """The scale of the duality gap that makes a point minimal."""
        return min(self.magnitude + FLOOR * self.sensitivity, CAP * self.sensitivity)

    @property
    def stopping_scale(self) -> float:
        """The scale of the gap that the interior-point method aims at."""
        raised = self.magnitude + STOPPING_FLOOR * self.sensitivity
        return min(raised, STOPPING_CAP * self.sensitivity)

    @property
    def starting_scale(self) -> float:
        """The scale of its first gap. It has no cap, as too small a gap would stall it."""
        return max(self.magnitude, self.sensitivity / MOST_SENSITIVITY)

    @property
    def tie_scale(self) -> float:
        """The scale below which two values tie. It has no floor, so no gain is lost."""
        return min(self.magnitude, self.sensitivity)


def objective_sizes(
    problem: Problem, z: Floats, arguments: list[Floats], multipliers: list[Floats]
) -> ObjectiveSizes:
    """Measure the objective at `z`, with the arguments `u` and multipliers `y` of all terms.

    The constraints count through their multipliers, as moving them would move the minimum.
    """
    sizes = problem.entry_sizes(z)
    magnitude = float(np.abs(problem.linear) @ np.abs(z))
    first_order = of_linear_part = float(np.abs(problem.linear) @ sizes)
    second_order = of_constraints = 0.0
    for term, u, y in zip(problem.terms, arguments, multipliers, strict=True):
        row_sizes = term.row_scales(sizes)
        if term.is_objective:
            magnitude += without_outliers(term.function.values(u))
            first_order += LEAST_SIZE * term.saturation_range  # its slopes may all fade away
            second_order += _second_order(term, row_sizes, of_linear_part)
            first_order += float(_slopes(term, y) @ row_sizes)
        else:
            of_constraints += float(np.abs(y) @ row_sizes)
    first_order += min(of_constraints, RUNAWAY * (magnitude + first_order + second_order) or np.inf)
    return ObjectiveSizes(magnitude, first_order + second_order, first_order)


def objective_sizes_alone(problem: Problem, z: Floats, arguments: list[Floats]) -> ObjectiveSizes:
    """Measure it where no multipliers are known, from the objective's own gradients."""
    pairs = [(t, u) for t, u in zip(problem.terms, arguments, strict=True) if t.is_objective]
    objective = replace(problem, terms=tuple(term for term, _ in pairs))
    gradients = [term.function.gradient(u) for term, u in pairs]
    return objective_sizes(objective, z, [u for _, u in pairs], gradients)


def _slopes(term: Term, y: Floats) -> Floats:
    """`abs(y)`. A piecewise-linear loss may have `y = 0` at a kink, and gets its mean slope."""
    if isinstance(term.function, PiecewiseLinear):
        return np.where(term.function.is_constraint, np.abs(y), term.function.weights / 2)
    return np.abs(y)


def _second_order(term: Term, row_sizes: Floats, of_linear_part: float) -> float:
    """A size for a term like `u ** 2`, whose value and slopes all vanish at an exact fit."""
    f = term.function
    if isinstance(f, PiecewiseLinear | Cone) or f.natural_scale or f.interior_direction is not None:
        return 0.0
    value = np.abs(f.values(row_sizes)).sum()
    if of_linear_part:  # huge entries that cancel in this term must not hide a descent in that part
        value = min(value, OUTLIER * (of_linear_part + np.abs(f.values(term.offset)).sum()))
    return CURVATURE_SHARE * float(value)


def visible_parts(problem: Problem, z: Floats, arguments: list[Floats]) -> list[float]:
    """The magnitude of the linear part and of each term, unless it vanishes as at an exact fit."""
    parts = [np.abs(problem.linear * z) @ (np.abs(z) > VANISHED * problem.unit)]
    for term, u in zip(problem.terms, arguments, strict=True):
        if term.is_objective:
            parts.append(visible_values(problem, term, z, u).sum())
    return [float(part) for part in parts if part]


def visible_values(problem: Problem, term: Term, z: Floats, u: Floats) -> Floats:
    """The magnitude of each row of a term, or zero if the row vanishes.

    A row vanishes if it is next to nothing beside its own numbers, so that the size of a heavy
    penalty cannot hide the value of the other rows.
    """
    f = term.function
    rows = term.row_scales(np.maximum(np.abs(z), problem.unit)) + np.abs(term.offset)
    full = f.weights if f.natural_scale else np.fmax(f.values(rows), f.values(-rows))
    values = np.abs(f.values(u))
    return values * (values > VANISHED * np.abs(full))


def without_outliers(values: Floats) -> float:
    """`sum(abs(values))`, with each capped at `OUTLIER` times the typical one."""
    return float(np.minimum(np.abs(values), OUTLIER * typical(values)).sum())


def unfitted_magnitude(problem: Problem, is_other: Mask) -> float:
    """The magnitude of the objective where nothing is fitted yet.

    The columns that `is_other` marks may stand for residuals or for an epigraph. They get the
    least sizes that the constraints allow. Each argument counts by its absolute value, so that a
    hinge has a size even if zero happens to be on its flat side.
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
    """The least move with which each column could repair a constraint that `z` violates, or 0."""
    least = np.full(problem.width, np.inf)
    for term, u in zip(problem.terms, problem.arguments(z), strict=True):
        if term.constraint_rows is not None:
            table = sp.coo_array(term.matrix)
            violated = (term.constraint_rows & (u > 0))[table.row] & (table.data != 0)
            needed = u[table.row[violated]] / np.abs(table.data[violated])
            np.minimum.at(least, table.col[violated], needed)
    return np.nan_to_num(least, posinf=0)
