"""The smooth functions whose rows act together: in cells, in pairs, or as one matrix."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh
from scipy.special import rel_entr, xlogy

from grasp_cvx._arrays import Floats, Indices, Mask, ratio, typical
from grasp_cvx._model.functions.base import CvxpyForm, Function, Hessian, power_of_four
from grasp_cvx._model.functions.separable import OnPositives
from grasp_cvx._tolerances import ROUNDING, TINY


@dataclass(frozen=True, eq=False)
class Segmented(Function):
    """A sum over runs of rows with the same label in `segment`, which share their weight."""

    is_separable = False

    segment: Indices

    def spread(self, totals: Floats) -> Floats:
        """Give each row its cell's entry."""
        return totals.repeat(self._lengths, axis=0)

    def segment_sums(self, values: Floats) -> Floats:
        return self.spread(np.add.reduceat(values, self._starts))

    def less_rank_one(self, diagonal: Floats, v: Floats) -> Hessian:
        """The Hessian that is `diag(diagonal) - v v.T` on each cell."""

        def product(block: Floats) -> Floats:
            return diagonal[:, None] * block - v[:, None] * self.segment_sums(v[:, None] * block)

        def factor() -> sp.csr_array:
            starts = np.append(self._starts, len(v))
            return sp.csr_array((v, np.arange(len(v)), starts), (len(self._starts), len(v)))

        return Hessian(diagonal, product, low_rank=factor)

    def by_length(self, atom: Callable[[cp.Expression], cp.Expression], scale: Floats) -> CvxpyForm:
        """Apply a column-wise atom once to all the cells of each length."""
        starts = [self._starts[self._lengths == n] for n in np.unique(self._lengths)]
        grids = [
            s + np.arange(n)[:, None] for s, n in zip(starts, np.unique(self._lengths), strict=True)
        ]
        rows = np.concatenate(starts)

        def build(v: cp.Expression) -> cp.Expression:
            return cp.hstack([atom(cp.reshape(v[g.ravel()], g.shape, order="C")) for g in grids])

        return CvxpyForm(
            build, (self.weights * scale)[rows], scale, rows=rows, key=self._lengths.tobytes()
        )

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.segment, prepend=-1))

    @cached_property
    def _lengths(self) -> Indices:
        return np.diff(self._starts, append=len(self.segment))


@dataclass(frozen=True, eq=False)
class Norms(Segmented):
    """The 2-norm of each cell."""

    is_smooth = False  # at zero
    is_homogeneous = True

    def lengths(self, u: Floats) -> Floats:
        return np.sqrt(self.segment_sums(u * u))

    def values(self, u: Floats) -> Floats:
        return self.gradient(u) * u

    def gradient(self, u: Floats) -> Floats:
        return self.weights * ratio(u, self.lengths(u))

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        length = self.lengths(u)
        across = ratio(factor * self.weights, length)
        return self.less_rank_one(across, np.sqrt(across) * ratio(u, length))

    def project(self, y: Floats) -> Floats:
        return y * self.weights / np.maximum(self.lengths(y), self.weights)

    def can_drop(self, u: Floats) -> Mask:
        return u == 0

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        return self.by_length(lambda V: cp.norm(V, 2, axis=0), power_of_four(self.lengths(size)))


