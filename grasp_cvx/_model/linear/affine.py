"""Affine maps `u = M z + c` that refer to the user's matrices instead of copying them.

`z` is every variable of the model, flattened in C order and laid end to end. `M` is one sparse
matrix plus any number of products, each a chain of steps that starts at a data matrix. Variables
may still be added while a model is read, so a map is taken to be zero beyond its width.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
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
    generic_vector,
    selection,
    without_noise,
)
from grasp_cvx._deadline import check_time
from grasp_cvx._model.linear.operators import InverseOperator, Operator
from grasp_cvx._tolerances import CANCELED, ROUNDING

SMALL_BLOCK = 20_000  # entries; below this a dense block beats a sparse one, however empty
SMALL_MAP = 100_000  # entries; a map with less data than this may be multiplied out
CHUNK = 250_000  # entries of M to hold at a time when its columns must be visited
FEW_VISITS = 3_000_000  # entries of M: so few may always be visited
SAMPLE = 16  # columns, which tell how full a matrix is
SKETCH_SIZE = 24  # random vectors that estimate a squared norm, with a standard error of 30%


def entries(matrix: sp.csc_array, columns: Indices) -> tuple[Indices, Indices, Floats]:
    """Rows, positions in `columns` and values of the entries; far quicker than slicing."""
    starts = matrix.indptr[columns]
    counts = matrix.indptr[columns + 1] - starts
    positions = np.arange(len(columns)).repeat(counts)
    stored = np.arange(len(positions)) + (starts - counts.cumsum() + counts)[positions]
    return matrix.indices[stored], positions, matrix.data[stored]


def fits_dense(shape: tuple[int, int], filled: int) -> bool:
    return shape[0] * shape[1] <= max(SMALL_BLOCK, 4 * filled)


@dataclass(frozen=True, eq=False)
class Product:
    """The matrix `after[-1] @ ... @ after[0] @ data @ source`."""

    source: sp.csc_array
    data: Operator
    after: tuple[Operator, ...] = ()

    def then(self, operator: Operator) -> Product:
        """This product followed by `operator`, which is folded into the last step if both are light."""
        if self.after and all(s.is_light and s.copies == 1 for s in (self.after[-1], operator)):
            folded = Operator(operator.explicit() @ self.after[-1].explicit())
            return replace(self, after=(*self.after[:-1], folded))
        return replace(self, after=(*self.after, operator))

    def perturbed(self) -> Product:
        """The same product, but for rounding errors of its own in each step."""
        data, *after = (operator.perturbed() for operator in (self.data, *self.after))
        return Product(self.source, data, tuple(after))

    def forward(self, z: Floats) -> Floats:
        return self._finish(self.data.forward(self.source @ z))

    def adjoint(self, operand: Matrix) -> Matrix:
        for operator in reversed(self.after):
            operand = operator.adjoint(operand)
        return self._source_transpose @ self.data.adjoint(operand)

    def squared_adjoint(self, weights: Floats) -> Floats:
        for operator in (*reversed(self.after), self.data, Operator(self.source)):
            weights = operator.squared_adjoint(weights)
        return weights

    def columns(self, columns: Indices) -> tuple[Indices, Matrix]:
        """The positions in `columns` that this product reaches, and its block there."""
        rows, positions, values = entries(self.source, columns)
        if self._picks_columns:
            block = self.data.columns(rows)
            return positions, self._finish(block if (values == 1).all() else block * values)
        positions, index = np.unique(positions, return_inverse=True)
        picked = sp.csc_array((values, (rows, index)), (self.source.shape[0], len(positions)))
        return positions, self._finish(self.data.forward(picked))

    @cached_property
    def origin(self) -> Hashable:
        """What two products share if they differ only in a light last step, as slices do."""
        source = self.source
        numbers = (
            source.data,
            source.indices,
            source.indptr[: source.indptr.searchsorted(source.nnz)],
        )
        return id(self.data), *map(id, self.head.after), *(hash(n.tobytes()) for n in numbers)

    @cached_property
    def head(self) -> Product:
        """The product without its last step, if that is light."""
        is_light = self.after and self.after[-1].is_light
        return replace(self, after=self.after[:-1]) if is_light else self

    @property
    def tail(self) -> sp.csr_array:
        """The matrix that follows `head`."""
        if self.head is not self:
            return self.after[-1].explicit()
        return sp.eye_array((self.data, *self.after)[-1].rows, format="csr")

    @property
    def is_zero(self) -> bool:
        return not all(m.size for m in (self.source, *(operator.matrix for operator in self.after)))

    @cached_property
    def is_simple(self) -> bool:
        """Whether the steps after the data only move and scale its entries."""
        return self.data.has_squares and not any(operator.mixes_rows for operator in self.after)

    @cached_property
    def _picks_columns(self) -> bool:
        return bool(np.diff(self.source.indptr).max(initial=0) <= 1)

    @cached_property
    def _source_transpose(self) -> sp.csr_array:
        return self.source.T

    def _finish(self, operand: Matrix) -> Matrix:
        for operator in self.after:
            operand = operator.forward(operand)
        return operand


@dataclass(frozen=True, eq=False)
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
        products = tuple(_placed(parts, len(offset)) for parts in alike.values())
        return AffineMap(sp.vstack(blocks, "csr"), offset, products)

    def __add__(self, other: AffineMap) -> AffineMap:
        a, b = self.widened(other.width), other.widened(self.width)
        sparse = a.sparse + b.sparse if a.sparse.nnz and b.sparse.nnz else a.sparse
        if a.sparse.nnz and b.sparse.nnz and sparse.nnz < a.sparse.nnz + b.sparse.nnz:
            sparse = without_noise(sparse, ROUNDING * abs(a.sparse))
        # As in 0.1 + 0.2 - 0.3. Offsets may be huge and differ by little, so allow just two bits.
        offset = without_noise(a.offset + b.offset, ROUNDING / 20 * np.abs(a.offset))
        return AffineMap(
            sparse if a.sparse.nnz else b.sparse, offset, _merged(a.products + b.products)
        )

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
        whole = len(rows) == self.rows and np.array_equal(rows, np.arange(self.rows))
        return self if whole else self.then(Operator(selection(rows, self.rows)))

    def scaled(self, factors: Floats | float) -> AffineMap:
        return self.then(
            Operator(selection(np.arange(self.rows), self.rows, np.full(self.rows, factors)))
        )

    def shifted(self, amount: Floats | float) -> AffineMap:
        return self + AffineMap.constant(np.full(self.rows, amount), self.width)

    def widened(self, width: int) -> AffineMap:
        if width <= self.width:
            return self
        s, products = self.sparse, []
        for p in self.products:
            starts = np.pad(p.source.indptr, (0, width - self.width), "edge")
            source = sp.csc_array(
                (p.source.data, p.source.indices, starts), (p.source.shape[0], width)
            )
            products.append(replace(p, source=source))
        sparse = sp.csr_array((s.data, s.indices, s.indptr), (self.rows, width))
        return AffineMap(sparse, self.offset, tuple(products))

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
        return self.sparse.nnz + sum(
            operator.matrix.size * operator.copies for operator in operators
        )

    @cached_property
    def work(self) -> float:
        """Of a product with `M`, in entries of a dense matrix."""
        return 2 * self.sparse.nnz + sum(s.work for p in self.products for s in (p.data, *p.after))

    @cached_property
    def column_work(self) -> float:
        """Of the steps that each column goes through when it is written out."""
        solves = sum(p.data.work for p in self.products if isinstance(p.data, InverseOperator))
        return solves + sum(
            operator.work for p in self.products for operator in p.after if not operator.is_light
        )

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
        return sum((p.forward(z) for p in self.products), self.sparse @ z)

    def at(self, z: Floats) -> Floats:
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
            return sum(
                self.adjoint(g) ** 2
                for g in hutchinson_vectors(np.sqrt(np.abs(weights)), SKETCH_SIZE)
            )  # type: ignore[return-value]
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
        return count * each <= max(FEW_VISITS, SKETCH_SIZE * self.size)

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
        operator = max(CHUNK // max([self.rows, *(p.data.rows for p in self.products), 1]), 1)
        return [columns[i : i + operator] for i in range(0, len(columns), operator)]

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


def _merged(products: tuple[Product, ...]) -> tuple[Product, ...]:
    """Add up the products that differ only in one light last step, as in `0.9 * r - r`."""
    if len(products) < 2:
        return products
    merged: dict[Hashable, Product] = {}
    for p in products:
        if p.origin in merged:
            p = replace(p, after=(*p.head.after, Operator(merged[p.origin].tail + p.tail)))
        merged[p.origin] = p
    return tuple(p for p in merged.values() if not p.is_zero)


def _placed(parts: list[tuple[Product, int]], rows: int) -> Product:
    """One product for several of one origin, each with the row at which it starts."""
    tails = [(sp.coo_array(product.tail), start) for product, start in parts]
    values = np.concatenate([tail.data for tail, _ in tails])
    row = np.concatenate([tail.row + np.intp(start) for tail, start in tails])
    column = np.concatenate([tail.col for tail, _ in tails])
    place = sp.csr_array((values, (row, column)), (rows, tails[0][0].shape[1]))
    head = parts[0][0].head
    return replace(head, after=(*head.after, Operator(place)))


def hutchinson_vectors(sizes: Floats, count: int) -> Iterator[Floats]:
    """Fixed random vectors whose outer products add up to about `diag(sizes**2)`.

    For them, `sum((M.T @ g) ** 2)` is Hutchinson's estimate of the columns' squared norms.
    """
    rng, sizes = np.random.default_rng(0), sizes / count**0.5
    return (sizes * rng.standard_normal(len(sizes)) for _ in range(count))
