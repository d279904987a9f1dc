"""Prepare a model's linear constraints: take out the bounds, and balance the other rows."""

import numpy as np

from grasp_cvx._arrays import Floats, dense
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
    crossed = column[lower[column] > upper[column]]
    rounded = crossed[np.isclose(lower[crossed], upper[crossed], rtol=1e-12, atol=0)]
    lower[rounded] = upper[rounded]  # as by x >= 0.1 and 3 * x <= 0.3
    rest = np.flatnonzero(~single)
    return [AffineMap(matrix[rest], stacked.offset[rest]), *large] if len(rest) else large


def row_units(maps: list[AffineMap]) -> list[Floats | None]:
    """For each map, what to divide its rows by: their largest entries, if those are far apart.

    Otherwise a row in grams would count for nothing, in a violation, beside one in calories.
    """
    peaks = [None if m.products else dense(abs(m.sparse).max(axis=1)).ravel() for m in maps]
    sizes = np.concatenate([[], *(peak[peak > 0] for peak in peaks if peak is not None)])
    if not len(sizes) or sizes.max() < 30 * sizes.min():
        return [None] * len(maps)
    return [None if peak is None else np.where(peak > 0, peak, 1.0) for peak in peaks]
