"""Minimise out a large block of free variables that meet only squares and equalities.

The states of a Kalman smoother are such a block. Their best values are an affine function of the
other columns, which one sparse factorisation gives for all fits.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import RIDGE, generic_vector
from grasp_cvx._model.form.draft import Draft, Reduced, Solution
from grasp_cvx._model.functions.base import Equalities, Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import InverseOperator, Operator
from grasp_cvx._model.simplify.substitute import substitute, without_columns

FEWEST = 60  # columns; a smaller block costs little in each fit


def quadratic_block(draft: Draft) -> Reduced:
    block = draft.removable & np.isinf(draft.lower) & np.isinf(draft.upper)
    if block.sum() < FEWEST:
        return None
    squares, equalities = [], []
    for piece in draft.pieces:
        if isinstance(piece.function, Equalities):
            equalities.append(piece)
        elif (
            isinstance(piece.function, Squares)
            and piece.outer_rows is None
            and piece.function.weights.min() >= 0
        ):
            squares.append(piece)
        else:
            block &= ~piece.map.product_columns
            block[piece.map.sparse.indices] = False
    columns = np.flatnonzero(block)
    if len(columns) < FEWEST or not squares:
        return None

    # The block's stationarity conditions, then the equalities that it takes part in.
    slope = AffineMap.constant(draft.linear[columns], draft.width)
    for piece in squares:
        pull = sp.csc_array(piece.map.columns(columns)).T * (2 * piece.function.weights)
        slope += piece.map.then(Operator(sp.csc_array(pull)))
    ties = [p.take(abs(p.map.columns(columns)) @ np.ones(len(columns)) > 0) for p in equalities]
    row_ids = np.concatenate([columns[:0], *(p.row_ids for p in ties)])
    conditions = AffineMap.stack([slope, *(p.map for p in ties if len(p.row_ids))])
    left = sp.csc_array(conditions.columns(columns))
    right = sp.vstack([left[len(columns) :].T, sp.csc_array((len(row_ids), len(row_ids)))])
    undo = InverseOperator(sp.hstack([left, right], "csc"))
    try:
        point = generic_vector(undo.rows)
        if not np.abs(undo.forward(undo.matrix @ point) - point).max() < RIDGE**0.5:
            return None
    except RuntimeError:  # the block has no single best value
        return None
    best = without_columns(conditions, columns).scaled(-1.0).then(undo)
    rest = draft.with_pieces(*(p.take(~np.isin(p.row_ids, row_ids)) for p in draft.pieces))
    reduced, restore = substitute(rest, columns, best.take(np.arange(len(columns))))

    def inverse(solution: Solution) -> None:
        if solution.multipliers is not None:
            solution.multipliers[row_ids] = best.at(solution.z)[len(columns) :]
        solution.z = restore.at(solution.z)

    return reduced, inverse