@dataclass(frozen=True, eq=False)
class PNorms(Segmented):
    """The p-norm of each cell, for `1 < p < inf`. Multipliers lie in a ball of the dual norm."""

    is_smooth = False  # at zero
    is_homogeneous = True

    p: float

    def lengths(self, u: Floats, p: float) -> Floats:
        peak = self.spread(np.maximum.reduceat(np.abs(u), self._starts))  # so no power overflows
        return peak * self.segment_sums(ratio(np.abs(u), peak) ** p) ** (1 / p)

    def values(self, u: Floats) -> Floats:
        return self.gradient(u) * u

    def gradient(self, u: Floats) -> Floats:
        return self.weights * np.sign(u) * ratio(np.abs(u), self.lengths(u, self.p)) ** (self.p - 1)

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`(p - 1) / norm * (diag(abs(v) ** (p - 2)) - g g.T)`, for `v = u / norm`, slopes `g`."""
        length = self.lengths(u, self.p)
        size, share = ratio((self.p - 1) * factor * self.weights, length), ratio(np.abs(u), length)
        diagonal = size * np.maximum(share, ROUNDING) ** (self.p - 2)
        return self.less_rank_one(diagonal, np.sqrt(size) * np.sign(u) * share ** (self.p - 1))

    def project(self, y: Floats) -> Floats:
        return y * self.weights / np.maximum(self.lengths(y, self.p / (self.p - 1)), self.weights)

    def can_drop(self, u: Floats) -> Mask:
        return u == 0

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        def by_column(V: cp.Expression) -> cp.Expression:
            return cp.hstack([cp.pnorm(V[:, j], self.p) for j in range(V.shape[1])])

        return self.by_length(by_column, power_of_four(self.lengths(size, self.p)))


@dataclass(frozen=True, eq=False)
class LogSumExp(Segmented):
    natural_scale = 1.0

    def values(self, u: Floats) -> Floats:
        shares, totals = self._softmax(u)
        return self.weights * shares * totals

    def gradient(self, u: Floats) -> Floats:
        return self.weights * self._softmax(u)[0]

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        shares = self._softmax(u)[0]
        weights = factor * self.weights
        return self.less_rank_one(weights * shares, np.sqrt(weights) * shares)

    def conjugate(self, y: Floats) -> Floats:
        return xlogy(y, y / self.weights)

    def project(self, y: Floats) -> Floats:
        positive = np.maximum(y, TINY)
        return self.weights * (positive / self.segment_sums(positive))

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        return self.by_length(lambda V: cp.log_sum_exp(V, axis=0), np.ones(len(size)))

    def _softmax(self, u: Floats) -> tuple[Floats, Floats]:
        peak = self.spread(np.maximum.reduceat(u, self._starts))
        terms = np.exp(u - peak)
        total = self.segment_sums(terms)
        return terms / total, peak + np.log(total)


@dataclass(frozen=True, eq=False)
class RelativeEntropy(OnPositives):
    """`x * log(x / y)`, where the rows of `u` are x, y, x, y and so on."""

    is_separable, is_homogeneous = False, True

    def values(self, u: Floats) -> Floats:
        return self.weights * rel_entr(u[::2], u[1::2]).repeat(2) / 2

    def gradient(self, u: Floats) -> Floats:
        x, y = np.maximum(u, TINY).reshape(-1, 2).T
        return self.weights * np.column_stack([1 + np.log(x / y), -x / y]).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        x, y = np.maximum(u, TINY).reshape(-1, 2).T
        root = np.sqrt(factor * self.weights) * np.column_stack([x**-0.5, -(x**0.5) / y]).ravel()

        def product(block: Floats) -> Floats:
            return root[:, None] * self.segment_sums(root[:, None] * block)

        return Hessian(root**2, product)

    def project(self, y: Floats) -> Floats:
        """The multipliers `(a, b)` of a pair with weight 1 have `b <= -exp(a - 1)`."""
        weights, y = self.weights[::2], y.copy()
        y[1::2] = np.minimum(y[1::2], -weights * np.exp(y[::2] / weights - 1))
        return y

    def segment_sums(self, values: Floats) -> Floats:
        return (values[::2] + values[1::2]).repeat(2, axis=0)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = power_of_four(np.maximum(size[::2], size[1::2])).repeat(2)
        rows = slice(None, None, 2)
        return CvxpyForm(
            lambda v: cp.rel_entr(v[::2], v[1::2]), (self.weights * scale)[rows], scale, rows=rows
        )


@dataclass(frozen=True, eq=False)
class OnMatrices(Function):
    """A function of one positive definite matrix, whose entries are the rows of `u`."""

    is_separable = False

    @property
    def kind(self) -> Hashable:
        return id(self)

    @property
    def side(self) -> int:
        return isqrt(len(self.weights))

    @property
    def interior_direction(self) -> Floats:
        return np.eye(self.side).ravel()

    def matrix(self, u: Floats) -> Floats:
        square = u.reshape(self.side, self.side)
        return (square + square.T) / 2

    def distance_to_boundary(self, u: Floats) -> float:
        return float(np.linalg.eigvalsh(self.matrix(u))[0])

    def max_step(self, u: Floats, direction: Floats) -> float:
        return 1 / max(-eigvalsh(self.matrix(direction), self.matrix(u))[0], TINY)

    def values(self, u: Floats) -> Floats:
        try:
            value = self.value(np.linalg.cholesky(self.matrix(u)))
        except np.linalg.LinAlgError:
            value = np.inf
        return self.weights * value / len(u)

    def value(self, root: Floats) -> float:
        """The value at `root @ root.T`."""
        raise NotImplementedError

    def conjugate(self, y: Floats) -> Floats:
        try:
            value = self.conjugate_value(np.linalg.cholesky(self.matrix(-y / self.weights)))
        except np.linalg.LinAlgError:
            value = np.inf
        return self.weights * value / len(y)

    def conjugate_value(self, root: Floats) -> float:
        """The conjugate at `-root @ root.T`."""
        raise NotImplementedError

    def project(self, y: Floats) -> Floats:
        return self.matrix(y).ravel()

    def segment_sums(self, values: Floats) -> Floats:
        return np.broadcast_to(values.sum(axis=0), values.shape)

    def sandwich(self, diagonal: Floats, left: Floats, right: Floats) -> Hessian:
        """The Hessian that maps a symmetric `B` to the symmetric part of `left @ B @ right`."""

        def product(block: Floats) -> Floats:
            stack = block.T.reshape(-1, self.side, self.side)
            product = left @ (stack + stack.transpose(0, 2, 1)) @ right
            return (product + product.transpose(0, 2, 1)).reshape(block.shape[::-1]).T / 4

        def submatrix(rows: Indices, columns: Indices) -> Floats:
            (a, b), (c, d) = np.divmod(rows, self.side), np.divmod(columns, self.side)
            La, Lb, Ra, Rb = left[a], left[b], right[a], right[b]
            straight = La[:, c] * Rb[:, d] + Lb[:, d] * Ra[:, c]
            return (straight + La[:, d] * Rb[:, c] + Lb[:, c] * Ra[:, d]) / 4

        return Hessian(diagonal, product, submatrix=submatrix)

    def as_matrix(self, v: cp.Expression) -> cp.Expression:
        square = cp.reshape(v, (self.side, self.side), order="C")
        return (square + square.T) / 2


@dataclass(frozen=True, eq=False)
class MinusLogDet(OnMatrices):
    def value(self, root: Floats) -> float:
        return -2 * float(np.log(root.diagonal()).sum())

    def conjugate_value(self, root: Floats) -> float:
        return self.value(root) - self.side

    def gradient(self, u: Floats) -> Floats:
        return -self.weights * np.linalg.inv(self.matrix(u)).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        W, weights = np.linalg.inv(self.matrix(u)), factor * self.weights
        diagonal = weights * np.outer(W.diagonal(), W.diagonal()).ravel()
        return self.sandwich(diagonal, weights[0] * W, W)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        root = np.sqrt(power_of_four(self.matrix(size).diagonal()))
        return CvxpyForm(
            lambda v: -cp.log_det(self.as_matrix(v)),
            self.weights[:1],
            np.outer(root, root).ravel(),
            constants=self.weights[0] * self.value(np.diag(root)),
            rows=slice(1),
        )


@dataclass(frozen=True, eq=False)
class TraceOfInverse(OnMatrices):
    def value(self, root: Floats) -> float:
        return float((np.linalg.inv(root) ** 2).sum())

    def conjugate_value(self, root: Floats) -> float:
        return -2 * float(np.linalg.norm(root, "nuc"))

    def gradient(self, u: Floats) -> Floats:
        W = np.linalg.inv(self.matrix(u))
        return -self.weights * (W @ W).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        W, weights = np.linalg.inv(self.matrix(u)), 2 * factor * self.weights
        diagonal = weights * self.matrix(np.outer((W @ W).diagonal(), W.diagonal())).ravel()
        return self.sandwich(diagonal, weights[0] * W @ W, W)

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        scale = float(power_of_four(typical(self.matrix(size).diagonal())))
        return CvxpyForm(
            lambda v: cp.tr_inv(self.as_matrix(v)), self.weights[:1] / scale, scale, rows=slice(1)
        )
