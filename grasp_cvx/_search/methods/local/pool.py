"""A candidate list: rank moves among a few promising groups, and among all only now and then."""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked
from grasp_cvx._search.methods.local.moves import Moves
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import steepest
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

SIZE = 250  # candidates in the pool, and two more for each member
LIFETIME = 4.0  # times the work of choosing the pool: how long it serves
MOST_SWAPS = 3_000_000  # to rank at once; beyond this the gradient chooses the pool
MOST_RANKING_WORK = 0.1 * SECOND  # a pool that would take more gets fewer candidates


class Pool:
    """The columns that moves are ranked among, until it is time to choose them again."""

    def __init__(self, search: Search) -> None:
        self.search, self.oracle = search, search.oracle
        self._columns: Indices | None = None
        self._is_in_pool = np.zeros(len(search.groups.labels), bool)
        self._chosen_at: Fit | None = None
        self._expires = 0.0  # on the count of work

    def moves(self, x: Fit, support: Support, smoothing: float) -> Moves:
        """The moves from `x`, whose support this is."""
        best = self.search.incumbent or x
        if self._serves(x):
            found = self._among(self._columns, x, support, smoothing)
            # The best point is left uphill only when a pool that was chosen there shows no gain.
            is_best = x.rank <= (best.tier, best.merit + x.error)
            if not is_best or x is self._chosen_at or found.changes.min() < -x.error:
                return found
        return self._with_new_pool(x, support, smoothing)

    def model(self, x: Fit, support: Support, smoothing: float) -> SwapModel:
        """The model at `x` for many steps, and so on the pool alone, if there is one."""
        if not self._serves(x):
            found = self._with_new_pool(x, support, smoothing).model
            holds_x = self._columns is not None and self._is_in_pool[x.columns].all()
            if not holds_x or found.model.columns is self._columns:
                return found
        members = self.search.rules.groups_of(support)
        return SwapModel(self.search, x, members, self._columns, smoothing)

    def _serves(self, x: Fit) -> bool:
        """Whether the pool has not expired, and holds all columns of `x`."""
        return self.oracle.work.done < self._expires and bool(self._is_in_pool[x.columns].all())

    def _with_new_pool(self, x: Fit, support: Support, smoothing: float) -> Moves:
        """Choose the pool by ranking all moves, or by the gradient if that is too much work."""
        search, oracle, began = self.search, self.oracle, self.oracle.work.done
        own = search.groups.columns(search.rules.groups_of(support))
        size = SIZE + 2 * len(support)
        self._chosen_at = x
        work_for_all = oracle.quadratic_work(own, None)
        has_few_swaps = len(self._is_in_pool) * len(own) <= MOST_SWAPS
        if has_few_swaps or work_for_all <= MOST_RANKING_WORK:
            found = self._among(None, x, support, smoothing)
            needs_no_pool = oracle.traits.has_exact_norms and search.groups.count <= 2 * size
            if needs_no_pool:
                return found
            self._choose(x, found.entering[_best_for_each_place(found.changes[:, :-1], size)], own)
            if oracle.traits.has_exact_norms:
                # Columns that are written out may take longer than all of a structured matrix.
                is_quicker = oracle.quadratic_work(own, self._columns) < work_for_all
                lifetime = LIFETIME * (oracle.work.done - began)
                self._expires = oracle.work.done + lifetime * is_quicker
                return found
        else:
            self._choose(x, steepest(search, x, 2 * size), own)
        found = self._among(self._columns, x, support, smoothing)  # so far there was only a guide
        self._expires = oracle.work.done + LIFETIME * (oracle.work.done - began)
        return found

    def _among(self, pool: Indices | None, x: Fit, support: Support, smoothing: float) -> Moves:
        """The moves that stay within these columns; with None, all moves."""
        model = SwapModel(self.search, x, self.search.rules.groups_of(support), pool, smoothing)
        return Moves(self.search, model, sorted(support), self.search.fixed_costs_at(x))

    def _choose(self, x: Fit, promising: Indices, own: Indices) -> None:
        """The members of `x` and of the best point, and as many of these groups as work allows."""
        groups, best = self.search.groups, self.search.incumbent or x
        members = groups.of(x.columns) | groups.of(best.columns)
        while True:
            self._columns = groups.columns(members | set(promising.tolist()))
            work = self.oracle.quadratic_work(own, self._columns)
            if work <= MOST_RANKING_WORK or len(promising) <= 2 * len(members):
                break
            promising = promising[: len(promising) // 2]
        self._is_in_pool[:] = False
        self._is_in_pool[self._columns] = True


def _best_for_each_place(changes: Floats, count: int) -> Indices:
    """Choose about `count` candidates. The best may be near copies, so each member gets some."""
    by_member = (ranked(-row, count // (2 * len(changes)) + 1) for row in changes)
    lists = [ranked(-changes.min(axis=0), 2 * count // 3), *by_member]
    place_in_list = np.concatenate([np.linspace(0, 1, len(each)) for each in lists])
    return np.concatenate(lists)[np.argsort(place_in_list, kind="stable")]
