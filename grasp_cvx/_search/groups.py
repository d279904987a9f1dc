"""The units that enter and leave a support: groups of columns, by default one column each."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats, Indices

Support: TypeAlias = frozenset[int]  # group numbers

FREE = -1  # the label of a column that is in every fit, outside the budget


class Groups:
    def __init__(self, labels: Indices) -> None:
        """`labels` gives each column's group, numbered from 0 without gaps, or `FREE`."""
        self.labels = labels
        self.free = np.flatnonzero(labels == FREE)
        self.sizes = np.bincount(labels + 1)[1:]
        self.count = len(self.sizes)
        self.singletons = self.count + len(self.free) == len(labels)
        self._members = np.argsort(labels, kind="stable")[len(self.free) :]
        self._starts = self.sizes.cumsum() - self.sizes

    def members(self, support: Iterable[int]) -> Indices:
        """The columns of these groups, sorted."""
        groups = np.fromiter(support, np.intp)
        if self.singletons:
            return np.sort(self._members[groups])
        spans = [self._members[self._starts[g] :][: self.sizes[g]] for g in groups]
        return np.sort(np.concatenate([groups[:0], *spans]))

    def columns(self, support: Iterable[int]) -> Indices:
        """The columns of a fit on this support: its members and the free ones, sorted."""
        return np.sort(np.concatenate([self.members(support), self.free]))

    def of(self, columns: Indices) -> Support:
        return frozenset(self.labels[columns].tolist()) - {FREE}

    def totals(self, values: Floats, columns: Indices | slice = slice(None)) -> Floats:
        """Add up, group by group, values that belong to these columns."""
        return np.bincount(self.labels[columns] + 1, values, self.count + 1)[1:].astype(float)
