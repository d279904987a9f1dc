"""Sort the rows `g(x) + weights @ z + constant <= 0` of the constraints that hold indicators."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality

from grasp_cvx._api.counts import refusals
from grasp_cvx._api.counts.columns import Columns, Entry, Parts
from grasp_cvx._api.counts.refusals import refusal
from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._deadline import check_time
from grasp_cvx._model.read.classes import POWER
from grasp_cvx._model.read.linear_rules import segments_of
from grasp_cvx._tolerances import CANCELED, NUMERICAL_ZERO, ROUNDING


class Count(NamedTuple):
    """`weights @ z[indicators]` is at most, or at least, `amount`. Weights are positive."""

    indicators: Indices
    weights: Floats
    amount: float
    constraint: Any


@dataclass
class Link:
    """What the rows say of one direction, where one indicator is off and where it is on."""

    constraint: Any  # the first that had such a row
    off: list[float] = field(default_factory=lambda: [-np.inf, np.inf])  # the least and the most
    on: list[float] = field(default_factory=lambda: [-np.inf, np.inf])
    least: dict[Entry, float] = field(default_factory=dict)  # magnitudes, where it is on


class Term(NamedTuple):
    """An entry within a norm. If `is_abs`, it adds exactly `weight * abs(entry)` to its row."""

    entry: Entry
    weight: float
    is_abs: bool


class Rows:
    """The counts and links of a problem."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.upper: list[Count] = []
        self.lower: list[Count] = []
        self.links: dict[tuple[int, int], Link] = {}  # by indicator and direction
        self.blocks: list[tuple[int, list[Entry], Any]] = []  # what a norm holds at zero, and whose
        self.convex: list[cp.Constraint] = []  # those norms' bounds where their indicators are on

    def read(self, constraint: cp.Constraint) -> None:
        if not isinstance(constraint, Inequality | Equality | cp.NonNeg | cp.NonPos | cp.Zero):
            raise refusal(constraint, refusals.NOT_LINEAR)
        expr = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        if any(node.is_complex() for node in _outside_atoms(expr)):
            raise refusal(constraint, refusals.COMPLEX)
        self._read_side(expr, constraint)
        if isinstance(constraint, Equality | cp.Zero):
            self._read_side(-expr, constraint)

    def _read_side(self, expr: cp.Expression, constraint: Any) -> None:
        """Of `expr <= 0`."""
        parts = self.columns.parts_of(expr)
        if any(self.columns.has_indicators(atom) for atom, _ in parts.atoms):
            raise refusal(constraint, refusals.NOT_LINEAR)
        terms = self._terms_by_row(parts, constraint)
        directions, factors = self.columns.directions(parts.x_part)
        has_x, z, needs_copy = np.diff(parts.x_part.indptr) > 0, parts.z_part, False
        for i, constant in enumerate(parts.constant.tolist()):
            check_time()
            own = slice(*z.indptr[i : i + 2])
            indicators, weights = z.indices[own], z.data[own]
            if constant == -np.inf:
                continue
            if not has_x[i] and i not in terms:
                self._add_count(Count(indicators, weights, -constant, constraint))
            elif len(indicators) > 1:
                raise refusal(constraint, refusals.SEVERAL)
            elif not len(indicators):  # a row with a weight of zero, such as `x <= 0 * z`
                needs_copy |= not _is_trivial(terms.get(i, []), has_x[i], constant)
            elif i not in terms:
                link = self._link(indicators[0], directions[i], constraint)
                _restrict(link, factors[i], weights[0], constant)
            elif has_x[i]:
                raise refusal(constraint, refusals.NO_SWITCH)
            else:
                needs_copy |= self._add_norm(
                    terms[i], indicators[0], weights[0], constant, constraint
                )
        if needs_copy:
            loosest = z.minimum(0).sum(axis=1).reshape(expr.shape)
            self.convex.append(self.columns.at_zero(expr) + loosest <= 0)

    def _add_count(self, count: Count) -> None:
        count = count._replace(amount=count.amount + _rounding_error(count))
        if np.all(count.weights > 0):
            self.upper.append(count)
        elif np.any(count.weights > 0):
            raise refusal(count.constraint, refusals.MIXED_SIGNS)
        elif count.amount < 0:
            self.lower.append(count._replace(weights=-count.weights, amount=-count.amount))

    def _add_norm(
        self, terms: list[Term], indicator: int, weight: float, constant: float, constraint: Any
    ) -> bool:
        """A row of norms. Returns whether the links leave its bound to a copy of the constraint."""
        term = terms[0]
        if len(terms) == 1 and term.is_abs:
            link = self._link(indicator, term.entry.direction, constraint)
            if term.weight > 0:
                for slope in (term.weight, -term.weight):
                    _restrict(link, slope, weight, constant - slope * term.entry.zero)
            elif constant <= 0:
                least = (weight + constant) / -term.weight
                link.least[term.entry] = max(link.least.get(term.entry, 0.0), least)
            else:
                raise refusal(constraint, refusals.OTHER_ENTRIES)
            return False
        if any(term.weight < 0 for term in terms) or weight > 0:
            raise refusal(constraint, refusals.GROUP_SIZE)
        if constant:
            raise refusal(constraint, refusals.NO_SWITCH)
        self.blocks.append((int(indicator), [term.entry for term in terms], constraint))
        return True

    def _link(self, indicator: int, direction: int, constraint: Any) -> Link:
        return self.links.setdefault((int(indicator), direction), Link(constraint))

    def _terms_by_row(self, parts: Parts, constraint: Any) -> dict[int, list[Term]]:
        """The entries within each row's norms."""
        terms = defaultdict(list)
        for atom, weights in parts.atoms:
            norm = _as_norm(atom, self.columns)
            if norm is None:
                raise refusal(constraint, refusals.NO_SWITCH)
            argument, outputs = norm
            entries, factors = self.columns.entries(argument)
            is_abs = isinstance(atom, cp.abs) and argument is atom.args[0] and argument.is_real()
            by_entry = weights[outputs].tocoo()
            for j, row, weight in zip(by_entry.row, by_entry.col, by_entry.data, strict=True):
                if weight:
                    terms[int(row)].append(Term(entries[j], weight * abs(factors[j]), is_abs))
        return terms


