"""Read a perspective, `sum_squares(u) <= a * z`, as the link that it is.

For a boolean, it says that `u` is zero where `z` is, and else that `sum_squares(u) <= a`. It is
written as a rotated cone, `norm([2 * u, a - z]) <= a + z`, or with `quad_over_lin(u, z)`. Left so,
it would have no interior at `z = 0`, and no fit there could be certified.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Indices, Mask
from grasp_cvx._counts.columns import Columns, Entry, holds_indicators
from grasp_cvx._cvxpy import ROTATED_CONE, Inequality, Rewriter, unrotated, with_args
from grasp_cvx._model.read.linear_rules import segments_of


class Perspectives:
    """`switched` gathers the entries that each literal holds at zero."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.switched: list[tuple[int, list[Entry]]] = []
        self.rewritten = Rewriter(self._at_one)

    def _at_one(self, node: Any) -> Any:
        """Set the literal of a perspective to 1. Returns None for any other node."""
        if isinstance(node, cp.quad_over_lin):
            return self._fraction(node) if holds_indicators(node.args[1:]) else None
        if isinstance(node, (cp.SOC, ROTATED_CONE)):
            cone = node if isinstance(node, cp.SOC) else unrotated(node)
            bound, vectors = cone.args
            axis = cone.axis if vectors.ndim == 2 else None
            return self._cone(node, bound, cp.norm(vectors, 2, axis=axis))
        if isinstance(node, Inequality) and isinstance(norm := node.args[0], cp.Pnorm):
            return self._cone(node, node.args[1], norm) if norm.p == 2 else None
        return None

    def _fraction(self, node: cp.quad_over_lin) -> cp.Expression:
        numerator, denominator = node.args
        literals, is_literal = self._literals(denominator)
        is_plain = self.columns.is_affine(numerator) and not self.columns.held_by([numerator]).any()
        if node.size > 1 or not (is_literal.all() and is_plain):
            return node
        numerator = self.columns.with_all_at(numerator, 0.0)
        self.switched.append((int(literals[0]), self.columns.entries(numerator)[0]))
        return with_args(node, [numerator, self.columns.with_all_at(denominator, literals[0] >= 0)])

    def _cone(self, constraint: cp.Constraint, bound: cp.Expression, norm: Any) -> cp.Constraint:
        """In each cone, one entry `c` must have `bound - c` or `bound + c` a multiple of a literal.

        The other of the two holds no indicator, and nor does any other entry.
        """
        is_one_each = isinstance(norm, cp.Pnorm) and bound.size == norm.size
        if not (is_one_each and holds_indicators([norm])):
            return constraint
        entries = cp.vec(norm.args[0], order="C")
        cones = segments_of(norm)
        holders = np.flatnonzero(~self._is_plain(entries))
        if not np.array_equal(np.sort(cones[holders]), np.arange(norm.size)):
            return constraint
        bounds = cp.vec(bound, order="C")[cones[holders]]
        for sign in (1, -1):
            literals, is_literal = self._literals(bounds - sign * entries[holders])
            is_rotated = is_literal.all() and self._is_plain(bounds + sign * entries[holders]).all()
            if is_rotated and not np.ptp(1 * (literals >= 0)):
                by_cone = literals[np.argsort(cones[holders])].tolist()
                others = np.delete(np.arange(entries.size), holders)
                found = self.columns.entries(self.columns.with_all_at(entries, 0.0))[0]
                self.switched += [(by_cone[cones[j]], [found[j]]) for j in others.tolist()]
                return self.columns.with_all_at(constraint, literals[0] >= 0)
        return constraint

    def _is_plain(self, expr: cp.Expression) -> Mask:
        """The entries that are affine, and hold no indicator."""
        read = self._read(expr)
        return np.zeros(expr.size, bool) if read is None else np.diff(read[1].indptr) == 0

    def _literals(self, expr: cp.Expression) -> tuple[Indices, Mask]:
        """Find the literal that each entry is a positive multiple of, and whether there is one."""
        read = self._read(expr)
        if read is None or np.any(np.diff(read[1].indptr) != 1):
            return np.zeros(expr.size, np.intp), np.zeros(expr.size, bool)
        x_part, z_part, constant = read
        weights, indicators = z_part.data, z_part.indices
        is_literal = (np.diff(x_part.indptr) == 0) & (constant == -weights.clip(max=0))
        is_literal &= ~np.isin(indicators, list(self.columns.counted))
        return np.where(weights > 0, indicators, ~indicators), is_literal

    def _read(self, expr: cp.Expression) -> tuple[sp.csr_array, sp.csr_array, np.ndarray] | None:
        parts = self.columns.parts_of(expr)
        if parts is None or parts.atoms:
            return None
        return *self.columns.split([parts.linear]), parts.constant
