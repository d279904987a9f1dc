"""Forward selection: orthogonal matching pursuit, for any loss."""

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.slopes import local_gradient, steepest
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit

MOST_IDLE = 5  # additions in a row that gain nothing; at a kink, a few may be needed to move on
STEEPEST = 4  # groups that are tried for each addition


class ForwardSelection(Method):
    """It starts from no members. Its supports are nested, so a path's searches share them."""

    name = "forward selection"
    is_guaranteed = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.goes_first = search.has_only_fixed_costs
        self._idle = 0

    def step(self) -> None:
        search = self.search
        x = search.cache.forward or search.fit(())
        members = search.groups.of(x.columns)
        grown = None
        if x.usable and search.rules.allows(members) and search.may_pay(members):
            search.fit(search.rules.choices(members, x).tolist(), x)  # it may be this search's best
            grown = self.add_to(x)
        if grown is None:
            self.is_done = True
        else:
            search.cache.forward = grown

    def add_to(self, x: Fit) -> Fit | None:
        """The fit with the steepest group added. None if there is no room or no gain left."""
        grown = _with_steepest(self.search, x) if self._idle < MOST_IDLE else None
        if grown is not None:
            self._idle = 0 if grown.beats(x) or not grown.feasible else self._idle + 1
        return grown


def _with_steepest(search: Search, x: Fit) -> Fit | None:
    rules, everything = search.rules, np.arange(search.groups.count)
    members = rules.groups_of(search.groups.of(x.columns))
    allowed = everything[rules.additions(members, everything)]
    groups = steepest(search, x, STEEPEST, allowed) if len(allowed) else allowed
    if not len(groups):
        return None
    support = frozenset(rules.choices(members, x).tolist())
    entering = rules.signed(groups, -local_gradient(search, x)[rules.groups.first_columns(groups)])
    fits = (search.fit(support | {choice}, x) for choice in entering.tolist())
    usable = (fit for fit in fits if fit.usable)
    if np.ptp(search.groups.sizes[groups]) == 0:
        return next(usable, None)
    # Slopes say little of how groups of different sizes compare, so the fits decide.
    return min(usable, key=lambda fit: fit.rank, default=None)
