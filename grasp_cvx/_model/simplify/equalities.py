"""Substitute the free variables that equalities define: `r == A @ x - b`, `d == diff(z)`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from grasp_cvx._arrays import Indices, Mask, Matrix, dense, generic_vector
from grasp_cvx._model.form.draft import Draft, Inverse, Piece, Reduced, Solution
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.operators import InverseOperator, Operator, with_short_indices
from grasp_cvx._model.simplify.bounds import without_singletons
from grasp_cvx._model.simplify.substitute import substitute, without_columns

MOST_LEFT = 300  # free columns; to make more than these dense costs more than it saves
MOST_WEIGHTED = 4_000  # rows; a weighted matching takes quadratic time, so more get a plain one
COST_STEPS = 16  # for each factor of two between pivots, in the whole-number costs of the matching
MOST_GROWTH = 1e8  # of a recursion's rounding errors: beyond this, half the digits are gone


def defined_variables(draft: Draft) -> Reduced:
    """Make one round of substitutions, of the simplest kind that applies."""
    piece = next((p for p in draft.pieces if isinstance(p.function, Equalities)), None)
    if piece is None or not draft.removable.any():
        return None
    explicit = piece.map.explicit_if_small()
    is_candidate = draft.removable & ~explicit.product_columns
    columns = np.flatnonzero(is_candidate & ~_is_penalized_slack(draft, explicit.sparse))
    system = sp.csr_array(explicit.sparse[:, columns])
    system.eliminate_zeros()
    for rows, chosen in _pivots(system, int(draft.removable.sum())):
        if (solve := _solver_for(system[rows][:, chosen])) is not None:
            return eliminate(draft, replace(piece, map=explicit), rows, columns[chosen], solve)
    return None


def _is_penalized_slack(draft: Draft, equalities: sp.csr_array) -> Mask:
    """The columns `t` that have a cost and a bound, and are the only slack in their one equality.

    Substituting `t == d - a @ z` would turn the cost `q * t` into `q * d - q * a @ z`, whose two
    parts cancel. With a second slack in the row, the two become a piecewise-linear loss. Under a
    `log`, a column is no slack: an equality that holds only to a tolerance would make that finite.
    """
    table = equalities.tocoo()
    is_slack = draft.removable & (np.bincount(table.col, minlength=draft.width) == 1)
    slacks_in_row = np.bincount(table.row, is_slack[table.col])
    is_slack[table.col[slacks_in_row[table.row] > 1]] = False
    is_bounded = np.zeros(draft.width, bool)
    for piece in draft.pieces:
        if piece.function.interior_direction is not None:
            is_slack &= piece.map.adjoint(generic_vector(piece.map.rows)) == 0
        if piece.inequalities.any() and (is_slack & (draft.linear != 0)).any():
            is_bounded[without_singletons(piece, draft.outer_rows)[1].column] = True
    return is_slack & is_bounded & (draft.linear != 0)


def eliminate(
    draft: Draft, piece: Piece, rows: Indices, columns: Indices, solve: Operator
) -> tuple[Draft, Inverse]:
    """Solve these rows of a piece, as equalities, for these columns.

    With the rows written as `B t + R z + c == 0`, `solve` applies `inv(B)`. Stationarity in `t`
    gives the rows' multipliers back:

        t = -inv(B) (R z + c),    y = -inv(B).T @ (the gradient of the rest in t).
    """
    meaning = without_columns(piece.map.take(rows), columns).scaled(-1.0).then(solve)
    row_ids = piece.row_ids[rows]
    rest = draft.with_pieces(*draft.pieces_without(row_ids))
    reduced, restore = substitute(rest, columns, meaning)

    def inverse(solution: Solution) -> None:
        solution.z = restore.at(solution.z)
        solution.multipliers[row_ids] = -solve.adjoint(rest.gradient(solution.multipliers)[columns])

    return reduced, inverse


def _pivots(system: sp.csr_array, removable_count: int) -> Iterator[tuple[Indices, Indices]]:
    """Candidates for the rows to solve, with a column for each, from the simplest on.

    First come the singleton rows, then the singleton columns, and then a bipartite matching.
    """
    table = system.tocoo()
    in_row, in_column = np.bincount(table.row)[table.row], np.bincount(table.col)[table.col]
    for alone, shared in ((in_row == 1, table.col), (in_column == 1, table.row)):
        simplest = np.flatnonzero(alone)[np.argsort(in_row[alone], kind="stable")]
        first = simplest[np.unique(shared[simplest], return_index=True)[1]]
        # A recursion yields one link of its chain at a time; that is the matching's job.
        if 3 * len(first) >= len(np.unique(table.row)) > 0:
            yield table.row[first], table.col[first]
    if table.nnz:
        rows, columns = _matching(table, in_row)
        if removable_count - len(columns) <= MOST_LEFT:
            yield rows, columns


def _matching(table: sp.coo_array, in_row: Indices) -> tuple[Indices, Indices]:
    """Pair rows with columns, preferring large pivots and short rows."""
    height, width = table.shape
    peak = dense(abs(table).max(axis=1)).ravel()
    # Whole numbers, so that rounding breaks no tie.
    cost = 1 + np.rint(COST_STEPS * np.log2(in_row * peak[table.row] / np.abs(table.data)))
    if height > MOST_WEIGHTED:
        is_large = np.abs(table.data) >= peak[table.row]
        where = table.row[is_large], table.col[is_large]
        large = sp.csr_array((cost[is_large], where), table.shape)
        columns = maximum_bipartite_matching(with_short_indices(large), "column")
        return np.flatnonzero(columns >= 0), columns[columns >= 0].astype(np.intp)
    unmatched = (height + 1) * cost.max() * sp.eye_array(height)  # so that a full matching exists
    graph = sp.hstack([sp.coo_array((cost, (table.row, table.col)), table.shape), unmatched], "csr")
    rows, columns = min_weight_full_bipartite_matching(with_short_indices(graph))
    return rows[columns < width], columns[columns < width]


def _solver_for(block: Matrix) -> Operator | None:
    """The operator that solves with the block, unless the block is singular or nearly so.

    Two solves with generic right-hand sides estimate how much it magnifies rounding errors. The
    second is a step of the power method, whose growth no choice of units can hide.
    """
    pivots = block.diagonal()
    if block.nnz == len(pivots):
        return Operator.scaling(1 / pivots)
    signed = [generic_vector(len(pivots), seed) - 1.5 for seed in (0, 1)]  # of both signs
    try:
        solve = InverseOperator(block)
        first = np.abs(solve.forward(pivots * signed[0]))
        second = np.abs(solve.forward((abs(block) @ first) * signed[1]))
    except RuntimeError:
        return None
    growth = max(first.max(), second.max() / first.max())
    return solve if growth < MOST_GROWTH else None
