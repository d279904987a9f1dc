"""Turn the tiny entries that an interior-point method leaves in place of zeros into exact ones."""

from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import NUMERICAL_ZERO
from grasp_cvx._types import Fit, Outcome

SMALL = 1e-4  # of the largest scaled size: a solver's zero may be this large where the loss is flat


def without_numerical_zeros(search: Search, fit: Fit) -> Fit:
    """Remove tiny groups, and then tiny entries, wherever a refit shows that nothing is lost."""
    scale, labels = search.oracle.inverse_unit, search.groups.labels
    of_groups = np.append(search.scaled_sizes(fit), 0)  # the last is for the free columns
    thresholds = [level * of_groups.max() for level in (SMALL, NUMERICAL_ZERO)]
    for threshold in thresholds:
        is_zero = _may_vanish(search, fit) & (of_groups[labels[fit.columns]] <= threshold)
        is_zero &= ~np.append(search.rules.logic.holds, False)[labels[fit.columns]]
        if is_zero.any():
            fit = _refit_without(search, fit, is_zero) or fit
    for threshold in thresholds:
        sizes = np.abs(fit.coefficients) * scale[fit.columns]
        is_zero = _may_vanish(search, fit) & (sizes <= threshold)
        if fit.coefficients[is_zero].any() and (trial := _refit_without(search, fit, is_zero)):
            # The fit keeps its columns, so that the bounds on these entries keep their multipliers.
            fit = replace(fit, coefficients=trial.on(fit.columns), loss=trial.loss)
    return fit


def _may_vanish(search: Search, fit: Fit) -> Mask:
    return (search.groups.labels[fit.columns] != FREE) & (search.rules.min_size[fit.columns] == 0)


def _refit_without(search: Search, fit: Fit, is_zero: Mask) -> Fit | None:
    """The point without these columns, unless it is worse."""
    rules, columns = search.rules, fit.columns[~is_zero]
    if fit.outcome is Outcome.FEASIBLE:  # the paper's iterates are not refitted
        trial = search.oracle.evaluate(columns, fit.coefficients[~is_zero])
    else:
        box = rules.box(columns, rules.choices(search.groups.of(columns), fit))
        trial = search.oracle.fit(columns, fit, box=box)
    trial = search.with_fixed_cost(trial)
    return trial if trial.feasible and not fit.beats(trial) else None
