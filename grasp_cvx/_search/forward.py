"""Forward selection: orthogonal matching pursuit, for any loss."""

from collections.abc import Iterator

import numpy as np

from grasp_cvx._arrays import largest
from grasp_cvx._search.groups import as_array
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.slopes import descent, group_scores, steepest
from grasp_cvx._search.state import Search
from grasp_cvx._search.swap_model import SwapModel

PATIENCE = 5  # additions in a row that gain nothing; at a kink, a few may be needed to move on
RIVALS = 4  # the steepest groups, among which the fits decide
CLEAR = 1e-6  # of the loss: a smaller gain may be an error of the fits


def forward(search: Search, x: Fit) -> None:
    for grown in additions(search, x):
        merged = search.groups.of(grown.columns)
        search.record(
            grown, merged - search.groups.of(x.columns), merged, descent(search, x), grown
        )
        x = grown


def additions(search: Search, x: Fit) -> Iterator[Fit]:
    """Add the steepest group and refit, until the support is full."""
    idle, everything = 0, np.arange(search.groups.count)
    while idle < PATIENCE:
        support = search.groups.of(x.columns)
        allowed = everything[search.rules.additions(as_array(support), everything)]
        best = steepest(search, x, RIVALS, allowed).tolist() if len(allowed) else []
        usable = (t for g in best if (t := search.fit(support | {g}, x)).usable)
        if np.ptp(search.groups.sizes[best or [0]]) == 0:
            grown = next(usable, None)
        else:  # slopes say little of how groups of different sizes compare
            grown = min(usable, key=lambda trial: trial.rank, default=None)
        if grown is None:
            return
        idle = 0 if grown.beats(x) or not grown.feasible else idle + 1
        yield (x := grown)


def fill(search: Search) -> None:
    """Add groups to the best point for as long as one has room, and gains by itself.

    Under fees nearly all would lower the loss and few would pay, so that is left to the swaps.
    """
    if search.rules.has_fixed_costs:
        return
    while search.best is not None and search.best.feasible and _add_one(search, search.best):
        pass


def _add_one(search: Search, x: Fit) -> bool:
    """A group can gain only if the loss falls along it under every set of optimal multipliers.

    Each trial that gains nothing gives another such set, and so rules out more than itself.
    """
    rules, support = search.rules, search.support(x)
    members = rules.groups_of(support)
    if len(members) >= rules.sparsity or search.is_at_sign_bound:
        return False
    everything = np.arange(search.groups.count)
    hopeful = rules.additions(members, everything) & ~np.isin(everything, members)
    screen = search.full_relaxation
    for tried, group in enumerate(
        largest(group_scores(search, descent(search, x)) * hopeful, len(hopeful)).tolist()
    ):
        if tried == RIVALS and search.groups.singletons:
            swap_model = SwapModel(search, search.quadratic(x, members, None), members)
            hopeful[
                search.groups.labels[
                    swap_model.candidates[swap_model.is_locked[swap_model.candidates]]
                ]
            ] = False
        for choice in rules.sides(group) if hopeful[group] else ():
            if screen.solve_work < search.oracle.mean_fit_work:
                box = rules.box_on(screen.columns, support | {choice})
                rough = screen.solve(np.zeros(len(everything)), box)
                if rough is None or rough.loss >= x.loss - CLEAR * abs(x.loss):
                    continue
            trial = search.fit(support | {choice}, x)
            if trial.beats(x) and trial.loss < x.loss - CLEAR * abs(x.loss):
                return True
            if trial.feasible and not x.beats(trial):
                hopeful &= group_scores(search, descent(search, trial)) > 0
    return False
