"""A convex problem in standard form. The whole model is one, and so is each restricted problem."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import (
    ALL,
    Floats,
    Indices,
    Mask,
    Matrix,
    Rows,
    dense,
    selection,
    without_noise,
)
from grasp_cvx._deadline import check_time
from grasp_cvx._model.form.shape import Shape, shape_of
from grasp_cvx._model.functions.base import Function, Squares
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.linear.affine import CHUNK, AffineMap, entries, fits_dense
from grasp_cvx._model.linear.blocks import Blocks, Bordered
from grasp_cvx._tolerances import ATTAINABLE


@dataclass(frozen=True, eq=False)
class Term:
    """`function(matrix @ z + offset)`: a cost, a constraint, or part of its owners' rows."""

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
    def hard(self) -> Mask | None:
        """The rows that are constraints, if there are any."""
        hard = np.isinf(self.function.weights)
        return hard if hard.any() else None

    @cached_property
    def saturation_range(self) -> float:
        """If the function flattens out, as `logistic` does: about how much it had to lose."""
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
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[:, columns]
        if isinstance(self.matrix, AffineMap):
            return self.matrix.columns(columns)
        rows, positions, values = entries(self.matrix, columns)
        return _block(values, (rows, positions), (len(self.offset), len(columns)))

    def adjoint(self, operand: Matrix) -> Floats:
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
        """The weighted sum of squares of each column."""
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
        """How far entries of these sizes move each row, if their signs are at random."""
        if isinstance(self.matrix, AffineMap):
            return np.sqrt(self.matrix.squared_row_norms(sizes**2))
        if sp.issparse(self.matrix):
            return np.sqrt(sizes**2 @ self._squares)
        return np.sqrt(np.einsum("ij,ij,j->i", self.matrix, self.matrix, sizes**2))

    def restrict(self, columns: Indices) -> tuple[Term, Mask | None]:
        """The term on these columns, and the rows that they leave alone, which it leaves out."""
        if isinstance(self.matrix, np.ndarray | AffineMap):
            return Term(
                self.function,
                self.columns(columns),
                self.offset,
                self.outer_rows,
                self.number,
                self.rows,
            ), None
        rows, positions, values = entries(self.matrix, columns)
        idle = self._can_drop.copy()
        idle[rows] = False
        live = np.flatnonzero(~idle)
        block = _block(values, (live.searchsorted(rows), positions), (len(live), len(columns)))
        outer_rows = None if self.outer_rows is None else self.outer_rows[live]
        rows = live if self.rows is ALL else self.rows[live]  # type: ignore[index]
        return Term(
            self.function.take(live), block, self.offset[live], outer_rows, self.number, rows
        ), idle

    @cached_property
    def dropped_values(self) -> Floats | None:
        """What each row costs while it is left out, unless that is nothing."""
        costs = np.where(self._can_drop, self.function.values(self.offset), 0)
        return costs if costs.any() else None

    @cached_property
    def _can_drop(self) -> Mask:
        return self.function.can_drop(self.offset)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def _squares(self) -> Matrix:
        return self._transpose**2


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the terms plus `linear @ z + constant`, for `lower <= z <= upper`."""

    terms: tuple[Term, ...]
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    unit: Floats  # a guess at the size of each entry of a solution

    @property
    def width(self) -> int:
        return len(self.linear)

    @cached_property
    def is_composite(self) -> bool:
        return any(term.outer_rows is not None for term in self.terms)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the objective is, and the constraints are linear."""
        return not self.is_composite and all(
            isinstance(t.function, Squares) for t in self.terms if t.is_objective
        )

    @cached_property
    def zero_multiplier_bound(self) -> float:
        """The dual value of zero multipliers: each cost at its infimum, whatever the others do."""
        lowest = np.where(self.linear > 0, self.lower, self.upper)[self.linear != 0]
        bound = self.constant + float(self.linear[self.linear != 0] @ lowest)
        for term in self.terms:
            if term.is_objective and bound > -np.inf:
                zero = np.zeros(len(term.offset))
                if term.function.project(zero).any():
                    return -np.inf
                bound -= float(term.function.conjugate(zero).sum())
        return bound

    @cached_property
    def lone_norm(self) -> Term | None:
        """The objective, if it is one 2-norm."""
        costs = [term for term in self.terms if term.is_objective]
        if len(costs) != 1 or self.linear.any() or not isinstance(costs[0].function, Norms):
            return None
        return None if np.ptp(costs[0].function.segment) else costs[0]

    @cached_property
    def size(self) -> float:
        """How many numbers a pass over the data reads, or takes as long as."""
        sizes = (
            t.matrix.work if isinstance(t.matrix, AffineMap) else t.matrix.size for t in self.terms
        )
        return sum(sizes) + sum(len(term.offset) for term in self.terms) + self.width

    def shape(self, columns: Indices) -> Shape:
        return shape_of(self, columns)

    @cached_property
    def own_shape(self) -> Shape:
        return shape_of(self, ALL)

    def restrict(self, columns: Indices) -> Problem:
        """The problem with all other columns held at zero."""
        terms: list[Term] = []
        constant = self.constant
        for whole in self.terms:
            term, idle = whole.restrict(columns)
            if idle is not None and whole.dropped_values is not None:
                if whole.outer_rows is None:
                    constant += float(whole.dropped_values @ idle)
                else:
                    sum_by_outer_row = np.bincount(
                        whole.outer_rows, whole.dropped_values * idle, len(terms[0].offset)
                    )
                    terms[0] = replace(terms[0], offset=terms[0].offset + sum_by_outer_row)
            if len(term.offset):
                terms.append(term)
        parts = self.lower[columns], self.upper[columns], self.unit[columns]
        return Problem(tuple(terms), self.linear[columns], constant, *parts)

    def fix(self, values: Floats) -> Problem:
        """The problem in the entries that are NaN, with the others held at their values."""
        unknown = np.flatnonzero(np.isnan(values))
        known = np.nan_to_num(values)
        terms = (
            replace(t, matrix=t.columns(unknown), offset=_argument_at(t, known)) for t in self.terms
        )
        parts = self.lower[unknown], self.upper[unknown], self.unit[unknown]
        return Problem(
            tuple(terms), self.linear[unknown], self.constant + float(self.linear @ known), *parts
        )

    def arguments(self, z: Floats) -> list[Floats]:
        """Each term's argument, with what the owners are owed added in."""
        arguments = [term.matrix @ z + term.offset for term in self.terms]
        for term, u in zip(self.terms, arguments, strict=True):
            if term.outer_rows is not None:
                arguments[0] += np.bincount(
                    term.outer_rows, term.function.values(u), len(arguments[0])
                )
        return arguments

    def jacobian(self, multipliers: list[Floats]) -> Matrix:
        """The first term's matrix, with the terms that it owns added in at these slopes."""
        jacobian = self.terms[0].matrix
        for term, slope in zip(self.terms, multipliers, strict=True):
            if term.outer_rows is not None:
                jacobian = (
                    jacobian + selection(term.outer_rows, jacobian.shape[0], slope).T @ term.matrix
                )
        return jacobian

    def value(self, z: Floats, arguments: list[Floats]) -> float:
        """The objective, whether or not the constraints hold."""
        pairs = zip(self.terms, arguments, strict=True)
        costs = sum(term.function.values(u).sum() for term, u in pairs if term.is_objective)
        return float(costs + self.linear @ z + self.constant)


def _argument_at(term: Term, z: Floats) -> Floats:
    """A constraint that holds with equality, to within the least tolerance, gets exactly 0.

    Once the numbers in a row are added up, nothing else could tell its miss from a real one.
    """
    u = term.matrix @ z + term.offset
    if term.hard is None:
        return u
    size = abs(term.matrix) @ np.abs(z) + np.abs(term.offset)
    return without_noise(u, term.hard * ATTAINABLE * size)


def _block(values: Floats, where: tuple[Indices, Indices], shape: tuple[int, int]) -> Matrix:
    if not fits_dense(shape, len(values)):
        return sp.csc_array((values, where), shape=shape)
    block = np.zeros(shape, order="F")
    block[where] = values
    return block


def sum_by_outer_row(outer_rows: Indices, rows: Matrix, count: int) -> Matrix:
    """Add up these rows by their owners, of which there are `count`."""
    return rows.sum(axis=0)[None] if count == 1 else dense(selection(outer_rows, count).T @ rows)
