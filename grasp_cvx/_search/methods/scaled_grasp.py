"""GraSP, in a form that does not depend on the columns' units.

The directions are the steepest in each column's own unit, and `pruning.py` has the last step.
"""

from grasp_cvx._search.method import Method
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import steepest, with_improving
from grasp_cvx._search.state import FEW, Search
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

# After this much work, an iteration is the last if it gains less than this share of all gains.
LONG, SLOW = 0.5 * SECOND, 0.03


class Grasp(Method):
    """One run of GraSP, from `start` or from zero. Each step is an iteration."""

    name = "GraSP"
    goes_first = True

    def __init__(self, search: Search, start: Fit | None) -> None:
        super().__init__(search)
        self.start = start
        self.x: Fit | None = None  # the estimate, which obeys the rules
        self._total_gain = self._total_work = 0.0

    def step(self) -> None:
        search, began = self.search, self.search.work.done
        if self.x is None:
            self.x = self._first_estimate()
        x = self.x
        b = self._merged_fit(x) if x.usable else x
        if not b.usable:
            self.is_done = True
            return
        pruned = prune(search, b)
        self._total_work += search.work.done - began
        has_gained = pruned.beats(x)
        self.is_done = not has_gained or self._is_slow(x, pruned) or self._has_settled(x, pruned)
        self.x = pruned
        if search.recorded is None or pruned.beats(search.recorded):
            merged = search.groups.of(b.columns)
            search.record(pruned if pruned.beats(x) else x, merged - self._members(x), merged)

    def _first_estimate(self) -> Fit:
        """The start, cut down to the size of a merged support and then pruned."""
        search, start = self.search, self.start
        if start is None:
            return first_fit(search)
        order = search.largest_first(start)
        x = prune(search, search.fit_merged(order[: 3 * search.rules.sparsity].tolist(), start))
        if not x.usable:
            x = search.fit(search.rules.first_allowed(search.rules.choices(order, start)), start)
        return x if x.usable else first_fit(search)

    def _merged_fit(self, x: Fit) -> Fit:
        """The fit on the support and the steepest directions; on fewer, if that is unbounded."""
        search = self.search
        width = 2 * search.expected_size(x)
        while True:
            merged = self._members(x) | set(steepest(search, x, width).tolist())
            b = feasible_superset(search, search.fit_merged(merged, x))
            width //= 2
            if b.usable or not width:
                return b

    def _is_slow(self, x: Fit, pruned: Fit) -> bool:
        if pruned.tier != x.tier:
            return False
        gain = x.merit - pruned.merit
        self._total_gain += gain
        return self._total_work > LONG and gain < SLOW * self._total_gain

    def _has_settled(self, x: Fit, pruned: Fit) -> bool:
        """Whether so few groups came in that single swaps cost less than another iteration."""
        is_growing = self.search.expected_size(pruned) > self.search.expected_size(x)
        entered = self._members(pruned) - self._members(x)
        return pruned.feasible and len(entered) <= FEW and not is_growing

    def _members(self, x: Fit) -> Support:
        return self.search.groups.of(x.columns)


def first_fit(search: Search) -> Fit:
    """The fit on the empty support; or on the first groups, if no solver copes with that."""
    x = search.fit(())
    if x.usable:
        return x
    everything = search.rules.choices(range(search.groups.count), x)
    return search.fit(search.rules.first_allowed(everything))


def feasible_superset(search: Search, b: Fit) -> Fit:
    """Add the groups that help, until the fit is feasible or none helps.

    After a gain the unused groups are dropped, or near copies would pile up. Without one the set
    doubles, as a whole path may be missing.
    """
    groups = search.groups.of(b.columns)
    while b.usable and not b.feasible:
        grown = with_improving(search, b, groups)
        if grown is None:
            break
        has_gained = grown.beats(b)
        b = grown
        groups = frozenset(search.used(b).tolist()) if has_gained else search.groups.of(b.columns)
    return b
