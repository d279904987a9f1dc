"""A convex problem in standard form. The whole model is one, and so is each restricted problem.

    minimise    linear @ z + constant + sum(f(M z + c) for each term)
    subject to  lower <= z <= upper

Constraints are terms too, with infinite weights. The entries of `z` are called *columns*, after the
columns of `M` that they multiply.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grasp_cvx._arrays import ALL, Floats, Indices, Matrix, Rows, selection, without_noise
from grasp_cvx._model.form.shape import Shape, shape_of
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.segmented import Norms
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._tolerances import FAR, LEAST_SIZE, allowed_violation


@dataclass(frozen=True, eq=False)
class Problem:
    """The standard form. All its vectors have an entry for each column."""

    terms: tuple[Term, ...]
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    unit: Floats  # an estimate of the size of each entry of a solution

    @property
    def width(self) -> int:
        return len(self.linear)

    @property
    def nearest_to_zero(self) -> Floats:
        """The point within the bounds that is nearest to zero."""
        return np.zeros(self.width).clip(self.lower, self.upper)

    @cached_property
    def is_composite(self) -> bool:
        """Whether there are inner terms. The first term then holds all their outer rows."""
        return any(term.outer_rows is not None for term in self.terms)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether every term of the objective is a square, and there are no inner terms."""
        losses = (term.function for term in self.terms if term.is_objective)
        return not self.is_composite and all(isinstance(loss, Squares) for loss in losses)

    @cached_property
    def zero_multiplier_bound(self) -> float:
        """The dual value at `y = 0`: each term at its infimum, whatever the others do.

        It certifies an exact fit, whose true multipliers vanish and are lost in a solver's errors.
        """
        lowest = np.where(self.linear > 0, self.lower, self.upper)[self.linear != 0]
        bound = self.constant + float(self.linear[self.linear != 0] @ lowest)
        for term in self.terms:
            if term.is_objective and bound > -np.inf:
                zero = np.zeros(len(term.offset))
                if term.function.project(zero).any():
                    return -np.inf
                bound -= float(term.function.conjugate(zero).sum())
        return bound

    @cached_property
    def lone_norm(self) -> Term | None:
        """The objective, if it is one 2-norm."""
        objective = [term for term in self.terms if term.is_objective]
        if len(objective) != 1 or self.linear.any() or not isinstance(objective[0].function, Norms):
            return None
        return None if np.ptp(objective[0].function.segment) else objective[0]

    @cached_property
    def data_size(self) -> float:
        """How many numbers a pass over the data reads, or takes as long as."""
        matrices = (term.matrix for term in self.terms)
        sizes = (M.work if isinstance(M, AffineMap) else M.size for M in matrices)
        return sum(sizes) + sum(len(term.offset) for term in self.terms) + self.width

    def shape(self, columns: Rows) -> Shape:
        """About the size of the restriction to these columns, without forming it."""
        return shape_of(self.terms, self.lower, self.upper, columns, self.is_quadratic)

    @cached_property
    def own_shape(self) -> Shape:
        return self.shape(ALL)

    def entry_sizes(self, z: Floats) -> Floats:
        """`abs(z)`, kept away from zero."""
        return np.maximum(np.abs(z), LEAST_SIZE * self.unit)

    def capped_sizes(self, z: Floats) -> Floats:
        """`abs(z)`, up to `FAR` units: what a tolerance of feasibility may grow with.

        Without the cap, a point could meet any constraint by running far enough out.
        """
        return np.minimum(np.abs(z), FAR * np.maximum(self.unit, np.abs(self.nearest_to_zero)))

    def restrict(self, columns: Indices) -> Problem:
        """The problem with all other columns held at zero.

        The values of the rows that this makes constant move into `constant`, or their outer rows.
        """
        terms: list[Term] = []
        constant = self.constant
        for whole in self.terms:
            term, dropped = whole.restrict(columns)
            if dropped is not None and (values := whole.dropped_values) is not None:
                if whole.outer_rows is None:
                    constant += float(values @ dropped)
                else:
                    sums = np.bincount(whole.outer_rows, values * dropped, len(terms[0].offset))
                    terms[0] = replace(terms[0], offset=terms[0].offset + sums)
            if len(term.offset):
                terms.append(term)
        return self._on(columns, terms, constant)

    def fix(self, values: Floats) -> Problem:
        """The problem in the entries that are NaN, with the others held at their values."""
        unknown = np.flatnonzero(np.isnan(values))
        known = np.nan_to_num(values)
        terms = (
            replace(t, matrix=t.columns(unknown), offset=self._argument_at(t, known))
            for t in self.terms
        )
        return self._on(unknown, terms, self.constant + float(self.linear @ known))

    def _on(self, columns: Indices, terms: Iterable[Term], constant: float) -> Problem:
        parts = self.lower[columns], self.upper[columns], self.unit[columns]
        return Problem(tuple(terms), self.linear[columns], constant, *parts)

    def arguments(self, z: Floats) -> list[Floats]:
        """`u = M z + c` for each term. An outer row has the values of its inner rows added in."""
        arguments = [term.matrix @ z + term.offset for term in self.terms]
        for term, u in zip(self.terms, arguments, strict=True):
            if term.outer_rows is not None:
                values = term.function.values(u)
                arguments[0] += np.bincount(term.outer_rows, values, len(arguments[0]))
        return arguments

    def jacobian(self, gradients: list[Floats]) -> Matrix:
        """The Jacobian of the first term's argument, if the inner terms have these gradients."""
        jacobian = self.terms[0].matrix
        for term, gradient in zip(self.terms, gradients, strict=True):
            if term.outer_rows is not None:
                chain_rule = selection(term.outer_rows, jacobian.shape[0], gradient).T
                jacobian = jacobian + chain_rule @ term.matrix
        return jacobian

    def value(self, z: Floats, arguments: list[Floats]) -> float:
        """The objective, whether or not the constraints hold."""
        pairs = zip(self.terms, arguments, strict=True)
        values = sum(term.function.values(u).sum() for term, u in pairs if term.is_objective)
        return float(values + self.linear @ z + self.constant)

    def _argument_at(self, term: Term, z: Floats) -> Floats:
        """`M z + c`, with an exact 0 for each constraint that is tight to within its tolerance.

        Once a row's numbers are added up, nothing else could tell an error from a violation.
        """
        u = term.matrix @ z + term.offset
        if term.constraint_rows is None:
            return u
        size = abs(term.matrix) @ (self.entry_sizes(z) * (z != 0)) + np.abs(term.offset)
        known = abs(term.matrix) @ self.capped_sizes(z) + np.abs(term.offset)
        return without_noise(u, term.constraint_rows * allowed_violation(size, known))
