"""Write each term of a restricted problem for CVXPY, as a function of its own scaled rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Matrix, selection
from grasp_cvx._fit.conic.scaling import Scaling
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import CvxpyForm, power_of_four
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Huber, Squares
from grasp_cvx._tolerances import FAR

CLIPPED = 10 * FAR  # of its size: a kink or a bound that is further away is brought this near

Built: TypeAlias = tuple[cp.Expression | float, list[cp.Constraint]]


@dataclass
class ConicPart:
    """Some rows `v = matrix @ z + offset`, and the CVXPY code on them.

    `build(v)` gives a part of the objective and some constraints. For an inner term, it gives what
    is added to the outer rows instead.
    """

    key: Hashable  # all that `build` depends on
    matrix: Matrix
    offset: Floats
    build: Callable[[cp.Expression], Built]
    multipliers: Callable[[Floats], Floats]  # the term's own, from those of `v`
    is_inner: bool = False


def part_of(term: Term, scaling: Scaling) -> ConicPart:
    """A piecewise-linear term's part leaves out its `left_slope`, which is linear."""
    function = term.function
    if isinstance(function, Cone):
        return _cone(term, function, scaling)
    if isinstance(function, Equalities):
        row_scales = scaling.row_scales[term]
        scale = np.where(row_scales > 0, np.maximum(row_scales, np.abs(term.offset)), np.inf)
        return _scaled(term, scale, term.offset, "zeros", lambda v: (0.0, [v == 0]))
    if isinstance(function, PiecewiseLinear):
        if term.outer_rows is not None:
            # w * pos(u) == outer * pos(u / (outer / w)), so `v` is in its outer row's scale.
            outer = scaling.outer[term.outer_rows]
            return _atom(term, CvxpyForm(cp.pos, outer, outer / function.weights), scaling)
        is_outer = scaling.problem.is_composite and term is scaling.problem.terms[0]
        return (_outer_rows if is_outer else _linear_rows)(term, function, scaling)
    if _is_one_sum_of_squares(term):
        return _sum_of_squares(term, scaling)
    return _atom(term, scaling.forms[term], scaling)


def bounds_part(problem: Problem) -> ConicPart:
    """The rows `lower - z <= 0` and `z - upper <= 0`, each in its column's unit."""
    width = problem.width
    offsets = np.concatenate([problem.lower, -problem.upper]) / np.tile(problem.unit, 2)
    finite = np.flatnonzero(np.isfinite(offsets))
    column = finite % max(width, 1)
    matrix = selection(column, width, np.where(finite < width, -1, 1) / problem.unit[column])
    offset = offsets[finite].clip(-CLIPPED)
    return ConicPart("bounds", matrix, offset, lambda v: (0.0, [v <= 0]), lambda y: y)


def _atom(term: Term, form: CvxpyForm, scaling: Scaling) -> ConicPart:
    """Any function that has a `CvxpyForm`."""
    function, offset = term.function, term.offset - form.shift
    if isinstance(function, Huber) and term.is_objective:  # far out it is linear
        far = CLIPPED * scaling.argument_sizes[term] + function.width
        offset = offset.clip(-far, far)
    if term.outer_rows is None:
        weights = form.weights / scaling.objective
        weights_key: Hashable = weights.tobytes()
    else:  # a matrix, which adds the entries up for their outer rows
        outer_rows = term.outer_rows[form.rows]
        shares = form.weights / scaling.outer[outer_rows]
        weights = selection(outer_rows, len(scaling.outer), shares).T
        weights_key = weights.data.tobytes(), outer_rows.tobytes()

    def build(v: cp.Expression) -> Built:
        entries = form.build(v)
        return weights @ cp.reshape(entries, (entries.size,), order="C"), []

    key = type(function).__name__, form.key, weights_key
    return _scaled(term, form.scale, offset, key, build)


def _linear_rows(term: Term, function: PiecewiseLinear, scaling: Scaling) -> ConicPart:
    """Losses and constraints that have no inner terms."""
    row_scales, is_constraint = scaling.row_scales[term], function.is_constraint
    as_constraints = _as_constraints(term, row_scales)
    as_losses = _as_losses(term, row_scales, scaling.objective)
    scale, offset = np.where(is_constraint, as_constraints, as_losses)
    return _piecewise(term, function, scale, offset, np.ones(np.count_nonzero(~is_constraint)))


