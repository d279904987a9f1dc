"""The default's start: GraSP with steps that do not depend on the columns' units.

Directions are the steepest in each column's own units, and pruning removes the member that the
loss misses least, one at a time, with the others refitted on a quadratic model.
"""

import numpy as np

from grasp_cvx._arrays import ranked
from grasp_cvx._search.landscape import Landscape
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.state import Search

STAGE = 0.5  # of the members that are too many: how many go before a refit, if a model misleads
SLOW = 1e-3  # of all that was gained so far: an iteration that gains less is the last
REAL_GAIN = 0.05  # of a violation: a smaller fall may be one of an endless series
FEW = 3  # so is one that brings in no more members than this: single swaps do that for less
# Of a member's own curvature. A merged set with more columns than the data has rows has many best
# points, and rounding picks one. This ridge picks the shortest instead, before anything is ranked.
TIE_BREAK = 1e-5


def pursue(search: Search, x: Fit) -> Fit:
    """Iterate from `x`, which obeys the rules, for as long as that pays. Returns the best point."""
    width, gained = 2 * search.rules.sparsity, 0.0
    if search.rules.sparsity == search.groups.count and search.any_feasible:
        width = 2  # any number will do, so let them grow
    while width:
        support = search.groups.of(x.columns)
        b = search.merged(support | set(search.steepest(x, width).tolist()), x)
        b = feasible_superset(search, b)
        if not b.usable:  # unbounded or not convex: a smaller set may do
            width //= 2
            continue
        pruned, merged = prune(search, b), search.groups.of(b.columns)
        if not pruned.beats(x):
            if not search.iterations:
                search.record(x, merged - support, merged)
            break
        search.record(pruned, merged - support, merged)
        gain = x.loss - pruned.loss if pruned.rank[0] == x.rank[0] else np.inf
        x, gained = pruned, gained + (gain if gain < np.inf else 0)
        if gain < SLOW * gained or (
            x.feasible and len(search.groups.of(x.columns) - support) <= FEW
        ):
            break
    return x


def feasible_superset(search: Search, b: Fit) -> Fit:
    """Column generation: add the groups that help, until the fit has a point or none helps.

    After a gain the unused groups are dropped, or near copies would pile up. Without one the set
    doubles, as a whole path may be missing.
    """
    groups = search.groups.of(b.columns)
    while b.usable and not b.feasible:
        if not len(helpful := search.steepest(b, max(len(groups), 2))):
            break
        last, b = b, search.merged(groups | set(helpful.tolist()), b)
        has_gained = b.rank < (last.rank[0], (1 - REAL_GAIN) * last.loss)
        groups = frozenset(search.used(b).tolist()) if has_gained else search.groups.of(b.columns)
    return b


def prune(search: Search, b: Fit) -> Fit:
    """The fit on what is left of a merged set once it obeys the rules."""
    rules, members = search.rules, search.used(b)
    while b.usable and not rules.allows(members):
        search.check_limits()
        land = Landscape(search, b, members, b.columns, 1.0, TIE_BREAK)
        surplus = max(len(members) - rules.sparsity, 1)
        staying, is_plain = np.arange(len(members)), search.oracle.is_plain
        for _ in range(len(members) if is_plain else int(np.ceil(STAGE * surplus)) + 1):
            if not len(may_leave := staying[rules.surplus(members[staying])]):
                break
            costs = land.leaving(land.blocks[may_leave])[0]
            weakest = may_leave[ranked(np.where(np.isfinite(costs), -costs, 0.0), 1)[0]]
            land.hold(land.blocks[weakest])
            staying = staying[staying != weakest]
        members = members[staying]
        if not rules.allows(members):
            b = search.merged(members.tolist(), b)
            members = search.used(b)
    return search.fit(rules.choices(members, b).tolist(), b) if b.usable else b
