"""A linear model and its rules as a mixed-integer program, with a binary `b` for each choice.

Choice `c` allows column `j` the range from `low[j, c]` to `high[j, c]`, which has any minimum size
in it. With `G` the matrix that adds up the choices of each group, the rules are

    low @ b <= v <= high @ b,    G @ b <= 1,    weights @ G @ b <= most,

and the objective gains `fixed_costs @ G @ b`. A row `a @ v <= c` within one group, such as a
depot's capacity, is written `a @ v <= c * (G @ b)[group]`, as a modeller would.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask, selection
from grasp_cvx._search.groups import FREE
from grasp_cvx._search.rules import Rules, Support
from grasp_cvx._types import Box, LinearProgram


class BigM(NamedTuple):
    """The program, whose last columns are the binaries of `choices`."""

    program: LinearProgram
    choices: Indices
    fixed: Support  # the choices that all its points have

    @property
    def binaries(self) -> np.ndarray:
        width = len(self.program.cost)
        return np.arange(width - len(self.choices), width, dtype=np.int32)

    def support(self, solution: Floats) -> Support:
        return self.fixed | set(self.choices[solution[self.binaries] > 0.5].tolist())


def big_m_form(
    program: LinearProgram, rules: Rules, box: Box, groups: Indices, fixed: Support
) -> BigM:
    """The form for supports of the `fixed` choices and any of these groups, within `box`."""
    choices = np.array([choice for group in groups.tolist() for choice in rules.sides(group)])
    switched, ranges = _ranges(program, rules, box, choices)
    lower, upper, is_live = _bounds(program, rules, box, groups, fixed)
    own = selection(switched, len(lower))[:, is_live]
    by_group = selection(rules.groups_of(choices), rules.groups.count).T.tocsr()
    has_two_sides = by_group.sum(axis=1) > 1
    used = rules.limits.weights[:, rules.groups_of(fixed)].sum(axis=1)

    program = _with_reachable_sides(program, lower, upper)
    capacities = _capacities(program, rules, groups)
    low, high = ranges
    # A side at zero is a bound already, and an infinite one cannot be tied to a binary.
    has_low, has_high = (~np.isin(abs(side).sum(axis=1), (0, np.inf)) for side in ranges)
    blocks = [
        [program.A[:, is_live], -capacities @ by_group],
        [own[has_high], -high[has_high]],
        [-own[has_low], low[has_low]],
        [None, by_group[has_two_sides]],
        [None, rules.limits.weights @ by_group],
    ]
    links = np.zeros(has_high.sum() + has_low.sum())
    sides = np.ones(has_two_sides.sum())
    limits = np.concatenate([links, sides, rules.limits.most - used])
    mixed = program._replace(
        A=sp.block_array(blocks, format="csc"),
        row_lower=np.append(program.row_lower, np.full(len(limits), -np.inf)),
        row_upper=np.append(program.row_upper - capacities.sum(axis=1), limits),
        cost=np.append(program.cost[is_live], rules.fixed_costs @ by_group),
        constant=program.constant + rules.fixed_cost(fixed) - rules.forced_cost,
        lower=np.append(lower[is_live], np.zeros(len(choices))),
        upper=np.append(upper[is_live], np.ones(len(choices))),
    )
    return BigM(mixed, choices, fixed)


def elastic(program: LinearProgram, penalty: float) -> LinearProgram:
    """Add a column by which each side of each row may give, at this cost."""
    identity = sp.eye_array(program.A.shape[0], format="csc")
    gives = sp.hstack([-identity, identity[:, np.isfinite(program.row_lower)]])
    count = gives.shape[1]
    return program._replace(
        A=sp.hstack([program.A, gives], format="csc"),
        cost=np.append(program.cost, np.full(count, penalty)),
        lower=np.append(program.lower, np.zeros(count)),
        upper=np.append(program.upper, np.full(count, np.inf)),
    )


def _with_reachable_sides(program: LinearProgram, lower: Floats, upper: Floats) -> LinearProgram:
    """No inequality allows more than these bounds can reach.

    A capacity becomes a coefficient, so a loose one would be weak, and HiGHS refuses a huge one.
    """
    A = program.A.tocoo()
    highest = np.where(A.data > 0, upper[A.col], lower[A.col])
    reach = np.bincount(A.row, A.data * np.where(A.data != 0, highest, 0), A.shape[0])
    is_loose = (program.row_lower == -np.inf) & (reach < program.row_upper)
    return program._replace(row_upper=np.where(is_loose, reach, program.row_upper))


def _capacities(program: LinearProgram, rules: Rules, groups: Indices) -> sp.csr_array:
    """A row for each of the program's, which holds its `c` at its group if that is one of these."""
    A = program.A.tocoo()
    columns = rules.groups.members(groups)
    labels = np.full(A.shape[1], FREE)
    labels[columns] = rules.groups.labels[columns]
    lowest, highest = np.full(A.shape[0], rules.groups.count), np.full(A.shape[0], FREE)
    np.minimum.at(lowest, A.row, labels[A.col])
    np.maximum.at(highest, A.row, labels[A.col])
    is_capacity = (program.row_upper > 0) & (program.row_lower == -np.inf)
    rows = np.flatnonzero(is_capacity & (lowest == highest) & (lowest != FREE))
    shape = A.shape[0], rules.groups.count
    return sp.csr_array((program.row_upper[rows], (rows, lowest[rows])), shape)


def _ranges(
    program: LinearProgram, rules: Rules, box: Box, choices: Indices
) -> tuple[Indices, tuple[sp.csr_array, sp.csr_array]]:
    """The columns of these choices, and `low` and `high` with a row for each."""
    table = rules.groups.table(rules.groups_of(choices))
    choice, place = np.nonzero(table >= 0)
    column = table[choice, place]
    least = rules.min_size[column] / program.unit[column]
    is_negative = rules.is_negative(column, rules.signs(choices[choice]))
    low = np.where(~is_negative & (least > 0), least, np.minimum(box.lower[column], 0))
    high = np.where(is_negative, -least, np.maximum(box.upper[column], 0))
    columns, row = np.unique(column, return_inverse=True)
    shape = len(columns), len(choices)
    return columns, (
        sp.csr_array((low, (row, choice)), shape),
        sp.csr_array((high, (row, choice)), shape),
    )


def _bounds(
    program: LinearProgram, rules: Rules, box: Box, groups: Indices, fixed: Support
) -> tuple[Floats, Floats, Mask]:
    """The bounds of the program's columns, and which of those are not held at zero."""
    lower, upper = program.lower.copy(), program.upper.copy()
    held = rules.groups.members(rules.groups_of(fixed))
    lower[held], upper[held] = np.array(rules.box(held, fixed)) / program.unit[held]
    switched = rules.groups.members(groups)
    lower[switched] = np.minimum(box.lower[switched], 0)
    upper[switched] = np.maximum(box.upper[switched], 0)
    is_live = np.ones(len(lower), bool)
    is_live[rules.groups.members(np.arange(rules.groups.count))] = False
    is_live[held] = is_live[switched] = True
    return lower, upper, is_live
