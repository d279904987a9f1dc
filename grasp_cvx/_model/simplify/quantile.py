"""Move a linear term into the kinked loss that it tilts: `pos(r) - 0.1 * r` is a quantile loss."""

from dataclasses import replace

import numpy as np

from grasp_cvx._model.form.draft import Draft, Reduced, Solution
from grasp_cvx._model.functions.base import PiecewiseLinear
from grasp_cvx._tolerances import ROUNDING


def quantile_losses(draft: Draft) -> Reduced:
    for piece in draft.pieces if draft.linear.any() else ():
        function = piece.function
        if (
            not isinstance(function, PiecewiseLinear)
            or piece.outer_rows is not None
            or function.is_hard.any()
        ):
            continue
        pull, largest = piece.map.adjoint(function.weights), np.abs(draft.linear).argmax()
        share = draft.linear[largest] / pull[largest]
        if not -1 <= share < 0 or np.isin(piece.row_ids, draft.outer_rows).any():
            continue
        size = np.sqrt(piece.map.squared_norms(function.weights**2) * len(piece.row_ids))
        if np.all(np.abs(draft.linear - share * pull) <= ROUNDING * size):
            break
    else:
        return None
    slopes = share * function.weights
    tilted = replace(piece, function=replace(function, left_slope=function.left_slope + slopes))
    pieces = tuple(tilted if p is piece else p for p in draft.pieces)
    constant = draft.constant - float(slopes @ piece.map.offset)

    def inverse(solution: Solution) -> None:
        if solution.multipliers is not None:
            solution.multipliers[piece.row_ids] -= slopes

    return replace(draft, pieces=pieces, linear=0 * draft.linear, constant=constant), inverse
