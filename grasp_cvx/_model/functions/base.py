"""What a convex function of a model must offer; and the simplest: kinks, zeros and squares.

A function takes one flat vector `u`. All its arrays have an entry for each row of `u`, so rows
can be taken from it, and two alike functions joined, with no code of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, Matrix, Rows, dense
from grasp_cvx._tolerances import TINY


class Hessian(NamedTuple):
    """A Hessian in `u`: its diagonal, and its product with a dense block if there is more to it.

    The last two fields let a sparse block stay sparse.
    """

    diagonal: Floats
    product: Callable[[Floats], Floats] | None = None
    low_rank: Callable[[], Matrix] | None = None  # `V`, if the Hessian is `diagonal - V.T @ V`
    submatrix: Callable[[Indices, Indices], Floats] | None = None  # on these rows and columns

    def times(self, block: Matrix) -> Matrix:
        if self.product is None:
            return block * self.diagonal[:, None]
        return self.product(dense(block))


class CvxpyForm(NamedTuple):
    """A function in CVXPY's words and a solver's units, with `v = (u - shift) / scale`.

    It is the sum of `weights * build(v) + constants`. Each entry stands for the row in `rows`.
    """

    build: Callable[[cp.Expression], cp.Expression]
    weights: Floats
    scale: Floats | float = 1.0
    shift: Floats | float = 0.0
    constants: Floats | float = 0.0
    rows: Rows = slice(None)
    key: Hashable = None  # whatever else `build` depends on


@dataclass(frozen=True, eq=False)
class Function:
    is_separable: ClassVar[bool] = True  # a sum over the rows
    is_smooth: ClassVar[bool] = True
    is_homogeneous: ClassVar[bool] = False  # `f(t u) == t f(u)`, so its conjugate is 0 or infinite
    natural_scale: ClassVar[float] = (
        0.0  # the size of `u` that the function itself suggests, if any
    )

    weights: Floats

    def values(self, u: Floats) -> Floats:
        """Each row's share of the value; infinite or NaN outside the domain."""
        raise NotImplementedError

    def gradient(self, u: Floats) -> Floats:
        """The gradient, or a subgradient."""
        raise NotImplementedError

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """The Hessian, with each row's weight multiplied by `factor`."""
        return Hessian(factor * self.second_derivative(u))

    def second_derivative(self, u: Floats) -> Floats:
        raise NotImplementedError

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        """For rows of about this size, and a solution near `guess`."""
        raise NotImplementedError

    def conjugate(self, y: Floats) -> Floats:
        """Each row's share of `f*(y) = sup(y @ u - f(u))`, for `y` in the range of `project`."""
        if self.is_homogeneous:
            return np.zeros(len(y))
        raise NotImplementedError

    def project(self, y: Floats) -> Floats:
        """A point near `y` in the closure of the conjugate's domain: the possible multipliers."""
        return y

    def segment_sums(self, values: Floats) -> Floats:
        """For each row, the sum of the values over the rows that act together with it."""
        return values

    @property
    def interior_direction(self) -> Floats | None:
        """A direction into the domain, if the derivatives exist only strictly inside one."""
        return None

    def max_step(self, u: Floats, direction: Floats) -> float:
        """How far `u` may move in this direction before it meets the edge of such a domain."""
        return 1 / max(float(np.max(-direction / u, initial=0)), TINY)

    def distance_to_boundary(self, u: Floats) -> Floats | float:
        """How far `u` is inside such a domain, along `interior_direction`."""
        return u

    def can_drop(self, u: Floats) -> Mask:
        """The rows that a restricted problem can leave out, if they stay at `u`."""
        return np.isfinite(self.values(u)) & self.is_separable

    @property
    def kind(self) -> Hashable:
        """What two functions must share to be joined."""
        settings = (v for v in self._fields().values() if not isinstance(v, np.ndarray))
        return type(self).__name__, *settings

    def take(self, rows: Rows) -> Self:
        fields = self._fields().items()
        return type(self)(**{k: v[rows] if isinstance(v, np.ndarray) else v for k, v in fields})

    @staticmethod
    def join(alike: Sequence[Function]) -> Function:
        fields = alike[0]._fields()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = np.concatenate([getattr(f, name) for f in alike])
        return type(alike[0])(**fields)

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}


def power_of_four(size: Any) -> Any:
    """The nearest power of four, so that problems of like size share a compilation."""
    return 4.0 ** np.rint(np.log2(np.where(size > 0, size, 1.0)) / 2)


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Function):
    """`max(low * u, (low + weights) * u)`: each row's multiplier lies between those two slopes.

    An infinite weight makes the row a constraint `u <= 0`; constraints cost nothing here.
    """

    is_smooth, is_homogeneous = False, True

    left_slope: Floats

    @property
    def is_hard(self) -> Mask:
        return np.isinf(self.weights)

    def values(self, u: Floats) -> Floats:
        return self.gradient(u) * u

    def gradient(self, u: Floats) -> Floats:
        return self.left_slope + np.where(self.is_hard, 0, self.weights) * (np.sign(u) + 1) / 2

    def project(self, y: Floats) -> Floats:
        return y.clip(self.left_slope, self.left_slope + self.weights)

    def can_drop(self, u: Floats) -> Mask:
        return ~self.is_hard | (u <= 0)


@dataclass(frozen=True, eq=False)
class Equalities(Function):
    """The constraint `u == 0`."""

    is_smooth, is_homogeneous = False, True

    def values(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    gradient = values

    def can_drop(self, u: Floats) -> Mask:
        return u == 0


@dataclass(frozen=True, eq=False)
class Squares(Function):
    """`u ** 2`. Negative weights spell a matrix that is convex only on sparse supports."""

    def values(self, u: Floats) -> Floats:
        return self.weights * u * u

    def gradient(self, u: Floats) -> Floats:
        return 2 * self.weights * u

    def second_derivative(self, u: Floats) -> Floats:
        return 2 * self.weights

    def conjugate(self, y: Floats) -> Floats:
        return y * y / (4 * self.weights)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = power_of_four(size)
        return CvxpyForm(cp.square, self.weights * scale**2, scale)
