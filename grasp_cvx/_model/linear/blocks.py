"""Sparse matrices with dense parts, whose Gram matrices are far quicker to form part by part."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from grasp_cvx._arrays import Floats, Indices, Matrix
from grasp_cvx._model.linear.operators import with_short_indices

LEAST_ENTRIES = 20_000  # a smaller matrix is quick enough as it is
MOST_DENSE = 300  # columns: a system this small is solved as a dense one, however empty
LEAST_FILLED = 0.25  # of the blocks: dense products are at least four times as fast


@dataclass(frozen=True, eq=False)
class Blocks:
    """Dense blocks that share no row or column, as `A @ X` has one for each column of `X`.

    All are padded with zeros to one shape.
    """

    values: Floats  # by block, column and row
    rows: Indices  # of each block, filled up with -1
    columns: Indices
    width: int

    @staticmethod
    def of(matrix: sp.csc_array) -> Blocks | None:
        """The connected components of the matrix, if they are well filled."""
        height, width = matrix.shape
        if matrix.nnz < max(LEAST_ENTRIES, 3 * height):
            return None
        count, of_row, of_column = _components(matrix)
        most_columns, most_rows = (np.bincount(of[of >= 0]).max() for of in (of_column, of_row))
        if matrix.nnz < LEAST_FILLED * count * most_columns * most_rows:
            return None
        (rows, row_place), (columns, column_place) = _table(of_row), _table(of_column)
        values = np.zeros((count, most_columns, most_rows))
        column_start = (of_column * most_columns + column_place) * most_rows
        flat = column_start.repeat(np.diff(matrix.indptr)) + row_place[matrix.indices]
        values.ravel()[flat] = matrix.data
        return Blocks(values, rows, columns, width)

    def gram(self, weights: Floats, positions: Indices | None = None) -> sp.csc_array:
        """`M.T @ diag(weights) @ M[:, positions]`, for distinct positions."""
        positions = np.arange(self.width) if positions is None else positions
        # For each column of each block: the column of the result that it gives, or -1.
        target = np.full(self.width + 1, -1)
        target[positions] = np.arange(len(positions))
        target = target[self.columns]
        most_wanted = (target >= 0).sum(axis=1).max()
        wanted = np.argsort(target < 0, axis=1, kind="stable")[:, :most_wanted]

        each = np.arange(len(target))[:, None]
        right = self.values[each, wanted] * weights[self.rows][:, None, :]
        products = right @ self.values.transpose(0, 2, 1)  # (blocks, wanted, columns)

        j, i = np.broadcast_arrays(target[each, wanted][:, :, None], self.columns[:, None, :])
        real = (i >= 0) & (j >= 0)
        return sp.csc_array((products[real], (i[real], j[real])), (self.width, len(positions)))


@dataclass(frozen=True, eq=False)
class Bordered:
    """Some full columns beside sparse ones, as features stand beside fixed effects."""

    sparse: sp.csc_array
    full: Floats
    place: Indices  # of each column, among the sparse ones followed by the full ones

    @cached_property
    def _by_row(self) -> sp.csr_array:
        return self.sparse.tocsr()

    @staticmethod
    def of(matrix: sp.csc_array) -> Bordered:
        is_full = np.diff(matrix.indptr) > LEAST_FILLED * matrix.shape[0]
        order = np.argsort(is_full, kind="stable")
        return Bordered(matrix[:, ~is_full], matrix[:, is_full].toarray(), np.argsort(order))

    def gram(self, weights: Floats) -> Matrix:
        """`M.T @ diag(weights) @ M`, by blocks of `M = [sparse, full]`; dense if it is small."""
        S, weighted = self.sparse, self.full * weights[:, None]
        scaled = sp.csr_array((S.data * weights[S.indices], S.indices, S.indptr), S.shape[::-1])
        if not weighted.size:
            return scaled @ self._by_row
        if len(self.place) <= MOST_DENSE:
            side = S.T @ weighted
            blocks = [[(scaled @ self._by_row).toarray(), side], [side.T, self.full.T @ weighted]]
            return np.block(blocks)[np.ix_(self.place, self.place)]
        side, corner = sp.csr_array(S.T @ weighted), sp.csr_array(self.full.T @ weighted)
        top = sp.hstack([scaled @ self._by_row, side])
        whole = sp.vstack([top, sp.hstack([side.T.tocsr(), corner])])
        return whole.tocsr()[self.place][:, self.place].T


def _table(block: Indices) -> tuple[Indices, Indices]:
    """A row of members for each block, filled up with -1; and each member's place in its row."""
    members = np.flatnonzero(block >= 0)
    members = members[np.argsort(block[members], kind="stable")]
    sizes, place = np.bincount(block[members]), np.zeros(len(block), np.intp)
    place[members] = np.arange(len(members)) - (sizes.cumsum() - sizes).repeat(sizes)
    table = np.full((len(sizes), sizes.max()), -1)
    table[block[members], place[members]] = members
    return table, place


def _components(matrix: sp.csc_array) -> tuple[int, Indices, Indices]:
    """The number of blocks, and the block of each row and of each column; -1 for an empty one."""
    height, width = matrix.shape
    starts = np.pad(matrix.indptr, (height, 0))  # a node for each row, then for each column
    graph = sp.csr_array((matrix.data, matrix.indices, starts), (height + width,) * 2)
    labels = connected_components(with_short_indices(graph), directed=False)[1]
    used = np.unique(labels[height:][np.diff(matrix.indptr) > 0])
    block = np.full(labels.max() + 1, -1)
    block[used] = np.arange(len(used))
    return len(used), block[labels[:height]], block[labels[height:]]
