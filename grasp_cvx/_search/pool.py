"""Rank moves among a few promising groups, and look at all the others only now and then."""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked
from grasp_cvx._search.groups import as_array
from grasp_cvx._search.landscape import Landscape
from grasp_cvx._search.moves import Neighbours
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search

SIZE = 150  # outsiders in the pool, and two more for each member
LIFETIME = 5.0  # times the work of choosing the pool: how long it serves
MOST_SWAPS = 3_000_000  # to rank at once; beyond this the gradient chooses the pool


class Pool:
    def __init__(self, search: Search) -> None:
        self.search = search
        self.columns: Indices | None = None
        self._holds = np.zeros(len(search.groups.labels), bool)
        self._expires = 0.0  # on the count of work

    def neighbours(self, x: Fit, support: Support, smoothing: float) -> Neighbours:
        search, members = self.search, as_array(support)
        began, size = search.oracle.work, SIZE + 2 * len(members)

        def among(columns: Indices | None) -> Neighbours:
            return Neighbours(
                Landscape(search, x, search.rules.groups_of(members), columns, smoothing), members
            )

        if search.groups.count <= 2 * size:
            return among(None)
        if began < self._expires and self._holds[x.columns].all():
            return among(self.columns)
        if len(self._holds) * (len(x.columns) + 1) > MOST_SWAPS:
            self._fill(x, search.steepest(x, 2 * size))
            found = among(self.columns)
        else:
            found = among(None)
            self._fill(x, found.entrants[_best_for_each_place(found.changes[:, :-1], size)])
        self._expires = search.oracle.work + LIFETIME * (search.oracle.work - began)
        return found

    def _fill(self, x: Fit, promising: Indices) -> None:
        groups, best = self.search.groups, self.search.best or x
        self.columns = groups.columns(
            groups.of(x.columns) | groups.of(best.columns) | set(promising.tolist())
        )
        self._holds[:] = False
        self._holds[self.columns] = True


def _best_for_each_place(changes: Floats, count: int) -> Indices:
    """The best entrants overall may all be near copies of one, so each place gets some too."""
    each = (ranked(-row, count // (2 * len(changes)) + 1) for row in changes)
    return np.concatenate([ranked(-changes.min(axis=0), 2 * count // 3), *each])
