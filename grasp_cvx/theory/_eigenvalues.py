"""Restricted eigenvalues: the extreme eigenvalues of a matrix's k by k principal blocks."""

from itertools import combinations, islice

import numpy as np

from grasp_cvx._arrays import Floats, Indices

BATCH = 5_000  # blocks at a time


def extremes(matrix: Floats, k: int) -> tuple[float, float]:
    """The least and the greatest eigenvalue over all blocks, by enumeration."""
    supports, least, greatest = combinations(range(len(matrix)), k), np.inf, -np.inf
    while batch := list(islice(supports, BATCH)):
        values = _eigenvalues(matrix, np.array(batch))
        least, greatest = min(least, values[:, 0].min()), max(greatest, values[:, -1].max())
    return float(least), float(greatest)


def bad_direction(matrix: Floats, k: int, fixed: Indices, first: list[int], sign: int) -> Floats:
    """A unit vector on `k` entries along which `sign * matrix` curves as much as could be found.

    Its support holds `fixed`, grows greedily from `first`, and then swaps entries.
    """
    matrix = sign * matrix
    chosen = list(dict.fromkeys([*fixed.tolist(), *first]))[:k]
    while len(chosen) < k:
        chosen.append(_best_addition(matrix, chosen))
    for slot in 2 * list(range(len(fixed), k)) if k > 1 else ():
        trial = chosen.copy()
        trial[slot] = _best_addition(matrix, chosen[:slot] + chosen[slot + 1 :])
        before, after = _eigenvalues(matrix, np.array([chosen, trial]))[:, -1]
        chosen = trial if after > before else chosen
    direction = np.zeros(len(matrix))
    direction[chosen] = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])[1][:, -1]
    return direction


def worst_pair(matrix: Floats, sign: int) -> list[int]:
    """The two entries whose block of `sign * matrix` has the greatest eigenvalue, worse first."""
    diagonal = sign * matrix.diagonal()
    values = _greater_eigenvalue(diagonal[:, None], matrix, diagonal)
    np.fill_diagonal(values, -np.inf)
    return sorted(divmod(int(values.argmax()), len(matrix)), key=lambda j: -diagonal[j])


def _best_addition(matrix: Floats, chosen: list[int]) -> int:
    values, vectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
    promise = _greater_eigenvalue(values[-1], vectors[:, -1] @ matrix[chosen], matrix.diagonal())
    promise[chosen] = -np.inf
    return int(promise.argmax())


def _greater_eigenvalue(a: Floats, b: Floats, c: Floats) -> Floats:
    """Of the matrices `[[a, b], [b, c]]`."""
    return (a + c) / 2 + np.hypot((a - c) / 2, b)


def _eigenvalues(matrix: Floats, supports: Indices) -> Floats:
    return np.linalg.eigvalsh(matrix[supports[:, :, None], supports[:, None, :]]).astype(float)
