"""Rank moves among a few promising groups, and look at all the others only now and then."""

from collections.abc import Callable

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked
from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import steepest
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._search.tabu.exact import ExactModel
from grasp_cvx._search.tabu.neighborhood import Neighborhood

SIZE = 150  # outsiders in the pool, and two more for each member
LIFETIME = 5.0  # times the work of choosing the pool: how long it serves
MOST_SWAPS = 3_000_000  # to rank at once; beyond this the gradient chooses the pool
DEAREST = 0.1 * SECOND  # a ranking; a dearer pool gets fewer outsiders


class Pool:
    def __init__(self, search: Search) -> None:
        self.search = search
        self.columns: Indices | None = None
        self._holds = np.zeros(len(search.groups.labels), bool)
        self._expires = 0.0  # on the count of work
        self.exact: ExactModel | None = None
        self._chosen_at: Fit | None = None

    def neighborhood(self, x: Fit, support: Support, smoothing: float) -> Neighborhood:
        search, oracle, members = self.search, self.search.oracle, as_array(support)
        groups = search.rules.groups_of(members)
        own = search.groups.columns(groups)

        def among(columns: Indices | None) -> Neighborhood:
            if x.primal_dual is None and self.exact is not None:  # an estimate
                model = self.exact.around(x, own, columns)
            else:
                model = oracle.quadratic(x, own, columns, smoothing)
            return Neighborhood(
                search,
                SwapModel(search, model, groups),
                members,
                search.rules.fixed_costs * (x.tier == 0),
            )

        if oracle.work < self._expires and self._holds[x.columns].all():
            found = among(self.columns)
            # A best point is left uphill only when a pool that was chosen there shows no gain.
            if x is not search.best or x is self._chosen_at or found.changes.min() < -x.error:
                return found
        return self._renewed(x, among, own, SIZE + 2 * len(members))

    def _renewed(
        self, x: Fit, among: Callable[[Indices | None], Neighborhood], own: Indices, size: int
    ) -> Neighborhood:
        """Rank all groups, or as many as is affordable, and keep the best as the pool."""
        search, oracle = self.search, self.search.oracle
        began, self._chosen_at = oracle.work, x
        whole = oracle.quadratic_work(own, None)
        is_affordable = (
            len(self._holds) * len(own) <= MOST_SWAPS or whole <= DEAREST or x.primal_dual is None
        )
        found = among(None) if is_affordable else None
        if found is None:
            self._fill(x, steepest(search, x, 2 * size), own)
        elif oracle.has_exact_norms and search.groups.count <= 2 * size:
            return found
        else:
            self._fill(x, found.entering[_best_for_each_place(found.changes[:, :-1], size)], own)
        if found is not None and oracle.has_exact_norms:
            # Columns that are written out may take more room than the whole of a structured matrix.
            is_worthwhile = oracle.quadratic_work(own, self.columns) < whole
        else:
            found, is_worthwhile = among(self.columns), True
        self._expires = oracle.work + LIFETIME * (oracle.work - began) * is_worthwhile
        return found

    def _fill(self, x: Fit, promising: Indices, own: Indices) -> None:
        """With the members, and as many of the first promising groups as the price allows."""
        groups, best = self.search.groups, self.search.best or x
        members = groups.of(x.columns) | groups.of(best.columns)
        while True:
            self.columns = groups.columns(members | set(promising.tolist()))
            price = self.search.oracle.quadratic_work(own, self.columns)
            if price <= DEAREST or len(promising) <= 2 * len(members):
                break
            promising = promising[: len(promising) // 2]
        self._holds[:] = False
        self._holds[self.columns] = True


def _best_for_each_place(changes: Floats, count: int) -> Indices:
    """The best entrants overall may all be near copies of one, so each place gets some too."""
    each = (ranked(-row, count // (2 * len(changes)) + 1) for row in changes)
    lists = [ranked(-changes.min(axis=0), 2 * count // 3), *each]
    order = np.argsort(
        np.concatenate([np.linspace(0, 1, len(part)) for part in lists]), kind="stable"
    )
    return np.concatenate(lists)[order]  # the best of each list first
