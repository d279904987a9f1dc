"""The rows `g(x) + weights @ z + constant <= 0` of the constraints that hold indicators."""

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, row_maxima
from grasp_cvx._counts.columns import Columns, Decomposition, Entry
from grasp_cvx._cvxpy import POWER, Equality, Inequality
from grasp_cvx._model.read.linear_rules import segments_of
from grasp_cvx._tolerances import CANCELED, NUMERICAL_ZERO, ROUNDING
from grasp_cvx._types import Limits

BIG = 1e4  # times the other coefficients: with such a weight, a column would blur its row
MOSTLY_CANCELED = 1e-3  # of its terms: a larger sum has lost too few digits to matter


class Side(NamedTuple):
    """A constraint as `expr <= 0`. An equality is two, of which the second `is_mirrored`."""

    constraint: Any
    expr: cp.Expression
    rows: slice  # its part of the table
    is_equality: bool
    is_mirrored: bool


class Summand(NamedTuple):
    """An entry within a norm. If `is_abs`, it adds exactly `weight * abs(entry)` to its row."""

    entry: Entry
    weight: float
    is_abs: bool


class IndicatorRows:
    """The rows lie in one table. `others` are the constraints that are not linear in `z`.

    In each row, `g` is `factor * direction`, plus any `norms`, plus any other atoms. `limits` are
    the rows of indicators alone, less those that always hold.
    """

    def __init__(self, columns: Columns, constraints: list[cp.Constraint]) -> None:
        self.columns = columns
        self.sides: list[Side] = []
        self.others: list[cp.Constraint] = []
        self.norms: dict[int, list[Summand]] = defaultdict(list)
        self._parts: list[Decomposition] = []
        self._with_other_atoms: list[int] = []
        for constraint in constraints:
            self._read(constraint)
        x_part, self.weights = columns.split([parts.linear for parts in self._parts])
        self.directions, self.factors = columns.directions(x_part)
        self.constants = np.concatenate([[], *(parts.constant for parts in self._parts)])
        self.has_direction = np.diff(x_part.indptr) > 0
        self.has_atoms = np.isin(np.arange(len(self)), [*self.norms, *self._with_other_atoms])
        for row in self._with_other_atoms:
            self.norms.pop(row, None)
        self.sizes = np.diff(self.weights.indptr)  # how many indicators each row holds
        of_reals = np.where(self.has_direction, row_maxima(abs(x_part)), 1)
        self.has_big_m = (self.sizes == 1) | (row_maxima(abs(self.weights)) > BIG * of_reals)
        self.constants_at_one = self._constants_at_one()
        self.positive_sums = self.weights.maximum(0).sum(axis=1)
        self.negative_sums = self.weights.minimum(0).sum(axis=1)
        # In `x >= M * z`, the big-M stays where the row is tight, so a slack would cancel it.
        tightest, loosest = self.constants + self.positive_sums, self.constants + self.negative_sums
        self.has_big_m &= np.abs(tightest) <= BIG * np.maximum(np.abs(loosest), of_reals)
        self.is_limit = ~(self.has_direction | self.has_atoms) & (self.constants > -np.inf)
        most = self._rounding_errors() - self.constants
        self.may_bind = ~self.is_limit | (self.positive_sums > most)
        self.limits = Limits(self.weights, most).rows(self.is_limit & self.may_bind)

    def __len__(self) -> int:
        return self.sides[-1].rows.stop if self.sides else 0

    def held_by(self, row: int) -> dict[int, float]:
        """The indicators in a row, with their weights."""
        own = slice(*self.weights.indptr[row : row + 2])
        return dict(zip(self.weights.indices[own].tolist(), self.weights.data[own], strict=True))

    def constraint_of(self, row: int) -> Any:
        return next(side.constraint for side in self.sides if row < side.rows.stop)

    def _read(self, constraint: cp.Constraint) -> None:
        if not isinstance(constraint, Inequality | Equality | cp.NonNeg | cp.NonPos | cp.Zero):
            return self.others.append(constraint)
        expr = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        parts = self.columns.parts_of(expr)
        is_equality = isinstance(constraint, Equality | cp.Zero)
        if parts is None or (is_equality and parts.atoms):
            return self.others.append(constraint)
        self._read_atoms(parts)
        self._add(Side(constraint, expr, slice(0), is_equality, False), parts)
        if is_equality:
            mirrored = Decomposition(-parts.linear, -parts.constant, [])
            self._add(Side(constraint, -expr, slice(0), True, True), mirrored)

    def _add(self, side: Side, parts: Decomposition) -> None:
        self.sides.append(side._replace(rows=slice(len(self), len(self) + side.expr.size)))
        self._parts.append(parts)

    def _read_atoms(self, parts: Decomposition) -> None:
        """Note the norms and the other atoms in the rows that come next."""
        first = len(self)
        for atom, weights in parts.atoms:
            norm = _as_norm(atom, self.columns)
            if norm is None:
                self._with_other_atoms += (first + weights.indices[weights.data != 0]).tolist()
                continue
            argument, outputs = norm
            entries, factors = self.columns.entries(argument)
            is_abs = isinstance(atom, cp.abs) and argument is atom.args[0] and argument.is_real()
            by_entry = weights[outputs].tocoo()
            for j, row, weight in zip(by_entry.row, by_entry.col, by_entry.data, strict=True):
                if weight:
                    summand = Summand(entries[j], weight * abs(factors[j]), is_abs)
                    self.norms[first + int(row)].append(summand)

    def _constants_at_one(self) -> Floats:
        """Set all indicators to 1. In `c - M * (1 - z)`, a sum would lose the digits of `c`."""
        totals = self.weights.sum(axis=1)
        constants = self.constants + totals
        has_canceled = (np.abs(constants) < np.abs(totals) * MOSTLY_CANCELED) & self.has_big_m
        for side in self.sides:
            if has_canceled[side.rows].any():
                parts = self.columns.parts_of(self.columns.with_all_at(side.expr, 1.0))
                constants[side.rows] = constants[side.rows] if parts is None else parts.constant
        return constants

    def _rounding_errors(self) -> Floats:
        """These make `3 * 0.1 <= 0.3` hold. They are added once, and later comparisons are exact.

        The weights may have gone into the constant, as they do in `weights @ (1 - z) >= b`.
        """
        weights = abs(self.weights).tocoo()
        least = np.full(len(self), np.inf)
        np.minimum.at(least, weights.row, weights.data)
        of_weights = np.minimum(CANCELED * weights.sum(axis=1), NUMERICAL_ZERO * least)
        return ROUNDING * np.abs(self.constants) + of_weights


def _as_norm(atom: cp.Expression, columns: Columns) -> tuple[cp.Expression, Indices] | None:
    """Recognise an atom that is positive unless some entries of an affine argument are all zero.

    Returns that argument, and for each entry of it, the entry of the atom that it goes into.
    """
    inner = atom.args[0]
    is_even = isinstance(atom, POWER) and atom.p.value in (2, 4)
    is_norm = isinstance(atom, cp.norm1 | cp.norm_inf)
    is_norm |= isinstance(atom, cp.Pnorm) and atom.p >= 1
    is_squares = isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant()
    if isinstance(atom, cp.abs) or is_even:
        outputs = np.arange(atom.size)
    elif is_norm or is_squares or (isinstance(atom, cp.max) and not columns.is_affine(inner)):
        outputs = segments_of(atom)
    else:
        return None
    if columns.is_affine(inner):
        return inner, outputs
    nested = _as_norm(inner, columns) if inner.args else None
    return None if nested is None else (nested[0], outputs[nested[1]])
