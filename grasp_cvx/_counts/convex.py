"""Write what the groups and the limits do not say as a convex model, with no indicators."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Mask
from grasp_cvx._counts.columns import Entry, holds_indicators
from grasp_cvx._counts.literals import Literals, incidence
from grasp_cvx._counts.rows import Side
from grasp_cvx._model.read.advice import refusal

NOT_CONVEX = (
    "uses a count or a 'boolean' nonlinearly, or outside CVXPY's rules (DCP). Switch an entry off "
    "by cp.abs(x) <= M * z, and not by a product"
)


class ConvexModel:
    """`new` is the variable of the new entries: the slacks, the parts and the columns."""

    def __init__(self, literals: Literals) -> None:
        self.literals = literals
        self.switches = literals.switches
        self.rows, self.columns = self.switches.rows, self.switches.columns
        ranges = [self.switches.bounds[entry] for entry in self.switches.new_entries]
        ends = np.array([(each.lower, each.upper) for each in ranges])
        self.new = cp.Variable(len(ends), bounds=list(ends.T)) if ranges else None
        self._by_column = self._on_new(literals.columns.items(), literals.count)
        self._ties: list[cp.Constraint] = []
        self._with_substitutes = literals.substitutes(self._by_column, self.new, self._ties)

    def objective(self, objective: Any, is_linear: bool) -> Any:
        """If it `is_linear` in the indicators, their costs are fixed ones, but for the rewards."""
        if not is_linear:
            return self._with_columns(objective)
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        expression = self.columns.with_all_at(objective.expr, 0.0)
        if self.literals.constant:
            expression = expression + sign * self.literals.constant
        rewards = self.literals.costs.clip(max=0)
        if rewards.any():
            expression = expression + (sign * rewards @ self._by_column) @ self.new
        return type(objective)(expression)

    def constraints(self, parts: dict[Entry, list[Entry]]) -> list[cp.Constraint]:
        """`parts` are those of the entries that were split. Call this after `objective`."""
        others = [self._with_columns(constraint) for constraint in self.rows.others]
        sums = [self._sum_of_parts(parts)] if parts else []
        return [*self._rows_left(), *self._bounds(), *sums, *others, *self._ties]

    def _rows_left(self) -> Iterator[cp.Constraint]:
        """Write a row with a slack at its tightest, a norm at its loosest, any other with columns.

        The indicators get those values in the user's own expression, so a big-M cancels exactly.
        """
        rows = self.rows
        is_loosened = rows.has_big_m
        positive, negative = rows.positive_sums, rows.negative_sums
        is_at_one = is_loosened & ((negative == 0) != self.switches.is_norm)
        weights = sp.csr_array(sp.diags_array(1.0 * ~is_loosened) @ rows.weights)
        on_new = weights @ sp.diags_array(self.literals.signs) @ self._by_column
        on_new = sp.csr_array(on_new - self._on_new(self.literals.slacks, len(rows)))
        shifts = weights @ self.literals.is_negated + positive * (is_loosened & (negative < 0))
        kinds = (~is_loosened, 0.0), (is_loosened & ~is_at_one, 0.0), (is_at_one, 1.0)
        for side, (is_of_kind, value) in product(rows.sides, kinds):
            chosen = is_of_kind[side.rows] & ~self.switches.is_read[side.rows]
            own = side.rows.start + np.flatnonzero(chosen)
            is_equality = side.is_equality and not is_loosened[own].any()
            if len(own) and not (is_equality and side.is_mirrored):
                expr = self._row_at(side, value, chosen)
                expr = expr + on_new[own] @ self.new + shifts[own] if on_new[own].nnz else expr
                yield expr == 0 if is_equality else expr <= 0

    def _row_at(self, side: Side, value: float, chosen: Mask) -> cp.Expression:
        expr = cp.vec(self.columns.with_all_at(side.expr, value), order="C")
        if not expr.is_convex():
            raise refusal(side.constraint, NOT_CONVEX)
        return expr if chosen.all() else expr[np.flatnonzero(chosen)]

    def _bounds(self) -> Iterator[cp.Constraint]:
        """Write the bounds that the links give the user's entries, whatever the indicators."""
        bounds = {e: own for e, own in self.switches.bounds.items() if e.direction >= 0}
        for sign in (-1, 1):
            ends = {e: own.upper if sign > 0 else own.lower for e, own in bounds.items()}
            if finite := {entry: end for entry, end in ends.items() if np.isfinite(end)}:
                values = self.columns.expression(list(finite))
                yield sign * values <= sign * np.array(list(finite.values()))

    def _sum_of_parts(self, parts: dict[Entry, list[Entry]]) -> cp.Constraint:
        pairs = [(row, part) for row, own in enumerate(parts.values()) for part in own]
        return self.columns.expression(list(parts)) == self._on_new(pairs, len(parts)) @ self.new

    def _with_columns(self, part: Any) -> Any:
        convex = self._with_substitutes(part)
        if holds_indicators([convex]) or not convex.is_dcp():
            raise refusal(part, NOT_CONVEX)
        return convex

    def _on_new(self, entries: Iterable[tuple[int, Entry]], count: int) -> sp.csr_array:
        """The matrix with `count` rows that adds each of these new entries to its row."""
        pairs = ((row, ~entry.direction) for row, entry in entries)
        return incidence(pairs, (count, len(self.switches.new_entries)))
