"""Centre the columns and offsets that are nearly a multiple of an intercept.

To any solver, a column of timestamps looks like one more intercept. With `B` the intercepts'
columns, such a column `a` is replaced by `a - B m`, where `m` is its least-squares coefficient on
`B`: its mean, for one intercept. That is a change of variables, in which the intercepts gain
`m * z[a]`. The offset is centred in the same way.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, dense, inverse, selection, without_noise
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.linear.product import Product
from grasp_cvx._model.simplify.substitute import without_columns
from grasp_cvx._tolerances import CANCELED, ROUNDING

MOST_INTERCEPTS = 30  # free columns; more than these are something else
FEWEST_ROWS = 3  # that an intercept shifts; one that shifts fewer would absorb any lone entry
ABSORBED = 1e-2  # of a column's norm, or an offset's square: it is centred if less would be left


def intercepts(draft: Draft, free: Mask) -> Indices:
    """The unbounded columns, among the `free` ones, that shift many rows at once."""
    found = np.flatnonzero(free & ~draft.unused & np.isinf(draft.lower) & np.isinf(draft.upper))
    if not 0 < len(found) <= MOST_INTERCEPTS:
        return found[:0]
    counts = [np.count_nonzero(dense(p.map.columns(found)), axis=0) for p in draft.pieces]
    return found[np.max([0 * found, *counts], axis=0) >= FEWEST_ROWS]


def center(draft: Draft, free: Mask) -> tuple[Draft, AffineMap | None]:
    """The centred draft, and the map of what to add to its `z` to undo that, if anything."""
    columns = intercepts(draft, free)
    B = {p: dense(p.map.columns(columns)) for p in draft.pieces} if len(columns) else {}
    # The means are those of the data, and not of a constraint on the intercepts alone.
    data = {p: b for p, b in B.items() if np.count_nonzero(b.any(axis=1)) > 2 * len(columns)}
    if not data:
        return draft, None
    gram = np.asarray(sum(b.T @ b for b in data.values()))
    shifted = _nearly_spanned(data, gram, columns)
    # The columns to centre, and last the offset.
    A = {p: np.column_stack([dense(p.map.columns(shifted)), p.map.offset]) for p in B if B[p].any()}
    means = _means(data, gram, A)
    if not means.any():
        return draft, None

    pieces = [_centered(p, shifted, A[p], B[p] @ means) if p in A else p for p in draft.pieces]
    linear = draft.linear.copy()
    rounding = CANCELED * np.abs(linear[shifted])
    linear[shifted] = without_noise(linear[shifted] - linear[columns] @ means[:, :-1], rounding)
    constant = draft.constant - float(linear[columns] @ means[:, -1])
    shift = AffineMap(sp.csr_array(-means[:, :-1]) @ selection(shifted, draft.width), -means[:, -1])
    undo = shift.then(Operator(selection(columns, draft.width).T))
    return replace(draft, pieces=tuple(pieces), linear=linear, constant=constant), undo


def _nearly_spanned(B: dict[Piece, Floats], gram: Floats, intercepts: Indices) -> Indices:
    """The columns of which next to nothing is left, when the intercepts are projected out."""
    if not all(piece.map.has_exact_norms for piece in B):
        return intercepts[:0]
    cross = sum(piece.map.adjoint(block) for piece, block in B.items())
    whole = sum(piece.map.squared_norms(np.ones(piece.map.rows)) for piece in B)
    left = whole - np.einsum("ij,ij->i", cross @ inverse(gram), cross)
    left[intercepts] = np.inf
    return np.flatnonzero((left < ABSORBED**2 * whole) & (whole > 0))


def _means(B: dict[Piece, Floats], gram: Floats, A: dict[Piece, Floats]) -> Floats:
    """The least-squares solution of `B @ means == A`, of shape (intercepts, columns of `A`)."""
    gram_inverse, means = inverse(gram), np.zeros((len(gram), next(iter(A.values())).shape[1]))
    for _ in range(2):  # iterative refinement removes what the ridge in `inverse` left
        means += gram_inverse @ sum(B[p].T @ (A[p] - B[p] @ means) for p in B)
    left = sum(np.sum((p.map.offset - B[p] @ means[:, -1]) ** 2) for p in B)
    if left >= ABSORBED * sum(p.map.offset @ p.map.offset for p in B):
        means[:, -1] = 0
    # An intercept that a column does not need gets a rounding error, and must not keep that.
    shares = np.abs(means) * np.sqrt(np.diagonal(gram))[:, None]
    return means * (shares > CANCELED * shares.max(axis=0))


def _centered(piece: Piece, shifted: Indices, values: Floats, means: Floats) -> Piece:
    """The piece with `values - means` as its `shifted` columns and its offset."""
    centered = values - means
    centered[:, np.abs(centered).max(axis=0) <= ROUNDING * np.abs(values).max(axis=0)] = 0
    affine = replace(piece.map, offset=centered[:, -1].copy())
    if len(shifted):
        own = Product(selection(shifted, affine.width).tocsc(), Operator(centered[:, :-1]))
        rest = without_columns(affine, shifted)
        affine = replace(rest, products=(*rest.products, own))
    return replace(piece, map=affine)