def _as_constraints(term: Term, row_scales: Floats) -> tuple[Floats, Floats]:
    """The scale that gives each row size one, and its offset, brought nearer if it is very slack.

    A row without entries gets an infinite scale, which zeroes it.
    """
    scale = np.where(row_scales > 0, np.maximum(row_scales, term.offset), np.inf)
    return scale, term.offset.clip(-CLIPPED * row_scales)


def _as_losses(term: Term, row_scales: Floats, objective: float) -> tuple[Floats, Floats]:
    """The scale that gives each row weight one, and its offset, with a far kink brought nearer.

    That changes only a constant near the solution.
    """
    scale = objective / term.function.weights
    far = CLIPPED * np.maximum(row_scales, scale)
    return scale, term.offset.clip(-far, far)


def _outer_rows(term: Term, function: PiecewiseLinear, scaling: Scaling) -> ConicPart:
    """They take over the constants that the forms of their inner terms leave out."""
    constants = np.zeros(len(term.offset))
    for inner, form in reversed(scaling.forms.items()):
        if inner.outer_rows is not None:
            rows = inner.outer_rows[form.rows]
            each = np.broadcast_to(form.constants, len(rows))
            constants += np.bincount(rows, each, len(constants))
    is_loss = ~function.is_constraint
    weights = function.weights[is_loss] * scaling.outer[is_loss] / scaling.objective
    return _piecewise(term, function, scaling.outer, term.offset + constants, weights)


def _piecewise(
    term: Term, function: PiecewiseLinear, scale: Floats, offset: Floats, weights: Floats
) -> ConicPart:
    """`weights @ pos(v)` on the losses, and `v <= 0` on the constraints."""
    is_constraint = function.is_constraint

    def build(v: cp.Expression) -> Built:
        losses, constraints = np.flatnonzero(~is_constraint), np.flatnonzero(is_constraint)
        cost = weights @ cp.pos(v[losses]) if len(losses) else 0.0
        return cost, [v[constraints] <= 0] if len(constraints) else []

    part = _scaled(term, scale, offset, (is_constraint.tobytes(), weights.tobytes()), build)
    part.offset[np.isinf(scale)] = -1  # a constraint without entries, which `verify` checks
    return replace(part, multipliers=lambda y: y / scale + function.left_slope)


def _is_one_sum_of_squares(term: Term) -> bool:
    has_one_sum = term.outer_rows is None or not np.ptp(term.outer_rows)
    return isinstance(term.function, Squares) and has_one_sum


def _sum_of_squares(term: Term, scaling: Scaling) -> ConicPart:
    """Only the norm of the rows matters, so a tall block is replaced by its QR triangle."""
    row, place, size = None, 1.0, scaling.objective
    if term.outer_rows is not None:
        row = term.outer_rows[0]
        place, size = 1.0 * (np.arange(len(scaling.outer)) == row), scaling.outer[row]
    root = np.sqrt(term.function.weights / size)
    key = "squares", row
    part = _scaled(term, 1 / root, term.offset, key, lambda v: (place * cp.sum_squares(v), []))
    if sp.issparse(part.matrix) or len(root) <= scaling.problem.width + 1:
        return part
    Q, R = np.linalg.qr(np.column_stack([part.matrix, part.offset]))
    return replace(part, matrix=R[:, :-1], offset=R[:, -1], multipliers=lambda y: root * (Q @ y))


def _cone(term: Term, cone: Cone, scaling: Scaling) -> ConicPart:
    """A soft cone costs the distance that `v` must move along its axis, to be inside."""
    scale = float(power_of_four(scaling.argument_sizes[term].max()))
    weight = cone.weights[0] * scale / scaling.objective

    def build(v: cp.Expression) -> Built:
        if cone.is_constraint:
            return 0.0, [cone.as_constraint(v)]
        distance = cp.Variable()
        return weight * distance, [cone.as_constraint(v + distance * cone.axis), distance >= 0]

    return _scaled(term, scale, term.offset, (id(cone.constraint), weight), build)


def _scaled(
    term: Term,
    scale: Floats | float,
    offset: Floats,
    key: Hashable,
    build: Callable[[cp.Expression], Built],
) -> ConicPart:
    """The part with the rows `v = (M z + offset) / scale`."""
    factor = np.broadcast_to(1 / scale, len(offset))
    matrix, is_inner = term.matrix * factor[:, None], term.outer_rows is not None
    return ConicPart(key, matrix, offset * factor, build, lambda y: y * factor, is_inner)
