"""The functions that are a sum over segments of `u`, such as the norms of a matrix's rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr, xlogy

from grasp_cvx._arrays import Floats, Indices, Mask, ratio
from grasp_cvx._model.functions.base import CvxpyForm, Function, Hessian, power_of_four
from grasp_cvx._model.functions.separable import OnPositives
from grasp_cvx._tolerances import ROUNDING, TINY


@dataclass(frozen=True, eq=False)
class Segmented(Function):
    """A sum over segments: runs of rows with the same label in `segment`, and the same weight."""

    is_separable = False

    segment: Indices

    def spread(self, totals: Floats) -> Floats:
        """From an entry for each segment to an entry for each row."""
        return totals.repeat(self._lengths, axis=0)

    def segment_sums(self, values: Floats) -> Floats:
        return self.spread(np.add.reduceat(values, self._starts))

    def less_rank_one(self, diagonal: Floats, v: Floats) -> Hessian:
        """The Hessian that is `diag(diagonal) - outer(v, v)` on each segment."""

        def product(block: Floats) -> Floats:
            return diagonal[:, None] * block - v[:, None] * self.segment_sums(v[:, None] * block)

        def factor() -> sp.csr_array:
            starts = np.append(self._starts, len(v))
            return sp.csr_array((v, np.arange(len(v)), starts), (len(self._starts), len(v)))

        return Hessian(diagonal, product, low_rank=factor)

    def by_length(self, atom: Callable[[cp.Expression], cp.Expression], scale: Floats) -> CvxpyForm:
        """The CVXPY form from a column-wise atom, which is applied once for each segment length."""
        lengths = np.unique(self._lengths)
        starts = [self._starts[self._lengths == n] for n in lengths]
        grids = [first + np.arange(n)[:, None] for first, n in zip(starts, lengths, strict=True)]
        rows = np.concatenate(starts)

        def build(v: cp.Expression) -> cp.Expression:
            return cp.hstack([atom(cp.reshape(v[g.ravel()], g.shape, order="C")) for g in grids])

        weights = (self.weights * scale)[rows]
        return CvxpyForm(build, weights, scale, rows=rows, key=self._lengths.tobytes())

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.segment, prepend=-1))

    @cached_property
    def _lengths(self) -> Indices:
        return np.diff(self._starts, append=len(self.segment))


@dataclass(frozen=True, eq=False)
class PNorms(Segmented):
    """The p-norm of each segment, for `1 < p < inf`. Its multipliers lie in a dual-norm ball."""

    is_smooth = False  # at zero
    is_homogeneous = True

    p: float = 2.0

    def lengths(self, u: Floats, p: float) -> Floats:
        """For each row, the p-norm of its segment."""
        peak = self.spread(np.maximum.reduceat(np.abs(u), self._starts))  # so no power overflows
        return peak * self.segment_sums(ratio(np.abs(u), peak) ** p) ** (1 / p)

    def gradient(self, u: Floats) -> Floats:
        return self.weights * np.sign(u) * ratio(np.abs(u), self.lengths(u, self.p)) ** (self.p - 1)

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`(p - 1) / norm * (diag(abs(u / norm) ** (p - 2)) - outer(g, g))`, at gradient `g`."""
        length = self.lengths(u, self.p)
        size = ratio((self.p - 1) * factor * self.weights, length)
        share = ratio(np.abs(u), length)
        diagonal = size * np.maximum(share, ROUNDING) ** (self.p - 2)
        return self.less_rank_one(diagonal, np.sqrt(size) * np.sign(u) * share ** (self.p - 1))

    def project(self, y: Floats) -> Floats:
        return y * self.weights / np.maximum(self.lengths(y, self.p / (self.p - 1)), self.weights)

    def can_drop(self, u: Floats) -> Mask:
        return u == 0

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        def by_column(V: cp.Expression) -> cp.Expression:
            return cp.hstack([cp.pnorm(V[:, j], self.p) for j in range(V.shape[1])])

        form = self.by_length(by_column, power_of_four(self.lengths(size, self.p)))
        return form._replace(key=(form.key, self.p))


class Norms(PNorms):
    """The case `p = 2`, which the backends know as a second-order cone."""

    def lengths(self, u: Floats, p: float = 2.0) -> Floats:
        return np.sqrt(self.segment_sums(u * u))

    def to_cvxpy(self, size: Floats, guess: Floats) -> CvxpyForm:
        return self.by_length(lambda V: cp.norm(V, 2, axis=0), power_of_four(self.lengths(size)))


class LogSumExp(Segmented):
    """`log(sum(exp(u)))` of each segment. Its conjugate is `sum(y log(y))`, on the simplex."""

    natural_scale = 1.0

    def values(self, u: Floats) -> Floats:
        shares, totals = self._softmax(u)
        return self.weights * shares * totals

    def gradient(self, u: Floats) -> Floats:
        return self.weights * self._softmax(u)[0]

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`diag(p) - outer(p, p)`, for `p = softmax(u)`."""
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
        """For each row, its softmax probability, and the log-sum-exp of its segment."""
        peak = self.spread(np.maximum.reduceat(u, self._starts))
        terms = np.exp(u - peak)
        total = self.segment_sums(terms)
        return terms / total, peak + np.log(total)


class RelativeEntropy(OnPositives):
    """`x * log(x / y)`, where the rows of `u` are x, y, x, y and so on."""

    is_separable, is_homogeneous = False, True

    def values(self, u: Floats) -> Floats:
        return self.weights * rel_entr(u[::2], u[1::2]).repeat(2) / 2

    def gradient(self, u: Floats) -> Floats:
        x, y = np.maximum(u, TINY).reshape(-1, 2).T
        return self.weights * np.column_stack([1 + np.log(x / y), -x / y]).ravel()

    def hessian(self, u: Floats, factor: Floats | float = 1.0) -> Hessian:
        """`outer(r, r)` on each pair, for `r = (1 / sqrt(x), -sqrt(x) / y)`."""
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
