"""The default search's first step: GraSP, in a form that does not depend on the columns' units.

The directions are the steepest in each column's own unit, and `pruning.py` has the last step.
"""

import numpy as np

from grasp_cvx._search.protocol import SECOND, Fit
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import steepest
from grasp_cvx._search.state import Search

# After this much work, an iteration is the last if it gains less than this share of all gains.
LONG, SLOW = 0.5 * SECOND, 0.03
FEW = 3  # new members: an iteration that brings no more is the last, as single swaps cost less


def scaled_grasp(search: Search, x: Fit) -> None:
    """Iterate from `x`, which obeys the rules, for as long as that pays."""
    rules, total_gain, began = search.rules, 0.0, search.oracle.work
    width = 2 * rules.sparsity
    if rules.sparsity == search.groups.count and search.has_no_objective:
        width = 2  # any number will do, so let `feasible_superset` find it
    while width:
        support = search.groups.of(x.columns)
        # Under fixed costs, the size of the support is known no better than from the last one.
        count = min(width, 2 * (len(support) + FEW)) if rules.has_fixed_costs else width
        b = search.fit_merged(support | set(steepest(search, x, count).tolist()), x)
        b = feasible_superset(search, b)
        if not b.usable:  # unbounded or not convex: a smaller set may do
            width = count // 2
            continue
        pruned, merged = prune(search, b), search.groups.of(b.columns)
        if not pruned.beats(x):
            if not search.iterations:  # so that the history is never empty
                search.record(x, merged - support, merged)
            return
        search.record(pruned, merged - support, merged)

        gain = x.merit - pruned.merit if pruned.tier == x.tier else np.inf
        total_gain += gain if gain < np.inf else 0
        is_slow = search.oracle.work > began + LONG and gain < SLOW * total_gain
        if is_slow or _has_settled(search, support, pruned):
            return
        x = pruned


def _has_settled(search: Search, before: Support, x: Fit) -> bool:
    members = search.groups.of(x.columns)
    is_growing = search.rules.has_fixed_costs and len(members) > len(before)
    return x.feasible and len(members - before) <= FEW and not is_growing


def feasible_superset(search: Search, b: Fit) -> Fit:
    """Column generation: add the groups that help, until the fit is feasible or none helps.

    After a gain the unused groups are dropped, or near copies would pile up. Without one the set
    doubles, as a whole path may be missing.
    """
    groups = search.groups.of(b.columns)
    while b.usable and not b.feasible:
        if not len(joining := steepest(search, b, max(len(groups), 2))):
            break
        last, b = b, search.fit_merged(groups | set(joining.tolist()), b)
        has_gained = b.beats(last)
        groups = frozenset(search.used(b).tolist()) if has_gained else search.groups.of(b.columns)
    return b
