"""The default's start: GraSP with steps that do not depend on the columns' units.

Directions are the steepest in each column's own units, and pruning removes the member that the
loss misses least, one at a time, with the others refitted on a quadratic model. Where that model
is dear, as it is for large groups, the smallest go.
"""

import numpy as np

from grasp_cvx._arrays import Indices, largest, ranked
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.slopes import steepest
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

STAGE = 0.5  # of the members that are too many: how many go before a refit, if a model misleads
SLOW = 1e-3  # of all that was gained so far: an iteration that gains less is the last
CHEAP = 0.1 * SECOND  # a quadratic model for pruning may cost this much, or half a fit
UPDATE = 5e-10 * SECOND  # for each entry of the inverse Hessian, and each column that leaves
REAL_GAIN = 0.05  # of a violation: a smaller fall may be one of an endless series
LONG, SLOW_IF_LONG = 0.5 * SECOND, 0.03  # after this much work, the other moves must get a turn
FEW = 3  # new members: an iteration that brings no more is the last, as single swaps cost less
# Of a member's own curvature. A merged set with more columns than the data has rows has many best
# points, and rounding picks one. This ridge picks the shortest instead, before anything is ranked.
TIE_BREAK = 1e-5


def pursue(search: Search, x: Fit) -> Fit:
    """Iterate from `x`, which obeys the rules, for as long as that pays. Returns the best point."""
    width, gained, began = 2 * search.rules.sparsity, 0.0, search.oracle.work
    if search.rules.sparsity == search.groups.count and search.any_feasible:
        width = 2  # any number will do, so let them grow
    while width:
        support = search.groups.of(x.columns)
        # Under fees, the size of the support is known no better than from the last one.
        count = min(width, 2 * (len(support) + FEW)) if search.rules.has_fixed_costs else width
        b = search.fit_merged(support | set(steepest(search, x, count).tolist()), x)
        b = feasible_superset(search, b)
        if not b.usable:  # unbounded or not convex: a smaller set may do
            width = count // 2
            continue
        pruned, merged = prune(search, b), search.groups.of(b.columns)
        if not pruned.beats(x):
            if not search.iterations:
                search.record(x, merged - support, merged)
            break
        search.record(pruned, merged - support, merged)
        gain = x.merit - pruned.merit if pruned.tier == x.tier else np.inf
        x, gained = pruned, gained + (gain if gain < np.inf else 0)
        slow = SLOW if search.oracle.work < began + LONG else SLOW_IF_LONG
        members = search.groups.of(x.columns)
        is_growing = search.rules.has_fixed_costs and len(members) > len(support)
        has_settled = x.feasible and len(members - support) <= FEW and not is_growing
        if gain < slow * gained or has_settled:
            break
    return x


def feasible_superset(search: Search, b: Fit) -> Fit:
    """Column generation: add the groups that help, until the fit has a point or none helps.

    After a gain the unused groups are dropped, or near copies would pile up. Without one the set
    doubles, as a whole path may be missing.
    """
    groups = search.groups.of(b.columns)
    while b.usable and not b.feasible:
        if not len(helpful := steepest(search, b, max(len(groups), 2))):
            break
        last, b = b, search.fit_merged(groups | set(helpful.tolist()), b)
        has_gained = b.rank < (last.tier, (1 - REAL_GAIN) * last.loss)
        groups = frozenset(search.used(b).tolist()) if has_gained else search.groups.of(b.columns)
    return b


def prune(search: Search, b: Fit) -> Fit:
    """The fit on what is left of a merged set once it obeys the rules."""
    rules, oracle, members = search.rules, search.oracle, search.used(b)
    while b.usable and not rules.allows(members):
        search.check_limits()
        surplus = max(len(members) - rules.sparsity, 1)
        count = (
            len(members)
            if oracle.is_smooth_and_unconstrained
            else int(np.ceil(STAGE * surplus)) + 1
        )
        price = oracle.quadratic_work(search.groups.columns(members), b.columns)
        price += UPDATE * search.groups.sizes[members].sum() ** 3
        is_cheap = price <= max(oracle.fit_work(b.columns) / 2, CHEAP)
        without = _without_least_missed if is_cheap else _without_smallest
        members = without(search, b, members, count)
        if not rules.allows(members):
            b = search.fit_merged(members.tolist(), b)
            members = search.used(b)
    return (
        _without_unpaid(search, search.fit(rules.choices(members, b).tolist(), b))
        if b.usable
        else b
    )


def _without_unpaid(search: Search, x: Fit) -> Fit:
    """Drop the members that are missed less than they cost, in stages, while that gains."""
    rules, share = search.rules, 1.0 if search.oracle.is_smooth_and_unconstrained else STAGE
    while rules.has_fixed_costs and x.feasible and len(members := search.used(x)):
        swap_model = SwapModel(search, search.quadratic(x, members, x.columns), members, TIE_BREAK)
        staying = np.arange(len(members))
        for _ in range(int(np.ceil(share * len(members)))):
            savings = rules.fixed_costs[members[staying]] - swap_model.removal_costs(
                swap_model.blocks[staying]
            )
            if not len(weakest := largest(savings, 1)):
                break
            swap_model.remove(swap_model.blocks[staying[weakest[0]]])
            staying = np.delete(staying, weakest)
        if len(staying) == len(members):
            break
        if (y := search.fit(rules.choices(members[staying], x).tolist(), x)).beats(x):
            x = y
        elif (share := (len(members) - len(staying)) // 2 / len(members)) == 0:
            break
    return x


def _without_least_missed(search: Search, b: Fit, members: Indices, count: int) -> Indices:
    """Backward elimination of up to `count` members, on a quadratic model."""
    swap_model, staying = (
        SwapModel(search, search.quadratic(b, members, b.columns), members, TIE_BREAK),
        np.arange(len(members)),
    )
    for _ in range(count):
        if not len(may_leave := staying[search.rules.surplus(members[staying])]):
            break
        costs = swap_model.removal_costs(swap_model.blocks[may_leave])
        weakest = may_leave[ranked(np.where(np.isfinite(costs), -costs, 0.0), 1)[0]]
        swap_model.remove(swap_model.blocks[weakest])
        staying = staying[staying != weakest]
    return members[staying]


def _without_smallest(search: Search, b: Fit, members: Indices, count: int) -> Indices:
    """The paper's pruning, in each group's own units, of up to `count` members."""
    order = members[ranked(search.scaled_sizes(b)[members], len(members))]
    surplus = order[~np.isin(order, list(search.rules.first_allowed(order.tolist())))]
    return np.setdiff1d(members, surplus[-count:])
