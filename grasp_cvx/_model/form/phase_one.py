"""The phase-one problems, which minimise the violation of the constraints.

A certified minimum above zero shows that a support has no feasible point, and its multipliers show
which columns would help. An inequality costs `pos(u) / size` and an equality `(u / size) ** 2`,
where `size` is that of the row. In a large linear program an equality costs `abs(u) / size`, so
that the simplex method can go from one support to the next.

A constraint such as `sum(log(u)) >= 0` has no violation to measure until `u` is positive. Such a
model gets two stages: first the domains and the other constraints, and then everything.
"""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, typical
from grasp_cvx._model.form.assemble import assemble
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.functions.spectral import OnMatrices
from grasp_cvx._model.linear.blocks import MOST_DENSE

MARGIN = 1e-2  # of a row's size: how far the boundary of a domain is moved, to see beyond it


class PhaseOne:
    """The phase-one problems of one model. Each has the model's columns and bounds."""

    def __init__(
        self, draft: Draft, problem: Problem, row_ids: list[Indices], sizes: list[Floats]
    ) -> None:
        """`row_ids` and `sizes` are those of the rows of the problem's terms."""
        self._draft, self._problem = draft, problem
        self._row_ids, self._sizes = row_ids, sizes
        self.row_ids: dict[Problem, list[Indices]] = {}  # of each term, in the problems made so far
        self._with_domain = [p for p in draft.pieces if p.function.interior_direction is not None]
        outer_rows = [p.outer_rows for p in self._with_domain if p.outer_rows is not None]
        # The rows that are left to the second stage.
        self._deferred = np.concatenate([np.zeros(0, np.intp), *outer_rows])

    @cached_property
    def stages(self) -> tuple[Problem, ...]:
        """One problem for each stage. The last has all the constraints."""
        # Only a function of a matrix does not have its domain among the constraints.
        of_matrices = (p for p in self._with_domain if isinstance(p.function, OnMatrices))
        domains = [self._domain(piece, 0.0) for piece in of_matrices]
        left_out = [self._deferred, self._deferred[:0]] if len(self._deferred) else [self._deferred]
        return tuple(self._finished([*self._softened(rows), *domains]) for rows in left_out)

    @cached_property
    def interior(self) -> Problem:
        """The first stage with a margin in each domain, for a support that has only a boundary."""
        domains = [self._domain(piece, MARGIN) for piece in self._with_domain]
        return self._finished([*self._softened(self._deferred), *domains])

    @cached_property
    def widened(self) -> Problem:
        """The model with its objective's domains moved out a little, so `log(0)` has a value."""
        terms = []
        for term in self._problem.terms:
            if (inward := term.function.interior_direction) is not None and term.outer_rows is None:
                margin = MARGIN * inward * self._share_of_one_column(term)
                term = replace(term, offset=term.offset + margin)
            terms.append(term)
        return replace(self._problem, terms=tuple(terms))

    @property
    def _stays_linear(self) -> bool:
        """Whether the model is linear, with too many other variables for dense steps."""
        functions = (term.function for term in self._problem.terms)
        is_linear = all(isinstance(f, PiecewiseLinear | Equalities) for f in functions)
        return is_linear and self._problem.width - self._draft.sparse > MOST_DENSE

    @cached_property
    def _size_by_row_id(self) -> Floats:
        size = np.zeros(1 + max(row_ids.max() for row_ids in self._row_ids))
        for term, row_scale in zip(self._problem.terms, self._sizes, strict=True):
            row_ids = self._row_ids[term.number]
            if term.function.interior_direction is not None:
                row_scale = self._share_of_one_column(term)
            row_scale = np.where(row_scale > 0, row_scale, np.abs(term.offset))
            size[row_ids] = row_scale if term.function.is_separable else row_scale.max()
        return np.where(size > 0, size, 1.0)

    def _share_of_one_column(self, term: Term) -> Floats:
        """About how large one column makes each row."""
        size = np.hypot(term.row_scales(self._problem.unit), term.offset) / self._problem.width**0.5
        return np.where(size > 0, size, typical(size))

    def _softened(self, left_out: Indices) -> list[Piece]:
        """The constraints, less the rows with these ids, as penalties on their violation."""
        pieces = self._draft.pieces
        hard = [p.row_ids[np.isinf(p.function.weights)] for p in pieces]
        wanted = np.setdiff1d(np.concatenate([left_out[:0], *hard]), left_out)
        softened = []
        for piece in pieces:
            owners = piece.row_ids if piece.outer_rows is None else piece.outer_rows
            piece = piece.take(np.isin(owners, wanted))
            weights = 1 / self._size_by_row_id[piece.row_ids]
            if isinstance(piece.function, Equalities) and self._stays_linear:
                piece = replace(piece, function=PiecewiseLinear(2 * weights, -weights))
            elif isinstance(piece.function, Equalities):
                piece = replace(piece, function=Squares(weights**2))
            elif piece.outer_rows is None:
                piece = replace(piece, function=replace(piece.function, weights=weights))
            softened += [piece] if len(piece.row_ids) else []
        return softened

    def _domain(self, piece: Piece, margin: float) -> Piece:
        """The penalty on an argument that is less than this far inside its function's domain."""
        size = self._size_by_row_id[piece.row_ids]
        interior_direction = piece.function.interior_direction
        assert interior_direction is not None
        inside = piece.map.shifted(-margin * size * interior_direction)
        if isinstance(piece.function, OnMatrices):
            cone = cp.PSD(cp.Variable((piece.function.side,) * 2))
            return Piece(Cone(1 / size, cone), inside, piece.row_ids)
        return Piece(PiecewiseLinear(1 / size, 0 * size), inside.scaled(-1.0), piece.row_ids)

    def _finished(self, pieces: list[Piece]) -> Problem:
        whole = self._problem
        pieces, constant = _as_least_squares(pieces)
        draft = replace(self._draft, pieces=tuple(pieces), constant=constant)
        problem, row_ids = assemble(replace(draft, linear=0 * draft.linear))
        problem = replace(problem, lower=whole.lower, upper=whole.upper, unit=whole.unit)
        self.row_ids[problem] = row_ids
        return problem


def _as_least_squares(pieces: list[Piece]) -> tuple[list[Piece], float]:
    """A lone `pos(sum_squares(u) - c)` without its `pos`, and the constant that this leaves.

    The two are above zero at the same points, and least squares is far quicker to fit and to rank.
    Its minimum may be negative, but only the sign matters.
    """
    inner = [p for p in pieces if p.outer_rows is not None and isinstance(p.function, Squares)]
    others = [p for p in pieces if p not in inner]
    if not inner or len(others) != 1 or len((outer := others[0]).row_ids) != 1 or outer.map.size:
        return pieces, 0.0
    weight = float(outer.function.weights[0])
    squares = [Piece(Squares(weight * p.function.weights), p.map, p.row_ids) for p in inner]
    return squares, weight * float(outer.map.offset[0])
