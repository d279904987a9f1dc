"""One call of an entry point: the model, read once, and the searches that run on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._api import arguments
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.history import History
from grasp_cvx._api.user_problem import UserProblem
from grasp_cvx._arrays import Mask
from grasp_cvx._counts.layout import View
from grasp_cvx._counts.lowering import Lowering
from grasp_cvx._counts.relaxed import has_logic, relaxed_booleans
from grasp_cvx._counts.selections import Selections
from grasp_cvx._fit.conic.solvers import COMPILING
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._model.model import Model
from grasp_cvx._model.read.source import Source
from grasp_cvx._search.cache import FitCache
from grasp_cvx._search.oracle import RelaxedBooleans
from grasp_cvx._search.path import PathSearch
from grasp_cvx._search.run import Run
from grasp_cvx._search.state import NotConvex, Search, Settings
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import SECOND

READING = 0.01 * SECOND  # the work of reading a small model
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
    """A run, with what the result needs: the sparsity as the user gave it, and the history."""

    sparsity: int | None
    history: History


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
        self._has_logic = lowering is not None and has_logic(lowering, self.rules)
        solver = options.solver, options.solver_options
        self.fitter = Fitter(model, *solver, has_logic=self._has_logic)
        self.cache = FitCache()
        self.start = self._as_fit(start)
        self.held = self._as_fit(held)
        self.conflicts: dict[bool, list[cp.Constraint]] = {}  # found once for a whole path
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
        if self.lowering is None:
            return self.selections.cost_of(x)
        return self.lowering.keyword_cost(x)

    def prepare(self, sparsity: int | None, warm_start: Fit | None = None) -> Attempt:
        """A search that has not begun, from the user's start or from another search's point."""
        options, rules = self.options, self.rules
        if sparsity is not None:
            rules = self.selections.with_sparsity(rules, sparsity - self.forced)
        may_go_on_for_ever = options.variant not in ("refined", "forward")
        settings = Settings(
            options.variant,
            options.step,
            is_resumed=self.held is not None,
            max_iter=options.max_iter or (PAPERS_ITERATIONS if may_go_on_for_ever else np.inf),
            deadline=self.began + options.seconds,
        )
        history = History(self.model, self.view, options, self.began)
        watchers = history.iteration, history.progress
        search = Search(self.fitter, rules, settings, self.rng, self.cache, *watchers)
        if self._has_logic:
            search.relaxed_booleans = lambda: self._relaxed_booleans
        if rules.sparsity < 0:  # the bounds keep more entries away from zero than may be
            search.raise_bound(np.inf)
        attempt = Attempt(search, None if warm_start else self.start, warm_start or self.held)
        attempt.sparsity = sparsity
        attempt.history = history
        return attempt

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
        options, attempt = self.options, self.prepare(sparsity)
        with self._naming_the_support():
            attempt.solve(options.effort, options.effort >= 1, options.gap)
        attempt.history.summarize(attempt.accounts)
        if options.gap is not None:
            attempt.history.progress(attempt.search, force=True)
        return attempt

    def solve_path(self, sizes: list[int], **how: Any) -> dict[int, Attempt]:
        """The keywords are those of `PathSearch.follow`."""
        with self._naming_the_support():
            return PathSearch(self.prepare, self.options.effort).follow(sizes, **how)

    @contextmanager
    def _naming_the_support(self) -> Iterator[None]:
        """Explain a search's finding that the objective is not convex."""
        try:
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
