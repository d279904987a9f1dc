"""Turn a problem that holds counts into a convex model, a sparse expression and `Selections`."""

from typing import Any

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, row_maxima
from grasp_cvx._counts.booleans import PlainBooleans, is_boolean
from grasp_cvx._counts.columns import Columns, holds_indicators, is_indicator
from grasp_cvx._counts.convex import NOT_CONVEX, ConvexModel
from grasp_cvx._counts.exclusive import split_directions
from grasp_cvx._counts.grouping import Grouping, Keywords
from grasp_cvx._counts.literals import Literals
from grasp_cvx._counts.perspectives import Perspectives
from grasp_cvx._counts.plain_bounds import PlainBounds
from grasp_cvx._counts.products import McCormick, without_a_product
from grasp_cvx._counts.rows import IndicatorRows
from grasp_cvx._counts.switches import Switches
from grasp_cvx._counts.tiny_entries import check_counts
from grasp_cvx._cvxpy import AffAtom, reserve_ids, set_value, walk
from grasp_cvx._model.read import checks
from grasp_cvx._model.read.advice import brief, refusal, why_not_convex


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
        self._booleans = PlainBooleans()
        self.parts = list(map(self._booleans.rewritten, [objective, *constraints]))
        if keywords is not None:
            keywords = self._booleans.countable(keywords[0]), keywords[1]
        self.parts += self._booleans.constraints
        self._products: list[McCormick] = []
        self._lower(keywords)

    def _lower(self, keywords: Keywords | None) -> None:
        self.columns = columns = Columns([*self.parts, *(keywords or ())[:1]])
        perspectives = Perspectives(columns)
        objective, *constraints = (
            perspectives.rewritten(part) if _has_indicators(part) else part for part in self.parts
        )
        plain = [row for row in constraints if not _has_indicators(row)]
        rows = IndicatorRows(columns, list(filter(_has_indicators, constraints)))
        bounds = PlainBounds(columns, plain, [objective, *constraints])
        switches = Switches(rows, bounds, perspectives.switched)
        others = [self.parts[0], *(keywords or ())[:1], *columns.count_atoms]
        if (found := without_a_product(switches, others, self.parts[1:])) is not None:
            self._products.insert(0, found[0])
            self.parts[1:] = found[1]
            return self._lower(keywords)
        parts = split_directions(switches)

        costs = self._costs(objective)
        is_linear = costs is not None
        nonlinear = rows.others if is_linear else [*rows.others, objective]
        costs = np.zeros(columns.count) if costs is None else costs
        self.literals = Literals(switches, costs, columns.held_by(nonlinear))
        model = ConvexModel(self.literals)
        self._new = model.new
        self.grouping = Grouping(self.literals, keywords, model.new)
        check_counts(self.grouping, objective, nonlinear)
        self.layout = self.grouping.layout
        self.selections = self.grouping.selections()
        self.objective = model.objective(objective, is_linear)
        self.constraints = [*plain, *model.constraints(parts)]
        self.has_read_bounds = switches.plain.has_read_constraints or bool(self._products)

    def assign(self, x: np.ndarray | None, fitted: Indices) -> None:
        """Give the booleans their values, and the variables exact zeros, at this flat point.

        `fitted` are the columns of its fit, some of which may be zero.
        """
        passed_on = set(map(id, self.constraints))
        for constraint in (each for each in self._given if id(each) not in passed_on):
            for dual in constraint.dual_variables:
                set_value(dual, None)
        if x is not None:
            originals = self.layout.originals
            zeros = (self.layout.shown.entries[j] for j in originals[x[: len(originals)] == 0])
            self.columns.make_zero([entry for entry in zeros if entry.direction >= 0])
        values = None if x is None else self.indicators_at(x, fitted)
        for z in filter(is_boolean, self.columns.nodes):
            own = self.columns.indicators(z)
            set_value(z, None if values is None else values[own].reshape(z.shape))
        for product in self._products:
            product.assign()
        self._booleans.assign()

    def follow_booleans(self) -> None:
        """Give the new entries values whose support is that of the booleans' values, if any."""
        if self._new is None:
            return
        switches = self.literals.switches
        values = np.zeros(self.columns.count)
        for node in self.columns.nodes:
            own = node.value
            values[self.columns.indicators(node)] = np.nan if own is None else np.ravel(own)
        new = np.zeros(len(switches.new_entries))
        for literal, group in switches.groups.items():
            for entry in (entry for entry in group if entry.direction < 0):
                value = values[literal] if literal >= 0 else 1 - values[~literal]
                new[~entry.direction] = value * (1 if switches.bounds[entry].upper > 0 else -1)
        set_value(self._new, new)

    def keyword_cost(self, x: np.ndarray) -> float:
        """Add up `nonzero_cost` at this flat point."""
        given = self.grouping.given
        is_used = self.grouping.of_keywords @ self.selections.labels_in_use(x)
        return 0.0 if given is None else float(given.fixed_costs @ is_used)

    def counts(self, indicators: Floats | None = None) -> list[cp.Constraint]:
        """List the constraints on indicators alone, or those that leave no room at these values."""
        rows = self.literals.switches.rows
        is_named = rows.is_limit & rows.may_bind
        if indicators is not None:
            room = -(rows.weights @ indicators + rows.constants)
            is_named &= room < row_maxima(abs(rows.weights))
        named = (side.constraint for side in rows.sides if is_named[side.rows].any())
        return list({id(constraint): constraint for constraint in named}.values())

    def indicators_at(self, x: np.ndarray, fitted: Indices) -> Floats:
        is_nonzero = self.grouping.of_literals @ self.selections.labels_in_use(x)
        is_fitted = np.isin(np.arange(len(x)), fitted)
        is_chosen = self.grouping.of_literals @ self.selections.labels_in_use(is_fitted)
        literals = np.where(self.literals.is_explicit, is_chosen, is_nonzero)
        return self.literals.is_negated + self.literals.signs * literals

    def _costs(self, objective: Any) -> Floats | None:
        """The indicators' costs in a minimisation. Returns None if it is not linear in them."""
        if not _has_indicators(objective):
            return np.zeros(self.columns.count)
        parts = self.columns.parts_of(objective.expr)
        if parts is None:
            return None
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        return sign * self.columns.split([parts.linear])[1].toarray()[0]


def _has_indicators(part: Any) -> bool:
    return holds_indicators([part])


def _check_data(part: Any) -> None:
    """Refuse a NaN, an infinite big-M, a product of variables, and some kinds of variable."""
    finite = checks.without_infinite_bounds(part)[0]
    for node in walk([] if finite is None else [finite]):
        if isinstance(node, cp.Constant | cp.Parameter):
            checks.check_finite(node)
        elif isinstance(node, cp.Variable):
            if node.attributes["integer"] or not is_indicator(node):
                checks.check_variable(node)
        elif isinstance(node, AffAtom) and not (node.is_atom_affine() or node.is_constant()):
            if holds_indicators([node]):
                raise refusal(part, NOT_CONVEX)
            raise cp.DCPError(f"{brief(part)} is not convex (DCP). {why_not_convex(-node)}")
