"""Move a linear term into the kinked loss that it tilts: `pos(r) - 0.1 * r` is a quantile loss."""

from dataclasses import replace

import numpy as np

from grasp_cvx._model.form.draft import Draft, Reduced, Solution
from grasp_cvx._model.functions.base import Kinks
from grasp_cvx._tolerances import ROUNDING


def tilt(draft: Draft) -> Reduced:
    for piece in draft.pieces if draft.linear.any() else ():
        function = piece.function
        if not isinstance(function, Kinks) or piece.owners is not None or function.is_hard.any():
            continue
        pull, largest = piece.map.adjoint(function.weights), np.abs(draft.linear).argmax()
        share = draft.linear[largest] / pull[largest]
        if not -1 <= share < 0 or np.isin(piece.names, draft.owners).any():
            continue
        size = np.sqrt(piece.map.squared_norms(function.weights**2) * len(piece.names))
        if np.all(np.abs(draft.linear - share * pull) <= ROUNDING * size):
            break
    else:
        return None
    slopes = share * function.weights
    tilted = replace(piece, function=replace(function, low=function.low + slopes))
    pieces = tuple(tilted if p is piece else p for p in draft.pieces)
    constant = draft.constant - float(slopes @ piece.map.offset)

    def inverse(solution: Solution) -> None:
        if solution.slopes is not None:
            solution.slopes[piece.names] -= slopes

    return replace(draft, pieces=pieces, linear=0 * draft.linear, constant=constant), inverse
