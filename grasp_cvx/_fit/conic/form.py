"""A restricted problem in CVXPY's words, and in units that suit a solver's absolute tolerances.

All the data go into one *link*, `v == matrix @ z + offset`. The rest is a function of `v` that
depends on the support only through its size, so one compilation serves many fits.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, Matrix, selection, typical
from grasp_cvx._fit.verify.optimality import Candidate
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import CvxpyForm, power_of_four
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.functions.separable import Huber, Squares
from grasp_cvx._tolerances import FAR, LEAST_SIZE

Built: TypeAlias = tuple[cp.Expression | float, list[cp.Constraint]]


@dataclass
class Part:
    """Some rows of the link, and what is built on them: a cost, constraints, or what is owed."""

    key: Hashable
    matrix: Matrix
    offset: Floats
    build: Callable[[cp.Expression], Built]
    multipliers: Callable[[Floats], Floats]  # the term's slopes, from those in `v`
    is_inner: bool = False


class ConeForm:
    """For `z` near `guess`. The solver sees `z / unit`, and the objective over `level`."""

    def __init__(self, problem: Problem, guess: Floats) -> None:
        self.problem = problem
        arguments = [term.matrix @ guess + term.offset for term in problem.terms]
        self._row_scales = [term.row_scales(problem.unit) for term in problem.terms]
        sizes = [
            self._size(*each, bool(guess.any()))
            for each in zip(problem.terms, arguments, self._row_scales, strict=True)
        ]
        cvxpy_forms = {
            term: term.function.to_cvxpy(size, u)
            for term, size, u in zip(problem.terms, sizes, arguments, strict=True)
            if not isinstance(term.function, PiecewiseLinear | Equalities | Cone)
        }
        cells = [
            self._cells(term, size, cvxpy_forms.get(term))
            for term, size in zip(problem.terms, sizes, strict=True)
        ]
        pairs = list(zip(problem.terms, cells, strict=True))
        levels = [typical(segment) for term, segment in pairs if term.is_objective]
        anchor = next((typical(t.function.weights) for t in problem.terms if t.is_objective), 1.0)
        level = max([*levels, 0.1 * typical(problem.linear * problem.unit)])
        self.level = anchor * float(
            power_of_four(level / anchor)
        )  # so that a factor changes nothing
        self.overflows = not all(np.isfinite(segment / self.level).all() for segment in cells)
        self._outer_scale = np.ones(0)
        if problem.is_composite:
            inner_size = sum(
                np.bincount(t.outer_rows, segment, len(sizes[0]))
                for t, segment in pairs
                if t.outer_rows is not None
            )
            cap = np.abs(problem.terms[0].offset)
            self._outer_scale = power_of_four(
                self._row_scales[0]
                + np.where(cap > 0, np.minimum(inner_size, cap * FAR**0.5), inner_size)
            )
        self.linear = problem.linear * problem.unit / self.level
        self._inner_constants = np.zeros(len(self._outer_scale))
        # The first term comes last, when it is known what its rows are owed.
        each = list(zip(problem.terms, sizes, self._row_scales, strict=True))
        self.parts = [
            self._part(t, size, row_scale, cvxpy_forms.get(t)) for t, size, row_scale in each[::-1]
        ][::-1]
        self.parts.append(self._bounds())

    @property
    def key(self) -> Hashable:
        return self.problem.width, *((len(part.offset), part.key) for part in self.parts)

    def link(self) -> tuple[sp.csc_array, Floats]:
        blocks = [part.matrix for part in self.parts]
        stacked = (
            sp.vstack([sp.csr_array(b) for b in blocks])
            if any(map(sp.issparse, blocks))
            else np.vstack(blocks)
        )
        return sp.csc_array(stacked * self.problem.unit), np.concatenate(
            [part.offset for part in self.parts]
        )

    def build(self, v: cp.Expression) -> Built:
        """The objective, less its linear part, and the constraints, less the link."""
        ends = np.cumsum([len(part.offset) for part in self.parts])
        inputs = [
            (p, v[end - len(p.offset) : end])
            for p, end in zip(self.parts, ends, strict=True)
            if len(p.offset)
        ]
        if sum_by_outer_row := [part.build(u)[0] for part, u in inputs if part.is_inner]:
            inputs[0] = inputs[0][0], sum(sum_by_outer_row, inputs[0][1])
        built = [part.build(u) for part, u in inputs if not part.is_inner]
        return sum(cost for cost, _ in built), [c for _, constraints in built for c in constraints]

    def candidate(self, z: Floats, multipliers: Floats) -> Candidate:
        shares = np.split(
            self.level * multipliers, np.cumsum([len(part.offset) for part in self.parts])
        )
        pairs = zip(self.parts[:-1], shares, strict=False)
        return Candidate(z * self.problem.unit, [part.multipliers(share) for part, share in pairs])

    @staticmethod
    def _size(term: Term, u: Floats, row_scale: Floats, informed: bool) -> Floats:
        """How large each row is at the solution. An outlier says nothing about that."""
        if informed and term.function.interior_direction is not None:
            return np.maximum(np.abs(u), LEAST_SIZE * row_scale)
        if isinstance(term.function, Squares | Huber) and term.is_objective:
            root = np.sqrt(np.abs(term.function.weights))
            own = typical(u * root) if informed else 0.0
            return max(own, typical(row_scale * root) * (10 * LEAST_SIZE if informed else 1)) / root
        return (
            np.maximum(np.abs(u), row_scale)
            if not isinstance(term.function, PiecewiseLinear)
            else row_scale
        )

    @staticmethod
    def _cells(term: Term, size: Floats, cvxpy_form: CvxpyForm | None) -> Floats:
        """What each row may cost."""
        cells = np.zeros(len(size))
        if cvxpy_form is not None:
            cells[cvxpy_form.rows] = np.abs(cvxpy_form.weights)
        return (
            np.where(np.isinf(term.function.weights), 0, term.function.weights * size)
            if cvxpy_form is None
            else cells
        )

    def _part(
        self, term: Term, size: Floats, row_scale: Floats, cvxpy_form: CvxpyForm | None
    ) -> Part:
        function = term.function
        scale: Floats | float
        if isinstance(function, Squares) and (
            term.outer_rows is None or not np.ptp(term.outer_rows)
        ):
            return self._squares(term)
        if isinstance(function, Cone):
            scale = float(power_of_four(size.max()))
            weight = function.weights[0] * scale / self.level
            return _scaled(
                term,
                scale,
                term.offset,
                (id(function.constraint), weight),
                lambda v: _cone(function, weight, v),
            )
        if isinstance(function, Equalities):
            scale = np.where(row_scale > 0, np.maximum(row_scale, np.abs(term.offset)), np.inf)
            return _scaled(term, scale, term.offset, "zeros", lambda v: (0.0, [v == 0]))
        if isinstance(function, PiecewiseLinear) and term.outer_rows is None:
            return self._kinks(term, function, row_scale)
        if cvxpy_form is None:
            scale = self._outer_scale[term.outer_rows] / function.weights
            cvxpy_form = CvxpyForm(cp.pos, self._outer_scale[term.outer_rows], scale)
        offset = term.offset - cvxpy_form.shift
        if isinstance(function, Huber) and term.is_objective:  # far out it is linear
            offset = offset.clip(-(far := 10 * FAR * size + function.width), far)
        weights = self._weights(term, cvxpy_form)
        key = (
            type(function).__name__,
            getattr(function, "p", None),
            cvxpy_form.key,
            *_bytes(weights),
        )
        part = _scaled(
            term,
            cvxpy_form.scale,
            offset,
            key,
            lambda v: (weights @ _flat(cvxpy_form.build(v)), []),
        )
        return _exact_where(part, term, offset != term.offset - cvxpy_form.shift)

    def _weights(self, term: Term, cvxpy_form: CvxpyForm) -> Matrix:
        """What multiplies the spelled entries: a vector in the objective, a matrix for owners."""
        if term.outer_rows is None:
            return cvxpy_form.weights / self.level
        outer_rows, count = term.outer_rows[cvxpy_form.rows], len(self._outer_scale)
        self._inner_constants += np.bincount(
            outer_rows, np.broadcast_to(cvxpy_form.constants, len(outer_rows)), count
        )
        return selection(outer_rows, count, cvxpy_form.weights / self._outer_scale[outer_rows]).T

    def _kinks(self, term: Term, function: PiecewiseLinear, row_scale: Floats) -> Part:
        """A kink that is far away is brought nearer, which changes nothing near the solution."""
        hard, offset = function.is_hard, term.offset
        self.linear = (
            self.linear + term.adjoint(function.left_slope) * self.problem.unit / self.level
        )
        if is_outer := term is self.problem.terms[0] and self.problem.is_composite:
            scale, offset = self._outer_scale, offset + self._inner_constants
            weights = function.weights[~hard] * scale[~hard] / self.level
        else:
            scale = np.where(
                hard,
                np.where(row_scale > 0, np.maximum(row_scale, offset), np.inf),
                self.level / function.weights,
            )
            far = 10 * FAR * np.maximum(row_scale, np.where(hard, 0, scale))
            weights = np.ones(np.count_nonzero(~hard))
            offset = np.where(hard, np.maximum(offset, -far), offset.clip(-far, far))

        def build(v: cp.Expression) -> Built:
            if hard.all() or not hard.any():
                return (0.0, [v <= 0]) if hard.all() else (weights @ cp.pos(v), [])
            return weights @ cp.pos(v[np.flatnonzero(~hard)]), [v[np.flatnonzero(hard)] <= 0]

        part = _scaled(term, scale, offset, (hard.tobytes(), weights.tobytes()), build)
        part.offset[np.isinf(scale)] = -1
        part = replace(
            part, multipliers=lambda multipliers: multipliers / scale + function.left_slope
        )
        return part if is_outer else _exact_where(part, term, offset != term.offset)

    def _squares(self, term: Term) -> Part:
        """Only the length of the rows matters, so tall ones are rotated into a few."""
        weights, outer_row = (
            term.function.weights,
            None if term.outer_rows is None else term.outer_rows[:1],
        )
        level = self.level if outer_row is None else self._outer_scale[outer_row[0]]
        root = np.sqrt(weights / level)
        part = _scaled(term, 1 / root, term.offset, "squares", lambda v: (cp.sum_squares(v), []))
        if outer_row is not None:
            place = selection(outer_row, len(self._outer_scale)).toarray()[0]
            part = replace(
                part, key=("squares", outer_row[0]), build=lambda v: (place * cp.sum_squares(v), [])
            )
        if sp.issparse(part.matrix) or len(root) <= self.problem.width + 1:
            return part
        basis, triangle = np.linalg.qr(np.column_stack([part.matrix, part.offset]))
        return replace(
            part,
            matrix=triangle[:, :-1],
            offset=triangle[:, -1],
            multipliers=lambda y: root * (basis @ y),
        )

    def _bounds(self) -> Part:
        problem = self.problem
        limits = np.concatenate([problem.lower, -problem.upper]) / np.tile(problem.unit, 2)
        finite = np.flatnonzero(np.isfinite(limits))
        column = finite % max(problem.width, 1)
        matrix = selection(
            column, problem.width, np.where(finite < problem.width, -1, 1) / problem.unit[column]
        )
        matrix = matrix if problem.width > 200 else matrix.toarray()
        return Part(
            "bounds", matrix, limits[finite].clip(-10 * FAR), lambda v: (0.0, [v <= 0]), lambda y: y
        )


def _scaled(
    term: Term,
    scale: Floats | float,
    offset: Floats,
    key: Hashable,
    build: Callable[[cp.Expression], Built],
) -> Part:
    factor = np.broadcast_to(1 / scale, len(offset))
    return Part(
        key,
        term.matrix * factor[:, None],
        offset * factor,
        build,
        lambda y: y * factor,
        term.outer_rows is not None,
    )


def _exact_where(part: Part, term: Term, far: Mask) -> Part:
    """A row that was brought nearer has a known slope, in which any error would be magnified."""
    if not far.any():
        return part
    own = term.function.gradient(term.offset)
    return replace(
        part, multipliers=lambda multipliers: np.where(far, own, part.multipliers(multipliers))
    )


def _cone(cone: Cone, weight: float, v: cp.Expression) -> Built:
    if cone.is_hard:
        return 0.0, [cone.as_constraint(v)]
    distance = cp.Variable()
    return weight * distance, [cone.as_constraint(v + distance * cone.axis), distance >= 0]


def _flat(node: cp.Expression) -> cp.Expression:
    return cp.reshape(node, (node.size,), order="C")


def _bytes(weights: Matrix) -> tuple[bytes, ...]:
    return (
        (weights.data.tobytes(), weights.indices.tobytes())
        if sp.issparse(weights)
        else (weights.tobytes(),)
    )
