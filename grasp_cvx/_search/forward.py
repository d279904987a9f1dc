"""Forward selection: orthogonal matching pursuit, for any loss."""

from collections.abc import Iterator

from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.state import Search

PATIENCE = 5  # additions in a row that gain nothing; at a kink, a few may be needed to move on


def forward_steps(search: Search, fit: Fit) -> Iterator[Fit]:
    """Add the steepest group and refit, until the support is full; yield each fit."""
    idle = 0
    while len(support := search.support(fit)) < search.sparsity and idle < PATIENCE:
        candidates = search.steepest(fit, 3)
        if search.groups.singletons:
            trials = (search.fit(support | {g}, fit) for g in candidates)
            grown = next((trial for trial in trials if trial.usable), None)
        else:
            # Slopes overrate a group of many alike columns, so let the fits decide.
            candidates = sorted({*candidates, *search.steepest(fit, 2, per_column=True)})
            trials = (search.fit(support | {g}, fit) for g in candidates)
            grown = min(trials, key=lambda trial: (trial.violation, trial.value), default=None)
        if grown is None or not grown.usable:
            return
        idle = 0 if grown.beats(fit) or not grown.feasible else idle + 1
        fit = grown
        yield fit


def forward(search: Search, fit: Fit) -> None:
    for grown in forward_steps(search, fit):
        search.record(grown, search.support(grown) - search.support(fit), search.support(grown))
        fit = grown
