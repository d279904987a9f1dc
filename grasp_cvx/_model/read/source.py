"""The user's objects: read into a draft once, and given their values at the end."""

from collections.abc import Hashable, Iterator

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._cvxpy import has_column_dual, identity, reserve_ids, set_value, variables_in, walk
from grasp_cvx._model.form.draft import Draft
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read import checks
from grasp_cvx._model.read.atom_rules import rule_for
from grasp_cvx._model.read.canonicalizer import Canonicalizer, Uses
from grasp_cvx._model.read.constraint_rules import Dual, constrain
from grasp_cvx._model.read.real import RealForm


def is_symmetric(variable: cp.Variable) -> bool:
    names = "symmetric", "PSD", "NSD", "hermitian"
    return variable.size > 1 and any(variable.attributes[name] for name in names)


class Source:
    """The objective, the constraints and the sparse variable, checked and ready to be read.

    Reading changes no value in the user's objects, though it fills some of CVXPY's caches in them.
    `sign` is -1 if the user maximises. A sparse expression gets a variable of its own, and an
    equality that ties the two.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: list[cp.Constraint],
        sparse: cp.Expression,
    ) -> None:
        self.objective, self.constraints, self.sparse = objective, constraints, sparse
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        reserve_ids([objective, *constraints, sparse])
        self.variable = sparse
        ties = []
        if not isinstance(sparse, cp.Variable):
            self.variable = cp.Variable(sparse.shape, complex=sparse.is_complex())
            ties = [self.variable == sparse]
        roots = [objective, *constraints, *ties]
        checks.check_parameters(roots)
        self.variables = variables_in([self.variable, *roots])
        self._copies = [v for v in walk([self.variable, *roots]) if isinstance(v, cp.Variable)]
        for variable in self.variables:
            checks.check_variable(variable)
        self._finite = [checks.without_infinite_bounds(c) for c in (*constraints, *ties)]
        self.finite_constraints = [c for c, _ in self._finite if c is not None]
        checks.check_nodes(walk([objective, *self.finite_constraints]))
        checks.check_size(walk([objective, *self.finite_constraints]))
        checks.check_convex(objective, self.finite_constraints)
        self._real = RealForm(self.variables)
        self.width = sum(leaf.size for leaf in self._real.leaves)  # of the user's own variables
        self._maps: dict[Hashable, AffineMap] = {}
        self._origins: dict[int, str] = {}
        self._duals: list[list[tuple[list[Dual], complex]]] = []

    @property
    def parts(self) -> list[complex]:
        """What each run of the sparse variable's columns is multiplied by: 1, 1j, or both."""
        return [factor for _, factor in self._real.parts[identity(self.variable)]]

    def read(self) -> tuple[Draft, int]:
        """The draft, and how many row ids it has."""
        canon = Canonicalizer(rule_for)
        maps = {identity(leaf): canon.reader.map(leaf) for leaf in self._real.leaves}
        canon.origins[0] = "the objective"
        objective = self._real.expression(self.objective.expr)
        canon.add(objective, Uses(np.zeros(1, np.intp), np.array([float(self.sign)]), None))
        for constraint, _ in self._finite:
            parts = [] if constraint is None else self._real.constraint(constraint)
            canon.origins[canon.row_count] = checks.label(constraint)
            self._duals.append([(constrain(canon, part), factor) for part, factor in parts])
        canon.pending += self._real.constraints
        for variable in canon.reader.variables:  # both lists grow on the way
            canon.pending += attribute_constraints(variable)
            while canon.pending:
                constraint = canon.pending.pop(0)
                origin = canon.asked_by.get(id(constraint), checks.label(variable))
                canon.origins[canon.row_count] = origin
                constrain(canon, constraint)
        self._origins = canon.origins
        self._maps = {key: affine.widened(canon.reader.width) for key, affine in maps.items()}
        return canon.draft(self.variable.size * len(self.parts)), canon.row_count

    def origin(self, row_id: int) -> str:
        """The user's atom or constraint that the row with this id comes from."""
        return self._origins[max(first for first in self._origins if first <= row_id)]

    def assign(self, z: Floats | None, multipliers: Floats | None) -> None:
        """Write a point and its multipliers, or the lack of them, into the user's objects."""
        for variable in self._copies:
            set_value(variable, None if z is None else self._value(variable, z))
        for place, constraint in enumerate(self.constraints):
            for number, dual in enumerate(constraint.dual_variables):
                value = None if multipliers is None else self._dual(place, number, multipliers)
                set_value(dual, value)

    def _dual(self, place: int, number: int, multipliers: Floats) -> np.ndarray | None:
        """Add up one dual variable of one constraint, from the multipliers of its real parts."""
        constraint = self.constraints[place]
        parts = self._duals[place]
        if not all(duals and factor for duals, factor in parts):
            return None
        dual = constraint.dual_variables[number]
        entries = self._finite[place][1]
        value = np.zeros(dual.size, complex if len(parts) > 1 else float)
        for duals, factor in parts:
            row_ids, where, sign = duals[number]
            sums = np.bincount(where, sign * multipliers[row_ids], len(value[entries]))
            value[entries] += factor * sums
        if number and has_column_dual(constraint):
            return value[:, None]
        return value.reshape(dual.shape)[()]

    def _value(self, variable: cp.Variable, z: Floats) -> np.ndarray:
        parts = self._real.parts[identity(variable)]
        flat = sum(factor * self._maps[identity(part)].at(z) for part, factor in parts)
        value = np.reshape(flat, variable.shape)
        if is_symmetric(variable):
            value = (value + value.swapaxes(-1, -2).conj()) / 2
        if variable.is_nonneg() or variable.is_nonpos():
            value = np.maximum(value, 0) if variable.is_nonneg() else np.minimum(value, 0)
        return np.asarray(value)


def attribute_constraints(variable: cp.Variable) -> Iterator[cp.Constraint]:
    """The variable's attributes, as constraints. `domain` has all but symmetry."""
    for constraint in variable.domain:
        finite = checks.without_infinite_bounds(constraint)[0]
        if finite is not None:
            yield finite
    if is_symmetric(variable):
        labels = np.arange(variable.size).reshape(variable.shape)
        mirrored = labels.swapaxes(-1, -2)
        entries = cp.reshape(variable, (variable.size,), order="C")
        if np.any(upper := labels < mirrored):
            yield entries[labels[upper]] == entries[mirrored[upper]]
