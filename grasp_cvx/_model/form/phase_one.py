"""The problems that guide the search where a support has no feasible point.

A constraint such as `sum(log(u)) >= 0` has no violation to measure until `u` is positive. So
feasibility comes in two phases: first the domains and the other constraints, and then everything.
"""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, typical
from grasp_cvx._model.form.assemble import finish
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import Kinks, Squares, Zeros
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.segmented import OnMatrices

MARGIN = 1e-2  # of a row's size: how far the edge of a domain is moved, to see beyond it


class Violations:
    """Each has the model's columns and bounds, and weighs a row by one over its size."""

    def __init__(
        self, draft: Draft, problem: Problem, names: list[Indices], sizes: list[Floats]
    ) -> None:
        """`names` and `sizes` are those of the rows of the problem's terms."""
        self._draft, self._problem, self._names, self._sizes = draft, problem, names, sizes
        self._with_domain = [p for p in draft.pieces if p.function.inward is not None]
        owners = [p.owners for p in self._with_domain if p.owners is not None]
        self._late = np.concatenate([np.zeros(0, np.intp), *owners])  # rows of the second phase

    @cached_property
    def phases(self) -> tuple[Problem, ...]:
        """One or two, of which the last has all the constraints. A minimum above zero, of any of
        them, shows that there is no feasible point."""
        domains = [
            self._domain(p, 0.0) for p in self._with_domain if isinstance(p.function, OnMatrices)
        ]  # the other functions have theirs among the constraints
        left_out = [self._late, self._late[:0]] if len(self._late) else [self._late]
        return tuple(self._finished([*self._softened(rows), *domains]) for rows in left_out)

    @cached_property
    def interior(self) -> Problem:
        """The first phase with a margin in each domain, for a support that has only its edge."""
        domains = [self._domain(piece, MARGIN) for piece in self._with_domain]
        return self._finished([*self._softened(self._late), *domains])

    @cached_property
    def widened(self) -> Problem:
        """The model with its objective's domains moved out a little, so `log(0)` has a value."""
        terms = (
            term
            if term.function.inward is None or term.owners is not None
            else replace(
                term, offset=term.offset + MARGIN * term.function.inward * self._size(term)
            )
            for term in self._problem.terms
        )
        return replace(self._problem, terms=tuple(terms))

    @cached_property
    def _size_by_name(self) -> Floats:
        size = np.zeros(1 + max(names.max() for names in self._names))
        for term, names, reach in zip(self._problem.terms, self._names, self._sizes, strict=True):
            if term.function.inward is not None:
                reach = self._size(term)
            reach = np.where(reach > 0, reach, np.abs(term.offset))
            size[names] = reach if term.function.is_separable else reach.max()
        return np.where(size > 0, size, 1.0)

    def _size(self, term: Term) -> Floats:
        """About how large one column makes each row."""
        size = np.hypot(term.reach(self._problem.unit), term.offset) / self._problem.width**0.5
        return np.where(size > 0, size, typical(size))

    def _softened(self, left_out: Indices) -> list[Piece]:
        """The constraints, less the rows with these names, as costs of missing them."""
        pieces = self._draft.pieces
        hard = [p.names[np.isinf(p.function.weights)] for p in pieces]
        wanted = np.setdiff1d(np.concatenate([left_out[:0], *hard]), left_out)
        softened = []
        for piece in pieces:
            piece = piece.take(
                np.isin(piece.names if piece.owners is None else piece.owners, wanted)
            )
            weights = 1 / self._size_by_name[piece.names]
            if isinstance(piece.function, Zeros):
                piece = replace(piece, function=Squares(weights**2))
            elif piece.owners is None:
                piece = replace(piece, function=replace(piece.function, weights=weights))
            softened += [piece] if len(piece.names) else []
        return softened

    def _domain(self, piece: Piece, margin: float) -> Piece:
        """The cost of an argument that is less than this far inside its function's domain."""
        size, inward = self._size_by_name[piece.names], piece.function.inward
        assert inward is not None
        inside = piece.map.shifted(-margin * size * inward)
        if isinstance(piece.function, OnMatrices):
            cone = cp.PSD(cp.Variable((piece.function.side,) * 2))
            return Piece(Cone(1 / size, cone), inside, piece.names)
        return Piece(Kinks(1 / size, 0 * size), inside.scaled(-1.0), piece.names)

    def _finished(self, pieces: list[Piece]) -> Problem:
        whole, (pieces, constant) = self._problem, _as_least_squares(pieces)
        draft = replace(
            self._draft, pieces=tuple(pieces), linear=0 * self._draft.linear, constant=constant
        )
        return replace(finish(draft)[0], lower=whole.lower, upper=whole.upper, unit=whole.unit)


def _as_least_squares(pieces: list[Piece]) -> tuple[list[Piece], float]:
    """A lone `pos(sum_squares(u) - c)` without its `pos`, and the constant that this leaves.

    The two are above zero at the same points, and least squares is far quicker to fit and to rank.
    """
    owned = [p for p in pieces if p.owners is not None and isinstance(p.function, Squares)]
    rows = [p for p in pieces if p not in owned]
    if not owned or len(rows) != 1 or len(rows[0].names) != 1 or rows[0].map.size:
        return pieces, 0.0
    weight = float(rows[0].function.weights[0])
    costs = [Piece(Squares(weight * p.function.weights), p.map, p.names) for p in owned]
    return costs, weight * float(rows[0].map.offset[0])
