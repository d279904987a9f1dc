"""What the branch and bound asks of a relaxation."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from grasp_cvx._arrays import Floats, Mask
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import CANCELED


class Completions(NamedTuple):
    """All ways to fill the last places: a lower bound on each, and the groups that each adds."""

    values: Floats
    groups: Sequence[Sequence[int]]
    others: float  # a bound on the ways that are not listed


class Bound(NamedTuple):
    """A relaxation's result at one node."""

    value: float  # certified
    state: Any = None  # the relaxation's own, from which the node's children start
    size: int = 0  # about how many numbers that holds
    branch: int | None = None  # the open group to branch on
    without: float = -np.inf  # a bound on the supports that leave it out
    support: Support | None = None  # one that may attain the bound
    completions: Completions | None = None


class Relaxation(Protocol):
    """Bounds the nodes of one proof."""

    def bound(self, chosen: Support, is_open: Mask, parent: Any, cutoff: float) -> Bound:
        """Bound the supports that have `chosen`, and else only open groups.

        `parent` is the state of the parent node, and None at the root. A bound need not be raised
        beyond `cutoff`. Both leave out the fixed costs of `chosen`.
        """


def rounded_up(search: Search, bound: float) -> float:
    """If only the nonzeros count, and each costs the same, all values are on a grid."""
    costs = search.rules.fixed_costs
    if not search.has_only_fixed_costs or np.ptp(costs) or not np.isfinite(bound):
        return bound
    count = (bound - search.sign_bound) / costs[0]
    return search.sign_bound + costs[0] * float(np.ceil(count - CANCELED * (1 + abs(count))))
