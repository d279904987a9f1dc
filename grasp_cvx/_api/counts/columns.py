"""Read a problem's expressions as matrices, with columns for its variables and its indicators."""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._api.counts.atoms import IsNonzero
from grasp_cvx._arrays import Floats, Indices, selection
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._model.read.checks import walk, with_args
from grasp_cvx._model.read.identity import identity, variables_in
from grasp_cvx._model.read.reader import AffineReader
from grasp_cvx._model.read.real import RealForm
from grasp_cvx._model.read.source import is_symmetric

BITS = 40  # to which two coefficients must agree, once each row is divided by its first


def is_boolean(node: Any) -> bool:
    return isinstance(node, cp.Variable) and node.attributes["boolean"] is True


def is_indicator(node: Any) -> bool:
    return is_boolean(node) or (isinstance(node, IsNonzero) and bool(node.variables()))


def holds_indicators(parts: list[Any]) -> bool:
    return any(map(is_indicator, walk(parts)))


class Entry(NamedTuple):
    """`direction @ x - zero`. A direction is the number of a row whose first coefficient is 1."""

    direction: int
    zero: Any


class Parts(NamedTuple):
    """An expression, as `x_part @ x + z_part @ z + constant + sum(weights.T @ atom)`."""

    x_part: sp.csr_array
    z_part: sp.csr_array
    constant: Floats
    atoms: list[tuple[cp.Expression, sp.csr_array]]  # the nonlinear ones, with their weights


