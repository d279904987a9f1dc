"""The problem as the user wrote it, evaluated at the values that its variables hold.

Nothing here rests on the library's reading of the model, so it can referee that reading.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._counts.booleans import boolean_entries, has_booleans
from grasp_cvx._cvxpy import (
    ROTATED_CONE,
    AffAtom,
    Atom,
    Equality,
    Inequality,
    set_value,
    unrotated,
    variables_in,
    walk,
)
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.read.advice import brief
from grasp_cvx._tolerances import ATTAINABLE, PROMISED, ROUNDING

LINEAR = Equality | Inequality | cp.Zero | cp.NonNeg | cp.NonPos  # on an expression's entries
CONES = cp.PSD | cp.ExpCone | cp.PowCone3D | cp.PowConeND  # those that `Cone` can measure
BROKEN = 10 * ATTAINABLE  # of a row's size: a fit's own check has other sizes, so leave a margin
NOTICEABLE = 100 * ROUNDING  # of a row's size: less is the error of adding its numbers up


class Violation(NamedTuple):
    """The amount by which a constraint fails, and its share of the numbers added up in it."""

    share: float
    amount: float
    constraint: cp.Constraint

    @property
    def is_broken(self) -> bool:
        """Whether it is more than a solver may leave."""
        return self.share > BROKEN

    @property
    def is_noticeable(self) -> bool:
        """Whether it is more than rounding; a cone's distance is in no unit of the user's."""
        return self.share > NOTICEABLE and isinstance(self.constraint, LINEAR)

    def __str__(self) -> str:
        return f"misses {brief(self.constraint)} by {self.amount:.3g}"


class UserProblem:
    """It has its counts and booleans still in it. `sign` is -1 if the user maximises."""

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1

    def loss(self, otherwise: float) -> float:
        """The objective as one to minimise; or `otherwise`, if CVXPY cannot evaluate it."""
        value = _evaluated(lambda: self.objective.value, self.objective).item()
        return otherwise if np.isnan(value) else self.sign * value

    def worst_violation(self) -> Violation | None:
        """The violation with the largest share, among those that are above `PROMISED`."""
        return max(self._violations(), key=lambda violation: violation.share, default=None)

    def clear(self) -> None:
        """Leave no value in any variable, or in any constraint's duals."""
        duals = [dual for constraint in self.constraints for dual in constraint.dual_variables]
        for node in walk([self.objective, *self.constraints, *duals]):
            if isinstance(node, cp.Variable):
                set_value(node, None)

    def _violations(self) -> Iterator[Violation]:
        variables = variables_in([self.objective, *self.constraints])
        attributes = [constraint for variable in variables for constraint in variable.domain]
        for constraint in (*self.constraints, *attributes):
            amounts = _evaluated(partial(_residuals, constraint), constraint)
            is_violated = amounts > PROMISED
            if is_violated.any():
                shares = np.where(is_violated, amounts / _row_sizes(constraint), 0)
                shares[np.isnan(shares)] = np.inf
                yield Violation(shares.max(), float(amounts.flat[shares.argmax()]), constraint)


def _evaluated(evaluate: Callable[[], Any], part: Any) -> Floats:
    """Evaluate a part of the problem, with NaN where CVXPY has no value for what it accepts.

    That is so of `0 * log(0)`, a perspective at zero, and a matrix atom of an unsymmetric matrix.
    """
    try:
        values = np.atleast_1d(dense(evaluate())).real.astype(float)
    except (AssertionError, TypeError, ValueError, np.linalg.LinAlgError):
        return np.array([np.nan])
    if np.isinf(values).any() and any(map(_is_of_unsymmetric_matrix, walk([part]))):
        values[np.isinf(values)] = np.nan
    return values


def _is_of_unsymmetric_matrix(node: Any) -> bool:
    return isinstance(node, cp.tr_inv | cp.log_det) and not node.args[0].is_hermitian()


def _residuals(constraint: cp.Constraint) -> Floats:
    """The amounts by which a constraint fails.

    CVXPY's own change sign between its releases, and for most cones it would solve a problem.
    """
    if isinstance(constraint, LINEAR):
        return np.abs(constraint.residual)
    if isinstance(constraint, ROTATED_CONE):
        return _residuals(unrotated(constraint))
    if isinstance(constraint, cp.SOC):
        bound, vectors = (np.atleast_1d(dense(arg.value)) for arg in constraint.args)
        axis = constraint.axis if vectors.ndim == 2 else None
        return np.linalg.norm(vectors, axis=axis) - bound.ravel()
    if not isinstance(constraint, CONES):
        return np.zeros(1)  # CVXPY defines it by an approximation, which has no residual
    u = np.concatenate([dense(arg.value).ravel() for arg in constraint.args])
    if isinstance(constraint, cp.PSD):  # perhaps a complex one
        matrix = u.reshape(constraint.args[0].shape)
        return -np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2).conj()).ravel() / 2
    return np.array([Cone(np.full(len(u), np.inf), constraint).distance(u)])


def _row_sizes(constraint: cp.Constraint) -> Floats | float:
    """A big-M is exact, so it counts only for its rounding error."""
    if not isinstance(constraint, LINEAR):
        return max(float(dense(_size(arg)).max()) for arg in constraint.args)
    sizes = np.atleast_1d(dense(_size(constraint.expr)))
    if not any(map(has_booleans, constraint.variables())):
        return sizes
    return sizes - dense(_size(constraint.expr, reals=0.0)) * (1 - ROUNDING / BROKEN)


def _size(node: cp.Expression, reals: float = 1.0) -> Any:
    """The size of the numbers added up in each entry, with the real variables times `reals`.

    For a nonlinear atom, that is its value, and its slope times the size of its arguments.
    """
    if isinstance(node, cp.Variable):
        return abs(node.value) * np.where(boolean_entries(node), 1.0, reals)
    if not node.args or node.is_constant() or not isinstance(node, Atom):
        return abs(node.value)
    sizes = [_size(arg, reals) for arg in node.args]
    if isinstance(node, AffAtom):
        return abs(node.numeric(sizes))
    if not reals:
        return np.zeros(node.shape)
    moved = [
        arg.value + BROKEN * size * (not arg.is_constant())
        for arg, size in zip(node.args, sizes, strict=True)
    ]
    return np.nan_to_num(abs(node.value) + abs(node.numeric(moved) - node.value) / BROKEN, posinf=0)
