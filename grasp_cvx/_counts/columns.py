"""Read a problem's expressions as matrices, with columns for its variables and its indicators."""

from collections.abc import Callable, Hashable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, generic_vector
from grasp_cvx._counts.atoms import IsNonzero
from grasp_cvx._counts.booleans import has_booleans, is_boolean
from grasp_cvx._cvxpy import (
    INNER_PROBLEM,
    AffAtom,
    Rewriter,
    identity,
    set_value,
    variables_in,
    walk,
)
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.linear_rules import segments_of
from grasp_cvx._model.read.reader import AffineReader
from grasp_cvx._model.read.real import RealForm
from grasp_cvx._model.read.source import is_symmetric

BITS = 40  # to which two coefficients must agree, once each row is divided by its first


def is_indicator(node: Any) -> bool:
    return has_booleans(node) or (isinstance(node, IsNonzero) and bool(node.variables()))


def holds_indicators(parts: list[Any]) -> bool:
    return any(map(is_indicator, walk(parts)))


class Entry(NamedTuple):
    """`direction @ x - zero`. A direction is the number of a row whose first coefficient is 1."""

    direction: int
    zero: Any


class Decomposition(NamedTuple):
    """An expression, as `linear @ (x, z) + constant + sum(weights.T @ atom)`."""

    linear: sp.csr_array
    constant: Floats
    atoms: list[tuple[cp.Expression, sp.csr_array]]  # the nonlinear ones, with their weights


