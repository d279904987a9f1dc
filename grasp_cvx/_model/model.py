"""The model, as the backends see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from grasp_cvx._arrays import Floats, Indices, Mask, dense, inverse
from grasp_cvx._model import checks, rewrite
from grasp_cvx._model.affine import AffineMap
from grasp_cvx._model.bounds import row_units, separate_bounds
from grasp_cvx._model.linear_rules import is_linear, value_of
from grasp_cvx._model.link import Block
from grasp_cvx._model.reader import AffineReader
from grasp_cvx._model.smooth import is_quadratic
from grasp_cvx._model.split import Splitter, Term

MOST_CENTRED = 20  # other variables; more than these are not intercepts


class Model:
    """A convex problem in one flat vector `z`: the sparse variable's entries, then all others.

        minimise    sum(terms) + linear @ z + constant
        subject to  constraints,  lower <= z <= upper

    The terms and constraints are CVXPY objects in the links' inputs, `u = M z + c`. `sign` is -1
    if the user maximises. Reading changes none of the user's objects.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: list[cp.Constraint],
        variable: cp.Variable,
    ) -> None:
        self.objective, self.variable = objective, variable
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        checks.check_parameters([objective, *constraints])
        found = [n for n in checks.walk([objective, *constraints]) if isinstance(n, cp.Variable)]
        self.variables = list({v.id: v for v in (variable, *found)}.values())
        for each in self.variables:
            checks.check_variable(each)
            constraints = constraints + rewrite.attribute_constraints(each)
        self.user_constraints = [c for u in constraints for c in checks.without_infinite_bounds(u)]
        checks.check_nodes(checks.walk([objective, *self.user_constraints]))
        checks.check_convex(objective, self.user_constraints)

        definitions, constraints = rewrite.definitions(self.user_constraints, variable)
        self._reader = AffineReader(self.variables, definitions)
        self.width = self._reader.width
        self.linear, self.constant = np.zeros(self.width), 0.0
        self.lower, self.upper = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        self.constraints: list[cp.Constraint] = []
        splitter = Splitter(self._reader)
        self.links = splitter.links
        self.terms = self._read_objective(splitter)
        self._read_constraints(splitter, constraints)
        self._origin = self._centre()

    def _read_objective(self, splitter: Splitter) -> list[Term]:
        atoms = []
        pending = [(self.objective.expr, np.array([float(self.sign)]))]
        for expression, outer_weights in pending:
            for node, weights in self._reader.summands(expression, outer_weights):
                if node.is_constant():
                    self.constant += float(weights @ dense(value_of(node)).ravel())
                elif isinstance(node, cp.Variable):
                    self.linear[self._reader.starts[node.id] :][: node.size] += weights
                elif (respelled := rewrite.as_sum_squares(node)) is not node:
                    pending.append((respelled, weights))
                elif weights.any():
                    atoms.append((node, weights))
        return [splitter.term(*summand) for summand in rewrite.stack_alike(atoms)]

    def _read_constraints(self, splitter: Splitter, constraints: list[cp.Constraint]) -> None:
        maps: dict[type, list[AffineMap]] = {Inequality: [], Equality: []}
        splitter.uncovered += constraints
        for written in splitter.uncovered:  # grows as indicators turn up
            for constraint in rewrite.plain_form(written):
                if type(constraint) in maps and is_linear(constraint.expr):
                    maps[type(constraint)].append(self._reader.map(constraint.expr))
                else:
                    self.constraints.append(splitter.constraint(constraint))
        below = separate_bounds(maps[Inequality], False, self.lower, self.upper)
        rest = below + separate_bounds(maps[Equality], True, self.lower, self.upper)
        for i, (affine, units) in enumerate(zip(rest, row_units(rest), strict=True)):
            self.constraints.append(splitter.linear_constraint(affine, i >= len(below), units))
        if self.has_domain:
            # As bounds, these keep a solver's rounding from leaving the domain of, say, sqrt(x).
            edges = [c.expr for c in self.objective.expr.domain if type(c) is Inequality]
            found = [self._reader.map(e) for e in edges if is_linear(e) and not e.is_constant()]
            separate_bounds([m for m in found if not m.products], False, self.lower, self.upper)

    def _centre(self) -> Floats:
        """Move the other variables' origin if that takes nearly all of the links' offsets away.

        A response with a huge mean would otherwise drown, for a solver, all that the sparse
        variable can explain.
        """
        origin = np.zeros(self.width)
        others = self.without_bounds(np.arange(self.variable.size, self.width))
        if not self.links or not 0 < len(others) <= MOST_CENTRED:
            return origin
        blocks = self.blocks(others)
        matrix = np.vstack([dense(block.matrix) for block in blocks])
        offset = np.concatenate([block.offset for block in blocks])
        shift = -inverse(matrix.T @ matrix) @ (matrix.T @ offset)
        if 10 * np.linalg.norm(matrix @ shift + offset) < np.linalg.norm(offset):
            origin[others] = shift
            self.constant += float(self.linear[others] @ shift)
            for link in self.links:
                link.map = replace(link.map, offset=link.at(others, shift))
        return origin

    @cached_property
    def has_domain(self) -> bool:
        """Whether the objective is infinite somewhere, as `-log(u)` is."""
        rough = [t.expression for t in self.terms if t.link is None or t.link.rule is None]
        return any(c.variables() for e in rough for c in e.domain)

    @property
    def is_smooth(self) -> bool:
        """Whether every term of the objective has a rule in the table of smooth atoms."""
        return all(term.link is not None and term.link.rule is not None for term in self.terms)

    @property
    def is_quadratic(self) -> bool:
        return self.is_smooth and all(is_quadratic(k.atom) for k in self.links if k.rule)

    @property
    def is_scale_free(self) -> bool:
        """Whether no atom has a scale of its own, as `exp` and `logistic` have."""
        return not self.can_saturate and not self.has_domain

    @property
    def floor(self) -> float:
        """A value that the objective, less its constant, is known not to go below."""
        signed = (t.expression.is_nonneg() and t.weights.min() >= 0 for t in self.terms)
        return 0.0 if all(signed) and not self.linear.any() else -np.inf

    @property
    def has_kinks(self) -> bool:
        """Whether a term of the objective is piecewise linear, as hinge and l1 losses are."""
        return any(t.expression.is_pwl() and not t.expression.is_affine() for t in self.terms)

    @cached_property
    def is_smooth_and_unconstrained(self) -> bool:
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return self.is_smooth and not self.constraints and not bounded

    @cached_property
    def excludes_zero(self) -> Mask:
        """The columns that their bounds keep away from zero."""
        return (self.lower > 0) | (self.upper < 0)

    @property
    def can_saturate(self) -> bool:
        """Whether the objective has an atom that flattens out without reaching its infimum."""
        nodes = checks.walk(term.expression for term in self.terms)
        return any(isinstance(node, cp.logistic | cp.log_sum_exp | cp.exp) for node in nodes)

    def without_bounds(self, columns: Indices) -> Indices:
        """Those of these columns that have neither bound."""
        return columns[np.isinf(self.lower[columns]) & np.isinf(self.upper[columns])]

    def blocks(self, columns: Indices) -> list[Block]:
        """Every link, on these columns."""
        return [link.restrict(columns) for link in self.links]

    def term_weights(self, rows: Sequence[Indices | slice]) -> list[Floats]:
        """Each term's weights, when each link has only these rows."""
        present = dict(zip(self.links, rows, strict=True))
        return [
            t.weights[present[t.link]]
            if t.link and len(t.weights) == t.link.map.rows
            else t.weights
            for t in self.terms
        ]

    def assign(self, z: Floats | None) -> None:
        """Write a point, or the lack of one, into the user's variables."""
        z = None if z is None else z + self._origin
        for variable in self.variables:
            value = None
            if z is not None:
                value = self._reader.map(variable).at(z).reshape(variable.shape)
                value = (value + value.T) / 2 if rewrite.is_symmetric(variable) else value
            variable.save_value(value)  # `.value =` would refuse a rounding error in an attribute
