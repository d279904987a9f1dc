"""Tabu search on one quadratic model, which follows each move by rank-one updates.

No support is fitted, so a step takes a few passes over one small array. If the loss is quadratic,
the model's value is exact wherever no bound is in the way.
"""

from copy import copy

import numpy as np

from grasp_cvx._arrays import Floats, Indices, ranked
from grasp_cvx._search.methods.tabu.neighborhood import by_group
from grasp_cvx._search.methods.tabu.tabu_list import TENURE
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit

CALLS, ENTRY = 110.0, 0.006  # the work of a step, and for each swap that it ranks
BOUNDED = 2.0  # times that, under bounds or limits
BATCH = 8  # columns of the Hessian take about as long as two, so the likely ones come along
TIE = 1e-9  # of the first value: smaller differences are ties, which the index breaks


class Walk:
    """`members` are choices, in the order of the model's blocks. `value` is the model's there."""

    def __init__(self, search: Search, model: SwapModel, members: Indices, x: Fit) -> None:
        self.search, self.model, self.members = search, model, members.tolist()
        self.value, self._fixed_costs = x.merit, search.fixed_costs_at(x)
        self._scale = abs(x.merit) + x.error / TIE
        self._labels = search.groups.labels[model.model.columns]
        self._tabu_until, self._now = np.zeros(len(self._labels)), 0  # by the model's columns
        self._newest = -1  # the member that entered last, which may not leave yet
        self._fetched: set[int] = set()  # columns of the Hessian; its copies share this
        self.has_all_columns = len(self._labels) == len(search.groups.labels)
        free = search.groups.free
        pool = None if self.has_all_columns else np.union1d(model.model.columns, free)
        self._batch_work = search.oracle.quadratic_work(free, pool) / 2

    def copy(self) -> "Walk":
        other = copy(self)
        other.model, other.members = self.model.copy(), list(self.members)
        other._tabu_until, other._newest = np.zeros_like(self._tabu_until), -1
        return other

    @property
    def support(self) -> Support:
        return frozenset(self.members)

    @property
    def estimate(self) -> float:
        """The value, plus what it would cost to hold each member within its bounds."""
        rules, model = self.search.rules, self.model
        if not (rules.has_bounds or rules.has_min_sizes):
            return self.value
        entries = model.blocks[model.blocks >= 0]
        x = model.x[entries]
        misses = x - rules.nearest_allowed(model.columns_of(entries), x)
        return self.value + float(misses**2 @ (0.5 / model.K[entries, entries]))

    def best(self, rng: np.random.Generator, most_idle: int) -> "Walk":
        """Go on until so many steps have gained nothing. Returns the walk at its best."""
        best, lowest, idle = self.copy(), self.estimate, 0
        while idle <= most_idle and self.step(rng, only_downhill=idle == most_idle):
            idle += 1
            estimate = self.estimate
            if estimate < lowest - TIE * self._scale:
                best, lowest, idle = self.copy(), estimate, 0
        return best

    def step(self, rng: np.random.Generator, only_downhill: bool, may_add: bool = True) -> bool:
        """Take the best move that is not tabu. Returns whether there was one."""
        changes, entering, steps = self._changes()
        if not may_add:
            changes[-1] = np.inf
        self._now += 1
        least = changes.min()
        tie = TIE * self._scale
        if not least < (-tie if only_downhill else np.inf):
            return False
        place, j = divmod(int((changes <= least + tie).argmax()), changes.shape[1])
        leaves, enters = place < len(self.members), j < len(entering)
        # A column enters into the room that another leaves; but an equality must hold in between.
        enters_first = np.ndim(self.model.model.equality_diagonal) > 0
        if leaves and not enters_first:
            self.drop(place, rng)
        if enters:
            self._fetch(entering, changes, j)
            self._add(int(self.search.rules.signed(entering[[j]], steps[place, [j]])[0]))
        if leaves and enters_first:
            self.drop(place, rng)
        if self.search.rules.has_bounds:
            self._drop_wrong_sides(rng)
        return bool(np.isfinite(self.value))

    def drop(self, place: int, rng: np.random.Generator) -> None:
        """The last member takes the place of the one that leaves."""
        model, members = self.model, self.members
        group = members[place] % self.search.groups.count
        self.value += model.remove(model.blocks[place]) - self._fixed_costs[group]
        members[place], model.blocks[place] = members[-1], model.blocks[-1]
        members.pop()
        model.blocks = model.blocks[:-1]
        tenure = TENURE[0] + (TENURE[1] - TENURE[0]) * rng.random()
        longest = len(self._labels) / 4 + 1  # so that a tiny model has moves left
        self._tabu_until[self._labels == group] = self._now + min(tenure, longest)

    def _add(self, choice: int) -> None:
        model, group, block = self.model, choice % self.search.groups.count, []
        for position in self._positions_of(group):
            entry, rise = model.add(position)
            block.append(entry)
            self.value += rise
        self.value += self._fixed_costs[group]
        count, width = model.blocks.shape
        blocks = np.full((count + 1, max(width, len(block))), -1)
        blocks[:count, :width], blocks[count, : len(block)] = model.blocks, block
        model.blocks, self._newest = blocks, choice
        self.members.append(choice)

    def _changes(self) -> tuple[Floats, Indices, Floats]:
        """As in `Neighborhood`, with tabu moves infinite; the entering groups; and their steps."""
        model, rules = self.model, self.search.rules
        is_plain = not (rules.has_bounds or len(rules.block_limits))
        passes = max(model.blocks.shape[1], 1)  # one for each column of a group that moves
        self.search.work.add((CALLS + ENTRY * passes * model.R.size) * (1 if is_plain else BOUNDED))
        costs, gains, steps = model.single_moves()
        is_tabu = self._tabu_until > self._now
        if rules.groups.singletons:
            entering, is_open = self._labels, model.is_candidate & ~is_tabu
        else:
            entering, gains, steps = by_group(model, model.candidates, gains, steps)
            is_open = ~np.isin(entering, self._labels[is_tabu])
        groups = rules.groups_of(np.array(self.members, np.intp))
        leaving = np.append(costs - self._fixed_costs[groups], 0)
        if self._newest in self.members:
            leaving[self.members.index(self._newest)] = np.inf
        changes = np.empty((len(leaving), len(entering) + 1))
        np.subtract(
            np.where(is_open, self._fixed_costs[entering], np.inf), gains, out=changes[:, :-1]
        )
        if not is_plain:
            changes[:, :-1][gains == 0] = np.inf
            changes[:-1, :-1][~np.asarray(rules.swaps(groups, entering))] = np.inf
        changes[-1, :-1][~rules.additions(groups, entering)] = np.inf
        changes[:, -1] = 0 if rules.more_may_hurt or len(rules.block_limits) else np.inf
        changes += leaving[:, None]
        changes[-1, -1] = np.inf
        return changes, entering, steps

    def _drop_wrong_sides(self, rng: np.random.Generator) -> None:
        """Members that have crossed a bound at zero leave, the worst first, as in NNLS."""
        rules, model = self.search.rules, self.model
        while rules.groups.singletons and self.members:
            entries = model.blocks[:, 0]
            x, columns = model.x[entries], model.columns_of(entries)
            is_wrong = np.where(x < 0, rules.lower[columns], rules.upper[columns]) == 0
            if not is_wrong.any():
                return
            self.drop(int(np.argmax(is_wrong * x**2 / model.K[entries, entries])), rng)

    def _positions_of(self, group: int) -> list[int]:
        return np.flatnonzero((self._labels == group) & self.model.is_candidate).tolist()

    def _fetch(self, entering: Indices, changes: Floats, j: int) -> None:
        """Have the model work out the Hessian's columns for this entering group, and keep them."""
        wanted = self._positions_of(int(entering[j]))
        if self._fetched.issuperset(wanted):
            return
        likely = entering[ranked(-changes[:, :-1].min(axis=0), BATCH)]
        new = {*wanted, *np.flatnonzero(np.isin(self._labels, likely)).tolist()} - self._fetched
        self.search.work.add(self._batch_work)
        self.model.model.hessian(np.array(sorted(new)))
        self._fetched |= new
