"""Write what the groups and the limits do not say as a convex model, with no indicators."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Mask, selection
from grasp_cvx._counts import refusals
from grasp_cvx._counts.columns import Entry, holds_indicators
from grasp_cvx._counts.layout import Layout
from grasp_cvx._counts.literals import Literals
from grasp_cvx._counts.refusals import refusal
from grasp_cvx._counts.rows import Side


class ConvexModel:
    """`new` is the variable of the new entries: the slacks, the parts and the columns."""

    def __init__(self, literals: Literals) -> None:
        self.literals, self.switches = literals, literals.switches
        self.rows, self.columns = self.switches.rows, self.switches.columns
        entries, bounds = self.switches.new_entries, self.switches.bounds
        ends = np.array([(bounds[entry].lower, bounds[entry].upper) for entry in entries])
        self.new = cp.Variable(len(entries), bounds=list(ends.T)) if entries else None
        self._by_column = self._matrix(list(literals.columns.items()), literals.count)
        self._stand_ins: dict[int, cp.Variable] = {}
        self._ties: list[cp.Constraint] = []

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

    def constraints(self, layout: Layout, parts: dict[Entry, list[Entry]]) -> list[cp.Constraint]:
        """`parts` are those of the entries that were split. Call this after `objective`."""
        others = [self._with_columns(constraint) for constraint in self.rows.others]
        sums = [self._sum_of_parts(parts)] if parts else []
        return [*self._rows_left(), *self._bounds(layout), *sums, *others, *self._ties]

    def _rows_left(self) -> Iterator[cp.Constraint]:
        """With a slack: each row at its tightest. With a norm: at its loosest. Else with columns.

        The indicators get those values in the user's own expression, so a big-M cancels exactly.
        """
        rows, literals = self.rows, self.literals
        is_loosened = rows.has_big_m
        positive, negative = (
            part.sum(axis=1) for part in (rows.weights.maximum(0), rows.weights.minimum(0))
        )
        is_at_one = is_loosened & ((negative == 0) != self.switches.is_norm)
        weights = sp.csr_array(sp.diags_array(1.0 * ~is_loosened) @ rows.weights)
        on_new = weights @ sp.diags_array(literals.signs) @ self._by_column
        on_new = sp.csr_array(on_new - self._matrix(literals.slacks, len(rows)))
        shifts = weights @ literals.is_negated + positive * (is_loosened & (negative < 0))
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
            raise refusal(side.constraint, refusals.NOT_CONVEX)
        return expr if chosen.all() else expr[np.flatnonzero(chosen)]

    def _bounds(self, layout: Layout) -> Iterator[cp.Constraint]:
        """Those that the links give the user's entries, whatever the indicators."""
        bounds = {e: own for e, own in self.switches.bounds.items() if e.direction >= 0}
        for sign in (-1, 1):
            ends = {e: own.upper if sign > 0 else own.lower for e, own in bounds.items()}
            entries = [entry for entry, end in ends.items() if np.isfinite(end)]
            shown = [entry for entry in entries if entry in layout.positions]
            sums = [entry for entry in entries if entry not in layout.positions]
            for some, write in (shown, layout.values), (sums, self.columns.expression):
                if some:
                    yield sign * write(some) <= sign * np.array([ends[entry] for entry in some])

    def _sum_of_parts(self, parts: dict[Entry, list[Entry]]) -> cp.Constraint:
        rows = np.repeat(np.arange(len(parts)), [len(own) for own in parts.values()])
        new = [~part.direction for own in parts.values() for part in own]
        by_new = selection(np.array(new), len(self.switches.new_entries))
        sums = (selection(rows, len(parts)).T @ by_new) @ self.new
        return self.columns.expression(list(parts)) == sums

    def _with_columns(self, part: Any) -> Any:
        convex = self.columns.replaced(part, self._stand_in)
        if holds_indicators([convex]) or not convex.is_dcp():
            raise refusal(part, refusals.NOT_CONVEX)
        return convex

    def _stand_in(self, node: cp.Expression) -> cp.Variable:
        """A variable that is tied to the columns, as CVXPY's rules may need its sign."""
        if id(node) not in self._stand_ins:
            literals, own = self.literals, self.columns.indicators(node)
            self._stand_ins[id(node)] = z = cp.Variable(node.shape, nonneg=True)
            on_new = self._by_column[own]
            columns = cp.multiply(literals.signs[own], on_new @ self.new) if on_new.nnz else 0
            self._ties.append(cp.vec(z, order="C") == 1.0 * literals.is_negated[own] + columns)
        return self._stand_ins[id(node)]

    def _matrix(self, entries: list[tuple[int, Entry]], count: int) -> sp.csr_array:
        """With `count` rows, of which these select a new entry."""
        rows: Indices = np.array([row for row, _ in entries], np.intp)
        new = np.array([~entry.direction for _, entry in entries], np.intp)
        shape = count, len(self.switches.new_entries)
        return sp.csr_array((np.ones(len(rows)), (rows, new)), shape)
