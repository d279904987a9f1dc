"""One term `f(M z + c)` of the standard form."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import ALL, Floats, Indices, Mask, Matrix, Rows, dense, entries, fits_dense
from grasp_cvx._deadline import check_time
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.linear.affine import CHUNK, AffineMap
from grasp_cvx._model.linear.blocks import Blocks, Bordered


@dataclass(frozen=True, eq=False)
class Term:
    """`function(matrix @ z + offset)`, with `matrix` of shape (rows, columns). A row is part of:

    - the objective, if its weight is finite;
    - a constraint, if its weight is infinite;
    - an *inner* term, if the term has `outer_rows`. The row's value is then added to the argument
      of that *outer* row, in the problem's first term, which is piecewise linear.

    Inner terms write the composite functions `g(a @ z + b + h(M z + c))`, and so every nonlinear
    constraint. `sum_squares(w) <= 2` is `-2 + sum(w ** 2) <= 0`: the outer row holds the `-2`, and
    the inner term adds the sum. Likewise `norm1(w) <= 2` is `-sum(w) - 2 + sum(2 * pos(w)) <= 0`.

    Only a piecewise-linear term can have rows of the objective and constraints together.
    """

    function: Function
    matrix: Matrix  # dense, sparse by columns, or an `AffineMap`, whose own offset is not used
    offset: Floats
    outer_rows: Indices | None = None  # for each row, a row of the problem's first term
    number: int = -1  # which of the whole model's terms this is ...
    rows: Rows = field(default_factory=lambda: ALL)  # ... and which of its rows

    @cached_property
    def is_objective(self) -> bool:
        """Whether it is a term of the objective."""
        return self.outer_rows is None and bool(np.isfinite(self.function.weights).any())

    @cached_property
    def constraint_rows(self) -> Mask | None:
        """The rows that are constraints, if there are any."""
        is_constraint = np.isinf(self.function.weights)
        return is_constraint if is_constraint.any() else None

    @cached_property
    def saturation_range(self) -> float:
        """Estimate how far the function can fall, if it flattens out as `logistic` does."""
        if not self.function.natural_scale:
            return 0.0
        return min(self.function.weights.sum(), np.abs(self.function.values(self.offset)).sum())

    @cached_property
    def column_counts(self) -> Floats:
        """About the nonzeros in each column."""
        if isinstance(self.matrix, AffineMap):
            return self.matrix.column_counts()
        if sp.issparse(self.matrix):
            return np.diff(self.matrix.tocsc().indptr)
        width = self.matrix.shape[1]
        return np.full(width, np.count_nonzero(self.matrix) / max(width, 1))

    @cached_property
    def blocks(self) -> Blocks | None:
        """The matrix as a set of dense blocks, if it is a sparse one that is made of such."""
        return Blocks.of(self.matrix.tocsc()) if sp.issparse(self.matrix) else None

    @cached_property
    def by_row(self) -> Matrix:
        return self.matrix.tocsr() if sp.issparse(self.matrix) else self.matrix

    @cached_property
    def bordered(self) -> Bordered:
        """A sparse matrix, with its full columns apart."""
        return Bordered.of(self.matrix.tocsc())

    def columns(self, columns: Indices) -> Matrix:
        """`matrix[:, columns]`, written out."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[:, columns]
        if isinstance(self.matrix, AffineMap):
            return self.matrix.columns(columns)
        rows, positions, values = entries(self.matrix, columns)
        return _block(values, (rows, positions), (len(self.offset), len(columns)))

    def take(self, rows: Indices) -> Term:
        """The term of these rows alone."""
        M = self.matrix
        return self._of_rows(rows, M.take(rows) if isinstance(M, AffineMap) else M[rows])

    def _of_rows(self, rows: Indices, matrix: Matrix) -> Term:
        return Term(
            self.function.take(rows),
            matrix,
            self.offset[rows],
            None if self.outer_rows is None else self.outer_rows[rows],
            self.number,
            rows if isinstance(self.rows, slice) else self.rows[rows],
        )

    def adjoint(self, operand: Matrix) -> Floats:
        """`matrix.T @ operand`, as a dense array."""
        if isinstance(self.matrix, AffineMap):
            return self.matrix.adjoint(operand)
        return dense(self._transpose @ operand)

    def absolute_adjoint(self, y: Floats) -> Floats:
        """`abs(matrix).T @ abs(y)`, for a restricted term. A tall matrix is not copied whole."""
        if sp.issparse(self.matrix) or self.matrix.size <= CHUNK:
            return np.abs(y) @ abs(self.matrix)
        y = np.abs(y)
        return np.array([y @ np.abs(column) for column in self.matrix.T])

    def squared_norms(self, weights: Floats) -> Floats:
        """`(matrix ** 2).T @ weights`: the weighted sum of squares of each column."""
        check_time()
        if isinstance(self.matrix, AffineMap):
            return self.matrix.squared_norms(weights)
        if isinstance(self.matrix, np.ndarray) and self.matrix.size > 2 * CHUNK:
            return np.einsum("ij,ij,i->j", self.matrix, self.matrix, weights)
        return self._squares @ weights

    @property
    def has_exact_norms(self) -> bool:
        """Whether `squared_norms` is exact, and no random estimate."""
        return not isinstance(self.matrix, AffineMap) or self.matrix.has_exact_norms

    def row_scales(self, sizes: Floats) -> Floats:
        """`sqrt(matrix ** 2 @ sizes ** 2)`: the size of each row of `matrix @ z`, if the entries of
        `z` have these sizes and random signs.
        """
        if isinstance(self.matrix, AffineMap):
            return np.sqrt(self.matrix.squared_row_norms(sizes**2))
        if sp.issparse(self.matrix):
            return np.sqrt(sizes**2 @ self._squares)
        return np.sqrt(np.einsum("ij,ij,j->i", self.matrix, self.matrix, sizes**2))

    def restrict(self, columns: Indices) -> tuple[Term, Mask | None]:
        """The term on these columns, and which rows it leaves out.

        A sparse term drops the rows that have no entry in the columns, so that a fit's cost follows
        its nonzeros. Any other keeps all its rows, and gives None.
        """
        if isinstance(self.matrix, np.ndarray | AffineMap):
            return replace(self, matrix=self.columns(columns)), None
        rows, positions, values = entries(self.matrix, columns)
        dropped = self._can_drop.copy()
        dropped[rows] = False
        kept = np.flatnonzero(~dropped)
        block = _block(values, (kept.searchsorted(rows), positions), (len(kept), len(columns)))
        return self._of_rows(kept, block), dropped

    @cached_property
    def dropped_values(self) -> Floats | None:
        """The value of each row while it is left out, or None if all are zero."""
        values = np.where(self._can_drop, self.function.values(self.offset), 0)
        return values if values.any() else None

    @cached_property
    def _can_drop(self) -> Mask:
        return self.function.can_drop(self.offset)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def _squares(self) -> Matrix:
        return self._transpose**2


def _block(values: Floats, where: tuple[Indices, Indices], shape: tuple[int, int]) -> Matrix:
    if not fits_dense(shape, len(values)):
        return sp.csc_array((values, where), shape=shape)
    block = np.zeros(shape, order="F")
    block[where] = values
    return block
