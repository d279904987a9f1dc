"""Where each round of the local search begins, and what the rounds say of the incumbent.

A round begins at the *base*, less a random part of its members. Its best support becomes the base if
it is better. When the base has stood for some rounds, the search starts afresh from a random support.

A fresh start that gets to the incumbent's support is evidence that there is no better one. So is,
more weakly, a round that drops much of the incumbent and comes back to it.
"""

import numpy as np

from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

KEPT = 0.3, 0.85  # a restart keeps a share of the base's members in this range ...
SMALL_RESTART = 0.6  # ... but every third gives up at most this power of their number
MOST_STALE = (
    12  # rounds that a base may stand. The first two stand for fewer, as an easy model needs none
)
OF_FRESH_START, AGREEMENT = 3, 7  # the evidence in a fresh start, where a return has 1; and enough


class Restarts:
    """`stale` counts the rounds since the base last changed, and is -1 before its first walk."""

    def __init__(self, search: Search, base: Fit) -> None:
        self.search, self.base = search, base
        self.rounds, self.stale, self.fresh_starts = 0, -1, 0
        self.returns = self.rediscoveries = 0  # since the last gain; the first less the failures
        self._is_fresh = self._is_large = False

    @property
    def is_stale(self) -> bool:
        return self.stale >= min(FIRST * 3**self.fresh_starts, MOST_STALE)

    @property
    def agree(self) -> bool:
        return self.returns + OF_FRESH_START * self.rediscoveries >= AGREEMENT

    def note_gain(self) -> None:
        self.returns = self.rediscoveries = 0
        self._is_fresh = False

    def rebase(self, x: Fit) -> None:
        self.base, self.stale = x, -1

    def start_afresh(self) -> None:
        """From as many random groups as the incumbent has; or from that, if those are infeasible."""
        search, rules, x = self.search, self.search.rules, self.search.incumbent
        assert x is not None
        order = rules.signed(search.rng.permutation(rules.groups.count), np.ones(1))
        size = len(search.support(x)) if rules.more_may_hurt else rules.sparsity
        fit = search.fit(rules.first_allowed(order, max(size, 1)), x)
        self.fresh_starts += 1
        self._is_fresh = fit.tier <= x.tier
        self.rebase(fit if self._is_fresh else x)

    def leaving(self, support: Support) -> tuple[list[int], bool]:
        """The members that the next round drops, and whether they are few."""
        rng = self.search.rng
        members = rng.permutation(sorted(support)).tolist()
        self._is_large = self.rounds % 3 != 2
        if self._is_large:
            return members[int(rng.uniform(*KEPT) * len(members)) :], False
        return members[: int(len(members) ** rng.uniform(0, SMALL_RESTART))], True

    def note_round(self, best: Fit | None, has_returned: bool) -> None:
        """`best` is the round's best fit, if that may beat the base."""
        search = self.search
        assert search.incumbent is not None
        self.rounds += 1
        self.stale += 1
        is_at_incumbent = not search.incumbent.beats(self.base)
        if self._is_large and is_at_incumbent:
            self.returns = max(self.returns + (1 if has_returned else -1), 0)
        self._is_large = False
        if best is not None and best.usable and best.beats(self.base):
            self.base, self.stale = best, 0
        if self._is_fresh and search.support(self.base) == search.support(search.incumbent):
            self.rediscoveries += 1
            self._is_fresh, self.stale = False, self.stale + MOST_STALE * SKIP


FIRST = 2
SKIP = 1
