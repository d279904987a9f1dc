"""Lay the counted entries out as one sparse expression.

A result shows the counted expression which holds all the entries, if there is one; and else the
entries in order of first appearance. The search has each entry once, and once more for each further
group that it is in. A group is a set of entries.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._api.counts.columns import Entry
from grasp_cvx._api.history import View
from grasp_cvx._arrays import Floats, Indices

Group = frozenset[Entry]


class Counted(NamedTuple):
    """An expression, which is `factors * entries` when flattened."""

    expression: cp.Expression
    entries: list[Entry]
    factors: Floats


class Layout:
    """A *position* is a flat index of `expression`, which the search makes sparse.

    The `hidden` entries come last in it, and no result shows them.
    """

    def __init__(
        self, counted: list[Counted], groups: Iterable[Group], hidden: Counted | None
    ) -> None:
        self.hidden = hidden
        last = [] if hidden is None else hidden.entries
        self.shown = shown = _joined(counted)
        self.positions: dict[Entry, list[int]] = defaultdict(list)
        originals: list[int] = []
        sources: list[int] = []
        is_variable = isinstance(shown.expression, cp.Variable)  # a symmetric one stays whole
        for index, entry in enumerate(shown.entries):
            if is_variable or entry not in self.positions:
                self.positions[entry].append(len(originals))
                originals.append(index)
            sources.append(self.positions[entry][-1])
        self.members: dict[Group, list[int]] = {}  # the positions of each group
        unclaimed = dict(self.positions)
        for group in dict.fromkeys(groups):
            self.members[group] = members = []
            for entry in sorted(
                filter(self.positions.__contains__, group),
                key=lambda entry: self.positions[entry][0],
            ):
                members += unclaimed.pop(entry, [len(originals)])
                if members[-1] == len(originals):
                    originals.append(originals[self.positions[entry][0]])
        self.size = len(originals) + len(last)
        self.positions |= {entry: [len(originals) + k] for k, entry in enumerate(last)}
        is_hidden = set(last)
        for group, members in self.members.items():
            members += [self.positions[entry][0] for entry in group & is_hidden]
        self.originals: Indices = np.array(originals)  # for each position, its shown index
        factors = shown.factors / shown.factors[self.originals[sources]]
        self.view = View(shown.expression, np.array(sources), factors, self.originals)

    @property
    def expression(self) -> cp.Expression:
        shown = self.shown.expression
        if not np.array_equal(self.originals, np.arange(shown.size)):
            shown = cp.vec(shown, order="C")[self.originals]
        if self.hidden is None:
            return shown
        return cp.hstack([cp.vec(shown, order="C"), self.hidden.expression])

    def labels(self) -> Indices:
        labels = np.arange(self.size)
        for members in self.members.values():
            for position in members:
                labels[position] = members[0]
        return np.unique(labels, return_inverse=True)[1]

    def values(self, entries: list[Entry]) -> cp.Expression:
        """These entries, in their own units."""
        first = self.originals[[self.positions[entry][0] for entry in entries]]
        flat = cp.vec(self.shown.expression, order="C")
        return cp.multiply(1 / self.shown.factors[first], flat[first])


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
