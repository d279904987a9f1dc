"""What a search may ask of a backend.

Both work on one flat vector: the sparse variable's entries, then the other variables'. Its
entries are called columns, after the columns of data that they multiply.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from grasp_cvx._arrays import Floats, Indices

# The columns to describe: a fit's own; those and the steepest others; or as many as is affordable.
Reach: TypeAlias = Literal["own", "steepest", "all"]


class Stop(Exception):
    """Ends a search from wherever it is; the argument is the status."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A point that is zero off `columns`.

    If the point is infeasible, `value` is infinite, `violation` says by how much, and gradient
    and curvature are those of the violation: the same moves then look for a feasible support.
    """

    columns: Indices  # sorted
    values: Floats
    value: float  # minus infinity if the problem on these columns is unbounded
    violation: float = 0.0  # infinite if no solver could deal with these columns
    error: float = 0.0  # how far off `loss` may be
    minimal: bool = True  # whether this is the best point on its columns
    duals: Any = None  # the backend's own notes

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def usable(self) -> bool:
        """Whether there is a point to move on from."""
        return self.violation < np.inf and self.value != -np.inf

    @property
    def loss(self) -> float:
        return self.value if self.feasible else self.violation

    def beats(self, other: Fit) -> bool:
        if self.feasible != other.feasible:
            return self.feasible
        return self.loss < other.loss - max(self.error, other.error)

    def on(self, columns: Indices) -> Floats:
        """The point's entries on these (sorted) columns."""
        if not len(self.columns):
            return np.zeros(len(columns))
        position = self.columns.searchsorted(columns).clip(max=len(self.columns) - 1)
        return np.where(self.columns[position] == columns, self.values[position], 0.0)


@dataclass(frozen=True)
class Curvature:
    """Part of the Hessian `H` at a fit, with the always-free columns minimised out."""

    rows: Indices  # the columns described: sorted, and including `active`
    active: Indices  # the fit's columns that count against the sparsity
    diagonal: Floats  # H[rows, rows]
    cross: Floats  # H[rows][:, active]


class Backend(Protocol):
    lower: Floats  # bounds on each column
    upper: Floats
    size: int  # roughly how many numbers a pass over the model's data handles
    column_cost: float  # the work that one column adds to a fit, in rows of a conic problem
    deadline: float  # set by the search; a fit that runs past it may raise Stop
    floor: float  # a value that no fit can go below; minus infinity if none is known
    optimism: float  # by what factor a true gain may exceed the one that curvature predicts

    @property
    def scale(self) -> Floats:
        """Each column's unit: the size of its effect, less what an intercept absorbs, or 0."""

    def fit(self, columns: Indices, near: Fit | None) -> Fit:
        """Minimise over these columns; `near` is a hint."""

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        """The given point, as it is."""

    def complete(self, columns: Indices, values: Floats) -> Fit:
        """The given point, with the best values in place of its NaNs."""

    def gradient(self, fit: Fit) -> Floats:
        """A subgradient over all columns, with the multipliers of all constraints but bounds."""

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        """The Hessian on these columns; an estimate if the model has none."""

    def curvature(self, fit: Fit, reach: Reach) -> Curvature:
        """The part of the Hessian that predicts the effect of changing the fit's support."""
