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
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import Kinks, Spelling, Squares, Zeros, rounded
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.separable import Huber
from grasp_cvx._tolerances import FAR, LEAST

Built: TypeAlias = tuple[cp.Expression | float, list[cp.Constraint]]


@dataclass
class Part:
    """Some rows of the link, and what is built on them: a cost, constraints, or what is owed."""

    key: Hashable
    matrix: Matrix
    offset: Floats
    build: Callable[[cp.Expression], Built]
    slopes: Callable[[Floats], Floats]  # the term's slopes, from those in `v`
    is_owned: bool = False


class ConeForm:
    """For `z` near `guess`. The solver sees `z / unit`, and the objective over `level`."""

    def __init__(self, problem: Problem, guess: Floats) -> None:
        self.problem = problem
        images = [term.matrix @ guess + term.offset for term in problem.terms]
        self._reach = [term.reach(problem.unit) for term in problem.terms]
        sizes = [
            self._size(*each, bool(guess.any()))
            for each in zip(problem.terms, images, self._reach, strict=True)
        ]
        spelled = {
            term: term.function.spell(size, u)
            for term, size, u in zip(problem.terms, sizes, images, strict=True)
            if not isinstance(term.function, Kinks | Zeros | Cone)
        }
        cells = [
            self._cells(term, size, spelled.get(term))
            for term, size in zip(problem.terms, sizes, strict=True)
        ]
        pairs = list(zip(problem.terms, cells, strict=True))
        levels = [typical(cell) for term, cell in pairs if term.is_cost]
        anchor = next((typical(t.function.weights) for t in problem.terms if t.is_cost), 1.0)
        level = max([*levels, 0.1 * typical(problem.linear * problem.unit)])
        self.level = anchor * float(rounded(level / anchor))  # so that a factor changes nothing
        self.overflows = not all(np.isfinite(cell / self.level).all() for cell in cells)
        self._owner_scale = np.ones(0)
        if problem.has_owners:
            owing = sum(
                np.bincount(t.owners, cell, len(sizes[0]))
                for t, cell in pairs
                if t.owners is not None
            )
            cap = np.abs(problem.terms[0].offset)
            self._owner_scale = rounded(
                self._reach[0] + np.where(cap > 0, np.minimum(owing, cap * FAR**0.5), owing)
            )
        self.linear = problem.linear * problem.unit / self.level
        self._owed = np.zeros(len(self._owner_scale))
        # The first term comes last, when it is known what its rows are owed.
        each = list(zip(problem.terms, sizes, self._reach, strict=True))
        self.parts = [self._part(t, size, reach, spelled.get(t)) for t, size, reach in each[::-1]][
            ::-1
        ]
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
        if owed := [part.build(u)[0] for part, u in inputs if part.is_owned]:
            inputs[0] = inputs[0][0], sum(owed, inputs[0][1])
        built = [part.build(u) for part, u in inputs if not part.is_owned]
        return sum(cost for cost, _ in built), [c for _, constraints in built for c in constraints]

    def candidate(self, z: Floats, slopes: Floats) -> Candidate:
        shares = np.split(self.level * slopes, np.cumsum([len(part.offset) for part in self.parts]))
        pairs = zip(self.parts[:-1], shares, strict=False)
        return Candidate(z * self.problem.unit, [part.slopes(share) for part, share in pairs])

    @staticmethod
    def _size(term: Term, u: Floats, reach: Floats, informed: bool) -> Floats:
        """How large each row is at the solution. An outlier says nothing about that."""
        if informed and term.function.inward is not None:
            return np.maximum(np.abs(u), LEAST * reach)
        if isinstance(term.function, Squares | Huber) and term.is_cost:
            root = np.sqrt(np.abs(term.function.weights))
            own = typical(u * root) if informed else 0.0
            return max(own, typical(reach * root) * (10 * LEAST if informed else 1)) / root
        return np.maximum(np.abs(u), reach) if not isinstance(term.function, Kinks) else reach

    @staticmethod
    def _cells(term: Term, size: Floats, spelling: Spelling | None) -> Floats:
        """What each row may cost."""
        cells = np.zeros(len(size))
        if spelling is not None:
            cells[spelling.rows] = np.abs(spelling.weights)
        return (
            np.where(np.isinf(term.function.weights), 0, term.function.weights * size)
            if spelling is None
            else cells
        )

    def _part(self, term: Term, size: Floats, reach: Floats, spelling: Spelling | None) -> Part:
        function = term.function
        scale: Floats | float
        if isinstance(function, Squares) and (term.owners is None or not np.ptp(term.owners)):
            return self._squares(term)
        if isinstance(function, Cone):
            scale = float(rounded(size.max()))
            weight = function.weights[0] * scale / self.level
            return _scaled(
                term,
                scale,
                term.offset,
                (id(function.constraint), weight),
                lambda v: _cone(function, weight, v),
            )
        if isinstance(function, Zeros):
            scale = np.where(reach > 0, np.maximum(reach, np.abs(term.offset)), np.inf)
            return _scaled(term, scale, term.offset, "zeros", lambda v: (0.0, [v == 0]))
        if isinstance(function, Kinks) and term.owners is None:
            return self._kinks(term, function, reach)
        if spelling is None:
            scale = self._owner_scale[term.owners] / function.weights
            spelling = Spelling(cp.pos, self._owner_scale[term.owners], scale)
        offset = term.offset - spelling.shift
        if isinstance(function, Huber) and term.is_cost:  # far out it is linear
            offset = offset.clip(-(far := 10 * FAR * size + function.width), far)
        weights = self._weights(term, spelling)
        key = type(function).__name__, getattr(function, "p", None), spelling.key, *_bytes(weights)
        part = _scaled(
            term, spelling.scale, offset, key, lambda v: (weights @ _flat(spelling.build(v)), [])
        )
        return _exact_where(part, term, offset != term.offset - spelling.shift)

    def _weights(self, term: Term, spelling: Spelling) -> Matrix:
        """What multiplies the spelled entries: a vector in the objective, a matrix for owners."""
        if term.owners is None:
            return spelling.weights / self.level
        owners, count = term.owners[spelling.rows], len(self._owner_scale)
        self._owed += np.bincount(owners, np.broadcast_to(spelling.constants, len(owners)), count)
        return selection(owners, count, spelling.weights / self._owner_scale[owners]).T

    def _kinks(self, term: Term, function: Kinks, reach: Floats) -> Part:
        """A kink that is far away is brought nearer, which changes nothing near the solution."""
        hard, offset = function.is_hard, term.offset
        self.linear = self.linear + term.adjoint(function.low) * self.problem.unit / self.level
        if owns := term is self.problem.terms[0] and self.problem.has_owners:
            scale, offset = self._owner_scale, offset + self._owed
            weights = function.weights[~hard] * scale[~hard] / self.level
        else:
            scale = np.where(
                hard,
                np.where(reach > 0, np.maximum(reach, offset), np.inf),
                self.level / function.weights,
            )
            far = 10 * FAR * np.maximum(reach, np.where(hard, 0, scale))
            weights = np.ones(np.count_nonzero(~hard))
            offset = np.where(hard, np.maximum(offset, -far), offset.clip(-far, far))

        def build(v: cp.Expression) -> Built:
            if hard.all() or not hard.any():
                return (0.0, [v <= 0]) if hard.all() else (weights @ cp.pos(v), [])
            return weights @ cp.pos(v[np.flatnonzero(~hard)]), [v[np.flatnonzero(hard)] <= 0]

        part = _scaled(term, scale, offset, (hard.tobytes(), weights.tobytes()), build)
        part.offset[np.isinf(scale)] = -1
        part = replace(part, slopes=lambda slopes: slopes / scale + function.low)
        return part if owns else _exact_where(part, term, offset != term.offset)

    def _squares(self, term: Term) -> Part:
        """Only the length of the rows matters, so tall ones are rotated into a few."""
        weights, owner = term.function.weights, None if term.owners is None else term.owners[:1]
        level = self.level if owner is None else self._owner_scale[owner[0]]
        root = np.sqrt(weights / level)
        part = _scaled(term, 1 / root, term.offset, "squares", lambda v: (cp.sum_squares(v), []))
        if owner is not None:
            place = selection(owner, len(self._owner_scale)).toarray()[0]
            part = replace(
                part, key=("squares", owner[0]), build=lambda v: (place * cp.sum_squares(v), [])
            )
        if sp.issparse(part.matrix) or len(root) <= self.problem.width + 1:
            return part
        basis, triangle = np.linalg.qr(np.column_stack([part.matrix, part.offset]))
        return replace(
            part,
            matrix=triangle[:, :-1],
            offset=triangle[:, -1],
            slopes=lambda y: root * (basis @ y),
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
        term.owners is not None,
    )


def _exact_where(part: Part, term: Term, far: Mask) -> Part:
    """A row that was brought nearer has a known slope, in which any error would be magnified."""
    if not far.any():
        return part
    own = term.function.slopes(term.offset)
    return replace(part, slopes=lambda slopes: np.where(far, own, part.slopes(slopes)))


def _cone(cone: Cone, weight: float, v: cp.Expression) -> Built:
    if cone.is_hard:
        return 0.0, [cone.in_cvxpy(v)]
    distance = cp.Variable()
    return weight * distance, [cone.in_cvxpy(v + distance * cone.axis), distance >= 0]


def _flat(node: cp.Expression) -> cp.Expression:
    return cp.reshape(node, (node.size,), order="C")


def _bytes(weights: Matrix) -> tuple[bytes, ...]:
    return (
        (weights.data.tobytes(), weights.indices.tobytes())
        if sp.issparse(weights)
        else (weights.tobytes(),)
    )
