"""Read slack variables as the loss that they spell: `t >= r, t >= -r` makes `t` mean `abs(r)`.

A slack has one use, in the objective or in a constraint, which pushes it down on two or three
floors. It is then its first floor plus a hinge for each of the others.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, generic_vector, ratio, selection
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.base import PiecewiseLinear, Squares
from grasp_cvx._model.functions.separable import Power
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.simplify.equalities import eliminate
from grasp_cvx._model.simplify.substitute import substitute
from grasp_cvx._tolerances import CANCELED


def slack_variables(draft: Draft) -> Reduced:
    piece = next((p for p in draft.pieces if p.inequalities.all()), None)
    if piece is None or not draft.removable.any():
        return None
    piece = replace(piece, map=piece.map.explicit_if_small())
    table = sp.coo_array(piece.map.sparse)
    rows, columns, slopes = (part[table.data != 0] for part in (table.row, table.col, table.data))
    squared, elsewhere = _other_uses(draft, piece)
    floors, ceilings = (
        np.bincount(columns[s * slopes < 0], minlength=draft.width) for s in (1, -1)
    )
    slack = draft.removable & ~elsewhere & ~piece.map.product_columns & (floors <= 3)
    slack &= (floors >= 2) | ((floors == 1) & (squared > 0))
    slack &= (ceilings + (draft.linear != 0) + (squared > 0) == 1) & (draft.linear >= 0)
    # A floor must hold up just one slack, and be linear.
    is_floor = slack[columns] & (slopes < 0)
    crowded = (np.bincount(rows[is_floor], minlength=len(piece.row_ids)) > 1) | np.isin(
        piece.row_ids, draft.outer_rows
    )
    slack[columns[is_floor & crowded[rows]]] = False
    # And a slack that another one rests on waits for the next round, or for good.
    floor_rows = np.zeros(len(piece.row_ids), bool)
    floor_rows[rows[slack[columns] & (slopes < 0)]] = True
    slack[columns[(slopes > 0) & floor_rows[rows]]] = False
    if (slack & (squared > 0)).any():
        return _squared_slacks(draft, piece, slack & (squared > 0), squared)
    is_floor = slack[columns] & (slopes < 0)
    if not is_floor.any():
        return None

    length = np.diff(piece.map.sparse.indptr) + draft.width * piece.map.product_rows
    order = np.lexsort((length[rows[is_floor]], columns[is_floor]))
    row, column, slope = (part[is_floor][order] for part in (rows, columns, -slopes))
    valid = _one_at_a_time(piece.map.take(row).scaled(1 / slope), column)
    row, column, slope = row[valid], column[valid], slope[valid]
    if not len(row):
        return None
    first = np.diff(column, prepend=-1) > 0
    weight, outer_row = draft.linear.copy(), np.full(draft.width, -1)
    weight[columns[slopes > 0]] = slopes[slopes > 0]
    outer_row[columns[slopes > 0]] = piece.row_ids[rows[slopes > 0]]
    hinges = [
        Piece(
            PiecewiseLinear(weight[column[some]] / slope[some], np.zeros(some.sum())),
            piece.map.take(row[some]),
            piece.row_ids[row[some]],
            outer_row[column[some]] if inner else None,
        )
        for inner in (False, True)
        if (some := ~first & ((outer_row[column] >= 0) == inner)).any()
    ]
    moved = piece.row_ids[row[~first]]
    costed = draft.with_pieces(*(p.take(~np.isin(p.row_ids, moved)) for p in draft.pieces), *hinges)
    undo = Operator(selection(np.arange(first.sum()), first.sum(), -1 / slope[first]))
    reduced, inverse = eliminate(costed, piece, row[first], column[first], undo)

    def raise_slacks(solution: Solution) -> None:
        inverse(solution)
        excess = np.maximum(piece.map.at(solution.z)[row] / slope, 0)
        solution.z += np.bincount(column, excess, draft.width)

    return reduced, raise_slacks


def _other_uses(draft: Draft, constraints: Piece) -> tuple[Floats, Mask]:
    """Each column's weight in squares of itself alone, and whether any other piece has it."""
    squared, elsewhere = np.zeros(draft.width), np.zeros(draft.width, bool)
    for piece in draft.pieces:
        if piece.row_ids is not constraints.row_ids:
            table = sp.coo_array(piece.map.sparse)
            own = _own_squares(piece)[table.row]
            weights = piece.function.weights[table.row[own]] * table.data[own] ** 2
            squared += np.bincount(table.col[own], weights, draft.width)
            elsewhere |= piece.map.product_columns
            elsewhere[table.col[~own]] = True
    return squared, elsewhere


