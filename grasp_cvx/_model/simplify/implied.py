"""Drop a semidefinite cone that a domain implies, as `PSD=True` is implied under `log_det`."""

import cvxpy as cp

from grasp_cvx._model.form.draft import Draft, Piece, Reduced
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.spectral import OnMatrices
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import transposition


def implied_cones(draft: Draft) -> Reduced:
    """Such a function is finite only strictly inside the cone, so the cone's multiplier is zero."""
    domains = [p.map for p in draft.pieces if isinstance(p.function, OnMatrices)]
    kept = [p for p in draft.pieces if not any(_is_implied(p, domain) for domain in domains)]
    return None if len(kept) == len(draft.pieces) else (draft.with_pieces(*kept), lambda _: None)


def _is_implied(piece: Piece, domain: AffineMap) -> bool:
    """Whether the piece is one semidefinite cone, on a matrix with the same symmetric part."""
    cone = piece.function
    if not isinstance(cone, Cone) or not isinstance(cone.constraint, cp.PSD):
        return False
    side = cone.constraint.args[0].shape[-1]
    if not piece.map.rows == domain.rows == side**2:
        return False
    difference = piece.map - domain
    left = difference + difference.then(transposition((side, side)))
    return not (left.products or left.sparse.count_nonzero() or left.offset.any())
