"""A quadratic model's Hessian `sum(M.T @ H @ M)`, in a form whose price follows its structure."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, dense, hutchinson_vectors
from grasp_cvx._fit.linalg.hessians import hessian_columns, hessian_diagonal
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import SKETCH_SIZE
from grasp_cvx._search.protocol import Quadratic
from grasp_cvx._tolerances import CANCELED

LOOSENED = 1e-3  # of its curvature: a column that keeps less is not held by an equality
MOST_KEPT = 2_000_000  # numbers in the columns that are kept, beside those last asked for


class Curvature:
    """`M.T @ H @ M` for one term. It keeps the columns that it has worked out."""

    def __init__(self, term: Term, bend: Hessian) -> None:
        self.term, self.bend = term, bend
        self._columns: dict[int, Floats] = {}

    @cached_property
    def diagonal(self) -> Floats:
        return hessian_diagonal(self.term, self.bend)

    def columns(self, positions: Indices) -> Floats:
        wanted, known, width = positions.tolist(), self._columns, self.term.matrix.shape[1]
        if len(known) * width > MOST_KEPT:
            self._columns = known = {j: known[j] for j in wanted if j in known}
        if new := sorted(set(wanted) - set(known)):
            block = hessian_columns(self.term, self.bend, np.array(new))
            known.update(zip(new, block.T, strict=True))
        return np.array([known[j] for j in wanted]).reshape(len(wanted), width).T


def columns_of(parts: list[Curvature], least: Floats) -> Callable[[Indices], Floats]:
    """The columns of the sum of the terms' Hessians, with `least` added to its diagonal."""

    def columns(positions: Indices) -> Floats:
        total = parts[0].columns(positions) if parts else np.zeros((len(least), len(positions)))
        for part in parts[1:]:
            total += part.columns(positions)
        total[positions, np.arange(len(positions))] += least[positions]
        return total

    return columns


def without_free(model: Quadratic, parts: list[Curvature], least: Floats, free: int) -> Quadratic:
    """The model in its first columns `P`, with the last `free` ones `F` minimised out.

    Its Hessian is the Schur complement `H_PP - H_PF inv(H_FF) H_FP`, which takes one sparse
    factorisation. Rows that act together count one by one.
    """
    count = len(least) - free
    P, F = np.arange(count), np.arange(count, len(least))
    H_FF, H_FP = sp.diags_array(least[F] + model.barrier_hessian[-free:]), np.zeros((free, count))
    on_P = []
    for term, bend in ((part.term, part.bend) for part in parts):
        first, last = term.columns(P), sp.csc_array(term.columns(F))
        weighted = last.T * bend.diagonal
        H_FF, H_FP = H_FF + weighted @ last, H_FP + dense(weighted @ first)
        on_P.append(Curvature(Term(term.function, first, term.offset), Hessian(bend.diagonal)))
    system = KKTSystem(sp.csr_array(H_FF), np.zeros((0, free)), np.zeros(free))
    X, H_PP = system.solve(H_FP, np.zeros((0, count)))[0], columns_of(on_P, least[P])
    before = sum((part.diagonal for part in on_P), least[P])
    diagonal = np.maximum(before - np.einsum("ij,ij->j", H_FP, X), CANCELED * before)
    equality_diagonal, kink_radius = (
        p[P] if isinstance(p, np.ndarray) else p
        for p in (model.equality_diagonal, model.kink_radius)
    )
    return Quadratic(
        model.columns[P],
        model.own[:-free],
        model.point[:-free],
        model.gradient[P] - (model.gradient[F] + model.barrier_gradient[-free:]) @ X,
        diagonal,
        lambda positions: H_PP(positions) - H_FP.T @ X[:, positions],
        model.barrier_gradient[:-free],
        model.barrier_hessian[:-free],
        kink_radius,
        # What the free columns cannot make up for, of an equality, is as stiff as before.
        equality_diagonal * (diagonal > LOOSENED * before) * diagonal / before
        if np.ndim(equality_diagonal)
        else equality_diagonal,
    )


def sketch(term: Term, weights: Floats, rank: int) -> Curvature:
    """A few random combinations of the term's rows, whose Hessian is about the same.

    With `rank` columns projected out, what is left of the others is still right to about 30%.
    """
    count = 2 * rank + SKETCH_SIZE
    matrix = np.empty((count, term.matrix.shape[1]), order="F")
    for row, g in zip(matrix, hutchinson_vectors(np.sqrt(np.abs(weights)), count), strict=True):
        row[:] = term.adjoint(g)
    return Curvature(
        Term(Squares(np.ones(count)), matrix, np.zeros(count)), Hessian(np.ones(count))
    )
