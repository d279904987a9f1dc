"""Sort a model's linear constraints into bounds on single entries and all the rest."""

import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._model.affine import AffineMap

SMALL_MAP = 100_000  # entries; smaller maps are multiplied out and stacked into one link


def separate_bounds(
    maps: list[AffineMap], equality: bool, lower: Floats, upper: Floats
) -> list[AffineMap]:
    """Tighten `lower` and `upper` by the rows of `map <= 0` (or `== 0`) that have one entry.

    A bound on an entry that is fixed at zero has an arbitrary multiplier, so bounds must stay out
    of the links. Returns maps that hold the other rows.
    """
    large = [m for m in maps if m.products and m.size > SMALL_MAP]
    small = [m.explicit() for m in maps if not m.products or m.size <= SMALL_MAP]
    if not small:
        return large
    stacked = AffineMap.stack(small)
    matrix = stacked.sparse.copy()
    matrix.eliminate_zeros()
    single = np.diff(matrix.indptr) == 1
    stored = matrix.indptr[:-1][single]
    column, slope = matrix.indices[stored], matrix.data[stored]
    limit = -stacked.offset[single] / slope
    above, below = equality | (slope > 0), equality | (slope < 0)
    np.minimum.at(upper, column[above], limit[above])
    np.maximum.at(lower, column[below], limit[below])
    rest = np.flatnonzero(~single)
    return [AffineMap(matrix[rest], stacked.offset[rest]), *large] if len(rest) else large
