"""Read slack variables as the loss that they stand for: `t >= r, t >= -r` makes `t` be `abs(r)`.

A slack `t` is a free column with up to three linear lower bounds `a`, `b` and `c`, and one other
use, which pushes it down: a positive cost, or a place in one more inequality. So it is their
maximum. If at most one of `b` and `c` can exceed `a`, then

    t = a + pos(b - a) + pos(c - a).

The first row is solved for `t` as an equality, which turns the others into those hinges.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, generic_vector, ratio, selection
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.separable import Power, Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.simplify.equalities import eliminate
from grasp_cvx._model.simplify.substitute import substitute
from grasp_cvx._tolerances import CANCELED

MOST_BOUNDS = 3  # below one slack, as in `t >= 0, t >= r, t >= -r`


class Nonzeros(NamedTuple):
    """Entries of the inequalities `M z + c <= 0`. A negative one bounds its column from below."""

    row: Indices
    column: Indices
    value: Floats

    def take(self, which: Mask | Indices) -> "Nonzeros":
        return Nonzeros(self.row[which], self.column[which], self.value[which])


def slack_variables(draft: Draft) -> Reduced:
    piece = draft.inequalities
    if piece is None or not draft.removable.any():
        return None
    piece = replace(piece, map=piece.map.explicit_if_small())
    M = sp.coo_array(piece.map.sparse)
    nonzeros = Nonzeros(M.row, M.col, M.data).take(M.data != 0)
    squared, is_elsewhere = _other_uses(draft, piece)
    is_slack = _candidates(draft, piece, nonzeros, squared > 0) & ~is_elsewhere
    is_slack = _independent(draft, piece, nonzeros, is_slack)
    if (is_slack & (squared > 0)).any():
        is_slack &= squared > 0
        return _squared_slacks(draft, piece, nonzeros.take(is_slack[nonzeros.column]), squared)
    bounds = _lower_bounds(piece, nonzeros.take(is_slack[nonzeros.column] & (nonzeros.value < 0)))
    if not len(bounds.row):
        return None
    return _linear_slacks(draft, piece, bounds, nonzeros.take(nonzeros.value > 0))


def _candidates(draft: Draft, piece: Piece, nonzeros: Nonzeros, is_squared: Mask) -> Mask:
    """The columns with the right number of lower bounds, and one use that pushes them down."""
    below = np.bincount(nonzeros.column[nonzeros.value < 0], minlength=draft.width)
    above = np.bincount(nonzeros.column[nonzeros.value > 0], minlength=draft.width)
    has_bounds = (below <= MOST_BOUNDS) & ((below >= 2) | ((below == 1) & is_squared))
    is_pushed_down = (above + (draft.linear != 0) + is_squared == 1) & (draft.linear >= 0)
    return draft.removable & ~piece.map.product_columns & has_bounds & is_pushed_down


def _independent(draft: Draft, piece: Piece, nonzeros: Nonzeros, is_slack: Mask) -> Mask:
    """Those of the candidates that can all be eliminated at once."""
    (row, column, value), is_slack = nonzeros, is_slack.copy()
    # Each lower bound must be linear, and be that of just one slack.
    is_bound = is_slack[column] & (value < 0)
    is_unfit = np.bincount(row[is_bound], minlength=len(piece.row_ids)) > 1
    is_unfit |= np.isin(piece.row_ids, draft.outer_rows)
    is_slack[column[is_bound & is_unfit[row]]] = False
    # A slack that is part of another one's lower bound waits for the next round, or for good.
    is_bound_row = np.zeros(len(piece.row_ids), bool)
    is_bound_row[row[is_slack[column] & (value < 0)]] = True
    is_slack[column[(value > 0) & is_bound_row[row]]] = False
    return is_slack


def _lower_bounds(piece: Piece, bounds: Nonzeros) -> Nonzeros:
    """The bounds of the slacks for which the formula holds, by slack and the shortest row first."""
    if not len(bounds.row):
        return bounds
    length = np.diff(piece.map.sparse.indptr) + piece.map.width * piece.map.product_rows
    bounds = bounds.take(np.lexsort((length[bounds.row], bounds.column)))
    normalized = piece.map.take(bounds.row).scaled(-1 / bounds.value)
    return bounds.take(_one_at_a_time(normalized, bounds.column))


def _linear_slacks(draft: Draft, piece: Piece, bounds: Nonzeros, uses: Nonzeros) -> Reduced:
    """Apply the formula. The hinges go where the slack was used: the objective, or an outer row."""
    row, column, coefficient = bounds.row, bounds.column, -bounds.value
    is_first = np.diff(column, prepend=-1) > 0
    weight, outer_row = draft.linear.copy(), np.full(draft.width, -1)
    weight[uses.column], outer_row[uses.column] = uses.value, piece.row_ids[uses.row]

    hinges = []
    for is_inner in (False, True):
        if (some := ~is_first & ((outer_row[column] >= 0) == is_inner)).any():
            weights = weight[column[some]] / coefficient[some]
            function = PiecewiseLinear(weights, np.zeros(len(weights)))
            outer_rows = outer_row[column[some]] if is_inner else None
            rows = row[some]
            hinges.append(Piece(function, piece.map.take(rows), piece.row_ids[rows], outer_rows))
    rest = draft.with_pieces(*draft.pieces_without(piece.row_ids[row[~is_first]]), *hinges)
    solve = Operator.scaling(-1 / coefficient[is_first])
    reduced, inverse = eliminate(rest, piece, row[is_first], column[is_first], solve)

    def restore_slacks(solution: Solution) -> None:
        inverse(solution)  # gives `t = a`
        excess = np.maximum(piece.map.at(solution.z)[row] / coefficient, 0)
        solution.z += np.bincount(column, excess, draft.width)

    return reduced, restore_slacks


def _other_uses(draft: Draft, inequalities: Piece) -> tuple[Floats, Mask]:
    """Each column's weight in squares of itself alone, and whether any other piece has it."""
    squared, is_elsewhere = np.zeros(draft.width), np.zeros(draft.width, bool)
    for piece in draft.pieces:
        if piece.row_ids is not inequalities.row_ids:
            M = sp.coo_array(piece.map.sparse)
            own = _own_squares(piece)[M.row]
            weights = piece.function.weights[M.row[own]] * M.data[own] ** 2
            squared += np.bincount(M.col[own], weights, draft.width)
            is_elsewhere |= piece.map.product_columns
            is_elsewhere[M.col[~own]] = True
    return squared, is_elsewhere


