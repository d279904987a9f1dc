"""One call of an entry point: the model, read once, and the searches that run on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from grasp_cvx import _arguments
from grasp_cvx._arguments import Options
from grasp_cvx._arrays import Indices
from grasp_cvx._backends.conic import ConicBackend
from grasp_cvx._backends.newton import NewtonBackend, suits_newton
from grasp_cvx._backends.solvers import COMPILING
from grasp_cvx._model.model import Model
from grasp_cvx._model.rewrite import is_symmetric
from grasp_cvx._search.groups import FREE, Groups, Support
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.run import run
from grasp_cvx._search.state import Search
from grasp_cvx.result import Iteration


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


def read_model(objective: Any, variable: Any, constraints: Any) -> Model:
    objective, constraints = _arguments.problem(objective, constraints)
    variable = _arguments.sparse_variable(variable, [objective, *constraints])
    with COMPILING:
        return Model(objective, constraints, variable)


def choose_backend(
    model: Model, free: Indices, solver: str | None = None, options: Any = None
) -> ConicBackend:
    if solver is None and suits_newton(model):
        return NewtonBackend(model, free)
    return ConicBackend(model, free, solver, dict(options or {}))


@dataclass
class Outcome:
    sparsity: int
    search: Search
    status: str
    history: list[Iteration]

    @property
    def point(self) -> Fit | None:
        """The best point, if there is a feasible one."""
        best = self.search.best
        return best if best is not None and np.isfinite(best.value) else None


class Job:
    def __init__(
        self,
        objective: Any,
        variable: Any,
        constraints: Any,
        groups: Any,
        keep: Any,
        start: Any,
        options: Options,
    ) -> None:
        self.began = time.perf_counter()
        self.options = options
        self.model = model = read_model(objective, variable, constraints)
        if options.variant == "newton" and not (model.is_smooth and model.terms):
            raise ValueError(
                "variant='newton' needs a Hessian, and this objective has none that grasp_cvx "
                "knows: it is linear, or not all its atoms are smooth. Use another variant."
            )
        self.groups, self.forced = self._group(groups, keep)
        self.start = None if start is None else self._start(start)
        self.backend = choose_backend(
            model, self.groups.free, options.solver, options.solver_options
        )
        self.cache: dict[Support, Fit] = {}

    def search(self, sparsity: int, start: Fit | None, thorough: bool = True) -> Outcome:
        options, history = self.options, []

        def observe(fit: Fit, candidates: Indices, merged: Indices) -> bool:
            history.append(self._record(fit, candidates, merged))
            if options.verbose:
                print(_line(len(history), history[-1]), flush=True)
            return options.callback is not None and bool(options.callback(history[-1]))

        limit = np.inf if options.time_limit is None else options.time_limit
        search = Search(
            self.backend,
            self.groups,
            sparsity - self.forced,
            options.max_iter,
            self.began + limit,
            observe,
            self.cache,
            any_feasible=not self.model.terms and not self.model.linear.any(),
        )
        if sparsity < self.forced or np.any(self.model.lower > self.model.upper):
            return Outcome(sparsity, search, "converged", history)
        status = run(search, options.variant, start, options.step, thorough)
        return Outcome(sparsity, search, status, history)

    def _group(self, groups: Any, keep: Any) -> tuple[Groups, int]:
        """The groups to choose among, and how many others their bounds keep away from zero."""
        model, variable = self.model, self.model.variable
        given = _arguments.group_labels(groups, variable.shape)
        labels = np.where(_arguments.kept_mask(keep, variable.shape), FREE, given)
        square = labels.reshape(variable.shape)
        if is_symmetric(variable) and not np.array_equal(square, square.T):
            raise ValueError(
                f"Variable {variable.name()} is symmetric (or PSD or NSD), so entries (i, j) and "
                "(j, i) must enter together. With i, j = np.indices(shape), pass "
                "groups=np.minimum(i, j) * shape[0] + np.maximum(i, j), and a symmetric keep."
            )
        nonzero = model.excludes_zero[: variable.size]
        forced = np.unique(labels[nonzero & (labels != FREE)])
        labels[np.isin(labels, forced)] = FREE
        used = np.bincount(labels + 1) > 0
        used[0] = True
        renumbered = (used.cumsum() - 2)[labels + 1]
        others = np.full(model.width - variable.size, FREE)
        return Groups(np.concatenate([renumbered, others])), len(forced)

    def _start(self, start: Any) -> Fit:
        """The start as a point, with NaN for the other variables, which it does not give."""
        z = np.full(self.model.width, np.nan)
        z[: self.model.variable.size] = _arguments.point("start", start, self.model.variable.shape)
        columns = np.flatnonzero(z)
        return Fit(columns, z[columns], np.nan, minimal=False)

    def _record(self, fit: Fit, candidates: Indices, merged: Indices) -> Iteration:
        model = self.model
        nonzero = (fit.columns < model.variable.size) & (fit.values != 0)
        return Iteration(
            support=fit.columns[nonzero],
            coefficients=fit.values[nonzero],
            value=model.sign * (fit.value + model.constant),
            candidates=candidates,
            merged=merged[merged < model.variable.size],
            time=time.perf_counter() - self.began,
        )


def _line(number: int, record: Iteration) -> str:
    return (
        f"iteration {number:3}  value {record.value:<14.8g} nonzeros {len(record.support):<5}"
        f"merged {len(record.merged):<5}{record.time:7.2f} s"
    )
