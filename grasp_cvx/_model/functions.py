"""The convex functions that a model is made of, and those among them that add up row by row.

A function takes one flat vector `u`. All its arrays have an entry for each row of `u`, so rows
can be taken from it, and two alike functions joined, with no code of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

from grasp_cvx._arrays import Floats, Mask, Matrix, Rows, dense, typical

TINY = 1e-150  # stands for zero where a slope is infinite; its square is still a number


class Bend(NamedTuple):
    """A Hessian in `u`: its diagonal, and its product with a dense block if there is more to it."""

    diagonal: Floats
    product: Callable[[Floats], Floats] | None = None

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

    def gap(self, u: Floats, slopes: Floats, factor: Floats | float) -> float:
        """About how far the plane with these slopes through `u` rises above the function."""
        miss = np.abs(slopes - factor * self.slopes(u))
        if not miss.any():
            return 0.0
        by_curvature = miss**2 / (2 * np.abs(self.bend(u, factor).diagonal) + TINY)
        return float(np.fmin(by_curvature, miss * (np.abs(u) + self.own_size)).sum())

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
        return type(self), *(v for v in self._fields().values() if not isinstance(v, np.ndarray))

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


_SHARED = ("is_separable", "is_smooth", "own_size")


def rounded(size: Any) -> Any:
    """The nearest power of four, so that problems of like size share a compilation."""
    return 4.0 ** np.rint(np.log2(np.where(size > 0, size, 1.0)) / 2)


@dataclass(frozen=True, eq=False)
class Kinks(Function):
    """`max(low * u, (low + weights) * u)`: each row's multiplier lies between those two slopes.

    An infinite weight makes the row a constraint `u <= 0`; constraints cost nothing here.
    """

    is_smooth = False

    low: Floats

    @property
    def is_hard(self) -> Mask:
        return np.isinf(self.weights)

    def costs(self, u: Floats) -> Floats:
        return self.slopes(u) * u

    def slopes(self, u: Floats) -> Floats:
        return self.low + np.where(self.is_hard, 0, self.weights) * (np.sign(u) + 1) / 2

    def gap(self, u: Floats, slopes: Floats, factor: Floats | float) -> float:
        return float(np.abs((factor * self.slopes(u) - slopes) * u).sum())

    def is_idle(self, u: Floats) -> Mask:
        return ~self.is_hard | (u <= 0)


@dataclass(frozen=True, eq=False)
class Zeros(Function):
    """The constraint `u == 0`."""

    is_smooth = False

    def costs(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    slopes = costs

    def gap(self, u: Floats, slopes: Floats, factor: Floats | float) -> float:
        return float(np.abs(slopes) @ np.abs(u))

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

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        scale = rounded(size)
        return Spelling(cp.square, self.weights * scale**2, scale)


@dataclass(frozen=True, eq=False)
class Huber(Function):
    """`u ** 2` up to `width`, and linear from there."""

    width: Floats

    def costs(self, u: Floats) -> Floats:
        clipped = u.clip(-self.width, self.width)
        return self.weights * clipped * (2 * u - clipped)

    def slopes(self, u: Floats) -> Floats:
        return 2 * self.weights * u.clip(-self.width, self.width)

    def second(self, u: Floats) -> Floats:
        return 2 * self.weights * (np.abs(u) <= self.width)

    def gap(self, u: Floats, slopes: Floats, factor: Floats | float) -> float:
        miss, beyond = factor * self.slopes(u) - slopes, u - u.clip(-self.width, self.width)
        return float((miss**2 / (4 * factor * self.weights + TINY) + np.abs(miss * beyond)).sum())

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        width = float(rounded(typical(self.width / (size + TINY))))
        scale = self.width / width
        return Spelling(lambda v: cp.huber(v, width), self.weights * scale**2, scale, key=width)


@dataclass(frozen=True, eq=False)
class Logistic(Function):
    own_size = 1.0

    def costs(self, u: Floats) -> Floats:
        return self.weights * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))

    def slopes(self, u: Floats) -> Floats:
        return self.weights * expit(u)

    def second(self, u: Floats) -> Floats:
        tail = np.exp(-np.abs(u))
        return self.weights * tail / (1 + tail) ** 2

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        return Spelling(cp.logistic, self.weights)


@dataclass(frozen=True, eq=False)
class Exp(Function):
    own_size = 1.0

    def costs(self, u: Floats) -> Floats:
        return self.weights * np.exp(u)

    slopes = second = costs

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        shift = 4 * np.trunc(guess.max() / 4)
        return Spelling(cp.exp, self.weights * np.exp(shift), shift=shift)


@dataclass(frozen=True, eq=False)
class OnPositives(Function):
    """A function whose derivatives exist for `u > 0`."""

    @property
    def inward(self) -> Floats | None:
        return np.ones(len(self.weights))


@dataclass(frozen=True, eq=False)
class MinusLog(OnPositives):
    def costs(self, u: Floats) -> Floats:
        return -self.weights * np.log(u)

    def slopes(self, u: Floats) -> Floats:
        return -self.weights / np.maximum(u, TINY)

    def second(self, u: Floats) -> Floats:
        return self.weights / np.maximum(u, TINY) ** 2

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        scale = rounded(size)
        return Spelling(lambda v: -cp.log(v), self.weights, scale, constants=self.costs(scale))


@dataclass(frozen=True, eq=False)
class MinusEntropy(OnPositives):
    """`u * log(u)`."""

    def costs(self, u: Floats) -> Floats:
        return self.weights * xlogy(u, u)

    def slopes(self, u: Floats) -> Floats:
        return self.weights * (1 + np.log(np.maximum(u, TINY)))

    def second(self, u: Floats) -> Floats:
        return self.weights / np.maximum(u, TINY)

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        scale = float(rounded(typical(size)))
        return Spelling(
            lambda v: np.log(scale) * v - cp.entr(v), self.weights * scale, scale, key=scale
        )


@dataclass(frozen=True, eq=False)
class Power(OnPositives):
    """`max(u, 0) ** p` for `p > 1`; else `u ** p`, with the sign that makes it convex."""

    p: float

    @property
    def inward(self) -> Floats | None:
        return None if self.p > 1 else super().inward

    def costs(self, u: Floats) -> Floats:
        return self._signed * (np.maximum(u, 0) if self.p > 1 else u) ** self.p

    def slopes(self, u: Floats) -> Floats:
        return self._signed * self.p * np.maximum(u, 0 if self.p > 1 else TINY) ** (self.p - 1)

    def second(self, u: Floats) -> Floats:
        bend = self._signed * self.p * (self.p - 1) * np.maximum(u, TINY) ** (self.p - 2)
        return bend * (u > 0) if self.p > 1 else bend

    def spell(self, size: Floats, guess: Floats) -> Spelling:
        scale, p = rounded(size), self.p
        return Spelling(
            lambda v: cp.power(cp.pos(v), p) if p > 1 else np.sign(-p) * cp.power(v, p),
            self.weights * scale**p,
            scale,
        )

    @property
    def _signed(self) -> Floats:
        return -self.weights if 0 < self.p < 1 else self.weights