class Columns:
    """`z` has the indicators in order of appearance, and `x` the other variables.

    Of several indicators that are bound to be equal, only the first is ever used.
    """

    def __init__(self, parts: list[Any]) -> None:
        self.variables = [v for v in variables_in(parts) if not is_boolean(v)]
        self._reader = AffineReader()
        self._real = RealForm(self.variables)
        for leaf in self._real.leaves:
            self._reader.map(leaf)
        self.width = self._reader.width
        self.nodes = list(filter(is_indicator, walk(parts)))
        self.count_atoms = [node for node in self.nodes if not is_boolean(node)]
        substitutes = {id(n): n if is_boolean(n) else cp.Variable(n.shape) for n in self.nodes}
        self._substitute_ids = set(map(id, substitutes.values()))
        self._with_substitutes = self.replacing(lambda node: substitutes[id(node)])
        self._own = {key: self._reader.map(z).sparse.indices for key, z in substitutes.items()}
        self.count = self._reader.width - self.width
        self._rows: list[tuple[Indices, Floats]] = []  # by direction
        self._directions: dict[Hashable, int] = {}
        self._entries: dict[Hashable, Entry] = {}
        self._first = self._first_of_mirrored()  # for each column, the one that is used for it
        self.counted: dict[int, dict[Entry, None]] = {}  # the entries of each `is_nonzero`
        self._read_atoms()

    def indicators(self, node: cp.Expression) -> Indices:
        """The part of `z` that is this node, flat."""
        return self._first[self._own[id(node)]] - self.width

    def place(self, node: cp.Expression) -> int:
        """The index of the node's first entry among the indicators."""
        return int(self._own[id(node)][0]) - self.width

    def parts_of(self, expr: cp.Expression) -> Decomposition | None:
        """Decompose an expression. Returns None unless it is real, and linear in the indicators."""
        if any(leaf.is_complex() for leaf in _outside_atoms(expr)):
            return None
        reader = self._reader
        expr = self._with_substitutes(expr)
        if reader.is_linear(expr):
            return Decomposition(self._matrix(reader.map(expr)), reader.map(expr).offset, [])
        linear, atoms = [], []
        constant = np.zeros(expr.size)
        for node, weights in reader.summands(expr, sp.eye_array(expr.size, format="csr")):
            weights = sp.csr_array(weights)
            if reader.is_linear(node):
                linear.append(weights.T.tocsr() @ self._matrix(reader.map(node)))
                constant = constant + weights.T @ reader.map(node).offset
            elif len(self._within(node)) or _hides_indicators(node):
                return None
            else:
                atoms.append((node, weights))
        return Decomposition(sum(linear, sp.csr_array((expr.size, reader.width))), constant, atoms)

    def held_by(self, parts: list[Any]) -> Mask:
        """The indicators that these parts depend on. `v[:3]` may hold none, though `v` does."""
        is_held = np.zeros(self.count, bool)
        for part in parts:
            is_held[self._within(self._with_substitutes(part))] = True
        return is_held

    def split(self, linear: list[sp.csr_array]) -> tuple[sp.csr_array, sp.csr_array]:
        """Stack these rows, and split them into their part in `x` and their part in `z`."""
        matrix = _tidy(sp.vstack([sp.csr_array((0, self._reader.width)), *linear], format="csr"))
        return matrix[:, : self.width], matrix[:, self.width :]

    def replacing(self, by: Callable[[cp.Expression], cp.Expression]) -> Rewriter:
        """A rewriter that puts `by(node)` in the place of each boolean and each `is_nonzero`."""
        return Rewriter(lambda node: by(node) if id(node) in self._own else None)

    def with_all_at(self, part: Any, value: float) -> Any:
        """The expression or the constraint where all indicators have this value."""
        return self.replacing(lambda node: cp.Constant(np.full(node.shape, float(value))))(part)

    def is_affine(self, expr: cp.Expression) -> bool:
        return bool(expr.is_affine()) and self._reader.is_linear(expr)

    def entries(self, expr: cp.Expression) -> tuple[list[Entry], Floats]:
        """List the entries of an affine expression with no indicators, and the factor on each."""
        halves: list[tuple[cp.Expression, complex]] = [(expr, 1.0)]
        if any(node.is_complex() for node in walk([expr])):
            halves = [(half.expr, unit) for half, unit in self._real.constraint(expr == 0)]
        maps = [(self._reader.map(half), unit) for half, unit in halves]
        matrix = sum(unit * self._matrix(affine) for affine, unit in maps)
        offset = sum(unit * affine.offset for affine, unit in maps)
        directions, factors = self.directions(_tidy(matrix))
        return list(map(self.entry, directions, (-offset / factors).tolist())), factors

    def directions(self, matrix: sp.csr_array) -> tuple[list[int], Floats]:
        """Write each row as a direction times a factor."""
        lengths = np.diff(matrix.indptr)
        factors = np.where(lengths > 0, np.append(matrix.data, 1)[matrix.indptr[:-1]], 1)
        values = matrix.data / factors.repeat(lengths)
        rounded = _rounded(values.astype(complex))
        indices = matrix.indices.astype(np.intp)
        found = []
        for start, end in pairwise(matrix.indptr.tolist()):
            key = indices[start:end].tobytes(), rounded[start:end].tobytes()
            if key not in self._directions:
                self._directions[key] = len(self._rows)
                self._rows.append((indices[start:end], values[start:end]))
            found.append(self._directions[key])
        return found, factors

    def entry(self, direction: int, zero: Any) -> Entry:
        """Entries that differ by a rounding error are the same."""
        key = direction, _rounded(zero) if abs(zero) < np.inf else zero
        return self._entries.setdefault(key, Entry(direction, zero))

    def row(self, direction: int) -> tuple[Indices, Floats]:
        """The columns and the coefficients of a direction."""
        return self._rows[direction]

    def spans(self) -> Iterator[tuple[cp.Expression, range]]:
        """The real variables, and the parts of the complex ones, each with its columns."""
        parts = [
            v if v.is_real() else (cp.real if unit == 1 else cp.imag)(v)
            for v in self.variables
            for _, unit in self._real.parts[identity(v)]
        ]
        return ((part, range(own.start, own.stop)) for part, own in _spans(parts))

    def matrix(self, entries: list[Entry]) -> sp.csr_array:
        """The directions of these entries."""
        columns, values = zip(*(self._rows[entry.direction] for entry in entries), strict=True)
        rows = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
        return sp.csr_array(rows, (len(entries), self.width))

    def linear(self, matrix: sp.csr_array) -> cp.Expression:
        """`matrix @ x`, in only the variables that it depends on."""
        matrix = _tidy(matrix).tocsc()
        starts = matrix.indptr
        used = [(part, own) for part, own in self.spans() if starts[own.start] < starts[own.stop]]
        if not used:
            return cp.Constant(np.zeros(matrix.shape[0]))
        x = cp.hstack([cp.vec(part, order="C") for part, _ in used])
        return matrix[:, np.concatenate([own for _, own in used])] @ x

    def expression(self, entries: list[Entry]) -> cp.Expression:
        """These entries as a vector."""
        return self.linear(self.matrix(entries)) - np.array([entry.zero for entry in entries])

    def booleans(self, indicators: Indices) -> cp.Expression:
        """These indicators as a vector."""
        nodes = list(filter(is_boolean, self.nodes))
        place = np.zeros(self.count, np.intp)
        own = np.concatenate([self.indicators(node) for node in nodes])
        place[own] = np.arange(len(own))
        return cp.hstack([cp.vec(node, order="C") for node in nodes])[place[indicators]]

    def make_zero(self, entries: list[Entry]) -> None:
        """Clear the rounding errors from the variables' values, where an entry is a single one."""
        values = np.full(self.width, np.nan, complex)
        for direction, zero in entries:
            columns = self._rows[direction][0]
            if len(columns) == 1:
                values[columns] = zero
        values = values[self._first[: self.width]].real
        for leaf, span in _spans(self._real.leaves):
            own = values[span].reshape(leaf.shape)
            if leaf.value is not None:  # the parts of a complex variable have none
                set_value(leaf, np.where(np.isnan(own), leaf.value, own))

    def _matrix(self, affine: AffineMap) -> sp.csr_array:
        """Write out the map's matrix on all columns. It may have duplicates."""
        rows = affine.sparse
        if affine.products:
            rows = sp.csr_array(affine.columns(np.arange(affine.width)))
        folded = rows.data, self._first[rows.indices], rows.indptr
        return sp.csr_array(folded, (rows.shape[0], self._reader.width), copy=True)

    def _within(self, node: Any) -> Indices:
        """The indicators that count in it, once they are replaced by their substitutes."""
        if isinstance(node, cp.Problem) or self._substitute_ids.isdisjoint(map(id, walk([node]))):
            return np.zeros(0, np.intp)
        is_affine = isinstance(node, cp.Expression) and self._reader.is_linear(node)
        if not is_affine or any(each.is_complex() for each in walk([node])):
            return np.concatenate([self._within(arg) for arg in node.args])
        affine = self._reader.map(node).widened(self._reader.width)
        is_held = affine.adjoint(generic_vector(node.size)) != 0
        return self._first[self.width :][is_held[self.width :]] - self.width

    def _read_atoms(self) -> None:
        """Note what each `is_nonzero` counts. Two that count the same entries are one."""
        first: dict[frozenset[Entry], int] = {}
        for node in self.count_atoms:
            own = self.indicators(node)
            owners = own if node.axis is None else own[segments_of(node)]
            counted: dict[int, dict[Entry, None]] = {indicator: {} for indicator in own.tolist()}
            for owner, entry in zip(owners.tolist(), self.entries(node.args[0])[0], strict=True):
                counted[owner][entry] = None
            for indicator, entries in counted.items():
                same = first.setdefault(frozenset(entries), indicator)
                self._first[self.width + indicator] = self.width + same
                self.counted.setdefault(same, entries)

    def _first_of_mirrored(self) -> Indices:
        """Entries (i, j) and (j, i) of a symmetric variable are one."""
        first = np.arange(self._reader.width)
        for leaf, span in _spans(self._reader.variables):
            own = first[span].reshape(leaf.shape)
            if is_symmetric(leaf):
                own[...] = np.minimum(own, own.swapaxes(-1, -2))
        return first


def _spans(variables: list[cp.Expression]) -> Iterator[tuple[cp.Expression, slice]]:
    """Pair each variable with its columns, if they lie end to end."""
    start = 0
    for variable in variables:
        yield variable, slice(start, start + variable.size)
        start += variable.size


def _hides_indicators(atom: cp.Expression) -> bool:
    """Whether they stand in an inner problem, where they cannot be replaced."""
    return holds_indicators([node for node in walk([atom]) if isinstance(node, INNER_PROBLEM)])


def _outside_atoms(expr: cp.Expression) -> list[cp.Expression]:
    """The leaves of its linear part."""
    if not isinstance(expr, AffAtom):
        return [] if expr.args else [expr]
    return [leaf for arg in expr.args for leaf in _outside_atoms(arg)]


def _tidy(matrix: Any) -> sp.csr_array:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _rounded(values: Any) -> Any:
    """Round finite numbers to `BITS` bits by Veltkamp's splitting, and leave no negative zero."""
    shifted = values * (2.0 ** (53 - BITS) + 1)
    return shifted - (shifted - values) + 0.0
