"""A matrix that is kept as a product of its factors, so that the user's data is never copied."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, entries
from grasp_cvx._model.linear.operators import Operator


@dataclass(frozen=True, eq=False)
class Product:
    """The matrix `after[-1] @ ... @ after[0] @ data @ source`.

    `source` picks from `z` what the user's matrix `data` multiplies. In `2 * (A @ x)[:5]`, it
    selects the columns of `x`, `data` is `A`, and `after` slices and scales.
    """

    source: sp.csc_array
    data: Operator
    after: tuple[Operator, ...] = ()

    def then(self, operator: Operator) -> Product:
        """This product followed by `operator`, which is folded into the last if both are light."""
        if self.after and all(s.is_light and s.copies == 1 for s in (self.after[-1], operator)):
            folded = Operator(operator.explicit() @ self.after[-1].explicit())
            return replace(self, after=(*self.after[:-1], folded))
        return replace(self, after=(*self.after, operator))

    def widened(self, width: int) -> Product:
        source = self.source.copy()
        source.resize(source.shape[0], width)
        return replace(self, source=source)

    def perturbed(self) -> Product:
        """The same product, but for rounding errors of its own in each operator."""
        data, *after = (operator.perturbed() for operator in (self.data, *self.after))
        return Product(self.source, data, tuple(after))

    def forward(self, z: Floats) -> Floats:
        return self._finish(self.data.forward(self.source @ z))

    def adjoint(self, operand: Matrix) -> Matrix:
        for operator in reversed(self.after):
            operand = operator.adjoint(operand)
        return self._source_transpose @ self.data.adjoint(operand)

    def squared_adjoint(self, weights: Floats) -> Floats:
        """`(P ** 2).T @ weights` for this matrix `P`. It is exact if `is_simple`."""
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
        """What two products share if they differ only in a light last operator, as slices do."""
        data, indices, starts = self.source.data, self.source.indices, self.source.indptr
        numbers = data, indices, starts[: starts.searchsorted(len(data))]
        return id(self.data), *map(id, self.head.after), *(hash(n.tobytes()) for n in numbers)

    @cached_property
    def head(self) -> Product:
        """The product without its last operator, if that is light."""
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
        """Whether the operators after the data only move and scale its entries."""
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


def merge_products(products: tuple[Product, ...]) -> tuple[Product, ...]:
    """Add up the products that differ only in a light last operator, as in `0.9 * r - r`."""
    if len(products) < 2:
        return products
    merged: dict[Hashable, Product] = {}
    for p in products:
        if p.origin in merged:
            p = replace(p, after=(*p.head.after, Operator(merged[p.origin].tail + p.tail)))
        merged[p.origin] = p
    return tuple(p for p in merged.values() if not p.is_zero)


def stack_products(parts: list[tuple[Product, int]], rows: int) -> Product:
    """One product for several of one origin, each with the row at which it starts."""
    tails = [(sp.coo_array(product.tail), start) for product, start in parts]
    values = np.concatenate([tail.data for tail, _ in tails])
    row = np.concatenate([tail.row + np.intp(start) for tail, start in tails])
    column = np.concatenate([tail.col for tail, _ in tails])
    place = sp.csr_array((values, (row, column)), (rows, tails[0][0].shape[1]))
    head = parts[0][0].head
    return replace(head, after=(*head.after, Operator(place)))
