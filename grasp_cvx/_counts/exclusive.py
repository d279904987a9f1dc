"""Split a direction among booleans that exclude each other, as a long and a short position do.

If the direction is `zero` where all are 0, and lies in a range where just one is 1, then

    direction - zero == sum(parts),

and each boolean switches one part, which has that range. So the rows become ordinary links.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats
from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.plain_bounds import Range
from grasp_cvx._counts.rows import IndicatorRows
from grasp_cvx._counts.switches import Switches
from grasp_cvx._deadline import check_time


def split_directions(switches: Switches) -> dict[Entry, list[Entry]]:
    """Returns each entry that was split, with its parts."""
    rows = switches.rows
    by_direction = defaultdict(list)
    for row in np.flatnonzero(~switches.is_read & ~rows.has_atoms & (rows.sizes > 0)).tolist():
        by_direction[rows.directions[row]].append(row)
    packing = rows.limits.rows(rows.limits.is_packing)
    by_indicator = packing.weights.tocsc()
    parts = {}
    for direction, own in by_direction.items():
        check_time()
        held = {row: rows.held_by(row) for row in own}
        booleans = sorted({indicator for weights in held.values() for indicator in weights})
        if len(booleans) < 2 or any(k in rows.columns.counted for k in booleans):
            continue
        found = switches.only_value(direction, _range_at(None, rows, held, 0.0))
        if found is not None and _are_exclusive(by_indicator[:, booleans], packing.most):
            entry = found[0]
            ranges = {k: _range_at(k, rows, held, entry.zero) for k in booleans}
            parts[entry] = [switches.new_entry(k, on) for k, on in ranges.items()]
            switches.is_read[own] = True
    return parts


def _range_at(
    on: int | None, rows: IndicatorRows, held: dict[int, dict[int, float]], zero: float
) -> Range:
    """Find the range of the direction less `zero`, where only the boolean `on` is 1."""
    found = Range()
    for row, weights in held.items():
        constant = rows.constants[row]
        if on in weights:
            constant = rows.constants_at_one[row] if len(weights) == 1 else constant + weights[on]
        found.restrict(rows.factors[row], constant + rows.factors[row] * zero)
    return found


def _are_exclusive(columns: sp.csc_array, most: Floats) -> bool:
    """Whether one limit, with these weights on the booleans, has room for no two of them."""
    first = columns.indices[: columns.indptr[1]]
    lightest_two = np.sort(columns[first].toarray(), axis=1)[:, :2]
    return bool(np.any(lightest_two.sum(axis=1) > most[first]))