class Columns:
    """`z` has the indicators in order of appearance, and `x` the other variables."""

    def __init__(self, parts: list[Any]) -> None:
        self.variables = [v for v in variables_in(parts) if not is_boolean(v)]
        self._reader, self._real = AffineReader(), RealForm(self.variables)
        self._leaves = [leaf for v in self.variables for leaf, _ in self._real.parts[identity(v)]]
        for leaf in self._leaves:
            self._reader.map(leaf)
        self.width = self._reader.width
        nodes = list(filter(is_indicator, walk(parts)))
        self._stand_ins = {id(n): n if is_boolean(n) else cp.Variable(n.shape) for n in nodes}
        own = [self._reader.map(self._stand_ins[id(node)]).sparse.indices for node in nodes]
        self.count = self._reader.width - self.width
        first = self._first_of_mirrored()
        self._fold = selection(first, len(first))
        self.indicators: list[tuple[cp.Expression, Indices]] = [  # each with its part of `z`
            (node, first[columns] - self.width) for node, columns in zip(nodes, own, strict=True)
        ]
        self._rows: list[tuple[Indices, Floats]] = []  # by direction
        self._directions: dict[Hashable, int] = {}
        self._entries: dict[Hashable, Entry] = {}

    def parts_of(self, expr: cp.Expression) -> Parts:
        """Any indicator that is within a nonlinear atom stays there."""
        reader, linear, atoms = self._reader, sp.csr_array((expr.size, self._reader.width)), []
        constant = np.zeros(expr.size)
        identity_matrix = sp.eye_array(expr.size, format="csr")
        for node, weights in reader.summands(
            self._replaced(expr, self._stand_ins), identity_matrix
        ):
            weights = sp.csr_array(weights)
            if reader.is_linear(node):
                affine = reader.map(node)
                linear = linear + weights.T @ self._matrix(affine)
                constant = constant + weights.T @ affine.offset
            else:
                atoms.append((node, weights))
        x_part, z_part = linear[:, : self.width], linear[:, self.width :]
        return Parts(_tidy(x_part), _tidy(z_part), constant, atoms)

    def has_indicators(self, atom: cp.Expression) -> bool:
        """Of an atom from `parts_of`."""
        stand_ins = set(map(id, self._stand_ins.values()))
        return any(id(node) in stand_ins or is_indicator(node) for node in walk([atom]))

    def at_zero(self, expr: cp.Expression) -> cp.Expression:
        """The expression where all indicators are 0."""
        zeros = {id(node): cp.Constant(np.zeros(node.shape)) for node, _ in self.indicators}
        return self._replaced(expr, zeros)

    def is_affine(self, expr: cp.Expression) -> bool:
        return bool(expr.is_affine()) and self._reader.is_linear(expr)

    def entries(self, expr: cp.Expression) -> tuple[list[Entry], Floats]:
        """Of an affine expression with no indicators; and the factor on each."""
        halves: list[tuple[cp.Expression, complex]] = [(expr, 1.0)]
        if any(node.is_complex() for node in walk([expr])):
            halves = [(half.expr, unit) for half, unit in self._real.constraint(expr == 0)]
        maps = [(self._reader.map(half), unit) for half, unit in halves]
        matrix = sum(unit * self._matrix(affine)[:, : self.width] for affine, unit in maps)
        offset = sum(unit * affine.offset for affine, unit in maps)
        directions, factors = self.directions(_tidy(matrix))
        return self.at(directions, -offset / factors), factors

    def directions(self, matrix: sp.csr_array) -> tuple[list[int], Floats]:
        """Each row is its direction times a factor."""
        lengths = np.diff(matrix.indptr)
        factors = np.where(lengths > 0, np.append(matrix.data, 1)[matrix.indptr[:-1]], 1)
        values = matrix.data / factors.repeat(lengths)
        rounded, indices, found = _rounded(values), matrix.indices.astype(np.intp), []
        for start, end in pairwise(matrix.indptr.tolist()):
            key = indices[start:end].tobytes(), rounded[start:end].tobytes()
            if key not in self._directions:
                self._directions[key] = len(self._rows)
                self._rows.append((indices[start:end], values[start:end]))
            found.append(self._directions[key])
        return found, factors

    def at(self, directions: list[int], zeros: Floats) -> list[Entry]:
        """Those entries. Ones that differ by a rounding error are the same."""
        triples = zip(directions, _rounded(zeros).tolist(), zeros.tolist(), strict=True)
        return [self._entries.setdefault((d, key), Entry(d, zero)) for d, key, zero in triples]

    def row(self, direction: int) -> tuple[Indices, Floats]:
        """Its columns and coefficients."""
        return self._rows[direction]

    def expression(self, entries: list[Entry]) -> cp.Expression | None:
        """These entries as a vector. None if they hold a part of a complex variable."""
        columns, values = zip(*(self._rows[entry.direction] for entry in entries), strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        matrix = sp.csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), (len(entries), self.width)
        )
        terms = []
        for leaf, own in _spans(self._leaves):
            block = matrix[:, own]
            if block.nnz and not any(leaf is variable for variable in self.variables):
                return None
            terms += [block @ cp.vec(leaf, order="C")] if block.nnz else []
        return sum(terms, cp.Constant(-np.array([entry.zero for entry in entries])))

    def make_zero(self, entries: list[Entry]) -> None:
        """Clear the rounding errors from the variables' values, where an entry is a single one."""
        values = np.full(self.width, np.nan, complex)
        for direction, zero in entries:
            columns = self._rows[direction][0]
            if len(columns) == 1:
                values[columns] = zero
        values = (self._fold[: self.width, : self.width] @ values).real
        for leaf, span in _spans(self._leaves):
            own = values[span].reshape(leaf.shape)
            if leaf.value is not None:  # the parts of a complex variable have none
                leaf.save_value(np.where(np.isnan(own), leaf.value, own))

    def _matrix(self, affine: AffineMap) -> sp.csr_array:
        affine = affine.widened(self._reader.width)
        if not affine.products:
            return affine.sparse @ self._fold
        return sp.csr_array(affine.columns(np.arange(affine.width))) @ self._fold

    def _first_of_mirrored(self) -> Indices:
        """Entries (i, j) and (j, i) of a symmetric variable are one."""
        first = np.arange(self._reader.width)
        for leaf, span in _spans(self._reader.variables):
            own = first[span].reshape(leaf.shape)
            if is_symmetric(leaf):
                own[...] = np.minimum(own, own.swapaxes(-1, -2))
        return first

    def _replaced(self, node: Any, by_id: dict[int, Any]) -> Any:
        """Only the nodes above a replaced one are copied, and none that holds constraints."""
        if id(node) in by_id or isinstance(node, cp.Problem | cp.transforms.indicator):
            return by_id.get(id(node), node)
        return with_args(node, [self._replaced(arg, by_id) for arg in node.args])


def _spans(variables: list[cp.Variable]) -> Iterator[tuple[cp.Variable, slice]]:
    """Each with its columns, if they lie end to end."""
    start = 0
    for variable in variables:
        yield variable, slice(start, start + variable.size)
        start += variable.size


def _tidy(matrix: Any) -> sp.csr_array:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _rounded(values: np.ndarray) -> np.ndarray:
    """As complex numbers, with no negative zero."""

    def to_bits(part: Floats) -> Floats:
        mantissa, exponent = np.frexp(part)
        return np.ldexp(np.rint(np.ldexp(mantissa, BITS)), exponent - BITS)

    return to_bits(values.real) + 1j * to_bits(values.imag) + 0.0
