"""GraSP's pruning step by backward elimination, which does not depend on the columns' units.

It removes the member that the loss misses least, one at a time, with the others refitted on a
quadratic model. Where that model takes too long, as it does for large groups, the smallest go.
"""

import numpy as np

from grasp_cvx._arrays import Indices, largest, ranked
from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

STAGE = 0.5  # of the members that must go: how many do before a refit, where a model may mislead
CHEAP = 0.1 * SECOND  # a quadratic model for pruning may take this much work, or half a fit
UPDATE = 5e-10 * SECOND  # for each entry of the inverse Hessian, and each column that leaves
# Of a member's own curvature. A merged set with more columns than the data has rows has many best
# points, and rounding picks one. This ridge picks the shortest instead, before anything is ranked.
TIE_BREAK = 1e-5


def prune(search: Search, b: Fit) -> Fit:
    """The fit on what is left of a merged set once it obeys the rules."""
    rules, members = search.rules, search.used(b)
    while b.usable and not rules.allows(members):
        search.check_limits()
        count = len(members)
        if not search.oracle.is_smooth_and_unconstrained:
            count = int(np.ceil(STAGE * max(len(members) - rules.sparsity, 1))) + 1
        without = _without_least_missed if _is_cheap(search, b, members) else _without_smallest
        members = without(search, b, members, count)
        if not rules.allows(members):
            b = search.fit_merged(members.tolist(), b)
            members = search.used(b)
    if not b.usable:
        return b
    x = search.fit(rules.choices(members, b).tolist(), b)
    return _without_unprofitable(search, x) if rules.has_fixed_costs else x


def _is_cheap(search: Search, b: Fit, members: Indices) -> bool:
    work = search.oracle.quadratic_work(search.groups.columns(members), b.columns)
    work += UPDATE * search.groups.sizes[members].sum() ** 3
    return work <= max(search.oracle.fit_work(b.columns) / 2, CHEAP)


def _swap_model(search: Search, fit: Fit, members: Indices) -> SwapModel:
    return SwapModel(search, search.quadratic(fit, members, fit.columns), members, TIE_BREAK)


def _without_least_missed(search: Search, b: Fit, members: Indices, count: int) -> Indices:
    """Backward elimination of up to `count` members, of those that break a rule."""
    model, staying = _swap_model(search, b, members), np.arange(len(members))
    for _ in range(count):
        if not len(may_leave := staying[search.rules.surplus(members[staying])]):
            break
        costs = model.removal_costs(model.blocks[may_leave])
        weakest = may_leave[ranked(np.where(np.isfinite(costs), -costs, 0.0), 1)[0]]
        model.remove(model.blocks[weakest])
        staying = staying[staying != weakest]
    return members[staying]


def _without_smallest(search: Search, b: Fit, members: Indices, count: int) -> Indices:
    """The paper's pruning, in each group's own units, of up to `count` members."""
    order = members[ranked(search.scaled_sizes(b)[members], len(members))]
    surplus = order[~np.isin(order, list(search.rules.first_allowed(order.tolist())))]
    return np.setdiff1d(members, surplus[-count:])


def _without_unprofitable(search: Search, x: Fit) -> Fit:
    """Drop the members that are missed less than they cost. If a refit disagrees, drop fewer."""
    share = 1.0 if search.oracle.is_smooth_and_unconstrained else STAGE
    while x.feasible and len(members := search.used(x)):
        staying = _profitable(search, x, members, int(np.ceil(share * len(members))))
        if not (dropped := len(members) - len(staying)):
            break
        if (y := search.fit(search.rules.choices(staying, x).tolist(), x)).beats(x):
            x = y
        elif (share := dropped // 2 / len(members)) == 0:
            break
    return x


def _profitable(search: Search, x: Fit, members: Indices, count: int) -> Indices:
    """Backward elimination of up to `count` members, while that saves more than it loses."""
    model, staying = _swap_model(search, x, members), np.arange(len(members))
    for _ in range(count):
        costs = model.removal_costs(model.blocks[staying])
        if not len(weakest := largest(search.rules.fixed_costs[members[staying]] - costs, 1)):
            break
        model.remove(model.blocks[staying[weakest[0]]])
        staying = np.delete(staying, weakest)
    return members[staying]
