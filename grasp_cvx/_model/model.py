"""The model: read, simplified and scaled once, and immutable afterwards."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ratio, typical
from grasp_cvx._model.draft import Draft, Inexact, Inverse, Solution
from grasp_cvx._model.finish import finish
from grasp_cvx._model.functions import Kinks, Squares, Zeros
from grasp_cvx._model.problem import Problem
from grasp_cvx._model.read.source import Source
from grasp_cvx._model.simplify.bounds import bounds
from grasp_cvx._model.simplify.centre import centre, intercepts
from grasp_cvx._model.simplify.epigraphs import epigraphs
from grasp_cvx._model.simplify.equalities import defined_variables
from grasp_cvx._model.simplify.quadratic import quadratic_block
from grasp_cvx._model.simplify.slacks import slack_variables
from grasp_cvx._model.simplify.tilt import tilt
from grasp_cvx._model.units import guess_units, row_sizes
from grasp_cvx._tolerances import PROMISED, ROUNDING

REDUCTIONS = defined_variables, slack_variables, epigraphs, tilt, bounds, quadratic_block
MOST_ROUNDS = 8  # of one reduction; each may uncover more of its kind
MARGIN = 1e-2  # of a row's size: how far `widened` moves the edge of a domain


class Model:
    """A `Problem` in one flat vector: the sparse variable's columns, then all others.

    `kept` marks those of the sparse variable's columns that are in every fit.
    """

    def __init__(self, source: Source, kept: Mask) -> None:
        self.source = source
        draft, self._rows = source.read()
        self._inverses: list[Inverse] = []
        for reduction in REDUCTIONS:
            with suppress(Inexact):
                for _ in range(MOST_ROUNDS):
                    if (reduced := reduction(draft)) is None:
                        break
                    draft = reduced[0]
                    self._inverses.append(reduced[1])
        free = np.concatenate([kept, np.ones(draft.width - draft.sparse, bool)])
        self._draft, self._origin = centre(draft, free)
        self._used = np.flatnonzero(~draft.unused)
        self.sparse = draft.sparse
        self.is_auxiliary = self._used >= source.width  # columns that the user has no name for

        problem, self._names = finish(self._draft)
        unit, useful = guess_units(problem, self._used.searchsorted(intercepts(draft, free)))
        room = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
        self.scale = (useful & (room > 0)) / unit  # the size of each column's effect
        unit = np.where(room > 0, np.minimum(unit, room), unit)
        self.sizes = row_sizes(problem, unit)
        self.problem = self._without_rounding(replace(problem, unit=unit))

    def _without_rounding(self, problem: Problem) -> Problem:
        """A constraint that zero misses by a rounding error is one that zero meets."""

        def cleaned(offset: Floats, size: Floats) -> Floats:
            return np.where(
                np.abs(offset) <= np.minimum(10 * ROUNDING * size, PROMISED / 2), 0.0, offset
            )

        terms = (
            t if t.hard is None else replace(t, offset=cleaned(t.offset, size * t.hard))
            for t, size in zip(problem.terms, self.sizes, strict=True)
        )
        size = ratio(1.0, self.scale)
        return replace(
            problem,
            terms=tuple(terms),
            lower=cleaned(problem.lower, size),
            upper=cleaned(problem.upper, size),
        )

    @cached_property
    def violation(self) -> Problem:
        """The problem of missing the constraints by the least, each relative to its own size."""
        size = np.zeros(self._rows)
        for term, names, reach in zip(self.problem.terms, self._names, self.sizes, strict=True):
            reach = np.where(reach > 0, reach, np.abs(term.offset))
            size[names] = reach if term.function.is_separable else reach.max()
        size[size == 0] = 1
        pieces, hard = [], np.zeros(len(size), bool)
        for piece in self._draft.pieces:
            hard[piece.names] = np.isinf(piece.function.weights)
        for piece in self._draft.pieces:
            piece = piece.take(hard[piece.names if piece.owners is None else piece.owners])
            if isinstance(piece.function, Zeros):
                piece = replace(piece, function=Squares(size[piece.names] ** -2))
            elif piece.owners is None:
                piece = replace(
                    piece, function=replace(piece.function, weights=1 / size[piece.names])
                )
            pieces += [piece] if len(piece.names) else []
        draft: Draft = replace(
            self._draft, pieces=tuple(pieces), linear=0 * self._draft.linear, constant=0.0
        )
        whole = self.problem
        return replace(finish(draft)[0], lower=whole.lower, upper=whole.upper, unit=whole.unit)

    @cached_property
    def widened(self) -> Problem:
        """The problem with its open domains moved out a little, so that `log(0)` has a value."""
        terms = []
        for term in self.problem.terms:
            if (inward := term.function.inward) is not None:
                size = (
                    np.hypot(term.reach(self.problem.unit), term.offset) / self.problem.width**0.5
                )
                term = replace(
                    term,
                    offset=term.offset + MARGIN * inward * np.where(size > 0, size, typical(size)),
                )
            terms.append(term)
        return replace(self.problem, terms=tuple(terms))

    @cached_property
    def has_objective(self) -> bool:
        return bool(self.problem.linear.any()) or any(t.is_cost for t in self.problem.terms)

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is so everywhere, and not only on sparse supports."""
        return all(term.function.weights.min() >= 0 for term in self.problem.terms)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the objective is made of smooth terms alone."""
        smooth = all(term.function.is_smooth for term in self.problem.terms if term.is_cost)
        return smooth and not self.problem.linear[self.is_auxiliary].any()

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a term of the objective is piecewise linear, as hinge and l1 losses are."""
        terms = self.problem.terms
        if any(isinstance(term.function, Kinks) and term.is_cost for term in terms):
            return True
        rows = all(isinstance(t.function, Kinks | Zeros) for t in terms if not t.is_cost)
        return rows and bool(self.problem.linear[self.is_auxiliary].any())

    @cached_property
    def can_saturate(self) -> bool:
        """Whether a term flattens out, so that the loss may fall for ever and yet be bounded."""
        return any(term.is_cost and term.function.own_size for term in self.problem.terms)

    @cached_property
    def floor(self) -> float:
        """A value that the objective is known not to go below."""
        if not self.has_objective:
            return self.problem.constant
        whole = self.source.objective.expr
        signed = whole.is_nonneg() if self.source.sign > 0 else whole.is_nonpos()
        return 0.0 if signed and self.is_convex else -np.inf

    def entries(self, columns: Indices, values: Floats) -> np.ndarray:
        """The sparse variable, flat, at the point that has these values on these columns."""
        runs = self._point(columns, values)[: self.sparse].reshape(len(self.source.parts), -1)
        return np.array(self.source.parts) @ runs

    def columns_of(self, x: np.ndarray) -> Floats:
        """The inverse of `entries`, with NaN for the columns that are left to a fit."""
        z = np.full(self.problem.width, np.nan)
        z[: self.sparse] = np.concatenate([(x / factor).real for factor in self.source.parts])
        if self._origin is not None:
            z[(self._origin.sparse.sum(axis=1) + self._origin.offset)[self._used] != 0] = np.nan
        return z

    def assign(
        self, columns: Indices, values: Floats, slopes: list[Floats] | None, fitted: Indices
    ) -> None:
        """Undo the reductions, and write the point and its multipliers into the user's objects."""
        solution = Solution(self._point(columns, values), None, self._draft.unused.copy())
        solution.fitted[self._used[fitted]] = True
        if slopes is not None:
            solution.slopes = np.zeros(self._rows)
            for names, slope in zip(self._names, slopes, strict=True):
                solution.slopes[names] = slope
        for inverse in reversed(self._inverses):
            inverse(solution)
        self.source.assign(solution.z, solution.slopes)

    def _point(self, columns: Indices, values: Floats) -> Floats:
        z = np.zeros(self._draft.width)
        z[self._used[columns]] = values
        return z if self._origin is None else z + self._origin.at(z)
