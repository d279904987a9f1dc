"""Break a real, convex model into pieces: functions from a short list, each of an affine map.

An expression is *added*, with weights, to the objective or to some outer rows. The weights are
pushed down through its linear atoms, so `2 * cp.sum(cp.abs(r))` reaches `abs` as a weight of 2 on
each entry. Each nonlinear atom then has a rule, in `atom_rules.py`. One that has none is handed to
CVXPY's own canonicaliser, whose cones are read in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Matrix, without_noise
from grasp_cvx._model.form.draft import Draft, Piece
from grasp_cvx._model.functions.base import Function
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.linear.operators import Operator
from grasp_cvx._model.read.checks import label
from grasp_cvx._model.read.reader import AffineReader
from grasp_cvx._tolerances import INSIDE, ROUNDING


class Uses(NamedTuple):
    """Where the entries of an expression are added, and with what weights.

    Use `k` adds `weights[k] * node[entries[k]]` to the outer row with id `rows[k]`, or to the
    objective if `rows` is None. An entry may have several uses.
    """

    entries: Indices
    weights: Floats
    rows: Indices | None

    def take(self, which: Any) -> Uses:
        rows = None if self.rows is None else self.rows[which]
        return Uses(self.entries[which], self.weights[which], rows)

    def times(self, factor: Floats | float) -> Uses:
        """With each entry of the node multiplied by its factor."""
        each = factor[self.entries] if isinstance(factor, np.ndarray) else factor
        return self._replace(weights=self.weights * each)

    def spread(self, segment: Indices) -> tuple[Uses, Indices]:
        """The uses of an atom's argument, whose entry `i` goes into the atom's entry `segment[i]`.

        With `segment = [0, 0, 1]`, a use of entry 0 becomes uses of the entries 0 and 1. Also
        returns, for each new use, the old one that it comes from.
        """
        order, sizes = np.argsort(segment, kind="stable"), np.bincount(segment)
        counts = sizes[self.entries]
        use = np.arange(len(counts)).repeat(counts)
        # Where a use's segment begins in `order`, less where its new uses begin in the result.
        first = (sizes.cumsum() - sizes)[self.entries] - (counts.cumsum() - counts)
        entries = order[first[use] + np.arange(len(use))]
        return self.take(use)._replace(entries=entries), use


Rule: TypeAlias = Callable[["Canonicalizer", cp.Expression, Uses], None]


@dataclass
class Canonicalizer:
    """Collects the pieces of a draft, as the rules for atoms and constraints add them."""

    rule_for: Callable[[cp.Expression], Rule]
    reader: AffineReader = field(default_factory=AffineReader)
    pending: list[cp.Constraint] = field(default_factory=list)  # that rules have asked for
    row_count: int = 0  # the ids given out so far
    origins: dict[int, str] = field(default_factory=dict)  # of the rows from each id on
    asked_by: dict[int, str] = field(default_factory=dict)  # of each pending constraint, by id()
    _pieces: list[Piece] = field(default_factory=list)
    _objective: list[tuple[AffineMap, Floats]] = field(default_factory=list)
    _outer_maps: dict[int, list[AffineMap]] = field(default_factory=dict)  # by first row id

    def add(self, node: cp.Expression, uses: Uses) -> None:
        """Add an expression wherever it is used."""
        weights, first = self._weights(uses, node.size)
        for part, share in self.reader.summands(node, weights):
            if self.reader.is_linear(part):
                self.add_affine(self.reader.map(part), _uses(share, first))
            else:
                self._add_atom(part, _uses(share, first))

    def _add_atom(self, atom: cp.Expression, uses: Uses) -> None:
        """Apply the atom's rule, and note where its rows come from, for error messages."""
        self.origins[self.row_count] = label(atom)
        waiting = len(self.pending)
        self.rule_for(atom)(self, atom, uses)
        self.asked_by |= {id(constraint): label(atom) for constraint in self.pending[waiting:]}

    def add_affine(self, affine: AffineMap, uses: Uses) -> None:
        """Add the used entries of an affine map, to the objective or to their outer rows."""
        weights, first = self._weights(uses, affine.rows)
        if uses.rows is None:
            self._objective.append((affine, weights))
        elif len(uses.rows):
            self._outer_maps[first].append(affine.then(Operator(weights.T.tocsr())))

    def add_piece(self, function: Function, affine: AffineMap, uses: Uses) -> Indices:
        """Add a function of the used entries of a map. Returns the ids of its rows."""
        row_ids = self._new_row_ids(len(uses.entries))
        self._pieces.append(Piece(function, affine.take(uses.entries), row_ids, uses.rows))
        return row_ids

    def add_inequality(
        self, node: cp.Expression | AffineMap, weights: Floats | float = np.inf
    ) -> Indices:
        """Add the constraint `node <= 0`. Finite weights make it the loss `weights * pos(node)`."""
        if not isinstance(node, AffineMap) and self.reader.is_linear(node):
            node = self.reader.map(node)
        size = node.rows if isinstance(node, AffineMap) else node.size
        function, every = PiecewiseLinear(np.full(size, weights), np.zeros(size)), np.arange(size)
        if isinstance(node, AffineMap):
            return self.add_piece(function, node, Uses(every, function.weights, None))
        row_ids = self._new_row_ids(size)  # outer rows: the node's atoms become their inner terms
        self._outer_maps[row_ids[0]] = [AffineMap.constant(np.zeros(size), self.reader.width)]
        self.add(node, Uses(every, np.ones(size), row_ids))
        self._pieces.append(Piece(function, reduce(add, self._outer_maps.pop(row_ids[0])), row_ids))
        return row_ids

    def add_constraint(self, function: Callable[[Floats], Function], affine: AffineMap) -> Indices:
        """Add a function with infinite weights, of all rows of the map."""
        weights = np.full(affine.rows, np.inf)
        every = Uses(np.arange(affine.rows), weights, None)
        return self.add_piece(function(weights), affine, every)

    def add_domain(self, affine: AffineMap) -> None:
        """Keep an atom's argument from going below zero, even by a rounding error."""
        self.add_inequality(affine.scaled(-1.0).shifted(INSIDE * np.abs(affine.offset)))

    def affine(self, node: cp.Expression) -> AffineMap:
        """An atom's argument as a map. A nonlinear one is replaced by a variable that bounds it.

        The DCP rules make sure that the atom pushes this variable against its bound.
        """
        if self.reader.is_linear(node):
            return self.reader.map(node)
        bound = cp.Variable(node.shape)
        self.add_inequality(node - bound if node.is_convex() else bound - node)
        return self.reader.map(bound)

    def _new_row_ids(self, count: int) -> Indices:
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count)

    def draft(self, sparse: int) -> Draft:
        """All that was added. `sparse` is the number of the sparse variable's columns."""
        width, constant = self.reader.width, 0.0
        linear, unbounded = np.zeros(width), np.full(width, np.inf)
        for affine, weights in self._objective:
            constant += float(weights @ affine.offset)
            if affine.size:
                slope = affine.widened(width).combination(weights)
                linear = without_noise(linear + slope, ROUNDING * np.abs(slope))
        empty = Draft((), linear, constant, -unbounded, unbounded, sparse, np.zeros(width, bool))
        return empty.with_pieces(*(replace(p, map=p.map.widened(width)) for p in self._pieces))

    def _weights(self, uses: Uses, size: int) -> tuple[Matrix, int]:
        """The inverse of `_uses`, for an expression of this size."""
        if uses.rows is None:
            return np.bincount(uses.entries, uses.weights, size).astype(float), 0
        if not len(uses.rows):
            return sp.csr_array((size, 1)), 0
        first = max(first for first in self._outer_maps if first <= uses.rows[0])
        shape = size, self._outer_maps[first][0].rows
        return sp.csr_array((uses.weights, (uses.entries, uses.rows - first)), shape), first


def _uses(weights: Matrix, first: int) -> Uses:
    """From a weight for each entry, or a matrix of shape (entries, outer rows from id `first` on).

    A weight of zero is no use: the term then counts as zero even where it is infinite.
    """
    if weights.ndim == 1:
        entries = np.flatnonzero(weights)
        return Uses(entries, weights[entries], None)
    table = sp.coo_array(weights)
    used = table.data != 0
    return Uses(table.row.astype(np.intp), table.data, first + table.col.astype(np.intp)).take(used)
