"""The rows `u = z @ M + c` of a restricted problem in one dense matrix, sorted by kind.

The *main* rows come first. The inner rows of composite functions follow, and `S` adds their values
to the main ones.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, dense
from grasp_cvx._fit.stack.functions import Constraints, Kinks, Lengths, Smooth
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.segmented import Norms


class Block(NamedTuple):
    """Some rows of one term, each times its `scale`."""

    term: Term
    rows: Indices
    span: slice  # among all rows
    function: Smooth
    scale: Floats | float = 1.0


class Layout:
    """`M` has a row for each column of the problem, and a last one of zeros."""

    def __init__(self, problem: Problem, z: Floats, y: list[Floats], magnitude: float) -> None:
        """The point `z`, with these multipliers, is where the steps start."""
        self.problem, self.magnitude, self._z = problem, magnitude, z
        self.matrices = [dense(term.matrix) for term in problem.terms]
        self.linear = np.append(problem.linear, 0)
        self.main: list[Block] = []
        self.inner: list[Block] = []
        self._M: list[Floats] = []
        self._c: list[Floats] = []
        self._count = 0
        terms = list(zip(problem.terms, self.matrices, problem.arguments(z), y, strict=True))
        for term, M, u, multipliers in terms:
            if term.outer_rows is None:
                self._add_main(term, M, u, multipliers)
        self.main_count = self._count
        for term, M, u, _ in terms:
            if term.outer_rows is not None:
                self._add_inner(term, M, u)
        self.c = np.concatenate(self._c)
        self.M = np.zeros((problem.width + 1, self._count))
        np.concatenate([block.T for block in self._M], axis=1, out=self.M[:-1])
        self.S = self._sums() if self.inner else None

    @property
    def is_smoothed(self) -> bool:
        return any(isinstance(b.function, Kinks | Lengths) for b in (*self.main, *self.inner))

    def main_arguments(self, u: Floats) -> Floats:
        """The main rows, with the values of their inner rows added in."""
        if self.S is None:
            return u
        values = np.concatenate([b.function.values(u[..., b.span]) for b in self.inner], axis=-1)
        return u[..., : self.main_count] + values @ self.S

    def _add_main(self, term: Term, M: Floats, u: Floats, y: Floats) -> None:
        f, is_constraint = term.function, term.constraint_rows
        if not isinstance(f, PiecewiseLinear | Equalities):
            function = Lengths(f, u) if isinstance(f, Norms) else Smooth(f)
            return self.main.append(self._block(term, M, np.arange(len(u)), function))
        if is_constraint is not None:
            rows = np.flatnonzero(is_constraint)
            sizes = np.abs(M[rows]) @ np.maximum(np.abs(self._z), self.problem.unit / 10)
            sizes += np.abs(term.offset[rows])
            constraints = Constraints(
                isinstance(f, Equalities), sizes, self.magnitude, u[rows], y[rows]
            )
            self.main.append(self._block(term, M, rows, constraints))
        if isinstance(f, PiecewiseLinear) and term.is_objective:
            rows = np.flatnonzero(~f.is_constraint)
            half = f.weights[rows] / 2
            kinks = Kinks(half * u[rows], 1 + f.left_slope[rows] / half)
            self.main.append(self._block(term, M, rows, kinks, half))

    def _add_inner(self, term: Term, M: Floats, u: Floats) -> None:
        """Rows that stay at zero are left out, as those of a bound on each entry's modulus do."""
        f = term.function
        is_empty: Mask = f.segment_sums(np.abs(M).sum(axis=1) + np.abs(f.values(u))) == 0
        if len(rows := np.flatnonzero(~is_empty)):
            f = f.take(rows)
            function = Lengths(f, u[rows]) if isinstance(f, Norms | PiecewiseLinear) else Smooth(f)
            self.inner.append(self._block(term, M, rows, function))

    def _block(
        self, term: Term, M: Floats, rows: Indices, function: Smooth, scale: Floats | float = 1.0
    ) -> Block:
        self._M.append(((M if len(rows) == len(M) else M[rows]).T * scale).T)
        self._c.append(scale * term.offset[rows])
        self._count += len(rows)
        return Block(term, rows, slice(self._count - len(rows), self._count), function, scale)

    def _sums(self) -> sp.csc_array:
        first = self.problem.terms[0]
        place, scale = np.zeros(len(first.offset), np.intp), np.zeros(len(first.offset))
        for block in self.main:
            if block.term is first:
                place[block.rows] = np.arange(block.span.start, block.span.stop)
                scale[block.rows] = block.scale
        outer = np.concatenate([b.term.outer_rows[b.rows] for b in self.inner])  # type: ignore[index]
        where = np.arange(len(outer)), place[outer]
        return sp.csc_array((scale[outer], where), (len(outer), self.main_count))
