"""Forward selection: orthogonal matching pursuit, for any loss."""

import numpy as np

from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.state import Search

PATIENCE = 5  # additions in a row that gain nothing; at a kink, a few may be needed to move on
RIVALS = 4  # the steepest groups, among which the fits decide


def forward(search: Search, x: Fit) -> None:
    """Add the steepest group and refit, until the support is full."""
    idle, everything = 0, np.arange(search.groups.count)
    while idle < PATIENCE:
        support = search.groups.of(x.columns)
        allowed = everything[search.rules.additions(as_array(support), everything)]
        trials = (
            search.fit(support | {g}, x) for g in search.steepest(x, RIVALS, allowed).tolist()
        )
        usable = (trial for trial in trials if trial.usable)
        if search.groups.singletons:
            grown = next(usable, None)
        else:  # slopes say little of how groups of different sizes compare
            grown = min(usable, key=lambda trial: trial.rank, default=None)
        if grown is None:
            return
        idle = 0 if grown.beats(x) or not grown.feasible else idle + 1
        x, merged = grown, search.groups.of(grown.columns)
        search.record(x, merged - support, merged)
