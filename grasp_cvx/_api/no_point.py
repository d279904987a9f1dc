"""Say what stands in the way of a feasible point, with only the advice that fits the model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grasp_cvx._api.conflict import conflict, in_certificate
from grasp_cvx._api.job import Attempt, Job
from grasp_cvx._cvxpy import domains_in, variables_in
from grasp_cvx._model.read.advice import brief

OUTSIDE = "is outside the domain of the objective, or misses a constraint by a little"
MOST_NAMED = 5  # constraints in a message


def why_infeasible(job: Job, attempt: Attempt) -> str:
    found = conflict(job, attempt.search)
    return f"The constraints are infeasible even with no sparsity limit. {_unmet(job, found)}"


def _unmet(job: Job, found: list[Any]) -> str:
    """Name what conflicts: these constraints, and any attributes and domain that came with them."""
    objective = job.problem.objective
    rows = [row for row in found if not isinstance(row, str)]
    bounded = [v.name() for v in variables_in(rows or [objective]) if v.domain]
    others = [f"the attributes of {', '.join(bounded[:MOST_NAMED])}"] if bounded else []
    if any(row.variables() for row in domains_in([objective])):
        others.append("the domain of the objective")
    if not found:
        return f"No point meets {' and '.join(others) or 'them'}."
    given = f", given {' and '.join(others)}" if others else ""
    return f"No point meets these{given}: {_listed(job, found)}."


def why_too_many(job: Job, attempt: Attempt) -> str:
    """Explain rules that not even the empty support meets."""
    if job.lowering is None:
        return (
            f"The bounds exclude zero, which forces {job.forced} entries or groups to be nonzero, "
            f"but sparsity is {attempt.sparsity}, so it is proven that no support is feasible. A "
            "bound like w >= 0.05 applies to all entries, not only to the chosen ones: use w >= 0 "
            "and min_nonzero=0.05, or raise the sparsity."
        )
    found = conflict(job, attempt.search, among_counts=True)
    rules = [*found, "the keywords"] if job.lowering.grouping.has_keyword_groups else found
    message = f"It is proven that no support is feasible. {_unmet(job, rules)}"
    free = job.rules.groups.free[job.rules.groups.free < job.model.sparse]
    if len(free) == job.model.sparse and np.all(job.rules.lower[free] > 0):
        message += " A bound applies to all entries; a minimum size is w >= 0.05 * is_nonzero(w)."
    return message


def what_is_in_the_way(job: Job, attempt: Attempt) -> str:
    """The rows that the closest point cannot meet together, and the rules that leave it no room."""
    search, closest = attempt.search, attempt.search.incumbent
    found = "exists, as is proven" if search.bound == np.inf else "was found"
    message = f"No feasible support {within(job, attempt)} {found}"
    if closest is None:
        return f"{message}."
    counts = set(map(id, [] if job.lowering is None else job.lowering.counts()))
    rows = [row for row in in_certificate(job, closest) if id(row) not in counts]
    x = job.assign(closest)
    assert x is not None
    miss = job.problem.worst_violation()
    message += f": the closest point {miss or OUTSIDE}."
    if len(rows) > 1 and not search.rules.are_broken_by(closest):
        message += f" On its support these conflict: {_listed(job, rows)}."
    rules = list(_binding_rules(job, attempt, x))
    message += (
        f" Relax a constraint, or what limits the support: {_listed(job, rules)}."
        if rules
        else " Relax a constraint."
    )
    if "sparsity" in rules and job.lowering is None:
        message += f" grasp_cvx.sparsest looks for the fewest {_things(job)} that will do."
    return message if search.bound == np.inf else f"{message} Or ask for a gap, to go on searching."


def _binding_rules(job: Job, attempt: Attempt, x: np.ndarray) -> Iterator[Any]:
    """The rules that are tight at `x`: keywords by name, and the problem's own counts."""
    search, selections = attempt.search, job.selections
    assert search.incumbent is not None
    if job.lowering is not None:
        yield from job.lowering.counts(job.lowering.indicators_at(x, search.incumbent.columns))
    counted = x if selections.counted is None else x * selections.counted
    in_use = selections.labels_in_use(counted).sum()
    is_full = attempt.sparsity is not None and in_use >= attempt.sparsity
    if is_full or (attempt.sparsity is not None and not len(selections.limits.most)):
        yield "sparsity"
    if job.lowering is None:
        weights, most = selections.limits
        is_tight = weights @ selections.labels_in_use(x) >= most
        yield from (f"limits[{i}]" for i in np.flatnonzero(is_tight))
    if selections.least[: len(job.view.originals)].any():
        yield "min_nonzero" if job.lowering is None else "the minimum sizes"


def within(job: Job, attempt: Attempt) -> str:
    if attempt.sparsity is None or job.lowering is not None:
        return "within the rules"
    within = f"with at most {attempt.sparsity} {_things(job)}"
    return (
        f"{within} and within limits and min_nonzero"
        if job.rules.has_min_sizes or len(job.rules.blocks.most)
        else within
    )


def _things(job: Job) -> str:
    groups = job.rules.groups
    is_by_entry = groups.count * len(job.model.source.parts) == groups.sizes.sum()
    return "nonzeros" if is_by_entry else "groups"


def _listed(job: Job, items: list[Any]) -> str:
    """List names as they are, and constraints with their places in the user's list."""
    places = {id(constraint): place for place, constraint in enumerate(job.problem.constraints)}
    names = [
        item if isinstance(item, str) else f"constraints[{places[id(item)]}], {brief(item)}"
        for item in items
        if isinstance(item, str) or id(item) in places
    ]
    more = [f"and {len(names) - MOST_NAMED} more"] if len(names) > MOST_NAMED else []
    return "; ".join(names[:MOST_NAMED] + more) or "the rules"
