"""Names for the array types, and the few helpers that treat dense and sparse alike."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def largest(scores: Floats, count: int) -> Indices:
    """Where the `count` largest positive scores are, best first; ties go to the lower index."""
    if count <= 0:
        return np.zeros(0, np.intp)
    floor = np.partition(scores, -count)[-count] if count < len(scores) else 0.0
    contenders = np.flatnonzero(scores >= floor if floor > 0 else scores > 0)
    return contenders[np.argsort(-scores[contenders], kind="stable")[:count]]


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide entry by entry, with 0 where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def inverse(matrix: Floats) -> Floats:
    """Invert a positive semidefinite matrix, with a ridge far too small to matter if it is regular.

    The ridge is relative to the diagonal, so the result does not depend on the columns' units.
    """
    if len(matrix) == 1:
        return 1 / matrix if matrix[0, 0] > 0 else np.zeros((1, 1))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    both = scale * scale[:, None]
    unit = matrix / both
    unit.flat[:: len(unit) + 1] += 1e-12
    return np.linalg.inv(unit) / both
