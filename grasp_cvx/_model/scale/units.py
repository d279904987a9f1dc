"""Guess the size of each entry of a solution, so that the guess follows any change of units.

The data say how the columns compare. What they must explain says how large they all are: the
offsets of the loss, or a constraint that zero does not meet. A cap that zero does meet may be
slack, so it counts last. A fit corrects the guess where its solution shows it to be wrong.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from grasp_cvx._arrays import Floats, Indices, Mask, dense, inverse, ratio, selection, typical
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import Equalities, PiecewiseLinear, Squares
from grasp_cvx._model.functions.segmented import Norms, PNorms
from grasp_cvx._model.functions.separable import Huber
from grasp_cvx._model.linear.affine import SKETCH_SIZE, hutchinson_vectors
from grasp_cvx._model.linear.operators import InverseOperator, with_short_indices

ROUNDS = 6  # of passing sizes from columns to rows and back; cones nest about this deep
REDUNDANT = 1e-10  # of a squared norm: what rounding leaves of a column that intercepts span


def guess_units(problem: Problem, intercepts: Indices) -> tuple[Floats, Mask]:
    """Each column's unit, and whether the column can have any effect."""
    unit: Floats = np.zeros(problem.width)
    useful = problem.linear != 0
    costs = [
        t
        for t in problem.terms
        if t.is_objective and not (problem.is_composite and t is problem.terms[0])
    ]
    inner = [t for t in problem.terms if t.outer_rows is not None]
    rules = [t for t in problem.terms if t not in costs and t not in inner]
    for term in rules:
        useful |= term.squared_norms(np.ones(len(term.offset))) > 0
    # The slope of a kinked loss is in `linear` too, and says nothing about size.
    kinked = any(isinstance(t.function, PiecewiseLinear) and t.offset.any() for t in costs)
    unsized = []
    for tier in (costs, inner):
        unknown = unit == 0
        for term in tier:
            shape, size = _shape_and_size(
                term, problem.linear * (tier is costs and not kinked), intercepts
            )
            useful |= shape > 0
            shape, needed = _demand(rules, shape * unknown)
            unit = np.maximum(unit, max(size, needed) * shape)
            unsized.append((term, shape))

    unit[~useful] = 1  # an empty column has none to find
    unit = _spread(problem, unit, [_demanded(term) for term in problem.terms])
    unit = _equilibrated(rules, unit)
    forced = np.maximum(problem.lower, -problem.upper).clip(0)
    bounds = np.abs([problem.lower, problem.upper])
    room = np.where(bounds > 0, bounds, np.inf).min(axis=0)  # the nearest bound that is not zero
    if not unit.all():
        unit = np.where(unit > 0, unit, _spread(problem, unit, _caps(problem)))
        unit = np.where(unit > 0, np.minimum(unit, room), np.nan_to_num(room, posinf=0))
        unit = _spread(problem, unit, None)
    for _, shape in unsized:
        unit = np.where(unit > 0, unit, shape * (typical(ratio(unit, shape)) or 1.0))
    if not unit.all():
        unit = _spread(problem, unit, None)
    return np.maximum(np.where(unit > 0, unit, 1.0), forced), useful


def row_sizes(problem: Problem, unit: Floats) -> list[Floats]:
    """How large each row of the constraints gets; 0 for the rows of costs."""
    sizes = [
        term.row_scales(unit) if not term.is_objective or term.hard is not None else 0 * term.offset
        for term in problem.terms
    ]
    for term, size in zip(problem.terms, sizes, strict=True):
        if term.outer_rows is not None:
            at = _inside(term, np.hypot(size, term.offset))
            sizes[0] += np.bincount(
                term.outer_rows, np.abs(term.function.gradient(at)) * size, len(sizes[0])
            )
    return sizes


def _inside(term: Term, size: Floats) -> Floats:
    """An argument of about this size, in the function's domain and not far up an exponential."""
    function = term.function
    if function.natural_scale:
        return np.minimum(size, function.natural_scale)
    interior_direction = function.interior_direction
    return (
        size
        if interior_direction is None
        else interior_direction * np.where(size > 0, size, typical(size) or 1.0)
    )


def _shape_and_size(term: Term, linear: Floats, intercepts: Indices) -> tuple[Floats, float]:
    """The entries that move the term's rows by one, and how far its rows should move."""
    function, weights = term.function, np.abs(term.function.weights)
    power = (
        2
        if isinstance(function, PiecewiseLinear | Norms | PNorms)
        else isinstance(function, Squares | Huber)
    )
    metric = (weights / weights.max()) ** power
    whole = term.squared_norms(metric)
    squares, block = whole, dense(term.columns(intercepts))
    if np.count_nonzero(block.any(axis=1)) > 2 * len(intercepts):
        squares = _beside(term, whole, metric, block, intercepts)
        squares = np.where(squares > REDUNDANT * whole, squares, whole)
        squares[intercepts] = whole[intercepts]
    used = max(np.count_nonzero(whole), 1)
    height = term.matrix.nnz / used if sp.issparse(term.matrix) else len(metric)
    shape = ratio(height**0.5, np.sqrt(squares))
    size = max(typical(np.sqrt(metric) * term.offset), function.natural_scale)

    # A linear term pulls until the function's slope, which goes as a power, makes up for it.
    if (pull := typical(linear * shape)) and not function.natural_scale:
        operator = _inside(term, ratio(1.0, np.sqrt(metric)))
        near, far = (
            np.abs(function.gradient(k * operator)) @ operator * height / len(operator)
            for k in (1, 2)
        )
        if near and abs(degree := np.log2(far / near)) > 0.1 and np.isfinite(degree):
            size = max(size, float((pull / near) ** (1 / degree)))
    return shape, size


