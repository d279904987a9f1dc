"""List the supports that the rules allow, if they are few."""

import numpy as np
from scipy.special import binom

from grasp_cvx._search.rules import Rules, Support

FEW = 300  # supports: about as many fits as a local search takes to give up
MOST_NODES = 30 * FEW  # of the tree that lists them, which overlapping limits may give dead ends


def few_supports(rules: Rules) -> list[Support] | None:
    """All that a best point may have, with their signs; None if there are more than `FEW`.

    One more group never hurts, so a group is left out only if there is no room for it, or if it has
    a minimum size or a fee.
    """
    count = rules.groups.count
    if not len(rules.block_limits) and binom(count, rules.sparsity) > FEW:
        return None
    counts, sized = (
        rules.counts,
        (rules.groups.totals(rules.min_size) > 0) | (rules.fixed_costs > 0),
    )
    found: list[Support] = []
    stack = [(frozenset[int](), np.ones(count, bool))]  # the choices made, and the open groups
    for _ in range(MOST_NODES):
        chosen, is_open = stack.pop()
        taken = np.bincount(rules.groups_of(chosen), minlength=count)
        room = rules.capacity - counts @ taken
        is_open = is_open & ((room <= 0) @ counts == 0)
        wanted = counts @ (1.0 * is_open)
        left_out = ~is_open & (taken == 0) & ~sized
        contested = np.flatnonzero(is_open & (sized | ((wanted > room) @ counts > 0)))
        if np.any(left_out & ((wanted >= room) @ counts == 0)):
            pass  # a group was left out that will have room
        elif not len(contested):
            found.append(chosen | set(np.flatnonzero(is_open).tolist()))
        else:
            is_open[group := int(contested[0])] = False
            stack += [(chosen, is_open), *((chosen | {c}, is_open) for c in rules.sides(group))]
        if not stack or len(found) > FEW or len(contested) > FEW:
            break
    return None if stack or len(found) > FEW else found
