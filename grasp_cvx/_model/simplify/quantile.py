"""Move a linear term into the piecewise-linear loss that it belongs to.

`sum(pos(r)) - 0.1 * sum(r)` is a quantile loss, with the slopes -0.1 and 0.9. As two terms, its
parts are large and cancel, which would spoil the objective's scale.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._model.form.draft import Draft, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._tolerances import ROUNDING


def quantile_losses(draft: Draft) -> Reduced:
    for piece in draft.pieces if draft.linear.any() else ():
        if (slopes := _slopes_of_linear_part(draft, piece)) is not None:
            return _moved_into(draft, piece, slopes)
    return None


def _slopes_of_linear_part(draft: Draft, piece: Piece) -> Floats | None:
    """`s = share * weights` with `linear == M.T @ s`, for one share between -1 and 0; or None."""
    function = piece.function
    is_loss = isinstance(function, PiecewiseLinear) and not function.is_constraint.any()
    if not is_loss or piece.outer_rows is not None:
        return None
    direction, largest = piece.map.adjoint(function.weights), np.abs(draft.linear).argmax()
    share = draft.linear[largest] / direction[largest]
    if not -1 <= share < 0 or np.isin(piece.row_ids, draft.outer_rows).any():
        return None
    size = np.sqrt(piece.map.squared_norms(function.weights**2) * len(piece.row_ids))
    is_parallel = np.all(np.abs(draft.linear - share * direction) <= ROUNDING * size)
    return share * function.weights if is_parallel else None


def _moved_into(draft: Draft, piece: Piece, slopes: Floats) -> Reduced:
    function = cast(PiecewiseLinear, piece.function)
    loss = replace(piece, function=replace(function, left_slope=function.left_slope + slopes))
    pieces = tuple(loss if p is piece else p for p in draft.pieces)
    constant = draft.constant - float(slopes @ piece.map.offset)

    def inverse(solution: Solution) -> None:
        solution.multipliers[piece.row_ids] -= slopes

    return replace(draft, pieces=pieces, linear=0 * draft.linear, constant=constant), inverse
