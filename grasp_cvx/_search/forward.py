"""Forward selection: orthogonal matching pursuit, for any loss."""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.slopes import descent, steepest
from grasp_cvx._search.state import Search

MOST_IDLE = 5  # additions in a row that gain nothing; at a kink, a few may be needed to move on
STEEPEST = 4  # groups that are tried for each addition


def forward(search: Search, x: Fit) -> None:
    """The variant `"forward"`: each addition is an iteration."""
    for grown in additions(search, x):
        merged = search.groups.of(grown.columns)
        search.record(
            grown, merged - search.groups.of(x.columns), merged, descent(search, x), grown
        )
        x = grown


def additions(search: Search, x: Fit) -> Iterator[Fit]:
    """Add the steepest group and refit, until the support is full."""
    idle = 0
    while idle < MOST_IDLE and (grown := _with_steepest(search, x)) is not None:
        idle = 0 if grown.beats(x) or not grown.feasible else idle + 1
        yield (x := grown)


def _with_steepest(search: Search, x: Fit) -> Fit | None:
    support, everything = search.groups.of(x.columns), np.arange(search.groups.count)
    allowed = everything[search.rules.additions(as_array(support), everything)]
    if not len(allowed) or not len(groups := steepest(search, x, STEEPEST, allowed)):
        return None
    fits = (search.fit(support | {group}, x) for group in groups.tolist())
    usable = (fit for fit in fits if fit.usable)
    if np.ptp(search.groups.sizes[groups]) == 0:
        return next(usable, None)
    # Slopes say little of how groups of different sizes compare, so the fits decide.
    return min(usable, key=lambda fit: fit.rank, default=None)
