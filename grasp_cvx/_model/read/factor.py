"""Write a symmetric matrix as `F.T @ F`, less a diagonal if it is indefinite.

Each entry is measured in the units that give the matrix a unit diagonal. Nothing is added to a
singular matrix: its factor has fewer rows, and the same null space.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf
from scipy.sparse.linalg import splu

from grasp_cvx._arrays import Floats, Indices, Matrix, dense, selection
from grasp_cvx._model.linear.operators import with_short_indices
from grasp_cvx._tolerances import ROUNDING

RANK = 1e-13  # of the diagonal: a pivot below this is what rounding leaves of zero
SMALL_PIVOT = 1e-3  # of the diagonal: such a pivot may be zero, and is left for last
FIRST_SHIFT = 1e-3  # of the diagonal: the first try at making an indefinite matrix definite
SHIFT_GROWTH = 8  # with each failed try: few factorisations, and a shift of the right order
SEMIDEFINITE = 1e-7  # of the diagonal: a negative part below this is rounding, in single precision


def square_root(matrix: Matrix) -> tuple[Matrix, Floats | None]:
    """`F` and `d` with `F.T @ F - diag(d) == matrix`; `d` is None for a semidefinite matrix."""
    matrix = matrix if sp.issparse(matrix) else np.atleast_2d(matrix)
    matrix, diagonal = (matrix + matrix.T) / 2, matrix.diagonal()
    peak = float(abs(matrix).max()) or 1.0

    # 1. Is it semidefinite as it stands?
    scale = np.sqrt(np.where(diagonal > 0, diagonal, ROUNDING * peak))
    if (factor := _scaled_root(matrix, scale, 0.0)) is not None:
        return factor, None

    # 2. Is it so to rounding? A small row may carry the errors of the large ones coupled to it.
    coupled = dense(((matrix != 0) * scale**2).max(axis=1)).ravel()
    noise = ROUNDING * np.where(diagonal > 0, coupled, peak)
    scale = np.sqrt(diagonal.clip(0) + noise / SEMIDEFINITE)
    if (factor := _scaled_root(matrix, scale, 0.0)) is not None:
        return factor, None

    # 3. It is indefinite: shift the diagonal until it is not.
    scale, shift = np.sqrt(np.where(diagonal != 0, np.abs(diagonal), peak)), FIRST_SHIFT
    while (factor := _scaled_root(matrix, scale, shift)) is None:
        shift *= SHIFT_GROWTH
    return factor, shift * scale**2


def _scaled_root(matrix: Matrix, scale: Floats, shift: float) -> Matrix | None:
    """The factor of `matrix + shift * diag(scale ** 2)`, worked out in the units `scale`."""
    root = _sparse_root if sp.issparse(matrix) else _dense_root
    if (factor := root(matrix / scale / scale[:, None], shift)) is None:
        return None
    return sp.csc_array(factor * scale) if sp.issparse(factor) else factor * scale


def _dense_root(unit: Floats, shift: float) -> Floats | None:
    """By a pivoted Cholesky, which takes singular matrices."""
    unit = unit + shift * np.eye(len(unit))
    triangle, order, rank, _ = dpstrf(unit, tol=RANK)
    rank *= bool(unit.diagonal().max() > RANK)  # LAPACK takes its first pivot however small
    factor = np.zeros((max(rank, 1), len(unit)))
    factor[:rank, order - 1] = np.triu(triangle[:rank])
    rest = order[rank:] - 1
    left = unit[np.ix_(rest, rest)] - factor[:, rest].T @ factor[:, rest]
    allowed = RANK * len(unit) if shift else SEMIDEFINITE * len(unit) ** 0.5
    return factor if np.abs(left).max(initial=0) <= allowed else None


def _sparse_root(unit: Matrix, shift: float) -> Matrix | None:
    """By a sparse Cholesky of the regular columns, and a dense one of their Schur complement.

    A first factorisation, with a tiny ridge, serves only to order the columns and to find those
    whose pivots may vanish.
    """
    size = unit.shape[0]
    unit = sp.csc_array(unit + shift * sp.eye_array(size))
    if (trial := _cholesky(unit + 10 * RANK * sp.eye_array(size), "MMD_AT_PLUS_A")) is None:
        return None
    is_small, order = trial[0].diagonal() ** 2 < SMALL_PIVOT, trial[1]
    order, rank = np.concatenate([order[~is_small], order[is_small]]), size - is_small.sum()
    ordered = unit[order][:, order]
    # What is added to the last pivots does not reach the rows above them, which alone are kept.
    padding = sp.diags_array(1.0 * (np.arange(size) >= rank))
    if (found := _cholesky(ordered + padding, "NATURAL")) is None:
        return None
    rows = sp.csr_array(found[0] @ selection(found[1], size))[found[1] < rank]
    schur = sp.csr_array(ordered[rank:, rank:] - rows[:, rank:].T @ rows[:, rank:])
    noise = RANK * size**0.5 + ROUNDING / found[0].diagonal().min() ** 2
    left = np.unique((abs(schur) > noise).nonzero()[0])
    if len(left):
        if (last := _dense_root(schur[left][:, left].toarray(), 0.0)) is None:
            return None
        rows = sp.vstack([rows, sp.csr_array(last) @ selection(rank + left, size)])
    return sp.csc_array(rows @ selection(order, size) if rows.shape[0] else (1, size))


def _cholesky(matrix: Matrix, ordering: str) -> tuple[Matrix, Indices] | None:
    """`R` and an order of the columns, in which the matrix is `R.T @ R`; None unless definite.

    An LU factorisation that pivots on the diagonal has `U = D @ L.T`.
    """
    try:
        lu = splu(
            with_short_indices(sp.csc_array(matrix)), ordering, 0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if pivots.min() <= 0 or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U), np.argsort(lu.perm_c)
