"""`is_nonzero` and `count_nonzero`."""

from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._cvxpy import DiscreteAtom, walk
from grasp_cvx._model.read.advice import why_not_affine
from grasp_cvx._model.read.reader import AffineReader
from grasp_cvx._tolerances import ATTAINABLE


def is_nonzero(expr: cp.Expression, axis: int | None = None) -> cp.Expression:
    """1 for each nonzero entry of an affine expression, and else 0.

    Use it linearly, in the constraints or the objective of a problem for `method="grasp"`, `solve`
    or `solve_path`: `price @ is_nonzero(x) <= 100`, or `x >= 0.05 * is_nonzero(x)`. It is not
    convex, so CVXPY's own solvers refuse it. Its `.value` takes rounding errors for zeros.

    Parameters
    ----------
    expr : Expression
    axis : int, optional
        As in `np.any(expr != 0, axis)`, which selects whole rows or columns.
    """
    expr = cp.Expression.cast_to_const(expr)
    return IsNonzero(expr, _from_front(axis, expr))


def count_nonzero(expr: cp.Expression, axis: int | None = None) -> cp.Expression:
    """`cp.sum(is_nonzero(expr), axis)`, as in NumPy: `count_nonzero(w - held) <= 4`."""
    indicators = is_nonzero(expr)
    return cp.sum(indicators, _from_front(axis, indicators))


def _from_front(axis: Any, expr: cp.Expression) -> int | None:
    """The axis as a plain `int`, and never a negative one, on which CVXPY 1.6 may crash."""
    if axis is None:
        return None
    if not (isinstance(axis, Integral) and -expr.ndim <= axis < expr.ndim):
        raise ValueError(f"axis must be None or an axis of the shape {expr.shape}, not {axis}.")
    return int(axis) % expr.ndim


class IsNonzero(DiscreteAtom):
    """With no axis it keeps its argument's shape, unlike other atoms of this kind."""

    def __init__(self, expr: Any, axis: int | None = None, keepdims: bool = False) -> None:
        super().__init__(expr, axis, keepdims)

    def validate_arguments(self) -> None:
        (expr,) = self.args
        if not expr.is_affine():
            raise ValueError(f"Only an affine expression can be counted. {why_not_affine(expr)}")

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.axis is None else super().shape_from_args()

    def __invert__(self) -> cp.Expression:
        return 1 - self

    def name(self) -> str:
        axis = "" if self.axis is None else f", {self.axis}"
        return f"is_nonzero({self.args[0].name()}{axis})"

    def numeric(self, values: list[Any]) -> Floats:
        sizes = np.abs(dense(values[0]))
        is_used = sizes > ATTAINABLE * _size_of_terms(self.args[0], sizes)
        return np.asarray(is_used if self.axis is None else is_used.any(axis=self.axis), float)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_imag(self) -> bool:
        return False

    is_complex = is_atom_convex = is_atom_concave = is_imag

    def is_incr(self, idx: int) -> bool:
        return False

    is_decr = is_incr


def _size_of_terms(expr: cp.Expression, sizes: Floats) -> Floats:
    """Add up the magnitudes of the terms in each entry. `sizes` are those of the entries."""
    if isinstance(expr, cp.Variable) or expr.is_constant():
        return sizes
    if any(node.is_complex() for node in walk([expr])):
        return np.full(sizes.shape, sizes.max())
    reader = AffineReader()
    affine = reader.map(expr).widened(reader.width)
    point = np.concatenate([dense(variable.value).ravel() for variable in reader.variables])
    terms = abs(affine.columns(np.arange(reader.width))) @ np.abs(point) + np.abs(affine.offset)
    return terms.reshape(sizes.shape)
