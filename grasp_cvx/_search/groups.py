"""What enters and leaves a support: groups of columns, by default one column each."""

from collections.abc import Iterable

import numpy as np

from grasp_cvx._arrays import Floats, Indices

FREE = -1  # the label of a column that is in every fit, and counts towards no limit


def as_array(numbers: Iterable[int]) -> Indices:
    return numbers if isinstance(numbers, np.ndarray) else np.array(sorted(numbers), np.intp)


class Groups:
    """The map between columns and groups. `singletons` says that each group is one column."""

    def __init__(self, labels: Indices, priority: Indices | int = 0) -> None:
        """`labels` gives each column's group, numbered from 0 without gaps, or `FREE`.

        The column with the highest `priority` leads its group, as one with a sign to choose must.
        """
        self.labels = labels
        self.free = np.flatnonzero(labels == FREE)
        self.sizes = np.bincount(labels + 1)[1:]
        self.count = len(self.sizes)
        self.largest = int(self.sizes.max(initial=0))
        self.singletons = self.count + len(self.free) == len(labels)
        self._members = np.lexsort((-priority + 0 * labels, labels))[len(self.free) :]
        self._starts = self.sizes.cumsum() - self.sizes

    def table(self, groups: Indices) -> Indices:
        """A row of columns for each of these groups, filled up with -1."""
        if self.singletons:
            return self._members[groups][:, None]
        sizes = self.sizes[groups][:, None]
        places = np.arange(sizes.max(initial=1))
        columns = self._members[self._starts[groups][:, None] + np.minimum(places, sizes - 1)]
        return np.where(places < sizes, columns, -1)

    def first_columns(self, groups: Indices) -> Indices:
        return self._members[self._starts[groups]]

    def members(self, groups: Iterable[int]) -> Indices:
        """The columns of these groups, sorted."""
        table = self.table(as_array(groups))
        return np.sort(table[table >= 0])

    def columns(self, groups: Iterable[int]) -> Indices:
        """The columns of a fit on these groups: their members and the free ones, sorted."""
        return np.sort(np.concatenate([self.members(groups), self.free]))

    def of(self, columns: Indices) -> frozenset[int]:
        """The groups that these columns belong to."""
        return frozenset(self.labels[columns].tolist()) - {FREE}

    def totals(self, values: Floats, columns: Indices | slice = slice(None)) -> Floats:
        """Add up, group by group, values that belong to these columns."""
        if self.singletons and isinstance(columns, slice):
            return values[self._members]
        return np.bincount(self.labels[columns] + 1, values, self.count + 1)[1:].astype(float)

    def maxima(self, values: Floats, columns: Indices) -> Floats:
        """The largest, group by group, of some values that are not negative."""
        maxima = np.zeros(self.count + 1)
        np.maximum.at(maxima, self.labels[columns] + 1, values)
        return maxima[1:]
