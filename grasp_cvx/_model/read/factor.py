"""Write a symmetric matrix as `F.T @ F`, less a diagonal if it is indefinite."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf
from scipy.sparse.linalg import splu

from grasp_cvx._arrays import Floats, Matrix
from grasp_cvx._model.step import with_short_indices

RANK = 1e-13  # of the diagonal: a pivot below this is what rounding leaves of zero
FIRST_SHIFT = 1e-3  # of the diagonal: the first try at making an indefinite matrix definite
SEMIDEFINITE = 1e-7  # of the diagonal: a negative part below this is rounding, in single precision


def square_root(matrix: Matrix) -> tuple[Matrix, Floats | None]:
    """`F` and `d` with `F.T @ F - diag(d) == matrix`; `d` is None for a semidefinite matrix."""
    matrix = matrix if sp.issparse(matrix) else np.atleast_2d(matrix)
    matrix, diagonal = (matrix + matrix.T) / 2, np.abs(matrix.diagonal())
    root = _sparse_root if sp.issparse(matrix) else _dense_root
    peak = float(abs(matrix).max()) or 1.0
    own = np.sqrt(np.where(diagonal > 0, diagonal, peak))
    # First in each entry's own units. But a diagonal entry may itself be a rounding error.
    for scale in (own, np.full(len(own), np.sqrt(peak))):
        if (factor := root(matrix / scale / scale[:, None], 0.0)) is not None:
            return _in_units(factor, scale), None
    shift = FIRST_SHIFT
    while (factor := root(matrix / own / own[:, None], shift)) is None:
        shift *= 8
    return _in_units(factor, own), shift * own**2


def _dense_root(unit: Floats, shift: float) -> Floats | None:
    """By a pivoted Cholesky, which takes singular matrices."""
    unit = unit + shift * np.eye(len(unit))
    triangle, order, rank, _ = dpstrf(unit, tol=RANK)
    factor = np.zeros((max(rank, 1), len(unit)))
    factor[:rank, order - 1] = np.triu(triangle[:rank])
    rest = order[rank:] - 1
    left = unit[np.ix_(rest, rest)] - factor[:, rest].T @ factor[:, rest]
    allowed = RANK * len(unit) if shift else SEMIDEFINITE * len(unit) ** 0.5
    return factor if np.abs(left).max(initial=0) <= allowed else None


def _sparse_root(unit: Matrix, shift: float) -> Matrix | None:
    """By an LU factorisation that pivots on the diagonal, so that `U = D @ L.T`."""
    shifted = sp.csc_array(unit + (shift + 10 * RANK) * sp.eye_array(unit.shape[0]))
    try:
        lu = splu(with_short_indices(shifted), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if pivots.min() <= 0 or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csc_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]


def _in_units(factor: Matrix, scale: Floats) -> Matrix:
    return sp.csc_array(factor * scale) if sp.issparse(factor) else factor * scale
