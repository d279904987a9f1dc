"""Turn a problem that holds counts into a convex model, a sparse expression and `Selections`."""

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from grasp_cvx._api.counts import refusals
from grasp_cvx._api.counts.columns import Columns, Entry, holds_indicators, is_boolean
from grasp_cvx._api.counts.keywords import KeywordGroups, Keywords
from grasp_cvx._api.counts.layout import Counted, Group, Layout
from grasp_cvx._api.counts.lower_counts import LowerCounts, with_slack
from grasp_cvx._api.counts.refusals import refusal
from grasp_cvx._api.counts.rows import Count, Rows
from grasp_cvx._api.counts.signs import LOWER, UPPER, PlainBounds
from grasp_cvx._api.counts.switches import Switches
from grasp_cvx._api.selections import Limit, Selections
from grasp_cvx._arrays import Floats
from grasp_cvx._model.read import checks
from grasp_cvx._model.read.advice import brief, why_not_convex
from grasp_cvx._model.read.identity import reserve_ids


class Lowering:
    """`objective` and `constraints` are convex, and `selections` is over `layout.expression`."""

    def __init__(
        self, objective: Any, constraints: list[cp.Constraint], keywords: Keywords | None
    ) -> None:
        parts = [objective, *constraints, *(keywords or ())[:1]]
        reserve_ids(parts)
        checks.check_parameters(parts)
        self._counting = [row for row in constraints if holds_indicators([row])]
        counting = set(map(id, self._counting))
        plain = [row for row in constraints if id(row) not in counting]
        self._columns = columns = Columns(parts)
        rows = Rows(columns)
        for constraint in self._counting:
            _check_data(constraint)
            rows.read(constraint)
        self._switches = Switches(columns, rows, PlainBounds(columns, plain))
        self._keywords = KeywordGroups(columns, keywords)
        for entry, least in self._keywords.least.items():
            self._switches.least[entry] = max(self._switches.least[entry], least)

        self._lower = LowerCounts(rows.lower, rows.upper, self._costs(objective), self._switches)
        self._groups = [frozenset(group) for group in self._switches.groups]
        for indicator in np.flatnonzero(self._lower.is_fixed):
            self._groups[indicator] = frozenset()
        self._with_column = sorted(
            {k for c in self._lower.on_columns for k in c.indicators.tolist()}
        )
        hidden = self._boolean_columns()
        groups = filter(None, [*self._keywords.groups.values(), *self._groups])
        self.layout = Layout(self._counted((self._counting or [objective])[0]), groups, hidden)
        self.selections = self._selections()
        self.objective = self._convex(objective)
        self.constraints = [*plain, *rows.convex, *self._bounds(), *self._lower_counts()]

    def assign(self, x: np.ndarray | None) -> None:
        """Give the booleans their values, and the variables exact zeros, at this flat point."""
        for constraint in self._counting:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        if x is not None:
            shown, originals = self.layout.shown.entries, self.layout.originals
            self._columns.make_zero(
                [shown[j] for j in originals[x[: len(originals)] == 0].tolist()]
            )
        booleans = [pair for pair in self._columns.indicators if is_boolean(pair[0])]
        if x is not None and booleans:
            is_used, members = (x.ravel() != 0).tolist(), self.layout.members
            is_on = [any(is_used[j] for j in members.get(group, ())) for group in self._groups]
            values = 1.0 * self._lower.padded(np.array(is_on))
        for variable, indicators in booleans:
            variable.save_value(None if x is None else values[indicators].reshape(variable.shape))

    def keyword_cost(self, x: np.ndarray) -> float:
        """What `nonzero_cost` adds up to at this flat point."""
        members = self.layout.members
        return float(
            sum(cost for group, cost in self._keywords.costs if cost and x[members[group]].any())
        )

    # The objective.

    def _costs(self, objective: Any) -> Floats:
        if not holds_indicators([objective]):
            return np.zeros(self._columns.count)
        _check_data(objective)
        parts = self._columns.parts_of(objective.expr)
        if any(self._columns.has_indicators(atom) for atom, _ in parts.atoms):
            raise refusal(objective, refusals.NOT_LINEAR)
        costs = _sign(objective) * parts.z_part.toarray()[0]
        if np.any(costs < 0):
            raise refusal(objective, refusals.REWARD)
        return costs

    def _convex(self, objective: Any) -> Any:
        expression = self._columns.at_zero(objective.expr)
        if self._lower.constant:
            expression = expression + _sign(objective) * self._lower.constant
        return type(objective)(expression)

    # The sparse expression.

    def _counted(self, part: Any) -> list[Counted]:
        """The keywords' expression, and then those of the indicators in order of appearance."""
        atoms = [pair for pair in self._columns.indicators if not is_boolean(pair[0])]
        found = [(indicators[0], self._as_counted(atom.args[0])) for atom, indicators in atoms]
        found += self._switched(part)
        if not found:
            raise refusal(part, refusals.NOTHING)
        counted = [each for _, each in sorted(found, key=lambda pair: pair[0])]
        for given in self._keywords.counted:
            holds_all = set(given.entries).issuperset(e for each in counted for e in each.entries)
            if self._keywords.groups or holds_all:
                counted.insert(0, given)
        return counted

    def _switched(self, part: Any) -> list[tuple[int, Counted]]:
        """The booleans' entries, as whole variables where they can be; each after its first one."""
        first: dict[Entry, int] = {}
        for indicator in np.flatnonzero(self._switches.is_boolean).tolist():
            for entry in self._switches.groups[indicator]:
                first.setdefault(entry, indicator)
        found = []
        for variable in self._columns.variables:
            if variable.size <= 2 * len(first):  # a symmetric one has half as many entries
                counted = self._as_counted(variable)
                if all(entry in first for entry in counted.entries):
                    found.append((min(map(first.pop, set(counted.entries))), counted))
        if first:
            rest = self._columns.expression(list(first))
            if rest is None:
                raise refusal(part, refusals.COMPLEX)
            found.append((min(first.values()), Counted(rest, list(first), np.ones(rest.size))))
        return found

    def _boolean_columns(self) -> Counted | None:
        """An entry for each boolean that needs a column. It joins that boolean's group."""
        if not self._with_column:
            return None
        entries = [Entry(-1 - indicator, 0.0) for indicator in self._with_column]
        for indicator, entry in zip(self._with_column, entries, strict=True):
            self._groups[indicator] |= {entry}
        return Counted(cp.Variable(len(entries), bounds=[0, 1]), entries, np.ones(len(entries)))

    def _as_counted(self, expression: cp.Expression) -> Counted:
        return Counted(expression, *self._columns.entries(expression))

    # The rules.

    def _selections(self) -> Selections:
        layout, keywords = self.layout, self._keywords
        labels = layout.labels()
        kept, counted = np.ones(len(labels), bool), np.zeros(len(labels), bool)
        kept[[j for members in layout.members.values() for j in members]] = False
        counted[[j for group in keywords.groups.values() for j in layout.members[group]]] = True
        costs = np.zeros(labels.max() + 1)
        for group, cost in (*zip(self._groups, self._lower.costs, strict=True), *keywords.costs):
            if group and cost:
                costs[labels[layout.members[group][0]]] += cost
        limits = [self._limit(self._weighted(count), count.amount) for count in self._lower.upper]
        limits += [self._limit(*limit) for limit in keywords.limits]
        if not self._lower.is_feasible:
            limits.append(self._limit([], -1.0))
        return Selections(labels, kept, limits, self._least(), costs, counted)

    def _weighted(self, count: Count) -> list[tuple[Group, float]]:
        pairs = zip(count.indicators.tolist(), count.weights.tolist(), strict=True)
        return [(self._groups[indicator], weight) for indicator, weight in pairs]

    def _limit(self, weighted: list[tuple[Group, float]], most: float) -> Limit:
        weights: dict[int, float] = defaultdict(float)
        for group, weight in weighted:
            for position in self.layout.members.get(group, ()):
                weights[position] += weight
        return Limit(np.array(list(weights), np.intp), np.array(list(weights.values())), most)

    def _least(self) -> Floats:
        """Each minimum size stands where its entry is a group by itself."""
        layout = self.layout
        least = 1.0 * (np.arange(layout.size) >= len(layout.originals))  # a boolean is 0 or 1
        for entry, size in self._switches.least.items():
            if size:
                position, *others = layout.members[frozenset([entry])]
                if others or layout.shown.expression.is_complex():
                    raise refusal(self._counting[0], refusals.GROUP_SIZE)
                least[position] = size * abs(layout.shown.factors[layout.originals[position]])
        return least

    # The convex constraints.

    def _bounds(self) -> list[cp.Constraint]:
        """Those that the links give the entries, whether the indicators are on or off."""
        bounds, constraints = self._switches.bounds, []
        for side, sign in ((LOWER, -1), (UPPER, 1)):
            entries = [entry for entry in bounds if np.isfinite(bounds[entry][side])]
            shown = [entry for entry in entries if entry in self.layout.positions]
            sums = [entry for entry in entries if entry not in self.layout.positions]
            for some in filter(None, (shown, sums)):
                values: Any = (
                    self.layout.values(some) if some is shown else self._columns.expression(some)
                )
                limits = np.array([bounds[entry][side] for entry in some])
                constraints.append(sign * values <= sign * limits)
        return constraints

    def _lower_counts(self) -> list[cp.Constraint]:
        switches, constraints = self._switches, []
        for count in self._lower.sized:
            entries: list[Entry] = [next(iter(switches.groups[k])) for k in count.indicators]
            scales = np.array([switches.sign(entry) / switches.least[entry] for entry in entries])
            indicators = cp.minimum(cp.multiply(scales, self.layout.values(entries)), 1)
            constraints.append(count.weights @ indicators >= with_slack(count))
        for count in self._lower.on_columns:
            assert self.layout.hidden is not None
            booleans = self.layout.hidden.expression[
                np.searchsorted(self._with_column, count.indicators)
            ]
            constraints.append(count.weights @ booleans >= with_slack(count))
        return constraints


def _sign(objective: Any) -> int:
    return 1 if isinstance(objective, cp.Minimize) else -1


def _check_data(part: Any) -> None:
    """No NaN, no infinite big-M, no product of variables, and no variable of a refused kind."""
    finite = checks.without_infinite_bounds(part)[0]
    for node in checks.walk([] if finite is None else [finite]):
        if isinstance(node, cp.Constant | cp.Parameter):
            checks.check_finite(node)
        elif is_boolean(node):
            others = {name for name, is_set in node.attributes.items() if is_set}
            if others - {"boolean", "nonneg", "symmetric"}:
                raise refusal(part, refusals.ATTRIBUTES)
        elif isinstance(node, cp.Variable):
            checks.check_variable(node)
        elif isinstance(node, AffAtom) and not (node.is_atom_affine() or node.is_constant()):
            if holds_indicators([node]):
                raise refusal(part, refusals.NOT_LINEAR)
            raise cp.DCPError(f"{brief(part)} is not convex (DCP). {why_not_convex(-node)}")
