"""Pass known units on to the other columns, through the rows that they share.

In all of these, a unit of zero means that it is not known yet.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from grasp_cvx._arrays import Floats, Mask, ratio, selection, typical
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.segmented import PNorms
from grasp_cvx._model.linear.operators import InverseOperator, with_short_indices
from grasp_cvx._model.scale.rows import sample_argument

ROUNDS = 6  # of passing sizes from columns to rows and back; cones nest about this deep
SWEEPS = 3  # of equilibration in each round


def propagate(problem: Problem, unit: Floats, least_sizes: list[Floats] | None = None) -> Floats:
    """Give each column without a unit the one that balances the rows whose size is known.

    A row's size is what the known columns add to it, or its entry of `least_sizes` if that is more.
    Each round reaches one row further.
    """
    for _ in range(ROUNDS):
        if unit.all():
            break
        sizes = [term.row_scales(unit) for term in problem.terms]
        sizes = [np.maximum(*pair) for pair in zip(sizes, least_sizes or sizes, strict=True)]
        found = _balancing_units(problem.terms, _with_coupled_rows(problem, sizes), unit == 0)
        if found is None:
            break
        unit = unit + found
    return unit


def _balancing_units(terms: Sequence[Term], known: list[Floats], unknown: Mask) -> Floats | None:
    """Units for the `unknown` columns, by equilibration against the rows of `known` size.

    With each row divided by its size, the columns are scaled to unit norm, and then all by one
    factor with which they typically fill a row. A row with a tiny constant would decide alone, so
    the next sweep counts what the columns add to it as part of its size.
    """
    sizes = known
    for _ in range(SWEEPS):
        squares = (t.squared_norms(ratio(1.0, s**2)) for t, s in zip(terms, sizes, strict=True))
        unit = ratio(1.0 * unknown, np.sqrt(sum(squares, np.zeros(len(unknown)))))
        pairs = [(size, term.row_scales(unit)) for term, size in zip(terms, known, strict=True)]
        factor = max((typical(ratio(size, added)) for size, added in pairs), default=0)
        sizes = [np.hypot(size, factor * added) * (size > 0) for size, added in pairs]
    return factor * unit if factor else None


def _with_coupled_rows(problem: Problem, sizes: list[Floats]) -> list[Floats]:
    """Rows of one segment or cone are of one size, and an outer row is as large as its inner sum.

    The arrays are changed in place.
    """
    for term, size in zip(problem.terms, sizes, strict=True):
        function = term.function
        if isinstance(function, PNorms):
            size[:] = np.sqrt(function.segment_sums(size**2))
            if term.outer_rows is not None:
                size[:] = np.where(size > 0, size, sizes[0][term.outer_rows] / function.weights)
        elif not function.is_separable:
            size[:] = np.where(size > 0, size, typical(size))
        if term.outer_rows is not None and size.any():
            values = np.nan_to_num(np.abs(function.values(sample_argument(term, size))), posinf=0)
            sizes[0][:] = np.maximum(sizes[0], np.bincount(term.outer_rows, values, len(sizes[0])))
    return sizes


def curtis_reid(constraints: list[Term], unit: Floats) -> Floats:
    """Give units to the columns that only a long path of constraints links to the known ones.

    Passed on from row to row, sizes would drift without bound. Curtis and Reid's scaling instead
    minimises, over the unknown units and the row sizes,

        sum((log(abs(M[i, j])) + log(unit[j]) - log(size[i])) ** 2 for each nonzero).

    Dense constraints are left out, as no path through them is long.
    """
    blocks = [term.matrix for term in constraints if sp.issparse(term.matrix)]
    if unit.all() or not blocks:
        return unit
    # A graph with a node for each row and then each column, and an edge for each nonzero.
    M = sp.coo_array(sp.vstack(blocks))
    height, nodes = M.shape[0], sum(M.shape)
    row, column = selection(M.row, nodes), selection(height + M.col, nodes)
    incidence = sp.csc_array(column - row)

    is_known = np.append(np.zeros(height, bool), unit > 0)
    component = connected_components(with_short_indices(sp.csr_array(row.T @ column)), False)[1]
    is_sought = np.isin(component, component[is_known]) & ~is_known
    if not is_sought[height:].any():
        return unit

    logs = np.append(np.zeros(height), np.log(np.where(unit > 0, unit, 1.0)))
    B, residuals = incidence[:, is_sought], np.log(np.abs(M.data)) + incidence @ logs
    logs[is_sought] = -InverseOperator(sp.csc_array(B.T @ B)).forward(B.T @ residuals)
    return np.where(is_sought[height:], np.exp(logs[height:]), unit)
