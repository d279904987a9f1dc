"""Where each round of the local search begins, and what the rounds say of the incumbent.

A round begins at the *base*, less a random part of its members. Its best support becomes the base
if it is better. When the base has stood for long, the search starts afresh from a random support.

A fresh start that gets to the incumbent's support is evidence that there is no better one. So is,
more weakly, a round that begins at the incumbent and returns to it.
"""

import numpy as np

from grasp_cvx._search.pruning import prune
from grasp_cvx._search.repair import within_logic
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import steepest
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

KEPT = 0.35, 0.9  # a round keeps a share of the base's members in this range
LOOSENED = 0.5, 2.0  # times the members: how many candidates a round lets in, among slacks
MOST_STALE = 12  # rounds that a base may stand
AGREEMENT, OF_FRESH_START = 7, 3  # evidence: what is enough, and a fresh start's; a return has 1


class Restarts:
    """`stale` counts the rounds since the base last changed, and is -1 before its first walk."""

    def __init__(self, search: Search, base: Fit) -> None:
        self.search, self.base = search, base
        self.rounds, self.stale = 0, -1
        self.returns = 0  # since the last gain, less the rounds that did not return
        self.rediscoveries = 0  # by fresh starts, since the last gain
        self._is_fresh = False  # whether the base owes nothing to the incumbent

    @property
    def incumbent(self) -> Fit:
        assert self.search.incumbent is not None
        return self.search.incumbent

    @property
    def agree(self) -> bool:
        evidence = self.returns + OF_FRESH_START * self.rediscoveries
        return self.rediscoveries > 0 and evidence >= AGREEMENT

    @property
    def is_stale(self) -> bool:
        """Whether the base has stood for long, or only a fresh start can add to the evidence."""
        has_returned = self.returns + OF_FRESH_START >= AGREEMENT and self._is_at_incumbent
        return self.stale >= (0 if has_returned else MOST_STALE)

    @property
    def _is_at_incumbent(self) -> bool:
        return not self.incumbent.beats(self.base)

    def note_gain(self) -> None:
        self.returns = self.rediscoveries = 0
        self._is_fresh = False

    def rebase(self, x: Fit) -> None:
        self.base, self.stale = x, -1

    def start_afresh(self) -> None:
        """Make random groups the base, or the incumbent if those are infeasible.

        If the objective holds a `max`, it is always the incumbent: walks get nowhere from afar, and
        the stand-in gives better starts.
        """
        search, rules, x = self.search, self.search.rules, self.incumbent
        if search.traits.has_maxima:
            return self.rebase(x)
        order = rules.signed(search.rng.permutation(rules.groups.count), np.ones(1))
        size = len(search.support(x)) if rules.more_may_hurt else rules.sparsity
        fit = within_logic(search, search.fit(rules.first_allowed(order, max(size, 1)), x))
        self._is_fresh = fit.tier <= x.tier
        self.rebase(fit if self._is_fresh else x)

    def leaving(self, support: Support) -> list[int]:
        """The members that the next round drops."""
        members = self.search.rng.permutation(sorted(support)).tolist()
        return members[int(self.search.rng.uniform(*KEPT) * len(members)) :]

    def loosened(self) -> Fit:
        """The base with random candidates, pruned again. Without a slack, it may be infeasible."""
        search, base = self.search, self.base
        members = search.groups.of(base.columns)
        count = round(search.rng.uniform(*LOOSENED) * (len(members) + 1))
        steep = search.rng.permutation(steepest(search, base, 2 * count))[: count // 2]
        others = search.rng.permutation(search.groups.count)[:count]
        x = prune(search, search.fit_merged(members.union(steep.tolist(), others.tolist()), base))
        return x if x.usable else base

    def note_round(self, best: Fit | None, has_returned: bool) -> None:
        """`best` is the round's best fit, if that may beat the base."""
        search = self.search
        if self.stale >= 0 and self._is_at_incumbent:
            self.returns = max(self.returns + (1 if has_returned else -1), 0)
        self.rounds += 1
        self.stale += 1
        if best is not None and best.usable and best.beats(self.base):
            self.base, self.stale = best, 0
        if self._is_fresh and search.support(self.base) == search.support(self.incumbent):
            self.rediscoveries += 1
            self._is_fresh = False
