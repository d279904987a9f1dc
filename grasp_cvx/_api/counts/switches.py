"""Work out from the links which entries each indicator stands for, and their bounds and sizes.

Where a boolean is 0, its links must leave a direction one value: that makes an entry. Where it is
1, they leave a range. If that range leaves out the zero, the entry has a minimum size and a sign.
"""

from collections import defaultdict
from math import isclose
from typing import Any

import numpy as np

from grasp_cvx._api.counts import refusals
from grasp_cvx._api.counts.columns import Columns, Entry, is_boolean
from grasp_cvx._api.counts.refusals import refusal
from grasp_cvx._api.counts.rows import Link, Rows
from grasp_cvx._api.counts.signs import LOWER, UPPER, PlainBounds
from grasp_cvx._deadline import check_time
from grasp_cvx._model.read.linear_rules import segments_of
from grasp_cvx._tolerances import CANCELED


class Switches:
    """`groups[k]` has the entries of indicator `k`. Bounds and sizes are in each entry's units."""

    def __init__(self, columns: Columns, rows: Rows, plain: PlainBounds) -> None:
        self.columns, self.plain = columns, plain
        self.groups: list[dict[Entry, None]] = [{} for _ in range(columns.count)]
        self.is_boolean = np.zeros(columns.count, bool)
        self.bounds: dict[Entry, list[float]] = defaultdict(lambda: [-np.inf, np.inf])
        self.least: dict[Entry, float] = defaultdict(float)
        self.sized: dict[int, Any] = {}  # the indicators that give a minimum size, and where
        self._by_direction: dict[tuple[int, int], Entry] = {}  # each group's first such entry
        self._read_atoms()
        for indicator, entries, constraint in rows.blocks:
            self._join(indicator, entries, constraint)
        two_sided_first = sorted(
            rows.links.items(), key=lambda pair: np.inf in map(abs, pair[1].off)
        )
        for (indicator, direction), link in two_sided_first:
            check_time()
            self._read_link(indicator, direction, link)
        for indicator, constraint in self.sized.items():
            if len(self.groups[indicator]) > 1:
                raise refusal(constraint, refusals.GROUP_SIZE)

    def sign(self, entry: Entry) -> int:
        """1 or -1 if the entry cannot have the other sign, and else 0."""
        lower, upper = self.bounds[entry]
        if lower >= 0 or _is_at_least(self.plain.of(entry.direction, LOWER), entry.zero):
            return 1
        return -int(upper <= 0 or _is_at_least(entry.zero, self.plain.of(entry.direction, UPPER)))

    def _read_atoms(self) -> None:
        for node, indicators in self.columns.indicators:
            if is_boolean(node):
                self.is_boolean[indicators] = True
                continue
            owners = indicators if node.axis is None else indicators[segments_of(node)]
            entries = self.columns.entries(node.args[0])[0]
            for owner, entry in zip(owners.tolist(), entries, strict=True):
                self._add(owner, entry)

    def _join(self, indicator: int, entries: list[Entry], constraint: Any) -> None:
        """These entries are zero where the indicator is."""
        group = self.groups[indicator]
        if not self.is_boolean[indicator] and any(entry not in group for entry in entries):
            raise refusal(constraint, refusals.OTHER_ENTRIES)
        for entry in entries:
            self._add(indicator, entry)

    def _add(self, indicator: int, entry: Entry) -> None:
        self.groups[indicator][entry] = None
        self._by_direction.setdefault((indicator, entry.direction), entry)

    def _read_link(self, indicator: int, direction: int, link: Link) -> None:
        entry = self._own_entry(indicator, direction, link)
        if entry is None:
            entry = self._switched_entry(indicator, direction, link)
        if any(other != entry for other in link.least):
            raise refusal(link.constraint, refusals.OTHER_ENTRIES)
        lower, upper = (0.0 if _is_close(end, entry.zero) else end - entry.zero for end in link.on)
        bounds = self.bounds[entry]
        bounds[:] = max(bounds[LOWER], min(lower, 0)), min(bounds[UPPER], max(upper, 0))
        self.plain.by_links[direction] = [bound + entry.zero for bound in bounds]
        least = max(lower, -upper, link.least.get(entry, 0.0))
        if least > 0:
            self._join(indicator, [entry], link.constraint)
            self.least[entry] = max(self.least[entry], least)
            self.sized[indicator] = link.constraint

    def _own_entry(self, indicator: int, direction: int, link: Link) -> Entry | None:
        """The one in this direction that the indicator is already known to stand for."""
        if self.is_boolean[indicator] and link.off[LOWER] == link.off[UPPER]:
            return None
        entry = self._by_direction.get((indicator, direction))
        lower, upper = link.off
        if entry and not (_is_at_least(entry.zero, lower) and _is_at_least(upper, entry.zero)):
            raise refusal(link.constraint, refusals.OTHER_ENTRIES)
        return entry

    def _switched_entry(self, indicator: int, direction: int, link: Link) -> Entry:
        """The one that this link holds at zero, perhaps with a plain bound on its other side."""
        lower, upper = link.off
        if _is_close(lower, upper):
            side, zero = None, upper
        elif lower < upper < np.inf and _is_at_least(self.plain.of(direction, LOWER), upper):
            side, zero = LOWER, upper
        elif -np.inf < lower < upper and _is_at_least(lower, self.plain.of(direction, UPPER)):
            side, zero = UPPER, lower
        else:
            is_boolean = self.is_boolean[indicator]
            raise refusal(
                link.constraint, refusals.NO_SWITCH if is_boolean else refusals.OTHER_ENTRIES
            )
        (entry,) = self.columns.at([direction], np.array([zero]))
        is_sized = link.least or not link.on[LOWER] <= zero <= link.on[UPPER]
        summands = None if side is None or is_sized else self._summands(entry, side)
        self._join(indicator, summands or [entry], link.constraint)
        return entry

    def _summands(self, entry: Entry, side: int) -> list[Entry] | None:
        """If it is a sum of columns that are all at a bound where it is zero: those, as a group."""
        corner = self.plain.corner(entry.direction, side)
        at_corner = self.columns.row(entry.direction)[1] @ [each.zero for each in corner]
        return corner if _is_close(at_corner, entry.zero) else None


def _is_close(one: float, other: float) -> bool:
    return isclose(one, other, rel_tol=CANCELED) and np.isfinite(one)


def _is_at_least(one: float, other: float) -> bool:
    return one >= other or _is_close(one, other)