def _rounding_error(count: Count) -> float:
    """What makes `3 * 0.1 <= 0.3` hold. It is added once, and all later comparisons are exact.

    The weights may have gone into the amount, as they do in `weights @ (1 - z) >= b`.
    """
    weights = np.abs(count.weights)
    of_weights = min(CANCELED * weights.sum(), NUMERICAL_ZERO * weights.min(initial=np.inf))
    return float(ROUNDING * abs(count.amount) + of_weights)


def _restrict(link: Link, slope: float, weight: float, constant: float) -> None:
    """By the row `slope * direction + weight * z + constant <= 0`."""
    side, tighter = (1, min) if slope > 0 else (0, max)
    link.off[side] = tighter(link.off[side], -constant / slope)
    link.on[side] = tighter(link.on[side], -(weight + constant) / slope)


def _is_trivial(terms: list[Term], has_x: bool, constant: float) -> bool:
    """Whether a row with no indicator always holds, as `abs(x) >= 0` does."""
    return not has_x and constant <= 0 and all(term.weight < 0 for term in terms)


def _as_norm(atom: cp.Expression, columns: Columns) -> tuple[cp.Expression, Indices] | None:
    """If each of its entries is positive unless some entries of an affine argument are all zero:
    that argument, and for each entry of it, the atom's entry."""
    inner = atom.args[0]
    is_even = isinstance(atom, POWER) and atom.p.value in (2, 4)
    is_norm = isinstance(atom, cp.norm1 | cp.norm_inf) or (
        isinstance(atom, cp.Pnorm) and atom.p >= 1
    )
    is_squares = isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant()
    if isinstance(atom, cp.abs) or is_even:
        outputs = np.arange(atom.size)
    elif is_norm or is_squares or (isinstance(atom, cp.max) and not columns.is_affine(inner)):
        outputs = segments_of(atom)
    else:
        return None
    if columns.is_affine(inner):
        return inner, outputs
    nested = _as_norm(inner, columns) if inner.args else None
    return None if nested is None else (nested[0], outputs[nested[1]])


def _outside_atoms(expr: cp.Expression) -> list[cp.Expression]:
    """The leaves of its linear part."""
    if not isinstance(expr, AffAtom):
        return [] if expr.args else [expr]
    return [leaf for arg in expr.args for leaf in _outside_atoms(arg)]
