"""A link ties one input of the outer problem to the variables: `u = M z + c`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, Matrix
from grasp_cvx._model.affine import AffineMap
from grasp_cvx._model.smooth import Expansion, Rule

ALL = slice(None)


class Block(NamedTuple):
    """A link on a few columns: `u[rows] = matrix @ z[columns] + offset`."""

    rows: Indices | slice
    matrix: Matrix
    offset: Floats


@dataclass(eq=False)
class Link:
    map: AffineMap
    input: cp.Variable  # stands for u in the outer problem
    in_constraint: bool
    weights: Floats | float = 1.0  # roughly, how much each row counts in the objective
    idle: Mask | None = None  # rows that have no effect while the variables leave them alone
    radial: bool = False  # the outer problem sees only the length of u
    units: Floats | None = None  # what the rows of a linear constraint were divided by
    # Set if the link feeds a smooth term `atom_weights @ atom(u)` of the objective, directly.
    atom: cp.Expression | None = None
    atom_weights: Floats | None = None
    rule: Rule | None = None

    def restrict(self, columns: Indices) -> Block:
        if self.idle is None or self.map.products:
            return Block(ALL, self.map.columns(columns), self.map.offset)
        rows, matrix = self.map.sparse_rows(columns, self._busy_rows)
        if not len(rows):  # CVXPY has no empty expressions
            return Block(np.zeros(1, np.intp), np.zeros((1, len(columns))), self.map.offset[:1])
        return Block(rows, matrix, self.map.offset[rows])

    def at(self, columns: Indices, values: Floats) -> Floats:
        """All of `u`, where `z` has these values on these columns and is zero elsewhere."""
        block = self.restrict(columns)
        u = self.map.offset.copy()
        u[block.rows] += block.matrix @ values
        return u

    def expand(self, u: Floats, rows: Indices | slice = ALL) -> Expansion:
        """Value, gradient and curvature of the smooth term, given `u` on these rows."""
        assert self.rule is not None
        assert self.atom_weights is not None
        per_row = len(self.atom_weights) == self.map.rows
        return self.rule(self.atom, self.atom_weights[rows if per_row else ALL], u)

    @cached_property
    def _busy_rows(self) -> Indices:
        assert self.idle is not None
        return np.flatnonzero(~self.idle)
