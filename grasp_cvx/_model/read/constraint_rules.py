"""What each class of constraint adds to a model, and where its dual values will be found."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, dense
from grasp_cvx._cvxpy import ROTATED_CONE, Equality, Inequality, cone_approximations, unrotated
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.canonicalizer import Canonicalizer, Uses
from grasp_cvx._model.read.linear_rules import value_of
from grasp_cvx._model.read.piecewise_rules import linear_sides
from grasp_cvx._model.read.reader import is_constant


class Dual(NamedTuple):
    """How to fill one dual variable: `dual[entries] += factor * multipliers[row_ids]`."""

    row_ids: Indices
    entries: Indices
    factor: Floats | float = 1.0


def _whole(row_ids: Indices, factor: float = 1.0) -> Dual:
    """A dual variable with one row for each of its entries."""
    return Dual(row_ids, np.arange(len(row_ids)), factor)


def constrain(canon: Canonicalizer, constraint: cp.Constraint) -> list[Dual]:
    """Add a real constraint. Returns a recipe for each of its dual variables that has a value."""
    if isinstance(constraint, Equality | cp.Zero):
        return [_whole(canon.add_constraint(Equalities, canon.affine(constraint.expr)))]
    if isinstance(constraint, Inequality) and (ball := _ball(*constraint.args)) is not None:
        return [_whole(canon.add_inequality(ball))]
    if isinstance(constraint, Inequality | cp.NonPos):
        return [_at_most_zero(canon, constraint.expr)]
    if isinstance(constraint, cp.NonNeg):
        return [_at_most_zero(canon, -constraint.expr)]
    if isinstance(constraint, cp.SOC):
        return _second_order(canon, constraint)
    if isinstance(constraint, ROTATED_CONE):
        return _rotated(canon, constraint)
    if type(constraint) in cone_approximations():
        first, others = cone_approximations()[type(constraint)](constraint, constraint.args)
        canon.pending += [first, *others]
        return []
    stacked = AffineMap.stack([canon.affine(arg) for arg in constraint.args])
    row_ids = canon.add_constraint(lambda weights: Cone(weights, constraint), stacked)
    ends = np.cumsum([arg.size for arg in constraint.args])[:-1]
    return [_whole(part, -1.0) for part in np.split(row_ids, ends)]


def _ball(small: cp.Expression, large: cp.Expression) -> cp.Expression | None:
    """`norm(u) <= c` with squares, which are smooth at zero, and with the same multiplier."""
    is_norm = isinstance(small, cp.Pnorm) and small.p == 2 and small.size == large.size == 1
    if is_norm and is_constant(large) and (radius := dense(value_of(large)).item()) > 0:
        return cp.square(small) / (2 * radius) - radius / 2
    return None


def _at_most_zero(canon: Canonicalizer, node: cp.Expression) -> Dual:
    """Add `node <= 0`.

    If its one nonlinear part is a maximum, as in `abs(x) <= c`, each argument of that gets a linear
    row of its own. Any other becomes an outer row with inner terms.
    """
    found = None if canon.reader.is_linear(node) else linear_sides(canon, node)
    if found is None:
        return _whole(canon.add_inequality(node))
    sides, entry = found
    return Dual(canon.add_inequality(sides), entry)


def _second_order(canon: Canonicalizer, cone: cp.SOC) -> list[Dual]:
    """`norm(X) <= t`, as outer rows `-t <= 0` with the norms as their inner term."""
    bound, vectors = cone.args
    labels = np.arange(vectors.size).reshape(vectors.shape)
    labels = labels.reshape(1, -1) if vectors.ndim < 2 else labels if cone.axis else labels.T
    outer_rows = canon.add_inequality(canon.affine(bound).scaled(-1.0))
    ones = np.ones(vectors.size)
    outer_row = outer_rows.repeat(labels.shape[1])
    uses = Uses(labels.ravel(), ones, outer_row)
    norms = Norms(ones, canon.row_count + outer_row - outer_rows[0])
    row_ids = canon.add_piece(norms, canon.affine(vectors), uses)
    return [_whole(outer_rows), Dual(row_ids, uses.entries, -1.0)]


def _rotated(canon: Canonicalizer, cone: cp.Constraint) -> list[Dual]:
    """If the unrotated cone has the duals `(a, b, y)`, these are `(a + b, a - b, sqrt(2) y)`."""
    bounds, vectors = _second_order(canon, unrotated(cone))
    count = len(bounds.row_ids)
    by_cone = vectors.row_ids.reshape(count, -1)
    a_and_b = np.append(bounds.row_ids, by_cone[:, 0])
    entries = np.tile(np.arange(count), 2)
    y = by_cone[:, 1:] if cone.axis else by_cone[:, 1:].T
    return [
        Dual(a_and_b, entries, np.repeat([1.0, vectors.factor], count)),
        Dual(a_and_b, entries, np.repeat([1.0, -vectors.factor], count)),
        _whole(y.ravel(), np.sqrt(2) * vectors.factor),
    ]
