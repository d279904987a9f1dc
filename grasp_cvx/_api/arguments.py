"""Check the entry points' arguments, and put them in the form that the rest of the code takes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import dense
from grasp_cvx._cvxpy import MI_SOLVERS, identity, variables_in
from grasp_cvx._fit.conic.solvers import is_installed
from grasp_cvx._model.read.advice import why_not_affine
from grasp_cvx._search.variants.dispatch import VARIANTS
from grasp_cvx.result import Iteration, Result


@dataclass
class Options:
    """How to search. The fields are the entry points' arguments of the same names."""

    variant: str
    solver: str | None
    solver_options: Mapping[str, Any] | None = None
    step: float | None = None
    effort: float = 1.0
    gap: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    callback: Callable[[Iteration], object] | None = None
    verbose: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.variant not in VARIANTS:
            raise ValueError(f"Unknown variant {self.variant!r}. Choose from {VARIANTS}.")
        if self.solver is not None:
            if not isinstance(self.solver, str):
                raise TypeError(f"solver must be a solver's name or None, not {self.solver!r}.")
            self.solver = self.solver.upper()
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError(f"solver_options must be a dict, not {self.solver_options!r}.")
        if self.solver_options and self.solver is None:
            raise ValueError("solver_options belong to one solver: name it with solver=.")
        if self.step is not None:
            if self.variant not in ("newton", "gradient"):
                raise ValueError(
                    f"step is for the variants 'newton' and 'gradient', not {self.variant!r}."
                )
            self.step = positive("step", self.step)
        self._check_budget()
        self.seed = count("seed", self.seed)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, not {self.callback!r}.")

    @property
    def seconds(self) -> float:
        return np.inf if self.time_limit is None else self.time_limit

    def for_problem(self, has_booleans: bool) -> "Options":
        """With booleans, `solver` may name the mixed-integer solver that we stand in for."""
        if has_booleans and self.solver in MI_SOLVERS:
            return replace(self, solver=None, solver_options=None)
        if self.solver is not None and not is_installed(self.solver):
            raise cp.SolverError(
                f"The solver {self.solver} is not installed. "
                f"Install it, or choose from {cp.installed_solvers()}."
            )
        return self

    def _check_budget(self) -> None:
        if self.max_iter is not None:
            self.max_iter = count("max_iter", self.max_iter, least=1)
        if self.time_limit is not None and not _number("time_limit", self.time_limit) >= 0:
            raise ValueError(f"time_limit must be 0 or more seconds, not {self.time_limit!r}.")
        if not _number("effort", self.effort) > 0:
            raise ValueError(f"effort must be positive, not {self.effort!r}. The default is 1.")
        if self.effort == np.inf and self.seconds == np.inf:
            raise ValueError("An infinite effort searches until time is up: give a time_limit.")
        if self.effort != 1 and self.variant != "refined":
            raise ValueError(
                f"effort is for the variant 'refined'; {self.variant!r} has no budget to scale."
            )
        if self.gap is not None:
            self.gap = nonnegative("gap", self.gap)


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not 0 < _number(name, value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    if not 0 <= _number(name, value) < np.inf:
        raise ValueError(f"{name} must be finite and 0 or more, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    number = _number(name, value)
    if not (isinstance(value, Integral) or number.is_integer()) or number < least:
        raise ValueError(f"{name} must be an integer, {least} or more, not {value!r}.")
    return int(value)


def sparsities(given: Any) -> tuple[int, ...]:
    if not isinstance(given, Iterable):
        raise TypeError(f"sparsities must be several, such as range(1, 11), not {given!r}.")
    asked = tuple(count("Each sparsity", s) for s in given)
    if not asked:
        raise ValueError("sparsities is empty. Give at least one, such as range(1, 11).")
    return asked


def problem(objective: Any, constraints: Any) -> tuple[cp.Minimize | cp.Maximize, list[Any]]:
    if isinstance(constraints, cp.Constraint):
        constraints = [constraints]
    if not isinstance(constraints, Iterable) or isinstance(constraints, cp.Expression):
        raise TypeError("constraints must be a list of CVXPY constraints, such as [x >= 0].")
    constraints = list(constraints)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"constraints holds a {type(constraint).__name__}. "
                "Each entry must be a CVXPY constraint, such as x >= 0."
            )
    if isinstance(objective, cp.Problem):
        return objective.objective, objective.constraints + constraints
    if isinstance(objective, cp.Minimize | cp.Maximize):
        return objective, constraints
    if not isinstance(objective, cp.Expression):
        raise TypeError(
            "objective must be a CVXPY expression, Minimize, Maximize or Problem, "
            f"not a {type(objective).__name__}."
        )
    if objective.size != 1:
        raise ValueError(
            f"The objective must be a scalar, but has shape {objective.shape}. "
            "Add it up with cp.sum, or take a norm."
        )
    return cp.Minimize(objective), constraints


def sparse_variable(variable: Any, parts: list[Any]) -> cp.Expression:
    """The variable or expression to make sparse; `parts` are the objective and constraints."""
    variables = variables_in(parts)
    variables = [v for v in variables if v.attributes["boolean"] is not True] or variables
    names = ", ".join(f"{v.name()} of shape {v.shape}" for v in variables[:5]) or "none"
    if variable is None:
        likely = variables if len(variables) == 1 else [v for v in variables if v.size > 1]
        if len(likely) != 1:
            raise ValueError(
                f"The variable to make sparse is ambiguous: the model has {names}. "
                "Pass it as variable=."
            )
        return likely[0]
    if not isinstance(variable, cp.Expression):
        raise TypeError(
            "variable must be a cp.Variable or an affine expression, such as cp.diff(z), "
            f"not a {type(variable).__name__}."
        )
    if not variable.variables() or not variable.is_affine():
        raise ValueError(
            f"The expression to make sparse must be affine in the model's variables, as cp.diff(z) "
            f"and w - held are; this one is {variable.curvature.lower()}. "
            + why_not_affine(variable)
        )
    known = set(map(identity, variables))
    strangers = [v.name() for v in variables_in([variable]) if identity(v) not in known]
    if strangers:
        raise ValueError(
            f"The variable {strangers[0]} is not in the model, which has {names}. "
            "Pass one of those."
        )
    return variable


def as_numpy(name: str, given: Any) -> np.ndarray:
    try:
        return dense(sorted(given) if isinstance(given, set | frozenset) else given)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is ragged or of mixed types. Give one flat list, or a rectangular array."
        ) from None


def point(name: str, given: Any, variable: cp.Expression) -> np.ndarray:
    """An array of the variable's shape, or a `Result`, as a flat vector."""
    if isinstance(given, Result):
        if given.x is None:
            raise ValueError(f"{name} has no point, as its status is {given.status!r}.")
        given = given.x
    array, shape = as_numpy(name, given), variable.shape
    if array.dtype.kind not in "biuf" + "c" * variable.is_complex():
        raise TypeError(f"{name} must be an array of real numbers or an earlier Result.")
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; give it the variable's shape {shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values. Replace them.")
    return array.ravel() * np.float64(1)