def _beside(term: Term, whole: Floats, metric: Floats, block: Floats, columns: Indices) -> Floats:
    """What is left of the squared norms `whole`, when the `block` of these columns is fitted."""
    cross = term.adjoint(block * metric[:, None])
    absorbed = cross @ inverse(cross[columns])
    if term.has_exact_norms:
        return whole - np.einsum("ij,ij->i", absorbed, cross)
    # The difference of an estimate and an exact number would be noise, so project the probes.
    sketches = (term.adjoint(g) for g in hutchinson_vectors(np.sqrt(metric), SKETCH_SIZE))
    return sum((each - absorbed @ each[columns]) ** 2 for each in sketches)  # type: ignore[return-value]


def _demanded(term: Term) -> Floats:
    """By how much zero misses each linear constraint."""
    if isinstance(term.function, Equalities):
        return np.abs(term.offset)
    return term.offset.clip(0) * (
        isinstance(term.function, PiecewiseLinear) and term.outer_rows is None
    )


def _demand(rules: list[Term], shape: Floats) -> tuple[Floats, float]:
    """The multiple of `shape` that reaches the constraints, once its giants are cut down."""
    needed = 0.0
    for term in rules:
        if (demand := _demanded(term)).any() and shape.any():
            share = shape * np.sqrt(
                term.squared_norms(ratio(1.0 * (demand > 0), term.row_scales(shape) ** 2))
            )
            shape = shape * np.where(
                share > 30 * typical(share), ratio(30 * typical(share), share), 1
            )
            needed = max(needed, typical(ratio(demand, term.row_scales(shape))))
    return shape, needed


def _caps(problem: Problem) -> list[Floats]:
    """The room that each row has at zero; for an owned row, what would use up its owner's."""
    caps = [np.abs(term.offset) for term in problem.terms]
    for term, cap in zip(problem.terms, caps, strict=True):
        if term.outer_rows is not None:
            one = _inside(term, np.ones(len(cap)))
            near, far = (np.abs(term.function.values(k * one)) for k in (1, 2))
            degree = np.log2(ratio(far, near)).clip(1, 4)
            cap[:] = np.maximum(
                cap,
                term.function.natural_scale
                or np.nan_to_num(ratio(caps[0][term.outer_rows], near) ** (1 / degree)),
            )
    return caps


def _spread(problem: Problem, unit: Floats, anchors: list[Floats] | None) -> Floats:
    """Give the columns without a unit the one that balances the rows whose size is known."""
    terms = problem.terms
    for _ in range(ROUNDS):
        if unit.all():
            break
        known = [term.row_scales(unit) for term in terms]
        known = [np.maximum(*pair) for pair in zip(known, anchors or known, strict=True)]
        sizes = known = _shared(problem, known)
        for _ in range(3):  # rows with a tiny constant would otherwise decide
            squares = (t.squared_norms(ratio(1.0, s**2)) for t, s in zip(terms, sizes, strict=True))
            guess = ratio(1.0 * (unit == 0), np.sqrt(sum(squares, np.zeros(len(unit)))))
            row_scale = [term.row_scales(guess) for term in terms]
            factor = max(
                [typical(ratio(k, r)) for k, r in zip(known, row_scale, strict=True)], default=0
            )
            sizes = [
                np.hypot(k, factor * r) * (k > 0) for k, r in zip(known, row_scale, strict=True)
            ]
        if not factor:
            break
        unit = unit + factor * guess
    return unit


def _equilibrated(rules: list[Term], unit: Floats) -> Floats:
    """Give units to the columns that only a long path of constraints links to those that have one.

    Passed on from row to row, sizes would drift without bound. So this is Curtis and Reid's
    scaling: the least squares of `log(abs(M[i, j]) * unit[j] / size[i])` over the nonzeros.
    """
    blocks = [term.matrix for term in rules if sp.issparse(term.matrix)]
    if unit.all() or not blocks:
        return unit
    table = sp.coo_array(sp.vstack(blocks))
    height, count = table.shape[0], sum(table.shape)
    row, column = selection(table.row, count), selection(height + table.col, count)
    incidence = sp.csc_array(column - row)  # of the graph whose nodes are the rows and columns
    logs = np.append(np.zeros(height), np.log(np.where(unit > 0, unit, 1.0)))
    is_known = np.append(np.zeros(height, bool), unit > 0)
    labels = connected_components(with_short_indices(sp.csr_array(row.T @ column)), False)[1]
    is_open = np.isin(labels, labels[is_known]) & ~is_known
    if not is_open[height:].any():
        return unit
    free, residuals = incidence[:, is_open], np.log(np.abs(table.data)) + incidence @ logs
    logs[is_open] = -InverseOperator(sp.csc_array(free.T @ free)).forward(free.T @ residuals)
    return np.where(is_open[height:], np.exp(logs[height:]), unit)


def _shared(problem: Problem, sizes: list[Floats]) -> list[Floats]:
    """Rows that act together are of one size, and an owner is as large as what it owns."""
    for term, size in zip(problem.terms, sizes, strict=True):
        function = term.function
        if isinstance(function, Norms | PNorms):
            size[:] = np.sqrt(function.segment_sums(size**2))
            if term.outer_rows is not None:
                size[:] = np.where(size > 0, size, sizes[0][term.outer_rows] / function.weights)
        elif not function.is_separable:
            size[:] = np.where(size > 0, size, typical(size))
        if term.outer_rows is not None and size.any():
            costs = np.nan_to_num(np.abs(function.values(_inside(term, size))), posinf=0)
            sizes[0][:] = np.maximum(sizes[0], np.bincount(term.outer_rows, costs, len(sizes[0])))
    return sizes
