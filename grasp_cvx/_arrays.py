"""Names for the array types, and the few helpers that treat dense and sparse alike."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

Floats: TypeAlias = NDArray[np.floating]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array
Rows: TypeAlias = Indices | slice

ALL = slice(None)
RIDGE = 1e-11  # of a matrix's diagonal: above the rounding of a singular one, below what matters
NEAR_TIE = 1e-4  # of a score: well above the 18 bits to which scores are compared
SMALL_BLOCK = 20_000  # entries; below this a dense block beats a sparse one, however empty
SHORT = 100  # scores: so few are quicker sorted than partitioned first


def dense(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def without_noise(sums: Matrix, noise: Matrix) -> Matrix:
    """Set to zero each entry that is no larger than its own rounding error."""
    if sp.issparse(sums):
        return sp.csr_array(sums.multiply(abs(sums) > noise))
    return np.where(np.abs(sums) > noise, sums, 0.0)


def selection(index: Indices, size: int, scale: Floats | None = None) -> sp.csr_array:
    """The matrix that maps `v`, of length `size`, to `scale * v[index]`."""
    data = np.ones(len(index)) if scale is None else scale
    return sp.csr_array((data, index, np.arange(len(index) + 1)), shape=(len(index), size))


def padded(rows: list[Any], filler: int) -> Indices:
    """Lists of indices as the rows of one table, with the short ones filled up."""
    table = np.full((len(rows), max([1, *map(len, rows)])), filler)
    for row, own in zip(table, rows, strict=True):
        row[: len(own)] = own
    return table


def row_maxima(matrix: sp.csr_array) -> Floats:
    """The largest entry of each row, or 0 if that is more. There may be no rows, or no columns."""
    maxima = np.zeros(matrix.shape[0])
    np.maximum.at(maxima, np.arange(len(maxima)).repeat(np.diff(matrix.indptr)), matrix.data)
    return maxima


def ranked(scores: Floats, count: int) -> Indices:
    """Where the `count` largest scores are, best first.

    Scores that agree to about five digits tie, and the lower index wins, so that rounding decides
    nothing. Scores of minus infinity and NaNs are left out.
    """
    least = -np.inf
    if count > 0 and len(scores) > count + SHORT:
        sample = scores[:: 1 + len(scores) // (SHORT * (count + SHORT))]  # its best bound them all
        least = -float(np.partition(-sample, count - 1)[count - 1])  # NaNs sort last
        least = least - NEAR_TIE * abs(least) if abs(least) < np.inf else np.fmax(least, -np.inf)
    contenders = (scores >= least if least > -np.inf else scores > least).nonzero()[0]
    mantissa, exponent = np.frexp(scores[contenders])
    rounded = np.ldexp(np.rint(mantissa * 2.0**18), exponent - 18)
    return contenders[np.argsort(-rounded, kind="stable")[:count]]


def largest(scores: Floats, count: int) -> Indices:
    """Where the `count` largest positive scores are, best first."""
    return ranked(np.where(scores > 0, scores, -np.inf), count)


def ratio(numerator: Floats | float, denominator: np.ndarray) -> Floats:
    """Divide entry by entry, with 0 where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(denominator.shape), where=denominator > 0)


def inverse(matrix: Floats) -> Floats:
    """Invert a positive semidefinite matrix, with a ridge far too small to matter if it is regular.

    The ridge is relative to the diagonal, so the result does not depend on the columns' units.
    """
    if not len(matrix):
        return matrix
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    both, identity = scale * scale[:, None], np.eye(len(scale))
    return dgesv(matrix / both + RIDGE * identity, identity)[2] / both


def typical(values: Floats) -> float:
    """The upper quartile of the nonzero, finite magnitudes, or 0: a size that ignores outliers."""
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    if not len(sizes):
        return 0.0
    position = int(0.75 * (len(sizes) - 1) + 0.5)
    return float(np.partition(sizes, position)[position])


def generic_vector(size: int, seed: int = 0) -> Floats:
    """A fixed point in general position: a linear map that vanishes there vanishes everywhere."""
    return np.random.default_rng(seed).uniform(1, 2, size)


def hutchinson_vectors(sizes: Floats, count: int) -> Iterator[Floats]:
    """Fixed random vectors whose outer products add up to about `diag(sizes**2)`.

    For them, `sum((M.T @ g) ** 2)` is Hutchinson's estimate of the columns' squared norms.
    """
    rng, sizes = np.random.default_rng(0), sizes / count**0.5
    return (sizes * rng.standard_normal(len(sizes)) for _ in range(count))


def entries(matrix: sp.csc_array, columns: Indices) -> tuple[Indices, Indices, Floats]:
    """Rows, positions in `columns` and values of the entries; far quicker than slicing."""
    starts = matrix.indptr[columns]
    counts = matrix.indptr[columns + 1] - starts
    positions = np.arange(len(columns)).repeat(counts)
    stored = np.arange(len(positions)) + (starts - counts.cumsum() + counts)[positions]
    return matrix.indices[stored], positions, matrix.data[stored]


def fits_dense(shape: tuple[int, int], filled: int) -> bool:
    """Whether a matrix with this many nonzeros is better stored as a dense one."""
    return shape[0] * shape[1] <= max(SMALL_BLOCK, 4 * filled)
