"""The one local search: a tabu walk over allowed supports, restarted around the best one.

Each step ranks all moves on a quadratic model, fits the best few, and takes the best of those even
if it is a step up.
"""

from collections.abc import Generator, Iterator

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.rules import Support
from grasp_cvx._search.start import prune
from grasp_cvx._search.state import Search
from grasp_cvx._search.tabu.exact import ExactModel
from grasp_cvx._search.tabu.pairs import Move
from grasp_cvx._search.tabu.pool import Pool

TENURE = 4, 12  # a leaver may not come back for a number of steps in this range
TRIALS = 3  # fits in a step
CANDIDATES = 15  # moves to look through for those that are new
ROUND = 20  # steps without gain before a restart
KEPT = 0.3, 0.85  # a restart keeps a share of the best support in this range ...
NUDGE = 0.6  # ... but every third gives up at most this power of its size
SMOOTHINGS = 1.0, 3.0, 0.3, 2.0, 5.0  # one for each round, in turn
MOST_VISITED = 200_000  # supports to remember


class TabuSearch:
    def __init__(self, search: Search) -> None:
        self.search, self.pool = search, Pool(search)
        self.rng = np.random.default_rng(0)
        self.tabu_until = np.zeros(search.groups.count)
        self.visited: set[int] = set()  # hashes of the supports that the walk has stood on
        self.newcomers: Support = frozenset()  # of the last step; they stay for the next
        self.rounds = self.step_count = 0

    @property
    def best(self) -> Fit:
        assert self.search.best is not None
        return self.search.best

    def steps(self) -> Iterator[None]:
        """Walk for ever, with a pause after each step."""
        x, self.pool.exact = self.best, ExactModel.of(self.search)
        while True:
            lowest = yield from self._round(x)
            before = self.best
            self._cross(lowest)
            x = self.best if self.best.beats(before) else (yield from self._restart())

    def _round(self, x: Fit) -> Generator[None, None, Fit]:
        """Walk until the gains dry up, or until the walk is back at the support that it left."""
        lowest, idle, left = x, 0, None if x is self.best else self.best
        while idle < ROUND:
            y, best = self._step(x, may_return=left is self.best), self.best
            yield
            if self.best is not best:  # another kind of move has done better meanwhile
                y = self.best
            if y is None:
                break
            if y is left:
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
            if len(support) >= search.rules.sparsity - 1
            or search.rules.has_fixed_costs
            or not search.groups.singletons
            else 1
        )
        chosen, taken = None, support
        for number, move in enumerate(self._moves(x, support, settling)):
            if may_return and not number and move.support == search.support(record):
                return record
            if hash(move.support) in self.visited:
                continue
            if chosen is not None and (
                trials <= 0 or chosen.rank <= (x.tier, x.merit + move.change + x.error)
            ):
                break
            is_new = not search.is_cached(move.support)
            trial, trials = self._trial(move.support, x), trials - is_new
            if not trial.usable or search.support(trial) == support:  # the entrant stayed at zero
                self._make_tabu(move.support - support)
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
        self._make_tabu(support - taken)
        self.newcomers = taken - support
        return chosen

    def _trial(self, support: Support, x: Fit) -> Fit:
        """On a quadratic, only a support that may be the best so far is fitted."""
        search, exact = self.search, self.pool.exact
        estimate = exact.estimate(support) if exact else None
        if estimate is None or estimate.merit < search.value - self.best.error:
            return search.fit(support, x, search.value)
        return estimate

    def _moves(self, x: Fit, support: Support, settling: bool) -> Iterator[Move]:
        self.search.check_limits()
        self.step_count += 1
        neighborhood = self.pool.neighborhood(x, support, SMOOTHINGS[self.rounds % len(SMOOTHINGS)])
        if x is self.best and support:
            self.visited.add(hash(support))
        if settling:
            neighborhood.changes[-1] = neighborhood.changes[:, -1] = np.inf
            neighborhood.changes[neighborhood.changes > 0] = np.inf
        return neighborhood.best(CANDIDATES, self.tabu_until > self.step_count, self.newcomers)

    def _cross(self, other: Fit) -> None:
        """Merge a round's best support with the overall best and prune, as GraSP does."""
        search = self.search
        if other is not self.best:
            both = search.groups.of(self.best.columns) | search.groups.of(other.columns)
            prune(search, search.fit_merged(both, self.best))

    def _restart(self) -> Generator[None, None, Fit]:
        """Give up a random part of the best support, or as much of that as feasibility allows."""
        search, best = self.search, self.best
        self.rounds += 1
        self.tabu_until[:], self.newcomers = 0, frozenset()
        members = self.rng.permutation(as_array(search.support(best))).tolist()
        if nudge := self.rounds % 3 == 1:
            leaving = int(len(members) ** self.rng.uniform(0, NUDGE))
        else:
            leaving = len(members) - int(self.rng.uniform(*KEPT) * len(members))
        while members:
            x = search.fit(members[leaving:], best, search.value)
            if x.tier <= best.tier or (x.usable and leaving == 1):
                self._make_tabu(frozenset(members[:leaving]), delay=leaving)
                # If the rest first close ranks, the free places may go to another region.
                while nudge and (y := self._step(x, settling=True)):
                    x = y
                    yield
                return x
            if not (leaving := leaving // 2):
                break
        return best

    def _make_tabu(self, choices: Support, delay: int = 0) -> None:
        groups = self.search.rules.groups_of(choices)
        steps = self.rng.integers(*TENURE, len(groups))
        most = max(self.search.groups.count // 4, 1)  # so that a tiny model has moves left
        self.tabu_until[groups] = self.step_count + delay + np.minimum(steps, most + steps % 2)
