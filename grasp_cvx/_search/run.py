"""Run one variant from start to finish."""

import numpy as np

from grasp_cvx._search.forward import forward
from grasp_cvx._search.grasp import grasp, top
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.protocol import Fit, Stop
from grasp_cvx._search.refined import Refinement
from grasp_cvx._search.state import Search
from grasp_cvx._search.steps import Step

VARIANTS = ("refined", "standard", "debiased", "newton", "gradient", "forward")


def run(
    search: Search, variant: str, start: Fit | None, step: float | None, thorough: bool = True
) -> str:
    """Leave the best point in `search.best`, and return why the search ended."""
    try:
        _explore(search, variant, start, step, thorough)
        status = "converged"
    except Stop as stop:
        status = stop.args[0]
    except KeyboardInterrupt:
        return "stopped"
    finally:
        search.backend.deadline = np.inf
    if search.best is not None and np.isfinite(search.best.value):
        search.best = _without_dust(search, search.best)
    return status


def _explore(
    search: Search, variant: str, start: Fit | None, step: float | None, thorough: bool
) -> None:
    x = search.fit(()) if start is None else _first_estimate(search, variant, start)
    if not 0 < search.sparsity < search.groups.count:  # there is nothing to choose
        everything = range(min(search.sparsity, search.groups.count))
        search.record(search.fit(everything), everything, everything)
        return
    if not x.usable:
        x = _any_usable(search)

    if variant == "refined":
        Refinement(search, thorough).run(x)
    elif variant == "forward":
        forward(search, x)
    elif variant in ("newton", "gradient"):
        grasp(search, x, Step(variant == "newton", step))
    else:
        grasp(search, x, debias=variant == "debiased")

    # A greedy rule that ends with no feasible point gets help, since it has nothing to lose.
    if variant != "refined" and search.best is not None and not search.best.feasible:
        Refinement(search, thorough).run(search.best)


def _first_estimate(search: Search, variant: str, start: Fit) -> Fit:
    """The start, cut down to a size that the variant can use."""
    if variant in ("refined", "forward"):
        count = search.sparsity * (3 if variant == "refined" else 1)
        return search.fit(list(search.sizes(start))[:count], start)
    support = top(search, start.values, search.sparsity, start.columns)
    columns = search.groups.columns(support)
    x = search.backend.complete(columns, start.on(columns))
    if not x.feasible:
        return search.fit(support)
    search.offer(x)
    return x


def _any_usable(search: Search) -> Fit:
    """Something to start from when no solver coped with the first support."""
    for support in ((), range(search.sparsity)):
        if (fit := search.fit(support)).usable:
            return fit
    raise Stop("converged")


def _without_dust(search: Search, fit: Fit) -> Fit:
    """Remove the groups, and then the entries, that are only a solver's way of writing zero."""
    backend, sizes = search.backend, search.sizes(fit)
    largest = max(sizes.values(), default=0.0)
    real = [g for g, size in sizes.items() if size > 1e-4 * largest]
    if fit.minimal and len(real) < len(sizes):
        trial = backend.fit(search.groups.columns(real), fit)
        fit = trial if trial.usable and not fit.beats(trial) else fit
    dust = np.abs(fit.values) * backend.scale[fit.columns] <= 1e-7 * largest
    dust &= (search.groups.labels[fit.columns] != FREE) & (fit.values != 0)
    if dust.any():
        trial = backend.evaluate(fit.columns, np.where(dust, 0.0, fit.values))
        fit = trial if trial.usable and not fit.beats(trial) else fit
    return fit
