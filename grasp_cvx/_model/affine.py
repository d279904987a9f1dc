"""Affine maps `u = M z + c` that refer to the user's matrices instead of copying them.

`z` is every variable of the model, flattened in C order and laid end to end. `M` is one sparse
matrix plus any number of products, each a chain of steps that starts at a data matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense
from grasp_cvx._model.step import Step, selection

SMALL_BLOCK = 50_000  # entries; below this a dense block beats a sparse one, however empty
CHUNK = 250_000  # entries of M to hold at a time when its columns must be visited


def entries(matrix: sp.csc_array, columns: Indices) -> tuple[Indices, Indices, Floats]:
    """Rows, positions in `columns` and values of the entries; far quicker than slicing."""
    starts = matrix.indptr[columns]
    counts = matrix.indptr[columns + 1] - starts
    positions = np.arange(len(columns)).repeat(counts)
    stored = np.arange(len(positions)) + (starts - counts.cumsum() + counts)[positions]
    return matrix.indices[stored], positions, matrix.data[stored]


def _fits_dense(shape: tuple[int, int], filled: int) -> bool:
    return shape[0] * shape[1] <= max(SMALL_BLOCK, 4 * filled)


@dataclass(frozen=True)
class Product:
    """The matrix `after[-1] @ ... @ after[0] @ data @ source`."""

    source: sp.csc_array
    data: Step
    after: tuple[Step, ...] = ()

    def forward(self, z: Floats) -> Floats:
        return self._finish(self.data.forward(self.source @ z))

    def adjoint(self, operand: Matrix) -> Matrix:
        for step in reversed(self.after):
            operand = step.adjoint(operand)
        return self._source_transpose @ self.data.adjoint(operand)

    def squared_adjoint(self, weights: Floats) -> Floats:
        for step in (*reversed(self.after), self.data, Step(self.source)):
            weights = step.squared_adjoint(weights)
        return weights

    def columns(self, columns: Indices) -> tuple[Indices, Matrix]:
        """The positions in `columns` that this product reaches, and its block there."""
        rows, positions, values = entries(self.source, columns)
        block = self.data.columns(rows)
        if self.is_simple:
            return positions, self._finish(block * values)
        positions, index = np.unique(positions, return_inverse=True)
        return positions, self._finish(block @ selection(index, len(positions), values))

    @cached_property
    def is_simple(self) -> bool:
        """Whether each entry of the product is one entry of the data, scaled."""
        return np.diff(self.source.indptr).max() <= 1 and not any(s.mixes_rows for s in self.after)

    @cached_property
    def _source_transpose(self) -> sp.csr_array:
        return self.source.T

    def _finish(self, operand: Matrix) -> Matrix:
        for step in self.after:
            operand = step.forward(operand)
        return operand


@dataclass(frozen=True)
class AffineMap:
    """`u = (sparse + sum(products)) @ z + offset`."""

    sparse: sp.csr_array
    offset: Floats
    products: tuple[Product, ...] = ()

    @staticmethod
    def constant(offset: Floats, width: int) -> AffineMap:
        return AffineMap(sp.csr_array((len(offset), width)), offset)

    @staticmethod
    def stack(maps: Sequence[AffineMap]) -> AffineMap:
        if len(maps) == 1:
            return maps[0]
        offset = np.concatenate([m.offset for m in maps])
        products, start = [], 0
        for m in maps:
            for product in m.products:
                place = Step(selection(start + np.arange(m.rows), len(offset)).T)
                products.append(replace(product, after=(*product.after, place)))
            start += m.rows
        return AffineMap(sp.vstack([m.sparse for m in maps], "csr"), offset, tuple(products))

    def __add__(self, other: AffineMap) -> AffineMap:
        if self.sparse.nnz and other.sparse.nnz:
            sparse = self.sparse + other.sparse
        else:
            sparse = self.sparse if self.sparse.nnz else other.sparse
        return AffineMap(sparse, self.offset + other.offset, self.products + other.products)

    def then(self, step: Step) -> AffineMap:
        """This map followed by `step`."""
        rows = step.matrix.shape[0] * step.copies
        offset = step.forward(self.offset) if self.offset.any() else np.zeros(rows)
        products = tuple(replace(p, after=(*p.after, step)) for p in self.products)
        if self.sparse.nnz and step.is_light:
            return AffineMap(step.explicit() @ self.sparse, offset, products)
        if self.sparse.nnz:
            products += (Product(self._by_column, step),)
        return AffineMap(sp.csr_array((rows, self.width)), offset, products)

    @property
    def rows(self) -> int:
        return len(self.offset)

    @property
    def width(self) -> int:
        return int(self.sparse.shape[1])

    @property
    def size(self) -> int:
        """How many numbers a product with `M` reads."""
        return self.sparse.nnz + sum(p.data.matrix.size * p.data.copies for p in self.products)

    def at(self, z: Floats) -> Floats:
        return sum((p.forward(z) for p in self.products), self.sparse @ z + self.offset)

    def adjoint(self, operand: Matrix) -> Floats:
        """`M.T @ operand`, for a vector or a few columns."""
        parts = [dense(product.adjoint(operand)) for product in self.products]
        if self.sparse.nnz or not parts:
            parts.append(dense(self._transpose @ operand))
        for part in parts[1:]:
            parts[0] += part
        return parts[0]

    def columns(self, columns: Indices) -> Matrix:
        """`M[:, columns]`: dense if small or well filled, else sparse."""
        rows, positions, values = entries(self._by_column, columns)
        parts = [product.columns(columns) for product in self.products]
        shape = (self.rows, len(columns))
        if _fits_dense(shape, len(values) + sum(part.size for _, part in parts)):
            block = np.zeros(shape, order="F")
            block[rows, positions] = values
            for reached, part in parts:
                block[:, reached] += dense(part)
            return block
        block = sp.csc_array((values, (rows, positions)), shape=shape)
        for reached, part in parts:
            block = block + sp.csc_array(part) @ selection(reached, len(columns))
        return block

    def sparse_rows(self, columns: Indices, also: Indices) -> tuple[Indices, Matrix]:
        """For a map without products: the rows that `columns` reach, with `also`, and M there."""
        rows, positions, values = entries(self._by_column, columns)
        live = np.union1d(rows, also)
        shape, where = (len(live), len(columns)), (live.searchsorted(rows), positions)
        if not _fits_dense(shape, len(values)):
            return live, sp.csc_array((values, where), shape=shape)
        block = np.zeros(shape)
        block[where] = values
        return live, block

    def squared_norms(self, weights: Floats) -> Floats:
        """The diagonal of `M.T @ diag(weights) @ M`."""
        if self._squares_add_up:
            total = Step(self.sparse).squared_adjoint(weights)
            return sum((p.squared_adjoint(weights) for p in self.products), total)
        tallest = max(self.rows, *(p.data.matrix.shape[0] for p in self.products))
        chunks = np.array_split(np.arange(self.width), 1 + self.width * tallest // CHUNK)
        return np.concatenate([(self.columns(chunk) ** 2).T @ weights for chunk in chunks])

    def explicit(self) -> AffineMap:
        """The same map with its products multiplied out."""
        if not self.products:
            return self
        return AffineMap(sp.csr_array(self.columns(np.arange(self.width))), self.offset)

    @cached_property
    def _squares_add_up(self) -> bool:
        """Whether no entry of `M` is a sum of several terms, whose square has cross terms."""
        parts = [self._by_column, *(p.source for p in self.products)]
        uses = np.sum([np.diff(part.indptr) > 0 for part in parts], axis=0)
        return uses.max() <= 1 and all(p.is_simple for p in self.products)

    @cached_property
    def _by_column(self) -> sp.csc_array:
        return self.sparse.tocsc()

    @cached_property
    def _transpose(self) -> sp.csc_array:
        return self.sparse.T
