"""The size of a restricted problem, which sets the price of solving it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Rows
from grasp_cvx._model.functions.base import Equalities, Function, PiecewiseLinear, Squares
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.segmented import OnMatrices
from grasp_cvx._model.functions.separable import Huber
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.blocks import LEAST_FILLED, MOST_DENSE

if TYPE_CHECKING:
    from grasp_cvx._model.form.problem import Problem, Term


class Shape(NamedTuple):
    width: int
    terms: int
    bounds: int  # that are finite
    rows: int
    inequalities: int  # those of the rows that have a kink
    equalities: int
    entries: float  # nonzeros of the terms' matrices
    products: float  # multiplications that form their Gram matrix ...
    scattered: float  # ... and those of them that are outside dense parts
    exponential: int  # rows that a conic solver writes with exponential or power cones
    semidefinite: int  # rows of the largest function or cone of a matrix
    is_direct: bool  # whether one linear system solves it
    is_coupled: bool  # whether some rows act together, which fills the Hessian

    @property
    def is_sparse(self) -> bool:
        """Whether the fast backend keeps its systems sparse. Kinks beside equalities need the
        pivoting of a conic solver, or a dense matrix."""
        is_mixed = self.equalities > 0 and self.inequalities + self.bounds > 0
        is_empty = self.entries < LEAST_FILLED * self.rows * self.width
        return self.width > MOST_DENSE and is_empty and not (is_mixed or self.is_coupled)


def shape_of(problem: Problem, columns: Rows) -> Shape:
    """About that of the problem's restriction to these columns, at next to no cost."""
    lower, upper = problem.lower[columns], problem.upper[columns]
    bounds = int(np.isfinite(lower).sum() + np.isfinite(upper).sum())
    rows, inequalities, equalities, entries, products, scattered = 0, 0, 0, 0.0, 0.0, 0.0
    for term in problem.terms:
        column_counts = term.column_counts[columns]
        height = min(len(term.offset), int(count := float(column_counts.sum())))
        rows, entries = rows + height, entries + count
        inequalities += height * isinstance(term.function, PiecewiseLinear)
        equalities += height * isinstance(term.function, Equalities)
        products += count**2 / max(height, len(lower), 1)
        if not isinstance(term.matrix, np.ndarray) and not _has_blocks(term):
            scattered += float(column_counts @ (column_counts <= LEAST_FILLED * height)) ** 2 / max(
                height, 1
            )
    return Shape(
        len(lower),
        len(problem.terms),
        bounds,
        rows,
        inequalities,
        equalities,
        entries,
        products,
        scattered,
        sum(
            len(t.offset)
            for t in problem.terms
            if t.function.is_smooth and not isinstance(t.function, Squares | Huber)
        ),
        max((len(t.offset) for t in problem.terms if is_semidefinite(t.function)), default=0),
        problem.is_quadratic and not inequalities + bounds,
        problem.is_composite or not all(term.function.is_separable for term in problem.terms),
    )


def is_semidefinite(function: Function) -> bool:
    is_cone = isinstance(function, Cone) and isinstance(function.constraint, cp.PSD)
    return is_cone or isinstance(function, OnMatrices)


def _has_blocks(term: Term) -> bool:
    if isinstance(term.matrix, AffineMap):
        return any(product.data.copies > 1 for product in term.matrix.products)
    return term.blocks is not None
