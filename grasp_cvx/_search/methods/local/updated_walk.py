"""A walk on one quadratic model, which follows each move by rank-one updates.

No support is fitted, so a step takes a few passes over one small array. If the loss is quadratic,
the model's value is exact wherever no bound is in the way.
"""

import numpy as np

from grasp_cvx._arrays import ranked
from grasp_cvx._search.methods.local.moves import Moves
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.walk import Walk
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._tolerances import TARGET
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import SECOND

CALLS, ENTRY = 110.0, 0.006  # the work of a step, and for each swap that it ranks
BATCH = 8  # columns of the Hessian take about as long as two, so the likely ones come along
MOST_MODEL_WORK = 0.02 * SECOND  # for an exact model on all columns; beyond that, it is on a pool


def model_at(x: Fit, pool: Pool, smoothing: float) -> SwapModel:
    """A model at this fit that is to serve for many steps."""
    search = pool.search
    support = search.support(x)
    is_exact = search.traits.is_quadratic
    if is_exact and search.oracle.quadratic_work(x.columns, None) <= MOST_MODEL_WORK:
        return SwapModel(search, x, search.rules.groups_of(support))
    return pool.model(x, support, smoothing)


class UpdatedWalk(Walk):
    """`members` are choices, in the order of the model's blocks. `value` is the model's there."""

    most_idle = 25

    def __init__(self, search: Search, x: Fit, model: SwapModel) -> None:
        super().__init__(search, x)
        self.start = x
        self.model = model.copy()
        self.members = sorted(self.support)
        self.value, self._fixed_costs = x.merit, search.fixed_costs_at(x)
        self._tie = TARGET * abs(x.merit) + x.error
        is_whole = len(model.labels) == len(search.groups.labels)
        pool = None if is_whole else np.union1d(model.model.columns, search.groups.free)
        self._batch_work = search.oracle.quadratic_work(search.groups.free, pool) / 2

    def best_fit(self, to_beat: Fit) -> Fit | None:
        if self.best.merit >= to_beat.merit - self._tie:
            return None
        return self.search.fit(self.best_support, self.start)

    def _drop(self, leaving: list[int]) -> None:
        for choice in leaving:
            self._remove(choice)
        self._note_support()

    def _move(self, only_downhill: bool) -> bool:
        search, model, rules = self.search, self.model, self.search.rules
        passes = max(model.blocks.shape[1], 1)  # one for each column of a group that moves
        is_plain = rules.groups.singletons and not (rules.has_bounds or len(rules.blocks.most))
        search.work.add((CALLS + ENTRY * passes * model.R.size) * (1 if is_plain else 2))
        moves = Moves(search, model, self.members, self._fixed_costs)
        best = moves.best(1, self.tabu)
        if not best or (only_downhill and best[0].change >= -self._tie):
            return False
        _, leaving, entering = best[0]
        self._fetch(moves, entering)
        # A column enters into the room that another leaves; but an equality must hold in between.
        enters_first = np.ndim(model.model.equality_diagonal) > 0
        for choice in entering if enters_first else ():
            self._add(choice)
        for choice in leaving:
            self._remove(choice)
        for choice in () if enters_first else entering:
            self._add(choice)
        if rules.has_bounds:
            self._drop_wrong_sides()
        self.tabu.forbid(set(entering).difference(self.members))
        self._note_support()
        return bool(np.isfinite(self.value))

    def _note_support(self) -> None:
        """`x` has the value, plus what it would cost to hold each member within its bounds."""
        rules, model, value = self.search.rules, self.model, self.value
        if rules.has_bounds or rules.has_min_sizes:
            entries = model.blocks[model.blocks >= 0]
            x = model.x[entries]
            misses = x - rules.nearest_allowed(model.columns_of(entries), x)
            value += float(misses**2 @ (0.5 / model.K[entries, entries]))
        self.x = Fit(Outcome.APPROXIMATE, np.zeros(0, np.intp), np.zeros(0), value, self._tie)
        self.support = frozenset(self.members)

    def _remove(self, choice: int) -> None:
        """The last member takes the place of the one that leaves."""
        model = self.model
        members = self.members
        place = self.members.index(choice)
        self.value += model.remove(model.blocks[place])
        self.value -= self._fixed_costs[choice % len(self._fixed_costs)]
        members[place], model.blocks[place] = members[-1], model.blocks[-1]
        members.pop()
        model.blocks = model.blocks[:-1]

    def _add(self, choice: int) -> None:
        model, block = self.model, []
        for position in self._positions_of(choice):
            entry, rise = model.add(position)
            block.append(entry)
            self.value += rise
        self.value += self._fixed_costs[choice % len(self._fixed_costs)]
        count, width = model.blocks.shape
        blocks = np.full((count + 1, max(width, len(block))), -1)
        blocks[:count, :width], blocks[count, : len(block)] = model.blocks, block
        model.blocks = blocks
        self.members.append(choice)

    def _drop_wrong_sides(self) -> None:
        """Members that have crossed a bound at zero leave, the worst first, as in NNLS."""
        rules, model = self.search.rules, self.model
        while rules.groups.singletons and self.members:
            entries = model.blocks[:, 0]
            x, columns = model.x[entries], model.columns_of(entries)
            is_wrong = np.where(x < 0, rules.lower[columns], rules.upper[columns]) == 0
            if not is_wrong.any():
                return
            self._remove(self.members[np.argmax(is_wrong * x**2 / model.K[entries, entries])])

    def _positions_of(self, choice: int) -> list[int]:
        is_own = self.model.labels == choice % len(self._fixed_costs)
        return np.flatnonzero(is_own & self.model.is_candidate).tolist()

    def _fetch(self, moves: Moves, entering: list[int]) -> None:
        """Have the model work out the Hessian's columns for these choices, and keep them."""
        model = self.model
        wanted = [position for choice in entering for position in self._positions_of(choice)]
        if model.fetched.issuperset(wanted):
            return
        likely = moves.entering[ranked(-moves.changes[:, :-1].min(axis=0), BATCH)]
        new = {*wanted, *np.flatnonzero(np.isin(model.labels, likely)).tolist()} - model.fetched
        self.search.work.add(self._batch_work)
        model.model.hessian(np.array(sorted(new)))
        model.fetched.update(new)
