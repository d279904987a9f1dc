"""The rows of a restricted problem, sorted by kind and smoothed for Newton steps on a stack.

Each kind gives its true values, a gradient `g` and a diagonal curvature `D`, at the arguments `u`
and the multipliers `y`. These arrays have a row for each point of the stack, and a column for each
row of the problem. `mu` is the width to which kinks are smoothed, as a share of the mean distance
from them at the start.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, ratio, selection
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._tolerances import TINY

MOST_SLOPE = 0.9  # of its range, for the slope at a kink: with more, steps overshoot
FIRST_WIDTH = 0.05  # the `mu` that a start is taken to have been fitted with
CLOSE = 1e-4  # of its size: a constraint that is this near its limit starts out active
STIFFNESS = 1e7  # times the loss: what it costs to miss a constraint by its whole size


class Smooth:
    """A smooth function, and the base of the other kinds.

    One that is lowest at zero gets at least its secant's curvature, as in reweighted least squares,
    since a Huber loss has none of its own in the tails.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def derivatives(self, u: Floats, y: Floats, mu: float) -> tuple[Floats, Floats]:
        g, D = self.function.gradient(u), self.function.second_derivative(u)
        return g, D if self.function.natural_scale else np.maximum(D, g * u / (u * u + TINY))

    def values(self, u: Floats, y: Floats) -> Floats:
        return self.function.values(u)

    def is_unsettled(self, u: Floats, y: Floats, du: Floats) -> bool:
        """Whether the step `du` calls for one more, as the active set was wrong."""
        return False


class Reweighted(Smooth):
    """A sum of `tilt * u + norm(v)`, for `v = weights * u`: norms, or rows with a kink.

    As in reweighted least squares, `norm(v)` becomes `v @ v / (2 * r)`, where
    `r = sqrt(v @ v + mu**2)` is taken at the present point.
    """

    def __init__(self, function: Function, u: Floats) -> None:
        self.function = function
        self.weights = function.weights
        self.tilt = 0 * u
        if isinstance(function, PiecewiseLinear):  # `pos(u)` is half of `u + abs(u)`
            self.weights = function.weights / 2
            self.tilt = function.left_slope + self.weights
        self.spread = np.sqrt(self._squares(u)).mean() + TINY

    def derivatives(self, u: Floats, y: Floats, mu: float) -> tuple[Floats, Floats]:
        D = self.weights**2 / np.sqrt(self._squares(u) + (mu * self.spread) ** 2)
        return self.tilt + D * u, D

    def values(self, u: Floats, y: Floats) -> Floats:
        return self.tilt * u + (self.weights * u) ** 2 / np.sqrt(self._squares(u) + TINY)

    def _squares(self, u: Floats) -> Floats:
        return self.function.segment_sums(((self.weights * u) ** 2).T).T


class Kinks(Reweighted):
    """The same for a piecewise-linear loss, with a curvature that makes the steps converge faster.

    Newton's method on `r` overshoots. So the slope `s` of `abs(v)` is an unknown of its own, as in
    the primal-dual method of Chan, Golub and Mulet (1999). Linearising `r * s == v` multiplies the
    curvature by `1 - s * v / r`.
    """

    def derivatives(self, u: Floats, y: Floats, mu: float) -> tuple[Floats, Floats]:
        g, D = super().derivatives(u, y, mu)
        s = np.minimum(np.maximum((y - self.tilt) / self.weights, -MOST_SLOPE), MOST_SLOPE)
        return g, D * (1 - s * D * u / self.weights)


class Constraints(Smooth):
    """A stiff square on each equality, and on each inequality that is active or violated.

    An active row is violated by its multiplier over the stiffness. So it is let go when that
    multiplier turns negative, as in a primal-dual active-set method.
    """

    def __init__(self, function: Function, sizes: Floats, magnitude: float) -> None:
        self.function = function
        self.is_equality = isinstance(function, Equalities)
        self.sizes = sizes
        self.stiffness = ratio(STIFFNESS * magnitude, sizes**2)

    def derivatives(self, u: Floats, y: Floats, mu: float) -> tuple[Floats, Floats]:
        D = self.stiffness * ((y > 0) | (u > 0) | self.is_equality)
        return D * u, D

    def values(self, u: Floats, y: Floats) -> Floats:
        """A curved row is met only to first order, and costs its multiplier for the rest."""
        u = np.abs(u) if self.is_equality else u.clip(0)
        return u * np.where(np.abs(y) > TINY, np.abs(y), self.stiffness * u)

    def is_unsettled(self, u: Floats, y: Floats, du: Floats) -> bool:
        is_wrong = (((y > 0) | (u > 0)) != (u + du > 0)) | (u > CLOSE * self.sizes)
        return not self.is_equality and bool(is_wrong.any())


