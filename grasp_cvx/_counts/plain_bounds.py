"""The bounds that a problem's plain constraints put on a direction, whatever the indicators."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from grasp_cvx._counts.columns import Columns, Entry
from grasp_cvx._model.read.checks import walk, without_infinite_bounds

MOST_DATA = 1_000_000  # numbers: a constraint with more is not searched for a bound
LOWER, UPPER = 0, 1


class PlainBounds:
    """From the variables' attributes and the linear constraints, read when first needed."""

    def __init__(self, columns: Columns, constraints: list[cp.Constraint]) -> None:
        self.columns, self.constraints = columns, constraints
        self._added: dict[int, list[float]] = defaultdict(lambda: [-np.inf, np.inf])

    @property
    def has_read_constraints(self) -> bool:
        return "_stated" in vars(self)

    def add(self, direction: int, zero: float, slope: float) -> None:
        """Take note of `slope * (direction - zero) <= 0`, which holds whatever the indicators."""
        _tighten(self._added[direction], zero, slope)

    def of(self, direction: int, side: int) -> float:
        """By a constraint on that direction, or by those on each of its columns."""
        stated, (columns, values) = self._known(direction, side), self.columns.row(direction)
        if len(columns) == 1:
            return stated
        summed = 0.0
        for value, (_, bound) in zip(values.tolist(), self._corner(direction, side), strict=True):
            summed += value * bound
            if abs(summed) == np.inf:
                return stated
        return max(stated, summed) if side == LOWER else min(stated, summed)

    def corner(self, direction: int, side: int) -> list[Entry]:
        """Each of its columns, less the bound at which that takes the direction to this side."""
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
        stated = self._stated[direction]
        return (max, min)[side](stated[side], self._added.get(direction, stated)[side])

    @cached_property
    def _singles(self) -> list[int]:
        """The direction of each column."""
        return self.columns.directions(sp.eye_array(self.columns.width, format="csr"))[0]

    @cached_property
    def _stated(self) -> dict[int, list[float]]:
        bounds: dict[int, list[float]] = defaultdict(lambda: [-np.inf, np.inf])
        attributes = [row for variable in self.columns.variables for row in variable.domain]
        for constraint in (*attributes, *self.constraints):
            for entry, slope in self._rows(constraint):
                _tighten(bounds[entry.direction], entry.zero, slope)
        return bounds

    def _rows(self, constraint: cp.Constraint) -> list[tuple[Entry, float]]:
        """Of a real linear constraint, as `slope * entry <= 0`; else none."""
        finite = without_infinite_bounds(constraint)[0]
        if not isinstance(finite, Inequality | Equality | cp.NonNeg):
            return []
        is_small = sum(data.size for data in finite.constants()) <= MOST_DATA
        is_real = not any(node.is_complex() for node in walk([finite.expr]))
        if not (is_small and is_real and self.columns.is_affine(finite.expr)):
            return []
        entries, slopes = self.columns.entries(finite.expr)
        signs = {Inequality: [1], Equality: [1, -1], cp.NonNeg: [-1]}[type(finite)]
        return [pair for sign in signs for pair in zip(entries, sign * slopes, strict=True)]


def _tighten(bounds: list[float], zero: float, slope: float) -> None:
    if slope > 0:
        bounds[UPPER] = min(bounds[UPPER], zero)
    else:
        bounds[LOWER] = max(bounds[LOWER], zero)