def _own_squares(piece: Piece) -> Mask:
    """The rows that add the square of one column to the objective."""
    if not isinstance(piece.function, Squares) or piece.outer_rows is not None:
        return np.zeros(len(piece.row_ids), bool)
    return _is_one_column(piece.map) & (piece.function.weights > 0)


def _is_one_column(affine: AffineMap) -> Mask:
    """The rows that are a multiple of one column, with no offset."""
    return (np.diff(affine.sparse.indptr) == 1) & ~affine.product_rows & (affine.offset == 0)


def _one_at_a_time(bounds: AffineMap, column: Indices) -> Mask:
    """Whether at most one lower bound of each slack can exceed its first, as with 0, `r` and `-r`.

    For the bounds `a`, `b` and `c`, that holds if `b + c - 2 a` is a constant, and at most zero:
    then `(b - a) + (c - a) <= 0`, so the two cannot both be positive.
    """
    valid = np.ones(bounds.width, bool)
    third = 2 + np.flatnonzero(column[2:] == column[:-2])
    if not len(third):
        return valid[column]
    a, b, c = (selection(third - back, bounds.rows) for back in (2, 1, 0))
    excess, sample = b + c - 2 * a, bounds @ generic_vector(bounds.width)
    size = abs(excess) @ np.abs(sample)
    passes = np.abs(excess @ sample) <= CANCELED * size
    passes &= excess @ bounds.offset <= CANCELED * (abs(excess) @ np.abs(bounds.offset))
    # A column in small units could hide in that test, so check a random sum in each column.
    if bounds.combination(ratio(generic_vector(len(third)) * passes, size) @ excess).any():
        passes[:] = False
    valid[column[third]] = passes
    return valid[column]


def _squared_slacks(draft: Draft, piece: Piece, bounds: Nonzeros, squared: Floats) -> Reduced:
    """A slack that costs `t ** 2`, with `t >= a` and perhaps `t >= 0`, costs `pos(a) ** 2`."""
    is_slack = np.isin(np.arange(draft.width), bounds.column)
    is_a = ~_is_one_column(piece.map)[bounds.row]
    has_one_a = (np.bincount(bounds.column[is_a], minlength=draft.width) == 1)[bounds.column]
    if not has_one_a.any():
        return None
    gone = piece.row_ids[bounds.row[has_one_a]]
    row, column, value = bounds.take(has_one_a & is_a)
    hinges = Piece(Power(squared[column] / value**2, 2.0), piece.map.take(row), piece.row_ids[row])
    rest = draft.with_pieces(*draft.pieces_without(gone), hinges)
    reduced = substitute(rest, column, AffineMap.constant(np.zeros(len(row)), draft.width))[0]

    def restore_slacks(solution: Solution) -> None:
        solution.z[column] = 0
        solution.z[column] = np.maximum(hinges.map.at(solution.z) / -value, 0)
        for p in draft.pieces:
            own = _own_squares(p) & (abs(p.map.sparse) @ is_slack > 0)
            solution.multipliers[p.row_ids[own]] = p.function.gradient(p.map.at(solution.z))[own]

    return reduced, restore_slacks
