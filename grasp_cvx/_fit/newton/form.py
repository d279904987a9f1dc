"""A restricted problem as the Newton methods see it, and its primal and dual variables."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._fit.newton.smooth import Factor, SmoothTerm
from grasp_cvx._fit.verify.optimality import RawSolution
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear


class NewtonForm:
    """The problem in the form that both Newton methods work on:

        minimise    linear @ z + sum(smooth terms) + sum(low * r + cap * pos(r)),    r = M z + c,
        subject to  E z + e == 0.

    `M` has shape (m, n) for n columns, and `c`, `low` and `cap` have an entry for each of its m
    *rows*. `low` and `cap` are the `left_slope` and the `weights` of `PiecewiseLinear`, so a row's
    multiplier lies between `low` and `low + cap`. A constraint `r <= 0` has `low = 0` and an
    infinite `cap`. The rows of the `piecewise` terms come first, and then those of the bounds.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.is_sparse = problem, problem.own_shape.is_sparse
        self.piecewise = [t for t in problem.terms if isinstance(t.function, PiecewiseLinear)]
        self.smooth = [
            t for t in problem.terms if not isinstance(t.function, PiecewiseLinear | Equalities)
        ]
        self.outer_count = len(problem.terms[0].offset) if problem.is_composite else 0
        self.M, self.c, self.low, self.cap = self._rows()
        self.E, self.e = self._equalities()
        self._drop_constant_constraints()

    @cached_property
    def as_term(self) -> Term:
        """All the rows as one term, which knows the quick ways to form `M.T @ D @ M`."""
        M = self.M.tocsc() if self.is_sparse else self.M
        return Term(PiecewiseLinear(self.cap, self.low), M, self.c)

    @cached_property
    def has_pair(self) -> Floats:
        """Of shape (2, m): 1 for each complementary pair that exists (see `Iterate`), else 0."""
        return np.array([np.ones(len(self.cap)), np.isfinite(self.cap)])

    def smooth_at_start(self, z: Floats) -> list[SmoothTerm]:
        return [SmoothTerm.at_start(term, z, self.problem.unit) for term in self.smooth]

    def raw_solution(
        self, z: Floats, y: Floats, nu: Floats, of_smooth: list[Floats]
    ) -> RawSolution:
        """Hand each term its part of the multipliers of the rows, equalities and smooth terms."""
        padded = np.zeros(len(self._is_kept))
        padded[self._is_kept] = nu
        multipliers, smooth = [], iter(of_smooth)
        for term in self.problem.terms:
            count = len(term.offset)
            if isinstance(term.function, PiecewiseLinear):
                own, y = y[:count], y[count:]
            elif isinstance(term.function, Equalities):
                own, padded = padded[:count], padded[count:]
            else:
                own = next(smooth)
            multipliers.append(own)
        return RawSolution(z, multipliers)

    def _rows(self) -> tuple[Matrix, ...]:
        """`M, c, low, cap`. The bounds are the rows `lower - z <= 0` and `z - upper <= 0`."""
        blocks: list[tuple[Matrix, ...]] = []
        for term in self.piecewise:
            f = cast(PiecewiseLinear, term.function)
            blocks.append((self._stored(term.matrix), term.offset, f.left_slope, f.weights))
        lower, upper = self.problem.lower, self.problem.upper
        offsets, can_move = np.concatenate([lower, -upper]), lower != upper
        if (is_row := np.isfinite(offsets) & np.concatenate([can_move, can_move])).any():
            identity, c = self._identity(), offsets[is_row]
            blocks.append((_joined([-identity, identity])[is_row], c, 0 * c, c + np.inf))
        return _stacked(blocks) if blocks else (self._no_rows(), *np.zeros((3, 0)))

    def _equalities(self) -> tuple[Matrix, ...]:
        """`E, e`. Equal bounds are an equality, as two inequalities would have no interior."""
        problem = self.problem
        terms = (term for term in problem.terms if isinstance(term.function, Equalities))
        blocks = [(self._stored(term.matrix), term.offset) for term in terms]
        if (is_fixed := problem.lower == problem.upper).any():
            blocks.append((self._identity()[is_fixed], -problem.lower[is_fixed]))
        return _stacked(blocks) if blocks else (self._no_rows(), np.zeros(0))

    def _drop_constant_constraints(self) -> None:
        """A constraint without entries would leave no interior. `verify` still checks it.

        Such an equality is left out, and such an inequality becomes `-1 <= 0`.
        """
        ones = np.ones(self.problem.width)
        self._is_kept = abs(self.E) @ ones > 0
        self.E, self.e = self.E[self._is_kept], self.e[self._is_kept]
        if any(term.constraint_rows is not None for term in self.piecewise):
            is_constant = np.isinf(self.cap) & (abs(self.M) @ ones == 0)
            is_constant[: self.outer_count] = False  # their inner terms move them
            self.c = np.where(is_constant, -1.0, self.c)

    def _stored(self, matrix: Matrix) -> Matrix:
        return sp.csr_array(matrix) if self.is_sparse else dense(matrix)

    def _no_rows(self) -> Matrix:
        return self._stored(np.zeros((0, self.problem.width)))

    def _identity(self) -> Matrix:
        width = self.problem.width
        return sp.eye_array(width, format="csr") if self.is_sparse else np.eye(width)


def _stacked(blocks: Sequence[tuple[Matrix, ...]]) -> tuple[Matrix, ...]:
    """Join the blocks' first arrays, their second arrays, and so on."""
    return blocks[0] if len(blocks) == 1 else tuple(map(_joined, zip(*blocks, strict=True)))


def _joined(arrays: Sequence[Matrix]) -> Matrix:
    return sp.vstack(arrays, "csr") if sp.issparse(arrays[0]) else np.concatenate(arrays)


class Iterate(NamedTuple):
    """A primal-dual point of a `NewtonForm` with n columns and m rows.

    Each row is split as `r = p - q`, with `q, p >= 0`. Its multiplier `y` is at the distances
    `v = y - low` and `w = cap - v` from the two ends of its range. The complementary pairs are
    `(q, v)` and `(p, w)`. A constraint has no second pair: there `p = 0` and `w = 1` throughout.
    In an inner row, the range is `cap` times its outer row's multiplier (`composite.py`).
    """

    z: Floats  # (n,)
    nu: Floats  # the multipliers of the equalities
    slacks: Floats  # (2, m): q and p
    duals: Floats  # (2, m): v and w
    smooth: list[SmoothTerm]

    @property
    def gap(self) -> float:
        """`q @ v + p @ w`, which is the duality gap once the residuals have vanished."""
        return float(np.vdot(self.slacks, self.duals))

    @property
    def factors(self) -> list[Factor]:
        """What multiplies each smooth term in the Lagrangian."""
        outer_rows = (each.term.outer_rows for each in self.smooth)
        return [1.0 if rows is None else self.duals[0, rows] for rows in outer_rows]

    def multipliers(self, form: NewtonForm) -> Floats:
        """`y`, of shape (m,)."""
        return form.low + self.duals[0]
