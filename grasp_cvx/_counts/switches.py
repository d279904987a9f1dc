"""Work out which entries each literal switches, and their bounds and minimum sizes.

The rows that hold one indicator and one direction are a *link*. If they leave the direction only
one value where a literal is 0, that makes an entry of the literal's group. Where it is 1, they
leave a range; and if that range leaves out the zero, the entry has a minimum size and a sign.

Literal `k` is indicator `k`, and literal `~k` is its negation.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf, isclose

import numpy as np

from grasp_cvx._counts.columns import Entry
from grasp_cvx._counts.plain_bounds import LOWER, UPPER, PlainBounds, Range
from grasp_cvx._counts.rows import IndicatorRows, Summand
from grasp_cvx._deadline import check_time
from grasp_cvx._tolerances import CANCELED


@dataclass
class Link:
    """A link has its rows, and their range where the indicator is 0 and where it is 1."""

    rows: list[int] = field(default_factory=list)
    off: Range = field(default_factory=Range)
    on: Range = field(default_factory=Range)


class Switches:
    """`groups[literal]` has its entries, with their minimum sizes. All is in the entries' units.

    A row `is_read` if the groups and the bounds say all that it does. One that `is_norm` holds its
    entries at zero, but its bound on them is still to be written.
    """

    def __init__(
        self, rows: IndicatorRows, plain: PlainBounds, switched: list[tuple[int, list[Entry]]]
    ) -> None:
        """`switched` are the literals that are known to switch some entries, with those."""
        self.rows, self.columns = rows, rows.columns
        self.plain = plain
        self.groups: dict[int, dict[Entry, float]] = defaultdict(dict)
        self.bounds: dict[Entry, Range] = defaultdict(Range)
        self.new_entries: list[Entry] = []  # those of no variable of the user's
        self.is_read = rows.is_limit | (rows.constants == -inf)
        self.is_norm, self.is_own = np.zeros((2, len(rows)), bool)  # see `_join`
        self._by_direction: dict[tuple[int, int], Entry] = {}  # each group's first such entry
        self._links: dict[tuple[int, int], Link] = defaultdict(Link)  # by indicator and direction
        for literal, entries in (*self.columns.counted.items(), *switched):
            self._join(literal, list(entries), [])
        for row in np.flatnonzero(~self.is_read & (rows.sizes <= 1)).tolist():
            check_time()
            self._read_row(row)
        two_sided_first = sorted(self._links.items(), key=lambda item: _is_one_sided(item[1]))
        for (indicator, direction), link in two_sided_first:
            check_time()
            self._read_link(indicator, direction, link)

    def new_entry(self, literal: int, on: Range) -> Entry:
        """Add a variable to this literal's group, with this range where the literal is 1."""
        entry = Entry(~len(self.new_entries), 0.0)
        self.new_entries.append(entry)
        self.groups[literal][entry] = self._bound(entry, on)
        return entry

    def sign(self, entry: Entry) -> int:
        """1 or -1 if the entry cannot have the other sign, and else 0."""
        own = self.bounds.get(entry, Range())
        if own.lower >= 0 or own.upper <= 0:
            return 1 if own.lower >= 0 else -1
        if _is_at_least(self.plain.of(entry.direction, LOWER), entry.zero):
            return 1
        return -int(_is_at_least(entry.zero, self.plain.of(entry.direction, UPPER)))

    def only_value(self, direction: int, off: Range) -> tuple[Entry, int | None] | None:
        """The entry that this range holds at zero, and the side of any plain bound that helps."""
        lower, upper = float(off.lower), float(off.upper)
        if _is_close(lower, upper):
            return self.columns.entry(direction, upper), None
        if lower < upper < inf and _is_at_least(self.plain.of(direction, LOWER), upper):
            return self.columns.entry(direction, upper), LOWER
        if -inf < lower < upper and _is_at_least(lower, self.plain.of(direction, UPPER)):
            return self.columns.entry(direction, lower), UPPER
        return None

    def _read_row(self, row: int) -> None:
        rows = self.rows
        norms = rows.norms.get(row, [])
        if not rows.sizes[row]:
            self._read_plain_row(row, norms)
        elif not rows.has_atoms[row]:
            link = self._link(row, rows.directions[row])
            link.off.restrict(rows.factors[row], rows.constants[row])
            link.on.restrict(rows.factors[row], rows.constants_at_one[row])
        elif norms and not rows.has_direction[row]:
            is_abs = len(norms) == 1 and norms[0].is_abs
            self._read_abs(row, norms[0]) if is_abs else self._read_norms(row, norms)

    def _read_plain_row(self, row: int, norms: list[Summand]) -> None:
        """A row with no indicator may bound a direction, or always hold, as `abs(x) >= 0` does."""
        rows = self.rows
        if not rows.has_atoms[row]:
            implied = self.plain.implied[rows.directions[row]]
            implied.restrict(rows.factors[row], rows.constants[row])
        elif norms and not rows.has_direction[row] and rows.constants[row] <= 0:
            self.is_read[row] = all(summand.weight < 0 for summand in norms)

    def _read_abs(self, row: int, summand: Summand) -> None:
        rows = self.rows
        entry, weight, _ = summand
        link = self._link(row, entry.direction)
        for own, constant in (link.off, rows.constants[row]), (link.on, rows.constants_at_one[row]):
            if weight > 0:
                own.restrict(weight, constant - weight * entry.zero)
                own.restrict(-weight, constant + weight * entry.zero)
            elif constant > 0:
                own.least[entry] = max(own.least.get(entry, 0.0), constant / -weight)

    def _read_norms(self, row: int, norms: list[Summand]) -> None:
        ((indicator, weight),) = self.rows.held_by(row).items()
        tightest = (self.rows.constants if weight < 0 else self.rows.constants_at_one)[row]
        if tightest == 0 and all(summand.weight > 0 for summand in norms):
            self._join(indicator if weight < 0 else ~indicator, [s.entry for s in norms], [row])
            self.is_norm[row] = True

    def _link(self, row: int, direction: int) -> Link:
        link = self._links[int(self.rows.weights.indices[self.rows.weights.indptr[row]]), direction]
        link.rows.append(row)
        return link

    def _read_link(self, indicator: int, direction: int, link: Link) -> None:
        for literal, off, on in (indicator, link.off, link.on), (~indicator, link.on, link.off):
            found = self._switched(literal, direction, off)
            if found is None or off.least or any(other != found[0] for other in on.least):
                continue
            entry, side = found
            least = self._bound(entry, on)
            summands = None if side is None or least else self._summands(entry, side)
            self._join(literal, summands or [entry], link.rows)
            if least:
                self.groups[literal][entry] = max(self.groups[literal][entry], least)
            own = self.bounds[entry]
            self.plain.implied[direction].restrict(-1, entry.zero + own.lower)
            self.plain.implied[direction].restrict(1, -(entry.zero + own.upper))
            self.is_read[link.rows] = True
            return

    def _switched(
        self, literal: int, direction: int, off: Range
    ) -> tuple[Entry, int | None] | None:
        """The entry of this direction that the literal is known to switch, or that `off` pins."""
        known = self._by_direction.get((literal, direction))
        if known and _is_at_least(known.zero, off.lower) and _is_at_least(off.upper, known.zero):
            return known, None
        return self.only_value(direction, off)

    def _bound(self, entry: Entry, on: Range) -> float:
        """Bound the entry by the hull of zero and this range. Returns its minimum size."""
        ends = on.lower, on.upper
        lower, upper = (0.0 if _is_close(end, entry.zero) else end - entry.zero for end in ends)
        own = self.bounds[entry]
        own.lower, own.upper = max(own.lower, min(lower, 0)), min(own.upper, max(upper, 0))
        return max(lower, -upper, on.least.get(entry, 0.0))

    def _join(self, literal: int, entries: list[Entry], rows: list[int]) -> None:
        """Note that these rows make the entries zero where the literal is.

        The rows are the `own` of an `is_nonzero` if it counts those entries anyway.
        """
        counted = self.columns.counted.get(literal, {})
        group = self.groups[literal]
        self.is_own[rows] = all(entry in counted for entry in entries)
        for entry in entries:
            group.setdefault(entry, 0.0)
            self._by_direction.setdefault((literal, entry.direction), entry)

    def _summands(self, entry: Entry, side: int) -> list[Entry] | None:
        """Split an entry into its columns, if those are all at a bound where it is zero."""
        corner = self.plain.corner(entry.direction, side)
        at_corner = self.columns.row(entry.direction)[1] @ [each.zero for each in corner]
        return corner if _is_close(at_corner, entry.zero) else None


def _is_one_sided(link: Link) -> bool:
    return link.off.lower == -inf or link.off.upper == inf


def _is_close(one: float, other: float) -> bool:
    return isclose(one, other, rel_tol=CANCELED) and abs(one) < inf


def _is_at_least(one: float, other: float) -> bool:
    return one >= other or _is_close(one, other)
