"""Affine maps `u = M z + c` that refer to the user's matrices instead of copying them.

`z` is every variable of the model, flattened in C order and laid end to end. `M` is one sparse
matrix plus any number of `Product`s. Variables may still be added while a model is read, so a map
is taken to be zero beyond its width.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    dense,
    entries,
    fits_dense,
    generic_vector,
    hutchinson_vectors,
    selection,
    without_noise,
)
from grasp_cvx._deadline import check_time
from grasp_cvx._model.linear.operators import InverseOperator, Operator
from grasp_cvx._model.linear.product import Product, merge_products, stack_products
from grasp_cvx._tolerances import CANCELED, ROUNDING

SMALL_MAP = 100_000  # entries; a map with less data than this may be multiplied out
CHUNK = 250_000  # entries of M to hold at a time when its columns must be visited
FEW_ENTRIES = 3_000_000  # of M: so few may always be written out, a chunk at a time
SAMPLE = 16  # columns, which tell how full a matrix is
SKETCH_SIZE = 24  # random vectors that estimate a squared norm, with a standard error of 30%


@dataclass(frozen=True, eq=False)
class AffineMap:
    """`u = M z + offset`, with `M = sparse + sum(products)` of shape (rows, width)."""

    sparse: sp.csr_array
    offset: Floats
    products: tuple[Product, ...] = ()

    @staticmethod
    def constant(offset: Floats, width: int) -> AffineMap:
        return AffineMap(sp.csr_array((len(offset), width)), offset)

    @staticmethod
    def stack(maps: Sequence[AffineMap]) -> AffineMap:
        """The maps' rows, one below the other. Slices of one product stay one product."""
        if len(maps) == 1:
            return maps[0]
        width = max(m.width for m in maps)
        maps = [m.widened(width) for m in maps]
        offset = np.concatenate([m.offset for m in maps])
        alike: dict[Hashable, list[tuple[Product, int]]] = {}
        uses = Counter(p.origin for m in maps for p in m.products)
        start, blocks = 0, []
        for m in maps:
            if all(uses[p.origin] == 1 for p in m.products):
                m = m.explicit_if_small()
            for product in m.products:
                alike.setdefault(product.origin, []).append((product, start))
            start += m.rows
            blocks.append(m.sparse)
        products = tuple(stack_products(parts, len(offset)) for parts in alike.values())
        return AffineMap(sp.vstack(blocks, "csr"), offset, products)

    def __add__(self, other: AffineMap) -> AffineMap:
        """The sum, with exact zeros where the two cancel to rounding, as in `0.1 + 0.2 - 0.3`."""
        a, b = self.widened(other.width), other.widened(self.width)
        if a.sparse.nnz and b.sparse.nnz:
            sparse = a.sparse + b.sparse
            if sparse.nnz < a.sparse.nnz + b.sparse.nnz:
                sparse = without_noise(sparse, ROUNDING * abs(a.sparse))
        else:
            sparse = a.sparse if a.sparse.nnz else b.sparse
        # Offsets may be huge and differ by little, so only their last two bits count as noise.
        offset = without_noise(a.offset + b.offset, ROUNDING / 20 * np.abs(a.offset))
        return AffineMap(sparse, offset, merge_products(a.products + b.products))

    def __sub__(self, other: AffineMap) -> AffineMap:
        return self + other.scaled(-1.0)

    def then(self, operator: Operator) -> AffineMap:
        """This map followed by `operator`."""
        check_time()
        offset = operator.forward(self.offset) if self.offset.any() else np.zeros(operator.rows)
        products = tuple(p for p in (p.then(operator) for p in self.products) if not p.is_zero)
        if self.sparse.nnz and operator.is_light:
            return AffineMap(_product(operator.explicit(), self.sparse), offset, products)
        if self.sparse.nnz:
            products += (Product(self._by_column, operator),)
        return AffineMap(sp.csr_array((operator.rows, self.width)), offset, products)

    def take(self, rows: Indices) -> AffineMap:
        """The map of these rows alone."""
        whole = len(rows) == self.rows and np.array_equal(rows, np.arange(self.rows))
        return self if whole else self.then(Operator(selection(rows, self.rows)))

    def scaled(self, factors: Floats | float) -> AffineMap:
        return self.then(Operator.scaling(np.full(self.rows, factors)))

    def shifted(self, amount: Floats | float) -> AffineMap:
        return self + AffineMap.constant(np.full(self.rows, amount), self.width)

    def widened(self, width: int) -> AffineMap:
        """The same map, with zero columns added up to this width."""
        if width <= self.width:
            return self
        s = self.sparse
        sparse = sp.csr_array((s.data, s.indices, s.indptr), (self.rows, width))
        return AffineMap(sparse, self.offset, tuple(p.widened(width) for p in self.products))

    def after(self, inner: AffineMap) -> AffineMap:
        """The map `z -> self(inner(z))`."""

        def through(matrix: Matrix) -> AffineMap:
            products = (p.then(Operator(matrix)) for p in inner.products)
            kept = tuple(p for p in products if not p.is_zero)
            return AffineMap(_product(matrix.tocsr(), inner.sparse), matrix @ inner.offset, kept)

        parts = [through(self.sparse), AffineMap.constant(self.offset, inner.width)]
        parts += [
            reduce(AffineMap.then, (p.data, *p.after), through(p.source)) for p in self.products
        ]
        return reduce(AffineMap.__add__, parts)

    def explicit_if_small(self) -> AffineMap:
        """The same map with its products multiplied out, if that takes little room."""
        if not self.products or self.size > SMALL_MAP:
            return self
        used = np.flatnonzero(self.product_columns | (np.diff(self._by_column.indptr) > 0))
        if self.rows * len(used) > SMALL_MAP + 10 * self.size:
            return self
        block = self.columns(used)
        if len(self.summed_columns):
            # An entry that follows the data's rounding errors is one itself, and must be no pivot.
            other = replace(self, products=tuple(p.perturbed() for p in self.products))
            block = without_noise(block, CANCELED / ROUNDING * abs(other.columns(used) - block))
        return AffineMap(sp.csr_array(block) @ selection(used, self.width), self.offset)

    @property
    def rows(self) -> int:
        return len(self.offset)

    @property
    def width(self) -> int:
        return int(self.sparse.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.width

    @cached_property
    def size(self) -> int:
        """How many numbers a product with `M` reads."""
        operators = (operator for p in self.products for operator in (p.data, *p.after))
        return self.sparse.nnz + sum(o.matrix.size * o.copies for o in operators)

    @cached_property
    def work(self) -> float:
        """Of a product with `M`, counted in entries of a dense matrix."""
        return 2 * self.sparse.nnz + sum(s.work for p in self.products for s in (p.data, *p.after))

    @cached_property
    def column_work(self) -> float:
        """Of the operators that each column goes through when it is written out."""
        solves = sum(p.data.work for p in self.products if isinstance(p.data, InverseOperator))
        return solves + sum(o.work for p in self.products for o in p.after if not o.is_light)

    @cached_property
    def product_columns(self) -> Mask:
        """The columns that the products read."""
        used = (np.diff(p.source.indptr) > 0 for p in self.products)
        return reduce(np.logical_or, used, np.zeros(self.width, bool))

    @cached_property
    def product_rows(self) -> Mask:
        """The rows that the products write."""
        used = (p.forward(generic_vector(self.width)) != 0 for p in self.products)
        return reduce(np.logical_or, used, np.zeros(self.rows, bool))

    @cached_property
    def summed_columns(self) -> Indices:
        """The columns whose entries are sums of several terms, with cross terms if squared."""
        uses = 1 * (np.diff(self._by_column.indptr) > 0)
        for product in self.products:
            uses += np.diff(product.source.indptr) * (1 if product.is_simple else 2)
        return np.flatnonzero(uses > 1)

    def __matmul__(self, z: Floats) -> Floats:
        """`M @ z`, without the offset."""
        return sum((p.forward(z) for p in self.products), self.sparse @ z)

    def at(self, z: Floats) -> Floats:
        """`M @ z + offset`."""
        return self @ z + self.offset

    def adjoint(self, operand: Matrix) -> Floats:
        """`M.T @ operand`, for a vector or a few columns."""
        parts = [dense(product.adjoint(operand)) for product in self.products]
        if self.sparse.nnz or not parts:
            parts.append(dense(self._transpose @ operand))
        for part in parts[1:]:
            parts[0] += part
        return parts[0]

    def combination(self, weights: Floats) -> Floats:
        """`M.T @ weights`, with an exact zero for each column in which the rows cancel.

        With each weight changed at random nothing cancels, which shows the size of the terms.
        """
        if np.count_nonzero(weights) < 2:
            return self.adjoint(weights)
        terms = np.abs(self.adjoint(weights * generic_vector(self.rows, seed=1)))
        return without_noise(self.adjoint(weights), CANCELED * terms)

    def columns(self, columns: Indices) -> Matrix:
        """`M[:, columns]`: dense if small or well filled, else sparse."""
        check_time()
        rows, positions, values = entries(self._by_column, columns)
        parts = [product.columns(columns) for product in self.products]
        shape = (self.rows, len(columns))
        if fits_dense(shape, len(values) + sum(part.size for _, part in parts)):
            block = np.zeros(shape, order="F")
            for number, (reached, part) in enumerate(parts):
                block[:, reached] = dense(part) + block[:, reached] if number else dense(part)
            block[rows, positions] += values
            return block
        block = sp.csc_array((values, (rows, positions)), shape=shape)
        for reached, part in parts:
            block = block + sp.csc_array(part) @ selection(reached, len(columns))
        return sp.csc_array(block)

    def squared_norms(self, weights: Floats) -> Floats:
        """The diagonal of `M.T @ diag(weights) @ M`; an estimate unless `has_exact_norms`."""
        if not self.has_exact_norms:
            vectors = hutchinson_vectors(np.sqrt(np.abs(weights)), SKETCH_SIZE)
            return sum(self.adjoint(g) ** 2 for g in vectors)  # type: ignore[return-value]
        total = Operator(self.sparse).squared_adjoint(weights)
        total = sum((p.squared_adjoint(weights) for p in self.products if p.is_simple), total)
        for chunk in self.chunks(self.summed_columns):
            total[chunk] = (self.columns(chunk) ** 2).T @ weights
        return total

    def squared_row_norms(self, weights: Floats) -> Floats:
        """The diagonal of `M @ diag(weights) @ M.T`; an estimate if the columns are too many."""
        if self._is_quick_to_visit(self.width):
            return sum(self.columns(c) ** 2 @ weights[c] for c in self.chunks())  # type: ignore[return-value]
        return sum((self @ g) ** 2 for g in hutchinson_vectors(np.sqrt(weights), SKETCH_SIZE // 3))  # type: ignore[return-value]

    @property
    def has_exact_norms(self) -> bool:
        return self._is_quick_to_visit(len(self.summed_columns))

    def _is_quick_to_visit(self, count: int) -> bool:
        """Whether writing out this many columns takes no longer than a few passes over the data."""
        each = self.rows + sum(operator.matrix.size for p in self.products for operator in p.after)
        return count * each <= max(FEW_ENTRIES, SKETCH_SIZE * self.size)

    def column_counts(self) -> Floats:
        """The nonzeros in each column. Those of a product are its mean over a few columns."""
        column_counts, rng = np.diff(self._by_column.indptr).astype(float), np.random.default_rng(0)
        for product in self.products:
            used = np.flatnonzero(np.diff(product.source.indptr))
            sample = np.unique(rng.choice(used, SAMPLE))
            column_counts[used] += (product.columns(sample)[1] != 0).sum() / len(sample)
        return column_counts

    def chunks(self, columns: Indices | None = None) -> list[Indices]:
        """These columns, or all, in runs that are small enough to hold."""
        columns = np.arange(self.width) if columns is None else columns
        height = max([self.rows, *(p.data.rows for p in self.products), 1])
        count = max(CHUNK // height, 1)
        return [columns[i : i + count] for i in range(0, len(columns), count)]

    @cached_property
    def _by_column(self) -> sp.csc_array:
        return self.sparse.tocsc()

    @cached_property
    def _transpose(self) -> sp.csc_array:
        return self.sparse.T


def _product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """`left @ right`, with an exact zero where the terms cancel."""
    if np.diff(left.indptr).max(initial=0) <= 1:  # nothing is added up
        return left @ right
    return without_noise(left @ right, CANCELED * (abs(left) @ abs(right)))
