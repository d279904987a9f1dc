"""Each method's share of the work. Its weight is that, plus up to `REWARD` for recent gains.

The columns are for the kinds of model, of which the last that fits counts:

    dense     over a fifth of its matrices' entries are nonzero, as in a regression
    sparse    fewer are, as in a network or an image
    linear    `suits_highs` holds
    no_point  there is no feasible point yet

The last column holds in place of those while a method says that it `is_urgent`.
"""

from typing import NamedTuple

from grasp_cvx._search.method import Method
from grasp_cvx._search.state import Search


class Shares(NamedTuple):
    dense: float
    sparse: float
    linear: float
    no_point: float
    urgent: float = 0.0


SHARES = {
    #                          dense sparse linear no point urgent
    "Grasp":            Shares(  8,     8,     8,     8),  # if its head start was not enough
    "Fill":             Shares(  1,     1,     1,     1),  # likewise
    "LocalSearch":      Shares( 20,    10,   3.5,     2,    50),  # urgent in its first walk
    "StandIn":          Shares(1.5,     1,   0.5,     1,    40),  # urgent at first, or under a max
    "OneFewer":         Shares( 16,    16,    16,     4),
    "ForwardSelection": Shares(  8,     4,     4,     4),  # it soon ends, and the search waits
    "Unlimited":        Shares(  8,     4,     4,     4),  # likewise
    "Reweighting":      Shares(  1,    16,    16,    16,    24),  # urgent once begun, if not dense
    "BranchAndBound":   Shares(0.5,  0.15,  0.15,  0.15,    40),  # urgent while on course
    "Contradiction":    Shares( 25,    25,    25,    25),
    "Neighborhoods":    Shares(  1,     1,    12,    50),
    "WholeModel":       Shares(0.6,     1,     2,     2,    28),  # urgent at its root, or on course
}  # fmt: skip
OTHER = Shares(1, 1, 1, 1, 1)
REWARD = 8.0
IN_PROOF = 5.0  # times its work: what a search for points is charged, once the budget is spent
BEHIND = 5.0  # the least share of a prover that is not urgent, if a gap was asked for
UPDATES = 10.0  # on a quadratic loss: the work of walks on updates over that of walks on fits
EXACT = 0.6  # under a `max`: the work of walks on exact fits over that of walks on stacks
SMALL_GAP = 0.02  # with a wider one, HiGHS gains little on a dense model


def share_of(method: Method) -> float:
    search = method.search
    shares = SHARES.get(type(method).__name__, OTHER)
    if method.is_urgent:
        return shares.urgent
    if search.value == float("inf"):
        share = shares.no_point
    elif suits_highs(search):
        share = shares.linear
    else:
        share = shares.dense if search.traits.is_dense else shares.sparse
    return max(share, BEHIND) if method.proves and search.settings.gap is not None else share


def can_stack(search: Search) -> bool:
    """Whether supports of the expected size can have approximate fits."""
    largest = search.expected_size(search.incumbent) * search.groups.largest
    return search.oracle.can_stack(len(search.groups.free) + largest)


def suits_highs(search: Search) -> bool:
    """Whether the cuts and dives of HiGHS are likely to do better than swaps."""
    has_slow_swaps = not (search.traits.is_dense or (can_stack(search) and not search.rules.logic))
    return search.traits.is_for_highs and (has_slow_swaps or search.gap < SMALL_GAP)
