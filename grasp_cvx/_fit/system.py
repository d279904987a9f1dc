"""The dense linear systems of Newton steps."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._model.functions import TINY

REGULARISER = 1e-13  # of the diagonal of a Newton system, so that a singular one has a solution
TALL = 20_000  # rows to weight at a time, so that a tall block is never copied whole


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """`matrix.T @ diag(weights) @ matrix`."""
    if len(weights) <= TALL or not isinstance(matrix, np.ndarray):
        return dense((matrix.T * weights) @ matrix)
    runs = (slice(i, i + TALL) for i in range(0, len(weights), TALL))
    return np.sum([gram(matrix[run], weights[run]) for run in runs], axis=0)


class System:
    """The factors of `N dz + E.T nu = a, E dz = b`, with each column in its own units."""

    def __init__(self, N: Floats, E: Floats, least: Floats) -> None:
        """`least` is the curvature to assume, for scaling, where `N` has less."""
        self._width = k = len(N)
        diagonal = np.abs(N.diagonal()) + least
        if not len(E):
            N = N.copy()
            N.flat[:: k + 1] += REGULARISER * diagonal
            self._cholesky, failed = dpotrf(N, clean=False)
            if not failed:
                return
        self._cholesky, columns = None, diagonal**-0.5
        self._scale = np.concatenate([columns, (E**2 @ columns**2 + TINY) ** -0.5])
        matrix = np.zeros((len(self._scale),) * 2)
        matrix[:k, :k], matrix[k:, :k], matrix[:k, k:] = N, E, E.T
        matrix *= self._scale * self._scale[:, None]
        ridge = matrix.reshape(-1)[:: len(matrix) + 1]
        ridge[:k] += REGULARISER * (1 if len(E) else 1000)
        ridge[k:] -= REGULARISER
        self._lu = dgetrf(matrix, overwrite_a=True)[:2]

    def solve(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        if self._cholesky is not None:
            return dpotrs(self._cholesky, a)[0], b
        both = self._scale * dgetrs(*self._lu, self._scale * np.concatenate([a, b]))[0]
        return both[: self._width], both[self._width :]
