"""The interface of the convex functions `f` in a term `f(M z + c)`.

A function takes one flat vector `u`, whose entries are called rows. Every array field of a function
has an entry for each row, so `take` and `join` work for all subclasses.

A new smooth, separable function needs six methods:

    values, gradient, second_derivative    for the built-in backend and the search,
    conjugate, project                     for the certificate,
    to_cvxpy                               for the conic backend.

`project` has a default, and so has all the rest. `separable.Logistic` is the plainest example.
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
    """A function's Hessian `W` in `u`, of shape (rows, rows), which is never written out.

    A separable function has only `diagonal`. Any other also has `product`, and may have one of the
    last two fields, which let `M.T @ W @ M` be formed from a sparse `M` without filling it in.
    """

    diagonal: Floats
    product: Callable[[Floats], Floats] | None = None  # `W @ B`, for a dense `B` of shape (rows, k)
    low_rank: Callable[[], Matrix] | None = None  # `V`, if `W == diag(diagonal) - V.T @ V`
    submatrix: Callable[[Indices, Indices], Floats] | None = None  # `W[np.ix_(rows, columns)]`

    def times(self, block: Matrix) -> Matrix:
        """`W @ block`, for a block of shape (rows, k)."""
        if self.product is None:
            return block * self.diagonal[:, None]
        return self.product(dense(block))


class CvxpyForm(NamedTuple):
    """A function as a CVXPY expression in a scaled argument, which suits a solver's tolerances:

        f(u) == sum(weights * build(v) + constants),    v = (u - shift) / scale.

    A separable function has an entry of `build(v)` for each row. Any other has fewer, and `rows`
    then gives one row of `u` for each. `build(v)` must be DCP for a `v` of unknown sign.
    """

    build: Callable[[cp.Expression], cp.Expression]
    weights: Floats
    scale: Floats | float = 1.0
    shift: Floats | float = 0.0
    constants: Floats | float = 0.0
    rows: Rows = slice(None)
    key: Hashable = None  # any number that `build` depends on, as compilations are cached by key


@dataclass(frozen=True, eq=False)
class Function:
    """A convex function of a vector. If it is separable, `f(u) = sum(weights[i] * h(u[i]))`.

    All methods include the weights. An infinite weight makes a row a constraint, whose value is 0
    here: feasibility is checked apart. `y` is always a multiplier, of the same length as `u`.
    """

    is_separable: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True
    is_homogeneous: ClassVar[bool] = False  # `f(t u) == t f(u)`, so its conjugate is 0 or infinite
    # Nonzero only for a function with a horizontal asymptote, as `exp` and `logistic` have: the
    # size of `u` over which it flattens out. Its infimum may then not be attained.
    natural_scale: ClassVar[float] = 0.0

    weights: Floats

    def values(self, u: Floats) -> Floats:
        """A number for each row, whose sum is `f(u)`; infinite or NaN outside the domain."""
        if self.is_homogeneous:  # by Euler's theorem
            return self.gradient(u) * u
        raise NotImplementedError

    def gradient(self, u: Floats) -> Floats:
        """The gradient in `u`, or a subgradient."""
        raise NotImplementedError

    def second_derivative(self, u: Floats) -> Floats:
        """Of each row. A function that is not separable overrides `hessian` instead."""
        raise NotImplementedError

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """The Hessian, with each row's weight multiplied by `factor`."""
        return Hessian(factor * self.second_derivative(u))

    def conjugate(self, y: Floats) -> Floats:
        """A number for each row, whose sum is `f*(y) = sup(y @ u - f(u))` over the domain.

        `y` has been through `project`. Every certified bound rests on this, so it must be exact.
        With a weight `w`, the conjugate of `w * h` is `w * h*(y / w)`.
        """
        if self.is_homogeneous:
            return np.zeros(len(y))
        raise NotImplementedError

    def project(self, y: Floats) -> Floats:
        """A point near `y` in the closure of the conjugate's domain.

        It leaves a point of that set alone. The default suits a conjugate that is always finite.
        """
        return y

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        """The function in CVXPY, scaled for rows of about this `size` and a `u` near `guess`."""
        raise NotImplementedError

    def segment_sums(self, values: Floats) -> Floats:
        """For each row, the sum of the values over all rows that the function couples it with."""
        return values

    @property
    def interior_direction(self) -> Floats | None:
        """A direction into the domain. None if the function is defined everywhere.

        The next two methods matter only if there is one. Their defaults are for `u > 0`.
        """
        return None

    def max_step(self, u: Floats, direction: Floats) -> float:
        """The greatest `t` for which `u + t * direction` is in the closure of the domain."""
        return 1 / max(float(np.max(-direction / u, initial=0)), TINY)

    def distance_to_boundary(self, u: Floats) -> Floats | float:
        """How far `u` is inside the domain, along `interior_direction`; negative if outside."""
        return u

    def can_drop(self, u: Floats) -> Mask:
        """The rows that a restricted problem can leave out, if they are constant at `u`."""
        return np.isfinite(self.values(u)) & self.is_separable

    @property
    def kind(self) -> Hashable:
        """What two functions must share to be joined: their class and their scalar fields."""
        settings = (v for v in self._fields().values() if not isinstance(v, np.ndarray))
        return type(self).__name__, *settings

    def take(self, rows: Rows) -> Self:
        """The function of these rows alone."""
        fields = self._fields().items()
        return type(self)(**{k: v[rows] if isinstance(v, np.ndarray) else v for k, v in fields})

    @staticmethod
    def join(alike: Sequence[Function]) -> Function:
        """The sum of functions of one `kind`, on their arguments laid end to end."""
        fields = alike[0]._fields()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = np.concatenate([getattr(f, name) for f in alike])
        return type(alike[0])(**fields)

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}


def power_of_four(size: Any) -> Any:
    """The nearest one, so that problems of like size get one scale and share a compilation."""
    return 4.0 ** np.rint(np.log2(np.where(size > 0, size, 1.0)) / 2)