def _own_squares(piece: Piece) -> Mask:
    """The rows that add the square of one column to the objective."""
    if not isinstance(piece.function, Squares) or piece.outer_rows is not None:
        return np.zeros(len(piece.row_ids), bool)
    single = (np.diff(piece.map.sparse.indptr) == 1) & ~piece.map.product_rows
    return single & (piece.map.offset == 0) & (piece.function.weights > 0)


def _one_at_a_time(floors: AffineMap, column: Indices) -> Mask:
    """Whether at most one floor of each slack can exceed its first, as with 0, `r` and `-r`.

    For floors `a`, `b` and `c`, that holds if `b + c - 2 a` is a constant, and at most zero.
    """
    valid = np.ones(floors.width, bool)
    third = 2 + np.flatnonzero(column[2:] == column[:-2])
    if not len(third):
        return valid[column]
    a, b, c = (selection(third - back, floors.rows) for back in (2, 1, 0))
    excess, image = b + c - 2 * a, floors @ generic_vector(floors.width)
    size = abs(excess) @ np.abs(image)
    passes = np.abs(excess @ image) <= CANCELED * size
    passes &= excess @ floors.offset <= CANCELED * (abs(excess) @ np.abs(floors.offset))
    # A column in small units could hide in that test, so check a random sum in each column.
    if floors.combination(ratio(generic_vector(len(third)) * passes, size) @ excess).any():
        passes[:] = False
    valid[column[third]] = passes
    return valid[column]


def _squared_slacks(draft: Draft, piece: Piece, slack: Mask, squared: Floats) -> Reduced:
    """A slack that pays its square, above one floor and perhaps zero, pays `pos(floor) ** 2`."""
    table = sp.coo_array(piece.map.sparse @ sp.diags_array(1.0 * slack))
    row, column, slope = (part[table.data != 0] for part in (table.row, table.col, -table.data))
    is_zero = (
        (np.diff(piece.map.sparse.indptr) == 1) & ~piece.map.product_rows & (piece.map.offset == 0)
    )
    real = ~is_zero[row]
    wanted = (np.bincount(column[real], minlength=draft.width) == 1)[column]
    if not wanted.any():
        return None
    gone = piece.row_ids[row[wanted]]
    row, column, slope = (part[wanted & real] for part in (row, column, slope))
    hinges = Piece(Power(squared[column] / slope**2, 2.0), piece.map.take(row), piece.row_ids[row])
    rest = draft.with_pieces(*(p.take(~np.isin(p.row_ids, gone)) for p in draft.pieces), hinges)
    reduced = substitute(rest, column, AffineMap.constant(np.zeros(len(row)), draft.width))[0]

    def raise_slacks(solution: Solution) -> None:
        solution.z[column] = 0
        solution.z[column] = np.maximum(hinges.map.at(solution.z) / slope, 0)
        for p in draft.pieces if solution.multipliers is not None else ():
            own = _own_squares(p) & (abs(p.map.sparse) @ slack > 0)
            solution.multipliers[p.row_ids[own]] = p.function.gradient(p.map.at(solution.z))[own]  # type: ignore[index]

    return reduced, raise_slacks