class Block(NamedTuple):
    """Some rows of one term, which are all of one kind."""

    term: Term
    rows: Indices
    span: slice  # their place in the layout
    kind: Smooth


class Layout:
    """All rows `u = z @ M + c` in one dense matrix, whose last row of zeros pads short supports.

    The `main` rows come first, with their first multipliers in `y`. The `inner` rows of composite
    functions follow, and `S` adds their values to the main ones.
    """

    def __init__(self, problem: Problem, z: Floats, y: list[Floats], magnitude: float) -> None:
        """The steps start at the point `z`, where the constraints have these multipliers."""
        self.problem = problem
        self.matrices = {term: dense(term.matrix) for term in problem.terms}
        self.main: list[Block] = []
        self.inner: list[Block] = []
        self.y = np.zeros(0)
        self._count = 0
        terms = list(zip(problem.terms, problem.arguments(z), y, strict=True))
        for term, u, own in terms:
            if term.constraint_rows is not None:
                self._add_constraints(term, z, u, own, magnitude)
            if term.is_objective:
                self._add_losses(term, u)
        for term, u, _ in terms:
            if term.outer_rows is not None:
                self._add_inner(term, u)
        blocks = self.main + self.inner
        self.c = np.concatenate([block.term.offset[block.rows] for block in blocks])
        self.M = np.zeros((problem.width + 1, self._count))
        for term, rows, span, _ in blocks:
            self.M[:-1, span] = self.matrices[term][rows].T
        self.S: Matrix = self._sums() if self.inner else None
        self.is_smoothed = any(isinstance(block.kind, Reweighted) for block in blocks)

    def main_arguments(self, u: Floats) -> Floats:
        """The main rows, with the values of their inner rows added in."""
        if self.S is None:
            return u
        values = [kind.values(u[:, span], u[:, span]) for _, _, span, kind in self.inner]
        return u[:, : len(self.y)] + np.hstack(values) @ self.S

    def _add_constraints(
        self, term: Term, z: Floats, u: Floats, y: Floats, magnitude: float
    ) -> None:
        rows = np.flatnonzero(np.isinf(term.function.weights))
        entry_sizes = np.maximum(np.abs(z), self.problem.unit / 10)
        sizes = np.abs(self.matrices[term][rows]) @ entry_sizes + np.abs(term.offset[rows])
        kind = Constraints(term.function.take(rows), sizes, magnitude)
        is_active = (u[rows] > -CLOSE * sizes) | kind.is_equality
        self.main.append(self._block(term, rows, kind))
        self.y = np.append(self.y, is_active * (y[rows] + TINY))

    def _add_losses(self, term: Term, u: Floats) -> None:
        rows = np.flatnonzero(np.isfinite(term.function.weights))
        f, u = term.function.take(rows), u[rows]
        kind = Kinks(f, u) if isinstance(f, PiecewiseLinear) else _kind_of(f, u)
        self.main.append(self._block(term, rows, kind))
        self.y = np.append(self.y, kind.derivatives(u, u, FIRST_WIDTH)[0])

    def _add_inner(self, term: Term, u: Floats) -> None:
        """Rows that stay at zero are left out, as those of a bound on each entry's modulus do."""
        f = term.function
        sizes = np.abs(self.matrices[term]).sum(axis=1) + np.abs(f.values(u))
        if len(rows := np.flatnonzero(f.segment_sums(sizes))):
            self.inner.append(self._block(term, rows, _kind_of(f.take(rows), u[rows])))

    def _block(self, term: Term, rows: Indices, kind: Smooth) -> Block:
        self._count += len(rows)
        return Block(term, rows, slice(self._count - len(rows), self._count), kind)

    def _sums(self) -> Matrix:
        """The blocks of the first term, which holds all outer rows, come first."""
        order = np.concatenate([b.rows for b in self.main if b.term is self.problem.terms[0]])
        outer = np.concatenate([np.asarray(b.term.outer_rows)[b.rows] for b in self.inner])
        return selection(np.argsort(order)[outer], len(self.y)).tocsc()


def _kind_of(function: Function, u: Floats) -> Smooth:
    has_kinks = isinstance(function, Norms | PiecewiseLinear)
    return Reweighted(function, u) if has_kinks else Smooth(function)
