"""The bounds that a problem's plain constraints put on a direction, whatever the indicators."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._counts.columns import Columns, Entry, holds_indicators
from grasp_cvx._cvxpy import Equality, Inequality, domains_in, walk
from grasp_cvx._model.read.checks import without_infinite_bounds

MOST_DATA = 1_000_000  # numbers: a constraint with more is not searched for a bound
LOWER, UPPER = 0, 1


@dataclass
class Range:
    """The values that some rows leave a direction."""

    lower: float = -np.inf
    upper: float = np.inf
    least: dict[Entry, float] = field(default_factory=dict)  # magnitudes

    def restrict(self, slope: float, constant: float) -> None:
        """Add the row `slope * direction + constant <= 0`."""
        if slope > 0:
            self.upper = min(self.upper, -constant / slope)
        else:
            self.lower = max(self.lower, -constant / slope)


class PlainBounds:
    """The attributes, the linear constraints and the domains in `parts` are read when first needed.

    The reader of the rows that hold indicators adds what those imply to `implied`.
    """

    def __init__(
        self, columns: Columns, constraints: list[cp.Constraint], parts: list[Any]
    ) -> None:
        self.columns, self.constraints, self.parts = columns, constraints, parts
        self.implied: dict[int, Range] = defaultdict(Range)

    @property
    def has_read_constraints(self) -> bool:
        return "_stated" in vars(self)

    def of(self, direction: int, side: int) -> float:
        """Bound a direction by a constraint on it, or by those on each of its columns."""
        stated = self._known(direction, side)
        columns, values = self.columns.row(direction)
        if len(columns) == 1:
            return stated
        summed = 0.0
        for value, (_, bound) in zip(values.tolist(), self._corner(direction, side), strict=True):
            summed += value * bound
            if abs(summed) == np.inf:
                return stated
        return max(stated, summed) if side == LOWER else min(stated, summed)

    def corner(self, direction: int, side: int) -> list[Entry]:
        """List a direction's columns, each less the bound that takes the direction to this side."""
        return [self.columns.entry(*pair) for pair in self._corner(direction, side)]

    def _corner(self, direction: int, side: int) -> Iterator[tuple[int, float]]:
        columns, values = self.columns.row(direction)
        if len(columns) == 1:
            yield direction, self._known(direction, side)
            return
        for column, value in zip(columns.tolist(), values.tolist(), strict=True):
            single = self._singles[column]
            yield single, self._known(single, side if value > 0 else 1 - side)

    def _known(self, direction: int, side: int) -> float:
        one, other = self._stated[direction], self.implied[direction]
        return max(one.lower, other.lower) if side == LOWER else min(one.upper, other.upper)

    @cached_property
    def _singles(self) -> list[int]:
        """The direction of each column."""
        return self.columns.directions(sp.eye_array(self.columns.width, format="csr"))[0]

    @cached_property
    def _stated(self) -> dict[int, Range]:
        bounds: dict[int, Range] = defaultdict(Range)
        attributes = [row for variable in self.columns.variables for row in variable.domain]
        # A Parameter in the objective may change while this reading is kept.
        domains = [row for row in domains_in(self.parts) if not row.parameters()]
        plain_domains = [row for row in domains if not holds_indicators([row])]
        for constraint in (*attributes, *self.constraints, *plain_domains):
            for entry, sign in self._rows(constraint):
                bounds[entry.direction].restrict(sign, -sign * entry.zero)
        return bounds

    def _rows(self, constraint: cp.Constraint) -> list[tuple[Entry, float]]:
        """Write a real linear constraint as rows `sign * entry <= 0`. Any other gives none."""
        finite = without_infinite_bounds(constraint)[0]
        if not isinstance(finite, Inequality | Equality | cp.NonNeg):
            return []
        is_small = sum(data.size for data in finite.constants()) <= MOST_DATA
        is_real = not any(node.is_complex() for node in walk([finite.expr]))
        if not (is_small and is_real and self.columns.is_affine(finite.expr)):
            return []
        entries, slopes = self.columns.entries(finite.expr)
        sides = {Inequality: [1], Equality: [1, -1], cp.NonNeg: [-1]}[type(finite)]
        signs = [np.sign(side * slopes).tolist() for side in sides]
        return [pair for each in signs for pair in zip(entries, each, strict=True)]
