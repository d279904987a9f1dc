"""Lay the counted entries out as one sparse expression.

A result shows the counted expression which holds all the entries, if there is one; and else the
entries in order of first appearance. The search has each entry once, and once more for each further
group that it is in.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._counts.columns import Columns, Entry
from grasp_cvx._counts.switches import Switches


class View(NamedTuple):
    """The expression that results show, in terms of the flat one that the search makes sparse."""

    expression: cp.Expression
    sources: Indices  # each of its entries is this one of the search's ...
    factors: Floats  # ... times this
    originals: Indices  # and each of the search's is this one of its own

    @staticmethod
    def of(sparse: cp.Expression) -> "View":
        """The view of an expression that the search makes sparse as it is."""
        return View(sparse, np.arange(sparse.size), np.ones(sparse.size), np.arange(sparse.size))

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.factors * x[self.sources]

    def indices(self, columns: Indices) -> Indices:
        """Find the shown entries that these columns of the search hold."""
        is_held = np.zeros(len(self.originals), bool)
        is_held[columns[columns < len(is_held)]] = True
        return np.flatnonzero(is_held[self.sources])


class Counted(NamedTuple):
    """An expression, which is `factors * entries` when flattened."""

    expression: cp.Expression
    entries: list[Entry]
    factors: Floats


class Layout:
    """A *position* is a flat index of `expression`, which the search makes sparse.

    The `hidden` entries come last in it, and no result shows them. `members` has, for each group,
    the positions of each of its entries. `labels` numbers the groups of the positions in order of
    appearance, and `group_labels` gives each of `groups` that number.
    """

    def __init__(
        self, counted: list[Counted], groups: list[Collection[Entry]], hidden: Counted | None
    ) -> None:
        self.shown = _joined(counted)
        self.hidden = hidden
        self.positions: dict[Entry, list[int]] = defaultdict(list)
        self._originals: list[int] = []
        sources = np.array([self._place(*pair) for pair in enumerate(self.shown.entries)])
        self._unclaimed = dict(self.positions)
        self.members = [self._claim(group) for group in groups]
        self.originals: Indices = np.array(self._originals)  # for each position, its shown index
        last = [] if hidden is None else hidden.entries
        self.size = len(self.originals) + len(last)
        of_hidden = {entry: [len(self.originals) + k] for k, entry in enumerate(last)}
        for group, members in zip(groups, self.members, strict=True):
            members |= {entry: of_hidden[entry] for entry in group if entry in of_hidden}
        self.factors = np.append(self.shown.factors[self.originals], np.ones(len(last)))
        factors = self.shown.factors / self.factors[sources]
        self.view = View(self.shown.expression, sources, factors, self.originals)
        self.labels, self.group_labels = self._labels()

    def _place(self, index: int, entry: Entry) -> int:
        """The position of a shown entry. A symmetric variable stays whole, with its repeats."""
        if isinstance(self.shown.expression, cp.Variable) or entry not in self.positions:
            self.positions[entry].append(len(self._originals))
            self._originals.append(index)
        return self.positions[entry][-1]

    def _claim(self, group: Collection[Entry]) -> dict[Entry, list[int]]:
        """Give a group the positions of its shown entries, or new ones if those are taken."""
        members = {}
        shown = (entry for entry in group if entry in self.positions)
        for entry in sorted(shown, key=lambda entry: self.positions[entry][0]):
            members[entry] = self._unclaimed.pop(entry, [len(self._originals)])
            if members[entry][0] == len(self._originals):
                self._originals.append(self._originals[self.positions[entry][0]])
        return members

    @property
    def expression(self) -> cp.Expression:
        shown = self.shown.expression
        if not np.array_equal(self.originals, np.arange(shown.size)):
            shown = cp.vec(shown, order="C")[self.originals]
        if self.hidden is None:
            return shown
        return cp.hstack([cp.vec(shown, order="C"), self.hidden.expression])

    def _labels(self) -> tuple[Indices, Indices]:
        labels = np.arange(self.size)
        firsts = []
        for members in self.members:
            positions = [position for own in members.values() for position in own]
            labels[positions] = positions[0]
            firsts.append(positions[0])
        labels = np.unique(labels, return_inverse=True)[1]
        return labels, labels[np.array(firsts, np.intp)]


def as_counted(columns: Columns, expression: cp.Expression) -> Counted:
    return Counted(expression, *columns.entries(expression))


def lay_out(
    switches: Switches,
    groups: list[Collection[Entry]],
    new: cp.Variable | None,
    named: Counted | None,
    is_named_counted: bool,
) -> Layout:
    """Show the expression that the keywords name, and then those of the indicators in their order.

    The `new` entries are hidden, unless there are no others.
    """
    columns = switches.columns
    atoms = [(columns.place(a), as_counted(columns, a.args[0])) for a in columns.count_atoms]
    counted = [each for _, each in sorted(atoms + _switched(switches), key=lambda pair: pair[0])]
    entries = {entry for each in counted for entry in each.entries}
    if named is not None and (is_named_counted or entries.issubset(named.entries)):
        counted.insert(0, named)
    hidden = None if new is None else Counted(new, switches.new_entries, np.ones(new.size))
    if not counted and hidden is not None:
        return Layout([hidden], groups, None)
    return Layout(counted, groups, hidden)


def _switched(switches: Switches) -> list[tuple[int, Counted]]:
    """List the booleans' entries, as whole variables where possible, with their first boolean."""
    columns = switches.columns
    first: dict[Entry, int] = {}
    for literal in sorted(switches.groups, key=lambda literal: max(literal, ~literal)):
        for entry in switches.groups[literal]:
            if entry.direction >= 0 and entry not in columns.counted.get(literal, ()):
                first.setdefault(entry, max(literal, ~literal))
    found = []
    for variable in columns.variables:
        if variable.size <= 2 * len(first):  # a symmetric one has half as many entries
            whole = as_counted(columns, variable)
            if all(entry in first for entry in whole.entries):
                found.append((min(map(first.pop, set(whole.entries))), whole))
    if first:
        rest = columns.expression(list(first))
        found.append((min(first.values()), Counted(rest, list(first), np.ones(rest.size))))
    return found


def _joined(counted: list[Counted]) -> Counted:
    everything = {entry for each in counted for entry in each.entries}
    for each in counted:
        if len(set(each.entries)) == len(everything):
            return each
    entries: dict[Entry, None] = {}
    pieces, factors = [], []
    for each in counted:
        new = []
        for position, entry in enumerate(each.entries):
            if entry not in entries:
                entries[entry] = None
                new.append(position)
        if new:
            flat = cp.vec(each.expression, order="C")
            pieces.append(flat if len(new) == flat.size else flat[np.array(new)])
            factors.append(each.factors[new])
    return Counted(cp.hstack(pieces), list(entries), np.concatenate(factors))
