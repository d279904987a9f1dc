"""The size of a restricted problem, from which `_fit/work.py` forecasts the work of solving it."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Rows
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Huber, Squares
from grasp_cvx._model.functions.spectral import OnMatrices
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.blocks import LEAST_FILLED, MOST_DENSE


class Shape(NamedTuple):
    """Counts of a problem's columns, rows and nonzeros."""

    width: int
    terms: int
    bounds: int  # that are finite
    rows: int
    inequalities: int  # the piecewise-linear rows, which are losses or constraints
    equalities: int
    entries: float  # nonzeros of the terms' matrices
    products: float  # multiplications that form their Gram matrix ...
    sparse_products: float  # ... and those of them that are outside dense parts
    exponential: int  # rows of smooth functions but squares and Huber, which need such cones
    semidefinite: int  # rows of the largest function or cone of a matrix
    is_direct: bool  # whether one linear system solves it
    is_coupled: bool  # whether some rows act together, which fills the Hessian

    @property
    def is_sparse(self) -> bool:
        """Whether the built-in backend keeps its systems sparse.

        Inequalities beside equalities need a dense matrix, or the pivoting of a conic solver.
        """
        is_mixed = self.equalities > 0 and self.inequalities + self.bounds > 0
        is_empty = self.entries < LEAST_FILLED * self.rows * self.width
        return self.width > MOST_DENSE and is_empty and not (is_mixed or self.is_coupled)


def shape_of(
    terms: tuple[Term, ...], lower: Floats, upper: Floats, columns: Rows, is_quadratic: bool
) -> Shape:
    """About that of a problem's restriction to these columns, from the column counts alone."""
    lower, upper = lower[columns], upper[columns]
    bounds = int(np.isfinite(lower).sum() + np.isfinite(upper).sum())
    rows, inequalities, equalities, entries, products, sparse_products = 0, 0, 0, 0.0, 0.0, 0.0
    for term in terms:
        counts = term.column_counts[columns]
        nonzeros = float(counts.sum())
        height = min(len(term.offset), int(nonzeros))
        rows, entries = rows + height, entries + nonzeros
        inequalities += height * isinstance(term.function, PiecewiseLinear)
        equalities += height * isinstance(term.function, Equalities)
        products += nonzeros**2 / max(height, len(lower), 1)
        if not isinstance(term.matrix, np.ndarray) and not _has_blocks(term):
            in_sparse_columns = float(counts @ (counts <= LEAST_FILLED * height))
            sparse_products += in_sparse_columns**2 / max(height, 1)
    return Shape(
        width=len(lower),
        terms=len(terms),
        bounds=bounds,
        rows=rows,
        inequalities=inequalities,
        equalities=equalities,
        entries=entries,
        products=products,
        sparse_products=sparse_products,
        exponential=sum(len(t.offset) for t in terms if _is_transcendental(t.function)),
        semidefinite=max((len(t.offset) for t in terms if is_semidefinite(t.function)), default=0),
        is_direct=is_quadratic and not inequalities + bounds,
        is_coupled=any(t.outer_rows is not None or not t.function.is_separable for t in terms),
    )


def _is_transcendental(function: Function) -> bool:
    return function.is_smooth and not isinstance(function, Squares | Huber)


def is_semidefinite(function: Function) -> bool:
    is_cone = isinstance(function, Cone) and isinstance(function.constraint, cp.PSD)
    return is_cone or isinstance(function, OnMatrices)


def _has_blocks(term: Term) -> bool:
    if isinstance(term.matrix, AffineMap):
        return any(product.data.copies > 1 for product in term.matrix.products)
    return term.blocks is not None
