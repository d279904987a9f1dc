"""One call of an entry point: the model, read once, and the searches that run on it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.history import History
from grasp_cvx._api.selections import Selections
from grasp_cvx._arrays import Mask
from grasp_cvx._deadline import GRACE, OutOfTime, until
from grasp_cvx._fit.conic.solvers import COMPILING
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._model.model import Model
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.budget import Budget
from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.protocol import Fit, Outcome
from grasp_cvx._search.run import Plan, explore, run, run_proof
from grasp_cvx._search.state import NotConvex, Search

PAPERS_ITERATIONS = 100  # the default `max_iter` of the variants that need not end by themselves
TIGHT_GAP = 1e-4  # the search alone could hardly do better than a proof to this gap
GLANCE = 0.02  # of the effort, for the search that comes before such a proof
INTERRUPTED = "interrupted", "stopped", "time_limit"  # by Ctrl-C, the callback, or the clock


@contextmanager
def guarded() -> Iterator[None]:
    """Trial points may overflow or leave a domain; that is handled, so NumPy need not warn."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise ValueError(
            "The expression is nested too deeply to read. Write its loop as one vector "
            "expression, or collect the terms in a list and add them with sum()."
        ) from None


def source_of(objective: Any, variable: Any, constraints: Any) -> Source:
    objective, constraints = arguments.problem(objective, constraints)
    sparse = arguments.sparse_variable(variable, [objective, *constraints])
    with COMPILING:
        return Source(objective, constraints, sparse)


def read_model(source: Source, kept: Mask) -> Model:
    with COMPILING:
        return Model(source, np.tile(kept, len(source.parts)))


@dataclass
class Attempt:
    """One search at one sparsity, and how it ended."""

    sparsity: int | None
    search: Search
    history: History
    status: str
    least_size: float | None = None  # for `sparsest`, whose value and bound count nonzeros

    @property
    def point(self) -> Fit | None:
        """The best point, if there is a feasible one."""
        best = self.search.best
        return best if best is not None and best.feasible else None


class Job:
    """The model, rules and fitter of one call. `search`, `prove` and `solve` run on them."""

    def __init__(
        self, source: Source, selections: Selections, start: Any, options: Options, began: float
    ) -> None:
        if selections.least.any() and options.variant != "refined":
            raise ValueError(
                f"The variant {options.variant!r} cannot honour min_nonzero, as it chooses no "
                "signs and drops no entries. Use the default, 'refined'."
            )
        start = None if start is None else arguments.point("start", start, source.variable)
        self.began, self.options, self.selections = began, options, selections
        self.model = model = read_model(source, selections.kept)
        self._check_model()
        self.rules, self.forced = selections.rules(model)
        self.fitter = Fitter(model, options.solver, options.solver_options)
        self.cache, self.start = FitCache(), None
        if start is not None:
            z = model.columns_of(start)
            self.start = Fit(Outcome.FEASIBLE, np.flatnonzero(z), z[z != 0])

    def prepare(self, sparsity: int | None) -> Attempt:
        """A search that has not begun."""
        options, history = self.options, History(self.model, self.options, self.began)
        room = (
            self.rules.sparsity
            if sparsity is None
            else min(sparsity - self.forced, self.rules.sparsity)
        )
        endless = options.variant not in ("refined", "forward")
        search = Search(
            self.fitter,
            replace(self.rules, sparsity=room),
            history,
            self.cache,
            options.max_iter or (PAPERS_ITERATIONS if endless else np.inf),
            self.began + (np.inf if options.time_limit is None else options.time_limit),
            has_no_objective=not (self.model.has_objective or self.rules.has_fixed_costs),
        )
        return Attempt(sparsity, search, history, "converged")

    def plan(self, share: float = 1.0) -> Plan:
        """For a search with this share of the effort that was asked for."""
        options = self.options
        # An endless effort is for the search that matters; those on the way to it must end.
        effort = share * (options.effort if share == 1 or options.effort < np.inf else 1)
        return Plan(options.variant, options.step, Budget(self.fitter, effort), options.effort >= 1)

    def search(self, sparsity: int | None, start: Fit | None, plan: Plan | None = None) -> Attempt:
        return self.attempt(sparsity, lambda search: explore(search, plan or self.plan(), start))

    def attempt(self, sparsity: int | None, method: Callable[[Search], None]) -> Attempt:
        attempt = self.prepare(sparsity)
        if self._can_begin(attempt):
            try:
                attempt.status = run(attempt.search, method)
            except NotConvex as error:
                (columns,), model = error.args, self.model
                entries = np.unique(columns[columns < model.sparse] % model.source.variable.size)
                raise cp.DCPError(
                    f"The objective is not convex on the support {entries.tolist()}: a matrix in "
                    "psd_wrap is not positive semidefinite there. Lower the sparsity, or add a "
                    "ridge term."
                ) from None
        return attempt

    def solve(self, sparsity: int | None) -> Attempt:
        """A proof to a tight gap finds the optimum by itself, so it need not wait for a search."""
        options = self.options
        is_tight = options.gap is not None and options.gap <= TIGHT_GAP
        is_default = options.variant == "refined" and options.effort == 1 and not options.max_iter
        postponed = self.plan() if is_tight and is_default else None
        attempt = self.search(sparsity, self.start, self.plan(GLANCE if postponed else 1.0))
        self.prove(attempt, options.gap, postponed)
        return attempt

    def prove(self, attempt: Attempt, gap: float | None, postponed: Plan | None = None) -> None:
        """Go on, if a gap is asked for, until it is proven or the search is interrupted."""
        search = attempt.search
        if gap is None or attempt.status == "unbounded":
            return
        search.bound = min(search.sign_bound, search.value) if self._can_begin(attempt) else np.inf
        if attempt.status not in INTERRUPTED and search.bound < np.inf:
            attempt.status = run_proof(search, gap, postponed)
            attempt.history.progress(search, force=True)

    def size(self, point: Fit) -> int:
        """How many entries or groups count towards the sparsity."""
        nonzero = point.columns[np.flatnonzero(point.coefficients)]
        return self.forced + len(self.rules.groups.of(nonzero))

    def _can_begin(self, attempt: Attempt) -> bool:
        rules = attempt.search.rules
        return rules.sparsity >= 0 and not np.any(rules.lower > rules.upper)

    def _check_model(self) -> None:
        model, options = self.model, self.options
        curved = any(term.is_objective for term in model.problem.terms)
        if options.variant == "newton" and not (model.is_smooth and curved):
            raise ValueError(
                "variant='newton' needs a Hessian, and this objective has none that grasp_cvx "
                "knows: it is linear, or not all its atoms are smooth. Use another variant."
            )
        if options.gap is not None and not model.is_convex:
            raise ValueError(
                "gap needs bounds from fits on many columns, and a matrix in psd_wrap is "
                "indefinite, so there are none. Drop gap, or make the matrix semidefinite."
            )


def begin(
    objective: Any,
    variable: Any,
    constraints: Any,
    choices: tuple[Any, ...],
    start: Any,
    options: Options,
) -> Job | Source:
    """`choices` are the arguments `groups`, `keep`, `limits`, `min_nonzero` and any `nonzero_cost`.

    If the time runs out before the model is read, only its source comes back.
    """
    began, source = time.perf_counter(), source_of(objective, variable, constraints)
    selections = Selections.read(source.variable, *choices)
    try:
        with until(began + GRACE + (np.inf if options.time_limit is None else options.time_limit)):
            return Job(source, selections, start, options, began)
    except OutOfTime:
        return source
