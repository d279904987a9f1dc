"""Minimise out a large block of free variables that meet only squares and equalities.

The states of a Kalman smoother are such a block. For given values `z` of the other columns, the
block's best values `t` and the equalities' multipliers `y` solve the KKT system

    [H  E.T] [t]     [the gradient in t, at t = 0]
    [E   0 ] [y] = - [the equalities, at t = 0   ].

The right side is affine in `z`, so one sparse factorisation serves all fits.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import RIDGE, Indices, generic_vector
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import InverseOperator, Operator
from grasp_cvx._model.simplify.substitute import substitute, without_columns

FEWEST = 60  # columns; a smaller block costs little in each fit


def quadratic_block(draft: Draft) -> Reduced:
    squares = [p for p in draft.pieces if _is_convex_square(p)]
    equalities = [p for p in draft.pieces if isinstance(p.function, Equalities)]
    columns = _free_columns(draft, [p for p in draft.pieces if p not in (*squares, *equalities)])
    if len(columns) < FEWEST or not squares:
        return None

    involved = [p.take(abs(p.map.columns(columns)) @ np.ones(len(columns)) > 0) for p in equalities]
    row_ids = np.concatenate([columns[:0], *(p.row_ids for p in involved)])
    others = (piece.map for piece in involved if len(piece.row_ids))
    conditions = AffineMap.stack([_gradient_in(draft, squares, columns), *others])
    if (solve := _kkt_inverse(sp.csc_array(conditions.columns(columns)))) is None:
        return None
    best = without_columns(conditions, columns).scaled(-1.0).then(solve)  # `z -> (t, y)`
    rest = draft.with_pieces(*draft.pieces_without(row_ids))
    reduced, restore = substitute(rest, columns, best.take(np.arange(len(columns))))

    def inverse(solution: Solution) -> None:
        solution.multipliers[row_ids] = best.at(solution.z)[len(columns) :]
        solution.z = restore.at(solution.z)

    return reduced, inverse


def _is_convex_square(piece: Piece) -> bool:
    is_loss = isinstance(piece.function, Squares) and piece.outer_rows is None
    return is_loss and bool(piece.function.weights.min() >= 0)


def _free_columns(draft: Draft, others: list[Piece]) -> Indices:
    """The removable columns that have no bound, and are in none of these pieces."""
    is_free = draft.removable & np.isinf(draft.lower) & np.isinf(draft.upper)
    for piece in others:
        is_free &= ~piece.map.product_columns
        is_free[piece.map.sparse.indices] = False
    return np.flatnonzero(is_free)


def _gradient_in(draft: Draft, squares: list[Piece], columns: Indices) -> AffineMap:
    """The objective's gradient in these columns, as a map of all columns."""
    gradient = AffineMap.constant(draft.linear[columns], draft.width)
    for piece in squares:
        weighted = sp.csc_array(piece.map.columns(columns)).T * (2 * piece.function.weights)
        gradient += piece.map.then(Operator(sp.csc_array(weighted)))
    return gradient


def _kkt_inverse(left: sp.csc_array) -> InverseOperator | None:
    """From `left = vstack([H, E])`. None if the system is singular, or nearly so."""
    E = left[left.shape[1] :]
    right = sp.vstack([E.T, sp.csc_array((E.shape[0], E.shape[0]))])
    solve = InverseOperator(sp.hstack([left, right], "csc"))
    point = generic_vector(solve.rows)
    try:
        error = np.abs(solve.forward(solve.matrix @ point) - point).max()
    except RuntimeError:
        return None
    return solve if error < RIDGE**0.5 else None
