"""What a convex function of a model must offer; and the simplest: kinks, zeros and squares.

A function takes one flat vector `u`. All its arrays have an entry for each row of `u`, so rows
can be taken from it, and two alike functions joined, with no code of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, Matrix, Rows, dense

TINY = 1e-150  # stands for zero where a slope is infinite; its square is still a number


class Bend(NamedTuple):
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


class Spelling(NamedTuple):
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
    own_size: ClassVar[float] = 0.0  # the size of `u` that the function itself suggests, if any

    weights: Floats

    def costs(self, u: Floats) -> Floats:
        """Each row's share of the value; infinite or NaN outside the domain."""
        raise NotImplementedError

    def slopes(self, u: Floats) -> Floats:
        """The gradient, or a subgradient."""
        raise NotImplementedError

    def bend(self, u: Floats, factor: Floats | float = 1.0) -> Bend:
        """The Hessian, with each row's weight multiplied by `factor`."""
        return Bend(factor * self.second(u))

    def second(self, u: Floats) -> Floats:
        raise NotImplementedError

    def spell(self, size: Floats, guess: Floats) -> Spelling:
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

    def total(self, values: Floats) -> Floats:
        """For each row, the sum of the values over the rows that act together with it."""
        return values

    @property
    def inward(self) -> Floats | None:
        """A direction into the domain, if the derivatives exist only strictly inside one."""
        return None

    def room(self, u: Floats, direction: Floats) -> float:
        """How far `u` may move in this direction before it meets the edge of such a domain."""
        return 1 / max(float(np.max(-direction / u, initial=0)), TINY)

    def depth(self, u: Floats) -> Floats | float:
        """How far `u` is inside such a domain, along `inward`."""
        return u

    def is_idle(self, u: Floats) -> Mask:
        """The rows that a restricted problem can leave out, if they stay at `u`."""
        return np.isfinite(self.costs(u)) & self.is_separable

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
        return {
            name: getattr(self, name) for name in self.__dataclass_fields__ if name not in _SHARED
        }


_SHARED = ("is_separable", "is_smooth", "is_homogeneous", "own_size")


def rounded(size: Any) -> Any:
    """The nearest power of four, so that problems of like size share a compilation."""
    return 4.0 ** np.rint(np.log2(np.where(size > 0, size, 1.0)) / 2)


@dataclass(frozen=True, eq=False)
class Kinks(Function):
    """`max(low * u, (low + weights) * u)`: each row's multiplier lies between those two slopes.

    An infinite weight makes the row a constraint `u <= 0`; constraints cost nothing here.
    """

    is_smooth, is_homogeneous = False, True

    low: Floats

    @property
    def is_hard(self) -> Mask:
        return np.isinf(self.weights)

    def costs(self, u: Floats) -> Floats:
        return self.slopes(u) * u

    def slopes(self, u: Floats) -> Floats:
        return self.low + np.where(self.is_hard, 0, self.weights) * (np.sign(u) + 1) / 2

    def project(self, y: Floats) -> Floats:
        return y.clip(self.low, self.low + self.weights)

    def is_idle(self, u: Floats) -> Mask:
        return ~self.is_hard | (u <= 0)


@dataclass(frozen=True, eq=False)
class Zeros(Function):
    """The constraint `u == 0`."""

    is_smooth, is_homogeneous = False, True

    def costs(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    slopes = costs

    def is_idle(self, u: Floats) -> Mask:
        return u == 0


@dataclass(frozen=True, eq=False)
class Squares(Function):
    """`u ** 2`. Negative weights spell a matrix that is convex only on sparse supports."""

    def costs(self, u: Floats) -> Floats:
        return self.weights * u * u

    def slopes(self, u: Floats) -> Floats:
        return 2 * self.weights * u

    def second(self, u: Floats) -> Floats:
        return 2 * self.weights

    def conjugate(self, y: Floats) -> Floats:
        return y * y / (4 * self.weights)

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        scale = rounded(size)
        return Spelling(cp.square, self.weights * scale**2, scale)
