"""The one local search: a tabu walk over allowed supports, restarted around the best one.

Each step ranks all moves on a quadratic model, fits the best few, and takes the best of those even
if it is a step up. The budget decides only when the walk ends, so more effort is never worse.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import binom

from grasp_cvx._search.budget import Budget
from grasp_cvx._search.groups import as_array
from grasp_cvx._search.moves import Move
from grasp_cvx._search.pool import Pool
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.rules import Support
from grasp_cvx._search.start import prune
from grasp_cvx._search.state import Search

BARRED = 4, 12  # a leaver may not come back for a number of steps in this range
TRIALS = 3  # fits in a step
CANDIDATES = 15  # moves to look through for those that are new
ROUND = 20  # steps without gain before a restart
KEPT = 0.3, 0.85  # a restart keeps a share of the best support in this range ...
NUDGE = 0.6  # ... but every third gives up at most this power of its size
SMOOTHINGS = 1.0, 3.0, 0.3, 2.0, 5.0  # one for each round, in turn
FEW_SUPPORTS = 300  # about as many fits as a walk would take to give up
MOST_VISITED = 200_000  # supports to remember


class Walk:
    def __init__(self, search: Search, budget: Budget) -> None:
        self.search, self.budget, self.pool = search, budget, Pool(search)
        self.rng = np.random.default_rng(0)
        self.barred_until = np.zeros(search.groups.count)
        self.visited: set[int] = set()  # hashes of the supports that the walk has stood on
        self.newcomers: Support = frozenset()  # of the last step; they stay for the next
        self.rounds = 0
        self.record = self.best  # the last one that the search's observer was told of

    @property
    def best(self) -> Fit:
        assert self.search.best is not None
        return self.search.best

    def run(self) -> None:
        lowest = self._round(self.best, 0.0)
        self._sweep()
        while not self.budget.is_spent:
            if self._cross(lowest):
                lowest = self._round(self.best, 0.0)
            else:
                lowest = self._round(*self._restart())

    def _sweep(self) -> None:
        """If there are only a few supports, fitting them all is cheaper than ranking them."""
        search, rules = self.search, self.search.rules
        if rules.has_sizes or binom(search.groups.count, rules.sparsity) > FEW_SUPPORTS:
            return
        supports = list(combinations(range(search.groups.count), rules.sparsity))
        for support in supports:
            if self.budget.is_spent:
                return
            search.fit(rules.first_allowed(support), self.best, search.value)
            self._is_record()
        if not len(rules.most):
            self.budget.steps += 10 * FEW_SUPPORTS  # none is left to find

    def _round(self, x: Fit, given_up: float) -> Fit:
        """Walk until the gains dry up, or until the walk is back at the support that it left."""
        lowest, idle = x, 0
        while idle < ROUND and not self.budget.is_spent:
            y = self._step(x, may_return=given_up > 0)
            if self._is_record():
                given_up = 0.0
            if y is None:
                break
            if given_up and y is self.best:
                self.budget.returns += given_up
                return y
            x = y
            lowest, idle = (x, 0) if x.beats(lowest) else (lowest, idle + 1)
        return lowest

    def _step(self, x: Fit, may_return: bool = False, settling: bool = False) -> Fit | None:
        """The best of a few neighbours, if there is any. `settling` takes only swaps that gain."""
        search, support, record = self.search, self.search.support(x), self.best
        # While there is room for several, the order in which they come hardly matters.
        trials = (
            TRIALS
            if len(support) >= search.rules.sparsity - 1 or not search.groups.singletons
            else 1
        )
        chosen, taken = None, support
        for number, move in enumerate(self._moves(x, support, settling)):
            if may_return and not number and move.support == search.support(record):
                return record
            if hash(move.support) in self.visited:
                continue
            if chosen is not None and (
                trials <= 0 or chosen.rank <= (x.rank[0], x.loss + move.change + x.error)
            ):
                break
            is_new = not search.remembers(move.support)
            trial, trials = search.fit(move.support, x, search.value), trials - is_new
            if not trial.usable or search.support(trial) == support:  # the entrant stayed at zero
                self._bar(move.support - support)
            elif chosen is None or trial.beats(chosen):
                chosen, taken = trial, move.support
            if self.best is not record or trials <= -TRIALS:
                break
        if chosen is None or (settling and not chosen.beats(x)):
            return None
        if len(self.visited) > MOST_VISITED:
            self.visited.clear()
        if len(taken) >= len(search.used(record)):  # smaller ones lie on the way to many others
            self.visited.add(hash(taken))
        self._bar(support - taken)
        self.newcomers = taken - support
        return chosen

    def _moves(self, x: Fit, support: Support, settling: bool) -> Iterator[Move]:
        self.search.check_limits()
        self.budget.steps += 1
        neighbours = self.pool.neighbours(x, support, SMOOTHINGS[self.rounds % len(SMOOTHINGS)])
        if x is self.best and support:
            self.visited.add(hash(support))
            self.budget.weigh(*neighbours.doubt())
        if settling:
            neighbours.changes[-1] = neighbours.changes[:, -1] = np.inf
            neighbours.changes[neighbours.changes > 0] = np.inf
        return neighbours.best(CANDIDATES, self.barred_until > self.budget.steps, self.newcomers)

    def _cross(self, other: Fit) -> bool:
        """Merge a round's best support with the overall best and prune, as GraSP does."""
        search = self.search
        if other is not self.best:
            both = search.groups.of(self.best.columns) | search.groups.of(other.columns)
            prune(search, search.merged(both, self.best))
        return self._is_record()

    def _restart(self) -> tuple[Fit, float]:
        """Give up a random part of the best support, or as much of that as feasibility allows."""
        search, best = self.search, self.best
        self.rounds += 1
        self.barred_until[:], self.newcomers = 0, frozenset()
        if search.rules.has_sizes and self.rounds % 2 and (x := self._rounded()).usable:
            return x, 0.0
        members = self.rng.permutation(as_array(search.support(best))).tolist()
        if nudge := self.rounds % 3 == 1:
            leaving = int(len(members) ** self.rng.uniform(0, NUDGE))
        else:
            leaving = len(members) - int(self.rng.uniform(*KEPT) * len(members))
        while members:
            x = search.fit(members[leaving:], best, search.value)
            if x.rank[0] <= best.rank[0] or (x.usable and leaving == 1):
                self._bar(frozenset(members[:leaving]), delay=leaving)
                # If the rest first close ranks, the free places may go to another region.
                while nudge and not self.budget.is_spent and (y := self._step(x, settling=True)):
                    x = y
                return x, leaving / len(members)
            if not (leaving := leaving // 2):
                break
        return best, 0.0

    def _rounded(self) -> Fit:
        """Fit the best support and some promising outsiders with no minimum sizes, and round at
        random. Entries that are too large alone may then enter together, and offset each other."""
        search, rules, best = self.search, self.search.rules, self.best
        members = search.groups.of(best.columns)
        outsiders = self.rng.permutation(search.steepest(best, 2 * len(members) + 6))
        b = search.merged(members | set(outsiders[: self.rng.integers(2, 8)].tolist()), best)
        if not b.usable:
            return b
        groups = search.strongest(b)
        columns = search.groups.table(groups)[:, 0]
        stays = np.abs(b.on(columns)) >= self.rng.random(len(groups)) * rules.least[columns]
        return search.fit(rules.first_allowed(rules.choices(groups[stays], b)), b, search.value)

    def _is_record(self) -> bool:
        """Whether the best point is new; if so, that ends an iteration."""
        if not self.best.beats(self.record):
            return False
        old, new = (self.search.groups.of(fit.columns) for fit in (self.record, self.best))
        self.record = self.best
        self.budget.gained()
        self.search.record(self.best, new - old, new | old)
        return True

    def _bar(self, choices: Support, delay: int = 0) -> None:
        groups = self.search.rules.groups_of(choices)
        steps = self.rng.integers(*BARRED, len(groups))
        most = max(self.search.groups.count // 4, 1)  # so that a tiny model has moves left
        self.barred_until[groups] = self.budget.steps + delay + np.minimum(steps, most + steps % 2)
