"""Large neighbourhood search: HiGHS chooses among a few groups, and the other members stay.

The free groups are drawn in one of three ways, in turn: by their reduced costs; by how far the
relaxation disagrees with the incumbent, as in RINS (Danna, Rothberg and Le Pape, 2005); or by the
rows that they share with one member. Each way frees more groups after HiGHS has searched a whole
neighbourhood, and fewer after it has run out of work.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.stats import rankdata

from grasp_cvx._arrays import Floats, Indices, Mask, ranked, ratio
from grasp_cvx._highs import Refused
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.mixed_integer.big_m import BigM, big_m_form, elastic
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.solver import NO_SUBPROBLEMS, BranchAndCut
from grasp_cvx._search.slopes import descent, group_scores
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

FIRST_SIZE, LEAST_SIZE = 30.0, 6.0  # of the free groups
GROWTH = 1.3
MEMBERS = 1 / 3  # of the free groups
MOST_WORK = 0.12 * SECOND  # on one neighbourhood, beyond its setup
WALK = 3  # steps of the random walk between columns that share a row
OPTIONS = NO_SUBPROBLEMS | {"mip_pscost_minreliable": 0, "mip_allow_restart": False}
SHARE, IF_DENSE = 12.0, 0.5
LOOSE = 0.9
LOG = None
NOISE, DECAY, NEAR = 0.6, 0.5, 0


class Neighborhoods(Method):
    """Each step lets HiGHS go on for a while, on the last neighbourhood or on a new one."""

    def __init__(self, search: Search, model: LinearModel) -> None:
        super().__init__(search)
        self.model, self.rng = model, np.random.default_rng(0)
        self._ways = self._by_disagreement, self._by_shared_rows, self._by_reduced_cost
        self._sizes = [FIRST_SIZE] * len(self._ways)
        self._way = 0
        self._run: BranchAndCut | None = None
        self._is_refused = self._has_kernel = False

    def applies(self) -> bool:
        x = self.search.incumbent
        return x is not None and x.usable and not self._is_refused and self.model.exists

    def share(self) -> float:
        return SHARE if self.model.is_sparse else IF_DENSE

    def step(self) -> None:
        try:
            if self._run is None or self._run.is_closed:
                self._run = self._new_run()
        except Refused:
            self._is_refused = True
            return
        run = self._run
        v = self.search.value
        run.advance()
        if LOG and self.search.value < v: LOG(self, run, True)
        if run.is_over or run.meter.done > MOST_WORK * (1+2*self.is_kernel) + 4 * run.meter.setup:
            size = self._sizes[self._way] * (GROWTH if run.is_over else 1 / GROWTH)
            run.close()
            self._sizes[self._way] = np.clip(size, LEAST_SIZE, 3 * self.search.groups.count)
            self._way = (self._way + 1) % len(self._ways)

    def _new_run(self) -> BranchAndCut:
        search, x = self.search, self.search.incumbent
        assert x is not None
        self.is_kernel = False
        self.model.relaxation
        form = self._draw(x)
        run = BranchAndCut(search, form, self.model.meter(form), OPTIONS)
        if not self.is_kernel:
            run.offer(search.support(x))
        return run

    def _draw(self, x: Fit) -> BigM:
        search, model = self.search, self.model
        is_member = np.isin(np.arange(search.groups.count), search.used(x))
        free = self._ways[self._way](x, is_member, round(self._sizes[self._way]))
        fixed = search.rules.choices(np.setdiff1d(np.flatnonzero(is_member), free), x)
        box = model.guessed_box(model.guessed_size())
        return big_m_form(model.program if x.feasible else elastic(model.program), search.rules, box, free, frozenset(fixed.tolist()))

    def _by_disagreement(self, x: Fit, is_member: Mask, size: int) -> Indices:
        indicators, reduced_costs = self.model.relaxation
        if not self._has_kernel:
            self._has_kernel = True
            self.is_kernel = True
            is_used = indicators > 1e-6
            others = self._drawn(_by_rank(-reduced_costs), ~is_used, size // 2)
            return np.union1d(np.flatnonzero(is_used), others)
        scores = np.abs(indicators - is_member) + 0.2 * _by_rank(-reduced_costs)
        leaving = self._drawn(scores, is_member, round(MEMBERS * size))
        return np.union1d(leaving, self._drawn(scores * self._nearness(leaving)**NEAR, ~is_member, size - len(leaving)))

    def _by_reduced_cost(self, x: Fit, is_member: Mask, size: int) -> Indices:
        entering = self._drawn(self._attraction(x), ~is_member, size // 8 + 1)
        leaving = self._drawn(self._nearness(entering), is_member, round(MEMBERS * size))
        return self._with_replacements(np.union1d(entering, leaving), self._attraction(x), is_member, size)

    def _by_shared_rows(self, x: Fit, is_member: Mask, size: int) -> Indices:
        first = self._drawn(np.ones(len(is_member)), is_member | ~is_member.any(), 1)
        leaving = self._drawn(self._nearness(first), is_member, round(MEMBERS * size))
        return self._with_replacements(np.union1d(first, leaving), _by_rank(-self.model.relaxation.reduced_costs), is_member, size)

    def _with_replacements(self, free: Indices, attraction: Floats, is_member: Mask, size: int) -> Indices:
        scores = self._nearness(free) ** 2 * attraction
        return np.union1d(free, self._drawn(scores, ~is_member, max(size - len(free), 0)))

    def _drawn(self, odds: Floats, among: Mask, count: int) -> Indices:
        """Some groups at random, and likelier the higher their odds."""
        noise = self.rng.lognormal(0, NOISE, len(odds))
        return ranked(np.where(among, (odds + 1e-9 * odds.max() + 1e-100) * noise, -np.inf), count)

    def _nearness(self, start: Indices) -> Floats:
        """How often a random walk from these groups, through the rows, comes to each group."""
        groups, (to_rows, to_columns) = self.search.groups, self._walk
        at, visits = np.zeros((2, to_rows.shape[1]))
        at[groups.members(start)] = 1
        for _ in range(WALK):
            at = DECAY * (to_columns @ (to_rows @ at))
            visits += at
        entries = self.model.entries
        return groups.totals(visits[entries], entries) / groups.sizes

    def _attraction(self, x: Fit) -> Floats:
        return _by_rank(group_scores(self.search, descent(self.search, x)))

    @cached_property
    def _walk(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The transition matrices from columns to rows, and back."""
        pattern = sp.csr_array(self.model.program.A != 0).astype(float)
        to_rows = pattern @ sp.diags_array(ratio(1.0, pattern.sum(axis=0)))
        return to_rows, pattern.T @ sp.diags_array(ratio(1.0, pattern.sum(axis=1)))


def _by_rank(scores: Floats) -> Floats:
    """From one for the highest score, down as one over the rank."""
    return 10 / (9 + rankdata(-scores.round(9)))
