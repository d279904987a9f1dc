"""The moves of the local search. Each returns a fit, which may or may not beat the one given."""

from collections.abc import Iterable

import numpy as np

from grasp_cvx._search.groups import Support
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.quadratic import Neighbourhood, strongest
from grasp_cvx._search.state import Search
from grasp_cvx._search.tabu import tabu_search


def merge_and_prune(search: Search, fit: Fit, candidates: Iterable[int]) -> Fit:
    """One GraSP iteration, with debiasing, that prunes by cost instead of magnitude."""
    merged = search.fit(search.support(fit).union(candidates), fit)
    return shrink(search, merged) if merged.usable else fit


def shrink(search: Search, fit: Fit) -> Fit:
    """Cut a fit down to the sparsity limit, and refit."""
    if len(search.support(fit)) <= search.sparsity or not fit.usable:
        return fit
    return search.fit(strongest(search, fit, search.sparsity), fit)


def refill(search: Search, fit: Fit, barred: Support = frozenset()) -> Fit:
    """Add the most promising group, one at a time, until the support is full."""
    while fit.usable and len(support := search.support(fit)) < search.sparsity:
        additions = Neighbourhood(search, fit, barred).additions(1)
        grown = search.fit(support.union(additions), fit)
        if grown is fit or (grown.feasible and not grown.beats(fit)):
            break
        fit = grown
    return fit


def swap(search: Search, fit: Fit, around: Neighbourhood, patience: int) -> Fit:
    """Try the one-for-one swaps that look best on the quadratic model, until `patience` fail."""
    optimism = search.backend.optimism if fit.feasible else np.inf
    for cost, gain, out, into in around.swaps:
        support = search.support(fit)
        if gain * optimism <= cost or out not in support or into in support:
            continue
        trial = search.fit(support - {out} | {into}, fit)
        if trial.beats(fit):
            fit = trial
        elif not (patience := patience - 1):
            break
    return fit


def wander(search: Search, fit: Fit, around: Neighbourhood, steps: int) -> Fit:
    """Chain swaps on the quadratic model, uphill too, and fit the best support on the way.

    Only where the model is exact: for other losses it flatters long chains.
    """
    backend, groups = search.backend, search.groups
    if backend.optimism > 1 or not groups.singletons:
        return fit
    close = [into for cost, gain, _, into in around.swaps if gain > cost / 2]
    if not close:  # every member has earned its place by a wide margin
        return fit
    support = search.support(fit)
    columns = groups.columns(support.union(close, around.additions(min(40 + steps, 200))))
    hessian = backend.hessian(fit, columns)
    linear = hessian @ fit.on(columns) - backend.gradient(fit)[columns]
    fixed, chosen = (columns.searchsorted(c) for c in (groups.free, groups.members(support)))
    best = tabu_search(hessian, linear, fixed, chosen, steps)
    return search.fit(groups.of(columns[best]), fit)


def drop_and_add(search: Search, fit: Fit, around: Neighbourhood, width: int, limit: int) -> Fit:
    """Drop one group, refit, and try the `width` best additions; stop at the first gain.

    Slower than `swap`, but the gradient after the drop is real, so it sees kinks and constraints.
    """
    support = search.support(fit)
    for out in around.drops():
        dropped = search.fit(support - {out}, fit)
        if not dropped.usable:
            continue
        additions = Neighbourhood(search, dropped, {out}).additions(width)
        if fit.feasible and not dropped.feasible:  # its gradient is blind to the objective
            additions = around.additions(width) + additions[:1]
        for into in additions:
            if search.effort >= limit:
                return fit
            if not ruled_out(search, dropped, into, fit):
                trial = search.fit(support - {out} | {into}, dropped)
                if trial.beats(fit):
                    return trial
    return fit


def ruled_out(search: Search, base: Fit, group: int, rival: Fit) -> bool:
    """Whether convexity alone shows that adding `group` to `base` cannot beat `rival`.

    The loss lies above its tangent plane, and the group can only move as far as its bounds.
    """
    if not base.feasible:
        return False
    columns = search.groups.members([group])
    slope = search.backend.gradient(base)[columns]
    reach = np.where(slope > 0, search.backend.lower[columns], search.backend.upper[columns])
    return bool(base.value + slope[slope != 0] @ reach[slope != 0] >= rival.value)


def kick(search: Search, fit: Fit, out: Support) -> Fit:
    """Leave a local optimum: drop some groups, and do the best that is possible without them."""
    fit = refill(search, search.fit(search.support(fit) - out, fit), barred=out)
    while fit.usable:
        trial = swap(search, fit, Neighbourhood(search, fit, barred=out), patience=2)
        if not trial.beats(fit):
            break
        fit = trial
    return fit
