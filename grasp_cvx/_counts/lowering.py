"""Turn a problem that holds counts into a convex model, a sparse expression and `Selections`."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from grasp_cvx._arrays import Floats, Indices, row_maxima
from grasp_cvx._counts import refusals
from grasp_cvx._counts.booleans import PlainBooleans, is_boolean, without_booleans
from grasp_cvx._counts.columns import Columns, Entry, holds_indicators, is_indicator
from grasp_cvx._counts.convex import ConvexModel
from grasp_cvx._counts.exclusive import split_directions
from grasp_cvx._counts.grouping import Grouping, Keywords
from grasp_cvx._counts.layout import Counted, Layout
from grasp_cvx._counts.literals import Literals
from grasp_cvx._counts.perspectives import Perspectives
from grasp_cvx._counts.plain_bounds import PlainBounds
from grasp_cvx._counts.products import Product, without_a_product
from grasp_cvx._counts.refusals import refusal
from grasp_cvx._counts.rows import Rows
from grasp_cvx._counts.switches import Switches
from grasp_cvx._counts.tiny_entries import check_counts
from grasp_cvx._model.read import checks
from grasp_cvx._model.read.advice import brief, why_not_convex
from grasp_cvx._model.read.identity import reserve_ids


class Lowering:
    """`objective` and `constraints` are convex, and `selections` is over `layout.expression`.

    `parts` are the objective and the constraints as they were written, with plain booleans.
    """

    def __init__(
        self, objective: Any, constraints: list[cp.Constraint], keywords: Keywords | None
    ) -> None:
        roots = [objective, *constraints, *(keywords or ())[:1]]
        reserve_ids(roots)
        checks.check_parameters(roots)
        self._given = constraints
        for part in filter(_has_indicators, [*constraints, objective]):
            _check_data(part)
        objective, constraints, keywords = self._rewritten(objective, constraints, keywords)
        self.parts = [objective, *constraints]
        self._products: list[Product] = []
        self._lower(keywords)

    def _lower(self, keywords: Keywords | None) -> None:
        self.columns = columns = Columns([*self.parts, *(keywords or ())[:1]])
        perspectives = Perspectives(columns)
        objective, *constraints = (
            perspectives.rewritten(part) if _has_indicators(part) else part for part in self.parts
        )
        plain = [row for row in constraints if not _has_indicators(row)]
        rows = Rows(columns, list(filter(_has_indicators, constraints)))
        limits = rows.limits()
        switches = Switches(rows, PlainBounds(columns, plain), perspectives.switched)
        others = [self.parts[0], *(keywords or ())[:1], *filter(_is_count, columns.nodes)]
        if (found := without_a_product(switches, others, self.parts[1:])) is not None:
            self._products.insert(0, found[0])
            self.parts[1:] = found[1]
            return self._lower(keywords)
        parts = split_directions(switches, limits)

        costs = self._costs(objective)
        is_linear = costs is not None
        nonlinear = rows.others if is_linear else [*rows.others, objective]
        costs = np.zeros(columns.count) if costs is None else costs
        self.literals = Literals(switches, limits, costs, columns.held_by(nonlinear))
        self.grouping = Grouping(self.literals, keywords)
        check_counts(self.grouping, objective, nonlinear)

        model = ConvexModel(self.literals)
        self._new, self.layout = model.new, self._layout(model.new)
        self.selections = self.grouping.selections(self.layout)
        self.of_literals, self._of_keywords = self.grouping.by_label(self.layout)
        self.objective = model.objective(objective, is_linear)
        self.constraints = [*plain, *model.constraints(self.layout, parts)]
        self.has_read_bounds = switches.plain.has_read_constraints or bool(self._products)

    def assign(self, x: np.ndarray | None, fitted: Indices) -> None:
        """Give the booleans their values, and the variables exact zeros, at this flat point.

        `fitted` are the columns of its fit, some of which may be zero.
        """
        passed_on = set(map(id, self.constraints))
        for constraint in (each for each in self._given if id(each) not in passed_on):
            for dual in constraint.dual_variables:
                dual.save_value(None)
        if x is not None:
            shown, originals = self.layout.shown.entries, self.layout.originals
            zeros = (shown[j] for j in originals[x[: len(originals)] == 0].tolist())
            self.columns.make_zero([entry for entry in zeros if entry.direction >= 0])
        values = None if x is None else self.indicators_at(x, fitted)
        for z in filter(is_boolean, self.columns.nodes):
            own = self.columns.indicators(z)
            z.save_value(None if values is None else values[own].reshape(z.shape))
        for product in self._products:
            product.assign()
        self._booleans.assign()

    def follow_booleans(self) -> None:
        """Give the new entries values whose support is that of the booleans' values, if any."""
        switches, values = self.literals.switches, np.zeros(self.columns.count)
        for node in self.columns.nodes if self._new is not None else ():
            own = node.value
            values[self.columns.indicators(node)] = np.nan if own is None else np.ravel(own)
        new = np.zeros(len(switches.new_entries))
        for literal, group in switches.groups.items():
            for entry in (entry for entry in group if entry.direction < 0):
                value = values[literal] if literal >= 0 else 1 - values[~literal]
                new[~entry.direction] = value * (1 if switches.bounds[entry].upper > 0 else -1)
        if self._new is not None:
            self._new.save_value(new)

    def keyword_cost(self, x: np.ndarray) -> float:
        """What `nonzero_cost` adds up to at this flat point."""
        given = self.grouping.given
        is_used = self._of_keywords @ self.selections.labels_in_use(x)
        return 0.0 if given is None else float(given.fixed_costs @ is_used)

    def counts(self, indicators: Floats | None = None) -> list[cp.Constraint]:
        """The constraints on indicators alone; or those that leave no room at these values."""
        rows = self.literals.switches.rows
        is_named = rows.is_limit & (rows.weights.maximum(0).sum(axis=1) + rows.constants > 0)
        if indicators is not None:
            is_named &= (
                rows.weights @ indicators + rows.constants + row_maxima(abs(rows.weights)) > 0
            )
        named = (side.constraint for side in rows.sides if is_named[side.rows].any())
        return list({id(constraint): constraint for constraint in named}.values())

    def indicators_at(self, x: np.ndarray, fitted: Indices) -> Floats:
        is_nonzero = self.of_literals @ self.selections.labels_in_use(x)
        is_fitted = np.isin(np.arange(len(x)), fitted)
        is_chosen = self.of_literals @ self.selections.labels_in_use(is_fitted)
        literals = np.where(self.literals.is_explicit, is_chosen, is_nonzero)
        return self.literals.is_negated + self.literals.signs * literals

    def _rewritten(
        self, objective: Any, constraints: list[cp.Constraint], keywords: Keywords | None
    ) -> tuple[Any, list[cp.Constraint], Keywords | None]:
        """With plain booleans, and with none in the expression of the keywords."""
        self._booleans = booleans = PlainBooleans()
        objective, constraints = (
            booleans.rewritten(objective),
            list(map(booleans.rewritten, constraints)),
        )
        if keywords is not None:
            expression, ties = without_booleans(booleans.rewritten(keywords[0]))
            keywords, constraints = (expression, keywords[1]), constraints + ties
        return objective, constraints + booleans.constraints, keywords

    def _costs(self, objective: Any) -> Floats | None:
        """Of the indicators, in a minimisation. None if it is not linear in them."""
        if not _has_indicators(objective):
            return np.zeros(self.columns.count)
        parts = self.columns.parts_of(objective.expr)
        if parts is None:
            return None
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        return sign * self.columns.split([parts.linear])[1].toarray()[0]

    def _layout(self, new: cp.Variable | None) -> Layout:
        """The new entries are hidden, unless there are no others."""
        entries = self.literals.switches.new_entries
        hidden = None if new is None else Counted(new, entries, np.ones(len(entries)))
        counted = self._counted()
        if not counted and hidden is not None:
            counted, hidden = [hidden], None
        return Layout(counted, list(self.grouping.groups), hidden)

    def _counted(self) -> list[Counted]:
        """The keywords' expression, and then those of the indicators in order of appearance."""
        columns = self.columns
        atoms = [node for node in columns.nodes if not is_boolean(node)]
        found = [(columns.place(atom), self._as_counted(atom.args[0])) for atom in atoms]
        counted = [each for _, each in sorted(found + self._switched(), key=lambda pair: pair[0])]
        for given in self.grouping.counted:
            holds_all = set(given.entries).issuperset(e for each in counted for e in each.entries)
            if self.grouping.has_keyword_groups or holds_all:
                counted.insert(0, given)
        return counted

    def _switched(self) -> list[tuple[int, Counted]]:
        """The booleans' entries, as whole variables where they can be; each after its first one."""
        first: dict[Entry, int] = {}
        groups = self.literals.switches.groups
        for literal in sorted(groups, key=lambda literal: max(literal, ~literal)):
            counted = self.columns.counted.get(literal, ())
            for entry in groups[literal]:
                if entry.direction >= 0 and entry not in counted:
                    first.setdefault(entry, max(literal, ~literal))
        found = []
        for variable in self.columns.variables:
            if variable.size <= 2 * len(first):  # a symmetric one has half as many entries
                whole = self._as_counted(variable)
                if all(entry in first for entry in whole.entries):
                    found.append((min(map(first.pop, set(whole.entries))), whole))
        if first:
            rest = self.columns.expression(list(first))
            found.append((min(first.values()), Counted(rest, list(first), np.ones(rest.size))))
        return found

    def _as_counted(self, expression: cp.Expression) -> Counted:
        return Counted(expression, *self.columns.entries(expression))


def _is_count(node: cp.Expression) -> bool:
    return not is_boolean(node)


def _has_indicators(part: Any) -> bool:
    return holds_indicators([part])


def _check_data(part: Any) -> None:
    """No NaN, no infinite big-M, no product of variables, and no variable of a refused kind."""
    finite = checks.without_infinite_bounds(part)[0]
    for node in checks.walk([] if finite is None else [finite]):
        if isinstance(node, cp.Constant | cp.Parameter):
            checks.check_finite(node)
        elif isinstance(node, cp.Variable) and (
            node.attributes["integer"] or not is_indicator(node)
        ):
            checks.check_variable(node)
        elif isinstance(node, AffAtom) and not (node.is_atom_affine() or node.is_constant()):
            if holds_indicators([node]):
                raise refusal(part, refusals.NOT_CONVEX)
            raise cp.DCPError(f"{brief(part)} is not convex (DCP). {why_not_convex(-node)}")
