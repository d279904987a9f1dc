"""The Hessian `sum(M.T @ W @ M)` of a quadratic model, which is worked out column by column."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, hutchinson_vectors
from grasp_cvx._fit.linalg.hessians import hessian_columns, hessian_diagonal
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import SKETCH_SIZE
from grasp_cvx._tolerances import CANCELED
from grasp_cvx._types import Quadratic

LOOSENED = 1e-3  # of its curvature: a column that keeps less is not held by an equality
MOST_KEPT = 300_000  # numbers in the columns that are kept; or a fifth of the data's, if more


class Curvature:
    """`M.T @ W @ M` for one term. It keeps the columns that it has worked out."""

    def __init__(self, term: Term, W: Hessian) -> None:
        self.term, self.W = term, W
        self._columns: dict[int, Floats] = {}

    @cached_property
    def diagonal(self) -> Floats:
        return hessian_diagonal(self.term, self.W)

    def columns(self, positions: Indices) -> Floats:
        wanted, known, width = positions.tolist(), self._columns, self.term.matrix.shape[1]
        known.update({j: known.pop(j) for j in wanted if j in known})  # the latest come last
        new = sorted(set(wanted) - set(known))
        if new:
            block = hessian_columns(self.term, self.W, np.array(new))
            known.update(zip(new, map(np.array, block.T), strict=True))
        most = max(MOST_KEPT, self.term.matrix.size / 5) / max(width, 1) + len(wanted)
        while len(known) > most:
            del known[next(iter(known))]
        return np.array([known[j] for j in wanted]).reshape(len(wanted), width).T


def columns_of(parts: list[Curvature], flat: Floats) -> Callable[[Indices], Floats]:
    """The columns of the sum of the terms' Hessians, with `flat` added to its diagonal."""

    def columns(positions: Indices) -> Floats:
        total = parts[0].columns(positions) if parts else np.zeros((len(flat), len(positions)))
        for part in parts[1:]:
            total += part.columns(positions)
        total[positions, np.arange(len(positions))] += flat[positions]
        return total

    return columns


def without_free(model: Quadratic, parts: list[Curvature], flat: Floats, free: int) -> Quadratic:
    """The model in its first columns `P`, with the last `free` ones `F` minimised out.

    With `X = inv(H_FF) @ H_FP`, which takes one sparse factorisation, its gradient is
    `g_P - g_F @ X`, and its Hessian the Schur complement `H_PP - H_FP.T @ X`.
    """
    count = len(flat) - free
    P, F = np.arange(count), np.arange(count, len(flat))
    on_P, H_FP, H_FF = _partitioned(parts, P, F, flat[F] + model.barrier_hessian[-free:])
    system = KKTSystem(H_FF, np.zeros((0, free)), np.zeros(free))
    X, H_PP = system.solve(H_FP, np.zeros((0, count)))[0], columns_of(on_P, flat[P])
    before = sum((part.diagonal for part in on_P), flat[P])
    diagonal = np.maximum(before - np.einsum("ij,ij->j", H_FP, X), CANCELED * before)

    equality_diagonal, kink_radius = model.equality_diagonal, model.kink_radius
    if isinstance(equality_diagonal, np.ndarray):  # what is left of it, unless that is next to none
        is_still_held = diagonal > LOOSENED * before
        equality_diagonal = equality_diagonal[P] * is_still_held * diagonal / before
    return Quadratic(
        columns=model.columns[P],
        own=model.own[:-free],
        point=model.point[:-free],
        gradient=model.gradient[P] - (model.gradient[F] + model.barrier_gradient[-free:]) @ X,
        diagonal=diagonal,
        hessian=lambda positions: H_PP(positions) - H_FP.T @ X[:, positions],
        barrier_gradient=model.barrier_gradient[:-free],
        barrier_hessian=model.barrier_hessian[:-free],
        kink_radius=kink_radius[P] if isinstance(kink_radius, np.ndarray) else kink_radius,
        equality_diagonal=equality_diagonal,
    )


def _partitioned(
    parts: list[Curvature], P: Indices, F: Indices, added_to_F: Floats
) -> tuple[list[Curvature], Floats, Matrix]:
    """The terms of `H_PP`, a dense `H_FP` and a sparse `H_FF`. Each `W` is cut to its diagonal."""
    on_P, H_FP, H_FF = [], np.zeros((len(F), len(P))), sp.diags_array(added_to_F)
    for part in parts:
        term, weights = part.term, part.W.diagonal
        M_P, M_F = term.columns(P), sp.csc_array(term.columns(F))
        weighted = M_F.T * weights
        H_FF, H_FP = H_FF + weighted @ M_F, H_FP + dense(weighted @ M_P)
        on_P.append(Curvature(Term(term.function, M_P, term.offset), Hessian(weights)))
    return on_P, H_FP, sp.csr_array(H_FF)


def sketch(term: Term, weights: Floats, rank: int) -> Curvature:
    """A few random combinations of the term's rows, whose Hessian is about the same.

    With `rank` columns projected out, what is left of the others is still right to about 30%.
    """
    count = 2 * rank + SKETCH_SIZE
    matrix = np.empty((count, term.matrix.shape[1]), order="F")
    for row, g in zip(matrix, hutchinson_vectors(np.sqrt(np.abs(weights)), count), strict=True):
        row[:] = term.adjoint(g)
    squares = Term(Squares(np.ones(count)), matrix, np.zeros(count))
    return Curvature(squares, Hessian(np.ones(count)))
