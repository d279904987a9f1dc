"""Read `minimize t` subject to `f(x) <= t` as `minimize f(x)`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import selection
from grasp_cvx._model.form.draft import Draft, Reduced, Solution
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.simplify.equalities import eliminate


def epigraphs(draft: Draft) -> Reduced:
    """A variable that the objective pushes down on its one row. That row's multiplier is known."""
    piece = next((p for p in draft.pieces if p.inequalities.all()), None)
    alone = draft.removable & (draft.linear != 0)
    if piece is None or not alone.any():
        return None
    uses = sum(np.bincount(p.map.sparse.indices, minlength=draft.width) for p in draft.pieces)
    alone &= (uses == 1) & ~np.any([p.map.product_columns for p in draft.pieces], axis=0)
    table = sp.coo_array(piece.map.sparse)
    found = np.flatnonzero(alone[table.col] & (table.data * draft.linear[table.col] < 0))
    if not len(found := found[np.unique(table.row[found], return_index=True)[1]]):
        return None
    row, column, slope = table.row[found], table.col[found], table.data[found]
    place = np.full(1 + max(p.row_ids.max() for p in draft.pieces), -1)
    place[piece.row_ids[row]] = np.arange(len(row))

    pieces, inner = [], []
    for p in draft.pieces:
        if p.outer_rows is not None and (freed := place[p.outer_rows] >= 0).any():
            at = place[p.outer_rows[freed]]
            part, p = p.take(freed), p.take(~freed)
            weights = part.function.weights * (-draft.linear[column] / slope)[at]
            pieces.append(
                replace(part, function=replace(part.function, weights=weights), outer_rows=None)
            )
            inner.append((part, at))
        pieces.append(p)
    undo = Operator(selection(np.arange(len(row)), len(row), 1 / slope))
    reduced, inverse = eliminate(draft.with_pieces(*pieces), piece, row, column, undo)

    def restore_epigraphs(solution: Solution) -> None:
        inverse(solution)
        for part, at in inner:
            costs = part.function.values(part.map.at(solution.z))
            solution.z[column] -= np.bincount(at, costs, len(row)) / slope

    return reduced, restore_epigraphs
