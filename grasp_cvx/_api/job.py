"""One call of an entry point: the model, read once, and the searches that run on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.history import History
from grasp_cvx._api.rule_keywords import selections_of
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._arrays import Mask
from grasp_cvx._counts.booleans import has_booleans
from grasp_cvx._counts.columns import is_indicator
from grasp_cvx._counts.kept import kept_lowering
from grasp_cvx._counts.layout import View
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._counts.relaxed import has_logic, relaxed_booleans
from grasp_cvx._counts.selections import Selections
from grasp_cvx._deadline import GRACE, OutOfTime, until
from grasp_cvx._fit.conic.solvers import COMPILING
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._model.model import Model
from grasp_cvx._model.read.checks import check_variable, walk
from grasp_cvx._model.read.identity import variables_in
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.methods.local.growth import Growth
from grasp_cvx._search.oracle import RelaxedBooleans
from grasp_cvx._search.run import Run
from grasp_cvx._search.state import NotConvex, Search, Settings
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import SECOND

READING = 0.02 * SECOND  # the work of reading a small model
PAPERS_ITERATIONS = 100  # the default `max_iter` of the variants that need not end by themselves


class Resolve(NamedTuple):
    """What `method="grasp"` passes as the `start` of `solve`: that, and its `warm_start`."""

    start: Any
    is_warm: bool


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


class Attempt(Run):
    """A run, with the sparsity as the user gave it, and with its history."""

    def __init__(
        self,
        sparsity: int | None,
        search: Search,
        history: History,
        start: Fit | None,
        warm: Fit | None,
    ) -> None:
        super().__init__(search, start, warm)
        self.sparsity, self.history = sparsity, history


class Job:
    """The model, rules and fitter of one call, and the searches that run on them."""

    def __init__(
        self,
        problem: UserProblem,
        source: Source,
        selections: Selections,
        start: Any,
        options: Options,
        began: float,
        lowering: Lowering | None = None,
    ) -> None:
        """`lowering` is that of a problem which holds counts."""
        if selections.least.any() and options.variant != "refined":
            raise ValueError(
                f"The variant {options.variant!r} cannot honour min_nonzero, or booleans that do "
                "more than switch entries off. Use the default, 'refined'."
            )
        self.problem, self.lowering = problem, lowering
        self.view = View.of(source.sparse) if lowering is None else lowering.layout.view
        start, is_warm = start if isinstance(start, Resolve) else (start, False)
        if start is not None:
            start = arguments.point("start", start, self.view.expression)[self.view.originals]
        held = self._held_values() if is_warm else None
        self.began, self.options, self.selections = began, options, selections
        self.model = model = read_model(source, selections.kept)
        self._check_model()
        self.rules, self.forced = selections.rules(model)
        self.fitter = Fitter(model, options.solver, options.solver_options)
        self.cache, self.start, self.held = FitCache(), self._as_fit(start), self._as_fit(held)
        self.conflict: list[cp.Constraint] | None = None  # found once, for all entries of a path
        self.rng = np.random.default_rng(options.seed)
        if np.any(self.rules.lower > self.rules.upper):
            self.cache.unlimited.bound = np.inf

    def _held_values(self) -> np.ndarray | None:
        """The flat point that the variables hold, if they all have a finite value."""
        if self.lowering is not None:
            self.lowering.follow_booleans()
        sparse = self.view.expression if self.lowering is None else self.lowering.layout.expression
        values = sparse.value
        return None if values is None or not np.isfinite(values).all() else np.ravel(values)

    def _as_fit(self, x: np.ndarray | None) -> Fit | None:
        if x is None:
            return None
        z = self.model.columns_of(np.pad(x, (0, self.model.source.variable.size - len(x))))
        return Fit(Outcome.FEASIBLE, np.flatnonzero(z), z[z != 0])

    def assign(self, point: Fit | None) -> np.ndarray | None:
        """Write a point, or the lack of one, into the user's objects. Returns its entries."""
        source = self.model.source
        if point is None:
            source.assign(None, None)
        else:
            self.fitter.assign(point)
        x = None if point is None else np.array(source.variable.value).ravel()
        if self.lowering is not None:
            self.lowering.assign(x, np.zeros(0, np.intp) if point is None else point.columns)
        return x

    def keyword_cost(self, x: np.ndarray) -> float:
        """What `nonzero_cost` adds to the user's objective, at the entries that `assign` gave."""
        return (
            self.selections.cost_of(x) if self.lowering is None else self.lowering.keyword_cost(x)
        )

    def prepare(self, sparsity: int | None, warm_start: Fit | None = None) -> Attempt:
        """A search that has not begun, from the user's start or from another search's point."""
        options = self.options
        history = History(self.model, self.view, options, self.began)
        rules = self.rules
        if sparsity is not None:
            rules = self.selections.with_sparsity(rules, sparsity - self.forced)
        may_go_on_for_ever = options.variant not in ("refined", "forward")
        settings = Settings(
            options.variant,
            options.step,
            is_resumed=self.held is not None,
            max_iter=options.max_iter or (PAPERS_ITERATIONS if may_go_on_for_ever else np.inf),
            deadline=self.began + (np.inf if options.time_limit is None else options.time_limit),
        )
        search = Search(self.fitter, rules, history, self.cache, settings, self.rng)
        if self.lowering is not None and has_logic(self.lowering, rules):
            search.relaxed_booleans = lambda: self._relaxed_booleans
        if rules.sparsity < 0:  # the bounds keep more entries away from zero than may be
            search.raise_bound(np.inf)
        start = self.start if warm_start is None else None
        return Attempt(sparsity, search, history, start, warm_start or self.held)

    @cached_property
    def _relaxed_booleans(self) -> RelaxedBooleans:
        assert self.lowering is not None
        options, work = self.options, self.fitter.work
        work.add(READING)
        fitter_of = partial(
            Fitter, solver=options.solver, options=options.solver_options, work=work
        )
        with COMPILING:
            return relaxed_booleans(self.lowering, self.rules, fitter_of)

    def solve(self, sparsity: int | None) -> Attempt:
        attempt = self.prepare(sparsity)
        attempt.search.settings = replace(attempt.search.settings, gap=self.options.gap)
        with self._running(attempt):
            attempt.improve(self.options.effort, self.options.effort >= 1)
            self.prove(attempt)
        attempt.history.summarize(attempt.accounts)
        if self.options.gap is not None:
            attempt.history.progress(attempt.search, force=True)
        return attempt

    def improve(self, attempt: Attempt, effort: float, keeps_guarantees: bool = True) -> None:
        with self._running(attempt):
            attempt.improve(effort, keeps_guarantees and self.options.effort >= 1)

    def grow(self, attempt: Attempt, growth: Growth, smaller: Fit | None) -> None:
        with self._running(attempt):
            attempt.grow(growth, smaller)

    def prove(self, attempt: Attempt) -> None:
        """Go on, if a gap is asked for, until it is proven or the search is interrupted."""
        if self.options.gap is not None:
            with self._running(attempt):
                attempt.prove(self.options.gap)

    @contextmanager
    def _running(self, attempt: Attempt) -> Iterator[None]:
        """Leaves no solver paused, and names the support on which the objective is not convex."""
        try:
            with attempt.search.cleanup:
                yield
        except NotConvex as error:
            (columns,), model = error.args, self.model
            entries = np.unique(columns[columns < model.sparse] % model.source.variable.size)
            raise cp.DCPError(
                f"The objective is not convex on the support {entries.tolist()}: a matrix in "
                "psd_wrap is not positive semidefinite there. Lower the sparsity, or add a "
                "ridge term."
            ) from None

    def _check_model(self) -> None:
        model, options = self.model, self.options
        curved = any(term.is_objective for term in model.problem.terms)
        if options.variant == "newton" and not (model.is_smooth and curved):
            raise ValueError(
                "variant='newton' needs a Hessian, and this objective has none that grasp_cvx "
                "knows: it is linear, or not all its atoms are smooth. Use another variant."
            )
        if (
            self.selections.fixed_costs.any()
            and model.has_objective
            and options.variant != "refined"
        ):
            raise ValueError(
                f"A cost on nonzeros is for the default variant, as {options.variant!r} keeps a "
                "fixed number of entries. Use variant='refined'."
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
    choices: tuple[Any, ...] | None,
    start: Any,
    options: Options,
) -> Job | UserProblem:
    """`choices` are the arguments `groups`, `keep`, `limits`, `min_nonzero` and any `nonzero_cost`;
    None if there is no `sparsity` either, and all the rules are in the problem.

    If the time runs out before the model is read, only the user's problem comes back.
    """
    began = time.perf_counter()
    problem = UserProblem(*arguments.problem(objective, constraints))
    indicators = list(filter(is_indicator, walk([problem.objective, *problem.constraints])))
    options = options.for_problem(any(map(has_booleans, indicators)))
    try:
        with until(began + GRACE + (np.inf if options.time_limit is None else options.time_limit)):
            if not indicators:
                source, selections = _read_without_counts(problem, variable, choices)
                return Job(problem, source, selections, start, options, began)
            with COMPILING:
                lowering = _lowering(objective, problem, variable, choices)
                source = Source(
                    lowering.objective, lowering.constraints, lowering.layout.expression
                )
            return Job(problem, source, lowering.selections, start, options, began, lowering)
    except OutOfTime:
        return problem


def _read_without_counts(
    problem: UserProblem, variable: Any, choices: tuple[Any, ...] | None
) -> tuple[Source, Selections]:
    if choices is None:
        for each in variables_in([problem.objective, *problem.constraints]):
            check_variable(each)  # it may be meant for a boolean
        raise TypeError(
            "Give a sparsity, such as sparsity=5, or write count_nonzero(x) <= 5 among the "
            "constraints. It may be None only beside limits or min_nonzero, or with nonzero_cost."
        )
    source = source_of(problem.objective, variable, problem.constraints)
    return source, selections_of(source.variable, *choices)


def _lowering(
    given: Any, problem: UserProblem, variable: Any, choices: tuple[Any, ...] | None
) -> Lowering:
    """`given` is the call's first argument. Keywords refer to `variable`, as without counts."""
    objective, constraints = problem.objective, problem.constraints
    if choices is None and variable is None:
        is_whole = isinstance(given, cp.Problem) and len(given.constraints) == len(constraints)
        return kept_lowering(given) if is_whole else Lowering(objective, constraints, None)
    sparse = arguments.sparse_variable(variable, [objective, *constraints])
    return Lowering(
        objective, constraints, (sparse, selections_of(sparse, *(choices or (None, True))))
    )
