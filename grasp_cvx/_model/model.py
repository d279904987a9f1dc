"""The model: read, simplified and scaled once, and immutable afterwards."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ratio
from grasp_cvx._model.form.assemble import assemble
from grasp_cvx._model.form.draft import Draft, Inexact, Inverse, Solution
from grasp_cvx._model.form.maxima import Maximum, maxima_of
from grasp_cvx._model.form.phase_one import PhaseOne
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.slacks import Slacks, slacks_of
from grasp_cvx._model.form.stand_in import stand_in
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.read.running_sums import with_stocks
from grasp_cvx._model.read.source import Source
from grasp_cvx._model.scale.rows import constraint_scales
from grasp_cvx._model.scale.units import guess_units
from grasp_cvx._model.simplify.bounds import bounds
from grasp_cvx._model.simplify.center import center, intercepts
from grasp_cvx._model.simplify.epigraphs import epigraphs
from grasp_cvx._model.simplify.equalities import defined_variables
from grasp_cvx._model.simplify.implied import implied_cones
from grasp_cvx._model.simplify.no_interior import fixed_variables, vanishing_norms
from grasp_cvx._model.simplify.quadratic import quadratic_block
from grasp_cvx._model.simplify.quantile import quantile_losses
from grasp_cvx._model.simplify.slacks import slack_variables
from grasp_cvx._tolerances import PROMISED, ROUNDING

REDUCTIONS = (
    implied_cones,
    vanishing_norms,
    fixed_variables,
    defined_variables,
    slack_variables,
    epigraphs,
    quantile_losses,
    bounds,
    quadratic_block,
)
MOST_ROUNDS = 8  # of one reduction; each may uncover more of its kind


class Model:
    """The user's model as a `Problem`, and the way back from its solutions to the user's objects.

    The first `sparse` columns are the sparse variable's. The *free* columns are in every fit: all
    later ones, and those of the sparse variable that `kept` marks.

    `inverse_unit` is one over each column's unit, or 0 if the column has no effect. The search
    compares entries by it. `problem.unit` is the unit cut to the column's bounds, for the solvers.
    `constraint_scales[i]` is the size of each constraint row of term `i`.
    """

    def __init__(self, source: Source, kept: Mask) -> None:
        self.source = source
        as_written, self._row_count = source.read()
        draft, self._inverses = _simplified(as_written)
        self._unreduced = as_written if draft.unused.any() else None
        lifted = with_stocks(source)
        if lifted is not None:
            self._unreduced = lifted.read()[0]
        free = np.concatenate([kept, np.ones(draft.width - draft.sparse, bool)])
        self._draft, self._uncenter = center(draft, free)
        self._used = np.flatnonzero(~draft.unused)
        self.sparse = draft.sparse
        self.is_auxiliary = self._used >= source.width  # columns that the user has no name for

        problem, self._row_ids = assemble(self._draft)
        unit, has_effect = guess_units(problem, self._used.searchsorted(intercepts(draft, free)))
        largest = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
        self.inverse_unit = (has_effect & (largest > 0)) / unit
        unit = np.where(largest > 0, np.minimum(unit, largest), unit)
        self.constraint_scales = constraint_scales(problem, unit)
        self.problem = self._without_rounding(replace(problem, unit=unit))
        self.phase_one = PhaseOne(self._draft, self.problem, self._row_ids, self.constraint_scales)

    def _without_rounding(self, problem: Problem) -> Problem:
        """Let zero meet the constraints that it violates by a mere rounding error.

        The size of that error is an estimate, so an inequality is only ever loosened.
        """

        def cleaned(violation: Floats, size: Floats) -> Floats:
            noise = np.minimum(10 * ROUNDING * size, PROMISED / 2)
            return np.where((violation > 0) & (violation <= noise), 0.0, violation)

        terms = []
        for term, size in zip(problem.terms, self.constraint_scales, strict=True):
            if term.constraint_rows is not None and term.function.is_separable:
                side = np.sign(term.offset) if isinstance(term.function, Equalities) else 1.0
                offset = side * cleaned(side * term.offset, size * term.constraint_rows)
                term = replace(term, offset=offset)
            terms.append(term)
        size = ratio(1.0, self.inverse_unit)
        lower, upper = cleaned(problem.lower, size), -cleaned(-problem.upper, size)
        return replace(problem, terms=tuple(terms), lower=lower, upper=upper)

    @cached_property
    def forms(self) -> list[Problem]:
        """`problem`; and, if that differs, the same with all its variables and running sums.

        Substitution suits a fit on a few columns, but on all of them it can make a sparse problem
        dense. The sparse variable's columns come first in both.
        """
        if self._unreduced is None:
            return [self.problem]
        reduced = bounds(self._unreduced)
        problem = assemble(self._unreduced if reduced is None else reduced[0])[0]
        return [self.problem, replace(problem, unit=guess_units(problem, self._used[:0])[0])]

    @cached_property
    def has_objective(self) -> bool:
        return bool(self.problem.linear.any()) or any(t.is_objective for t in self.problem.terms)

    @cached_property
    def has_constraints(self) -> bool:
        """Whether there are any but bounds."""
        return any(term.constraint_rows is not None for term in self.problem.terms)

    @cached_property
    def has_domains(self) -> bool:
        """Whether a function is not defined everywhere, as `log` is not."""
        return any(term.function.interior_direction is not None for term in self.problem.terms)

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is so everywhere, and not only on sparse supports."""
        return all(term.function.weights.min() >= 0 for term in self.problem.terms)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the objective is made of smooth terms alone."""
        smooth = all(term.function.is_smooth for term in self.problem.terms if term.is_objective)
        return smooth and not self.problem.linear[self.is_auxiliary].any()

    @cached_property
    def is_piecewise_linear(self) -> bool:
        """Whether a term of the objective is piecewise linear, as hinge and l1 losses are."""
        terms = self.problem.terms
        if any(isinstance(term.function, PiecewiseLinear) and term.is_objective for term in terms):
            return True
        others = (term.function for term in terms if not term.is_objective)
        rows = all(isinstance(function, PiecewiseLinear | Equalities) for function in others)
        return rows and bool(self.problem.linear[self.is_auxiliary].any())

    @cached_property
    def can_saturate(self) -> bool:
        """Whether a term flattens out, so that the loss may fall for ever and yet be bounded."""
        return any(term.is_objective and term.function.natural_scale for term in self.problem.terms)

    @cached_property
    def sign_bound(self) -> float:
        """A lower bound on the objective from CVXPY's sign analysis: 0 for a norm or a hinge.

        The search stops when it gets there, and a proof starts from it.
        """
        if not self.has_objective:
            return self.problem.constant
        whole = self.source.objective.expr
        signed = whole.is_nonneg() if self.source.sign > 0 else whole.is_nonpos()
        return 0.0 if signed and self.is_convex else -np.inf

    @cached_property
    def maxima(self) -> list[Maximum]:
        return maxima_of(self.problem, self.sparse)

    @cached_property
    def slacks(self) -> dict[int, Slacks]:
        """Without an objective there are none: a search for feasibility does worse with them."""
        return slacks_of(self.problem) if self.has_objective else {}

    def smoothed(self, z: Floats) -> "Model":
        """The model with a smooth stand-in for its objective, as sized at this point.

        It serves to find supports, and never to assign a point or to give a bound.
        """
        other = object.__new__(Model)
        cached = {name for name, value in vars(Model).items() if isinstance(value, cached_property)}
        vars(other).update({k: v for k, v in vars(self).items() if k not in cached})
        other.problem = stand_in(self.problem, self.maxima, z)
        other._unreduced = None
        other.constraint_scales = constraint_scales(other.problem, other.problem.unit)
        other.sign_bound = -np.inf
        return other

    def origin(self, term: Term) -> str:
        """What the user wrote for one of the problem's terms, or for its first row."""
        return self.source.origin(int(self._row_ids[term.number][0]))

    def entries(self, columns: Indices, values: Floats) -> np.ndarray:
        """The sparse variable, flat, at the point that has these values on these columns."""
        return self.in_entries(self._point(columns, values))

    def in_entries(self, vector: Floats) -> np.ndarray:
        """A vector over the columns, such as a gradient, as one over the sparse variable."""
        runs = vector[: self.sparse].reshape(len(self.source.parts), -1)
        return np.array(self.source.parts) @ runs

    def columns_of(self, x: np.ndarray) -> Floats:
        """The inverse of `entries`, with NaN for the columns that are left to a fit."""
        z = np.full(self.problem.width, np.nan)
        z[: self.sparse] = np.concatenate([(x / factor).real for factor in self.source.parts])
        if self._uncenter is not None:
            z[(self._uncenter.sparse.sum(axis=1) + self._uncenter.offset)[self._used] != 0] = np.nan
        return z

    def assign(
        self,
        columns: Indices,
        values: Floats,
        multipliers: list[Floats] | None,
        fitted: Indices,
        whole: Problem | None = None,
    ) -> None:
        """Undo the reductions, and write the point and its multipliers into the user's objects.

        The multipliers are those of `problem`, unless `whole` is a problem of phase one.
        """
        z = self._point(columns, values)
        solution = Solution(z, np.zeros(self._row_count), self._draft.unused.copy())
        solution.fitted[self._used[fitted]] = True
        if multipliers is not None:
            ids = self._row_ids if whole is None else self.phase_one.row_ids[whole]
            for row_ids, y in zip(ids, multipliers, strict=True):
                solution.multipliers[row_ids] = y
        for inverse in reversed(self._inverses):
            inverse(solution)
        self.source.assign(solution.z, None if multipliers is None else solution.multipliers)

    def _point(self, columns: Indices, values: Floats) -> Floats:
        z = np.zeros(self._draft.width)
        z[self._used[columns]] = values
        return z if self._uncenter is None else z + self._uncenter.at(z)


def _simplified(draft: Draft) -> tuple[Draft, list[Inverse]]:
    """Apply each reduction until it has no more to do, or declines. Also gives the inverses."""
    inverses = []
    for reduction in REDUCTIONS:
        with suppress(Inexact):
            for _ in range(MOST_ROUNDS):
                if (reduced := reduction(draft)) is None:
                    break
                draft, undo = reduced
                inverses.append(undo)
    return draft, inverses
