"""GraSP's pruning step by backward elimination, which does not depend on the columns' units.

It removes the member that the loss misses least, one at a time, with the others refitted on a
quadratic model. Where that model takes too long, as it does for large groups, the smallest go.
"""

import numpy as np

from grasp_cvx._arrays import Indices, ranked
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

STAGE = 0.5  # of the members that must go: how many do before a refit, where a model may mislead
CHEAP = 0.1 * SECOND  # a quadratic model for pruning may take this much work, or half a fit
UPDATE = 5e-10 * SECOND  # for each entry of the inverse Hessian, and each column that leaves
# Of a member's own curvature. A merged set with more columns than the data has rows has many best
# points, and rounding picks one. This ridge picks the shortest instead, before anything is ranked.
TIE_BREAK = 1e-5


def prune(search: Search, b: Fit) -> Fit:
    """The fit on what is left of a merged set once it obeys the rules, and all its members pay."""
    rules, members = search.rules, search.used(b)
    while b.usable and not rules.allows(members):
        search.check_limits()
        count = len(members)
        if not search.traits.is_smooth_and_unconstrained:
            count = int(np.ceil(STAGE * max(len(members) - rules.sparsity, 1))) + 1
        members = _eliminated(search, b, members, count)
        if not rules.allows(members):
            b = search.fit_merged(members.tolist(), b)
            members = search.used(b)
    if not b.usable:
        return b
    return _without_unprofitable(search, search.fit(rules.choices(members, b).tolist(), b))


def _without_unprofitable(search: Search, x: Fit) -> Fit:
    """Drop the members that are missed less than they cost. If a refit disagrees, drop fewer."""
    share = 1.0 if search.traits.is_smooth_and_unconstrained else STAGE
    while (
        x.feasible
        and search.traits.has_objective
        and search.rules.fixed_costs[search.used(x)].any()
    ):
        members = search.used(x)
        staying = _eliminated(search, x, members, int(np.ceil(share * len(members))))
        dropped = len(members) - len(staying)
        if not dropped:
            break
        y = search.fit(search.rules.choices(staying, x).tolist(), x)
        if y.beats(x):
            x = y
        else:
            share = dropped // 2 / len(members)
    return x


def _eliminated(search: Search, fit: Fit, members: Indices, count: int) -> Indices:
    """Backward elimination of up to `count` members: those that break a rule, or do not pay."""
    rules = search.rules
    staying = np.arange(len(members))
    if not count:
        return members
    model = _swap_model(search, fit, members)
    fixed_costs = search.fixed_costs_at(fit)[members]
    sizes = search.scaled_sizes(fit)[members]
    for _ in range(count):
        relief = rules.surplus(members[staying])
        is_surplus = relief > 0
        may_leave = staying[is_surplus] if is_surplus.any() else staying[fixed_costs[staying] > 0]
        if not len(may_leave):
            break
        if model is None:
            losses = sizes[may_leave]
        else:
            losses = model.removal_costs(model.blocks[may_leave]) - fixed_costs[may_leave]
        if is_surplus.any():  # in a knapsack, what counts is the loss for each unit of weight
            losses = losses / relief[is_surplus]
        place = ranked(np.where(np.isfinite(losses), -losses, 0.0), 1)[0]
        if model is not None and not is_surplus.any() and not losses[place] < 0:
            break
        if model is not None:
            model.remove(model.blocks[may_leave[place]])
        staying = staying[staying != may_leave[place]]
    return members[staying]


def _swap_model(search: Search, fit: Fit, members: Indices) -> SwapModel | None:
    """The model of this fit's own columns, or None if it would take too long."""
    work = search.oracle.quadratic_work(search.groups.columns(members), fit.columns)
    work += UPDATE * search.groups.sizes[members].sum() ** 3
    if work > max(search.oracle.fit_work(fit.columns) / 2, CHEAP):
        return None
    return SwapModel(search, fit, members, fit.columns, ridge=TIE_BREAK)
