"""Eliminate a variable that stands for `k * z`, as in a count under a Sharpe ratio.

McCormick's inequalities hold `f` at that product, for a boolean `z` and `k >= 0`:

    max(0, k - M * (1 - z)) <= f <= min(k, M * z).

Both sides are equal. So a row that `f` loosens holds if it does with each of the upper bounds in
its place, and a row that `f` tightens with each of the lower ones. Then `w <= f` is seen to be a
link, which the search can rank.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices
from grasp_cvx._counts.columns import Columns, Entry
from grasp_cvx._counts.switches import Switches
from grasp_cvx._cvxpy import Inequality, Rewriter, identity, set_value, variables_in
from grasp_cvx._model.read.source import attribute_constraints


class Factors(NamedTuple):
    """The factors of one entry of `f`."""

    indicator: int
    difference: Entry  # a multiple of `f - k`
    most_on: float
    most_off: float


class McCormick(NamedTuple):
    """The expressions are flat, with an entry for each of the variable's."""

    variable: cp.Variable
    k: cp.Expression
    z: cp.Expression
    most_on: Floats  # `M`: the most that `k` may be where `z` is 1 ...
    most_off: Floats  # ... and where it is 0

    def assign(self) -> None:
        value = None if self.z.value is None else self.k.value * self.z.value
        set_value(self.variable, None if value is None else value.reshape(self.variable.shape))


def without_a_product(
    switches: Switches, others: list[Any], constraints: list[cp.Constraint]
) -> tuple[McCormick, list[cp.Constraint]] | None:
    """Find a product that stands in no `others`. Returns it, and the constraints without it."""
    columns = switches.columns
    if not (found := _products_by_column(switches)):
        return None
    elsewhere = set(map(identity, variables_in(others)))
    for variable, own in columns.spans():
        is_product = isinstance(variable, cp.Variable) and all(j in found for j in own)
        if not is_product or identity(variable) in elsewhere:
            continue
        if product := _product(columns, variable, own, [found[j] for j in own]):
            rows = [*constraints, *attribute_constraints(variable)]
            rewritten = [_without(product, columns, own, row) for row in rows]
            if None not in rewritten:
                return product, [row for each in rewritten for row in each or ()]
    return None


def _products_by_column(switches: Switches) -> dict[int, Factors]:
    """Find each `f` that a boolean switches, and whose `f - k` its negation does."""
    columns = switches.columns
    found = {}
    for indicator, group in list(switches.groups.items()):
        negation = switches.groups.get(~indicator, {})
        if indicator < 0 or indicator in columns.counted or not len(group) == len(negation) == 1:
            continue
        (f,), (difference,) = group, negation
        own = columns.row(f.direction)[0]
        both, values = columns.row(difference.direction)
        if len(own) != 1 or len(both) != 2 or own[0] not in both or f.zero or difference.zero:
            continue
        slope = values[both == own[0]][0]
        ends = switches.bounds[difference]
        most_on, most_off = switches.bounds[f].upper, -min(ends.lower / slope, ends.upper / slope)
        is_between_0_and_k = switches.sign(f) > 0 and switches.sign(difference) * slope < 0
        if is_between_0_and_k and most_on + most_off < np.inf:
            found[int(own[0])] = Factors(indicator, difference, most_on, most_off)
    return found


def _product(
    columns: Columns, variable: cp.Variable, own: range, found: list[Factors]
) -> McCormick | None:
    """Gather the factors of a variable. Returns None if `k` is itself an entry of it."""
    indicators, differences, most_on, most_off = zip(*found, strict=True)
    rows = columns.matrix(list(differences))
    if rows[:, own].nnz != len(own):
        return None
    others = sp.diags_array(1.0 * ~np.isin(range(columns.width), own))
    k = columns.linear(sp.diags_array(-1 / rows[:, own].diagonal()) @ rows @ others)
    z = columns.booleans(np.array(indicators))
    return McCormick(variable, k, z, np.array(most_on), np.array(most_off))


def _without(
    product: McCormick, columns: Columns, own: range, constraint: cp.Constraint
) -> list[cp.Constraint] | None:
    """Rewrite a linear inequality with at most one product in each row. Any other gives None."""
    key = identity(product.variable)
    if key not in map(identity, variables_in([constraint])):
        return [constraint]
    parts = columns.parts_of(constraint.expr) if isinstance(constraint, Inequality) else None
    if parts is None or parts.atoms:
        return None
    weights = columns.split([parts.linear])[0][:, own]
    if np.diff(weights.indptr).max() > 1:
        return None
    zero = cp.Constant(np.zeros(product.variable.shape))
    at_zero = Rewriter(
        lambda v: zero if isinstance(v, cp.Variable) and identity(v) == key else None
    )
    rest = cp.vec(at_zero(constraint.expr), order="C")
    return list(_with_bounds(product, rest, weights))


def _with_bounds(
    product: McCormick, rest: cp.Expression, weights: sp.csr_array
) -> Iterator[cp.Constraint]:
    _, k, z, most_on, most_off = product
    tightens, loosens = weights.maximum(0), weights.minimum(0)
    yield rest + loosens @ k <= 0
    rows: Indices = np.flatnonzero(np.diff(weights.indptr))
    if len(rows):
        lower, upper = k - cp.multiply(most_off, 1 - z), cp.multiply(most_on, z)
        yield rest[rows] + tightens[rows] @ lower + loosens[rows] @ upper <= 0
