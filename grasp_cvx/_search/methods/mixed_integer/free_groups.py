"""Draw the groups that a neighbourhood frees: some members, and some candidates to replace them."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, ranked, ratio
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.slopes import group_scores, local_gradient
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import NUMERICAL_ZERO
from grasp_cvx._types import Fit

MEMBERS = 1 / 3  # of the free groups
NOISE = 0.6  # the standard deviation of the logarithm of the random factor on each group's odds
WALK, DECAY = 3, 0.5  # steps of a random walk, and the weight of each against the one before
TOP = 10  # the rank at which a group's odds have halved


class FreeGroups:
    """Each of the `ways` maps a point and a size to that many groups."""

    def __init__(self, search: Search, model: LinearModel) -> None:
        self.search, self.model, self.rng = search, model, search.rng
        self.ways = self._by_disagreement, self._by_shared_rows, self._by_reduced_cost

    def of_relaxation(self, more: int) -> Indices:
        """Free the relaxation's support and some more groups, as in RENS (Berthold, 2014)."""
        is_used = self.model.relaxation.indicators > NUMERICAL_ZERO
        return np.union1d(np.flatnonzero(is_used), self._drawn(self._relaxed_odds, ~is_used, more))

    def _by_disagreement(self, x: Fit, size: int) -> Indices:
        """Free where the relaxation differs from `x`, as in RINS (Danna et al., 2005)."""
        is_member = self._is_member(x)
        odds = np.abs(self.model.relaxation.indicators - is_member) + self._relaxed_odds / 5
        leaving = self._drawn(odds, is_member, round(MEMBERS * size))
        return np.union1d(leaving, self._drawn(odds, ~is_member, size - len(leaving)))

    def _by_shared_rows(self, x: Fit, size: int) -> Indices:
        """Free the groups that share rows with one member."""
        is_member = self._is_member(x)
        first = self._drawn(1.0 * is_member, np.ones_like(is_member), 1)
        return self._around(first, is_member, self._relaxed_odds, size)

    def _by_reduced_cost(self, x: Fit, size: int) -> Indices:
        """Free the groups that share rows with a few of the steepest candidates."""
        is_member = self._is_member(x)
        odds = _by_rank(group_scores(self.search, local_gradient(self.search, x)))
        return self._around(self._drawn(odds, ~is_member, size // 8 + 1), is_member, odds, size)

    def _around(self, first: Indices, is_member: Mask, odds: Floats, size: int) -> Indices:
        """Free these groups, the members near them, and the candidates near those."""
        leaving = self._drawn(self._nearness(first), is_member, round(MEMBERS * size))
        free = np.union1d(first, leaving)
        entering = self._drawn(odds * self._nearness(free) ** 2, ~is_member, size - len(free))
        return np.union1d(free, entering)

    def _drawn(self, odds: Floats, among: Mask, count: int) -> Indices:
        """Draw some groups at random: the higher their odds, the likelier. Any may be drawn."""
        odds = odds + NUMERICAL_ZERO**2 * (odds.max() or 1.0)
        noise = self.rng.lognormal(0, NOISE, len(odds))
        return ranked(np.where(among, odds * noise, -np.inf), max(count, 0))

    def _is_member(self, x: Fit) -> Mask:
        return np.isin(np.arange(self.search.groups.count), self.search.used(x))

    @cached_property
    def _relaxed_odds(self) -> Floats:
        return _by_rank(-self.model.relaxation.reduced_costs)

    def _nearness(self, start: Indices) -> Floats:
        """How often a random walk from these groups, through the rows, comes to each group."""
        groups, entries = self.search.groups, self.model.entries
        to_rows, to_columns = self._transitions
        self.search.work.add(WALK * to_rows.nnz / 100)
        at, visits = np.zeros((2, to_rows.shape[1]))
        at[groups.members(start)] = 1
        for _ in range(WALK):
            at = DECAY * (to_columns @ (to_rows @ at))
            visits += at
        return groups.totals(visits[entries], entries) / groups.sizes

    @cached_property
    def _transitions(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The random walk's matrices, from columns to rows and back."""
        pattern = sp.csr_array(self.model.program.A != 0).astype(float)
        to_rows = pattern @ sp.diags_array(ratio(1.0, pattern.sum(axis=0)))
        return to_rows, pattern.T @ sp.diags_array(ratio(1.0, pattern.sum(axis=1)))


def _by_rank(scores: Floats) -> Floats:
    """Odds that fall as one over the rank. Equal scores get equal odds."""
    higher = np.sort(-scores).searchsorted(-scores - NUMERICAL_ZERO * np.abs(scores))
    return TOP / (TOP + higher)
