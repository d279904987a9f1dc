"""Run one variant from start to finish, and then the proof if one is wanted."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from grasp_cvx._search.budget import Budget
from grasp_cvx._search.default import DefaultSearch
from grasp_cvx._search.forward import forward
from grasp_cvx._search.grasp import grasp, largest_allowed
from grasp_cvx._search.proof import Proof
from grasp_cvx._search.protocol import SECOND, Fit, Stop
from grasp_cvx._search.pruning import prune
from grasp_cvx._search.state import Finding, Search
from grasp_cvx._search.steps import OneStep
from grasp_cvx._search.zeros import without_numerical_zeros

VARIANTS = ("refined", "standard", "debiased", "newton", "gradient", "forward")
SHORT_PROOF = 4 * SECOND  # about what the default search takes on a hard model


@dataclass(frozen=True)
class Plan:
    """How one search is to run."""

    variant: str
    step: float | None
    budget: Budget
    finishes_baselines: bool  # whether the simple methods run to their end, whatever the budget


def run_proof(search: Search, gap: float, postponed: Plan | None) -> str:
    """Go on from where a search ended, and raise `search.bound`.

    A search that was `postponed` runs if the proof turns out to be a long one.
    """

    def prove(search: Search) -> None:
        plan, end = postponed, search.oracle.work + SHORT_PROOF
        half_time = (time.perf_counter() + search.deadline) / 2
        for _ in Proof(search, gap).steps():
            if plan is not None and (search.oracle.work > end or time.perf_counter() > half_time):
                budget = Budget(search.oracle, plan.budget.effort)
                start = search.best if search.value < np.inf else None
                explore(search, replace(plan, budget=budget), start)
                plan = None

    search.max_iter, search.is_proving = np.inf, True
    return run(search, prove)


def run(search: Search, method: Callable[[Search], None]) -> str:
    """Leave the best point in `search.best`, and return why the method ended."""
    try:
        method(search)
        status = "converged"
    except Stop as stop:
        status = stop.args[0]
    except KeyboardInterrupt:
        status = "interrupted"
    finally:
        search.oracle.set_deadline(np.inf)
    if status == "unbounded":
        search.best = None
    elif search.best is not None and search.best.feasible:
        try:
            with search.if_there_is_time():
                search.best = without_numerical_zeros(search, search.best)
            with search.if_there_is_time():
                search.best = search.oracle.polished(search.best)
        except KeyboardInterrupt:
            status = "interrupted"
    return status


def explore(search: Search, plan: Plan, start: Fit | None) -> None:
    """Run the plan's variant, from `start` or from the empty support."""
    rules = search.rules
    everything = range(search.groups.count if rules.sparsity else 0)
    x = search.fit(()) if start is None else _first_estimate(search, plan.variant, start)
    prefers_fewer = rules.has_min_sizes or rules.has_fixed_costs or search.has_no_objective
    if not everything or (not prefers_fewer and rules.allows(everything)):
        search.finding = Finding.NO_CHOICE
        search.record(search.fit(everything, x), everything, everything)
        return
    if not x.usable and not (x := search.fit(())).usable:  # no solver coped
        x = search.fit(rules.first_allowed(rules.choices(everything, x)))
    if not x.usable:
        return

    if plan.variant == "forward":
        forward(search, x)
    elif plan.variant in ("newton", "gradient"):
        grasp(search, x, OneStep(plan.variant == "newton", plan.step))
    elif plan.variant != "refined":
        grasp(search, x, debias=plan.variant == "debiased")
    # A greedy rule that ends with no feasible point gets help, since it has nothing to lose.
    if plan.variant == "refined" or search.value == np.inf:
        DefaultSearch(search, plan.budget).run(x, start, plan.finishes_baselines)


def _first_estimate(search: Search, variant: str, start: Fit) -> Fit:
    """The user's start, cut down to a support that the variant can use."""
    rules = search.rules
    known = replace(start, coefficients=np.nan_to_num(start.coefficients))
    if variant == "refined":  # as large a set as GraSP's merged one, and then pruned
        b = search.fit_merged(search.largest_first(known)[: 3 * rules.sparsity].tolist(), start)
        if (x := prune(search, b)).usable:
            return x
    if variant in ("refined", "forward"):
        choices = rules.choices(search.largest_first(known), start)
        return search.fit(rules.first_allowed(choices), start)
    support = largest_allowed(search, known)
    columns = search.groups.columns(support)
    x = search.oracle.evaluate(columns, start.on(columns))
    if not x.feasible:
        return search.fit(support)
    search.offer(x)
    return x
