"""List the supports that the rules allow, if they are few."""

import numpy as np
from scipy.special import binom

from grasp_cvx._arrays import Mask, Matrix
from grasp_cvx._search.rules import Rules, Support

FEW = 300  # supports: about as many fits as a local search takes to give up
MOST_NODES = 30 * FEW  # of the tree that lists them, which overlapping limits may give dead ends


def few_supports(rules: Rules) -> list[Support] | None:
    """All that a best point may have, with their signs; None if there are more than `FEW`.

    One more group never hurts, unless it has a minimum size or a fixed cost. So only the maximal
    supports are listed, by a depth-first search that takes a group or leaves it out.
    """
    count, counts = rules.groups.count, rules.counts
    if not len(rules.block_limits) and binom(count, rules.sparsity) > FEW:
        return None
    may_hurt = (rules.groups.totals(rules.min_size) > 0) | (rules.fixed_costs > 0)
    found: list[Support] = []
    stack = [(frozenset[int](), np.ones(count, bool))]  # the choices made, and the undecided groups
    for _ in range(MOST_NODES):
        chosen, is_open = stack.pop()
        taken = np.bincount(rules.groups_of(chosen), minlength=count)
        room = rules.capacity - counts @ taken  # under each limit
        is_open = is_open & ~_in_any(counts, room <= 0)
        demand = counts @ (1.0 * is_open)
        is_left_out = ~is_open & (taken == 0) & ~may_hurt
        contested = np.flatnonzero(is_open & (may_hurt | _in_any(counts, demand > room)))
        if np.any(is_left_out & ~_in_any(counts, demand >= room)):
            pass  # a group was left out that will have room, so no support below is maximal
        elif not len(contested):
            found.append(chosen | set(np.flatnonzero(is_open).tolist()))
        else:
            is_open[group := int(contested[0])] = False
            stack += [(chosen, is_open), *((chosen | {c}, is_open) for c in rules.sides(group))]
        if not stack or len(found) > FEW or len(contested) > FEW:
            break
    return None if stack or len(found) > FEW else found


def _in_any(counts: Matrix, limits: Mask) -> Mask:
    """The groups that count towards at least one of these limits."""
    return limits @ counts > 0
