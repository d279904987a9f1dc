"""Estimate each column's *unit*: the size of its entry in a solution.

Solvers need that for scaling, and the search to compare columns. The estimate is equivariant: if
the user rescales a variable or a row, it follows. It never enters a bound, and a fit corrects it
where the solution shows it to be wrong.

The evidence is taken in order of its strength. Each step fills in the units that are still missing:

1. the data of the objective, and then of the nonlinear constraints: `A @ x` must match `b`;
2. the linear constraints that zero violates, and the rows shared with columns that have a unit;
3. the constraints and bounds that zero meets, which may well be slack;
4. the norms of the columns alone; and last of all, 1.

Last, no unit is left below a bound that keeps its column away from zero.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import (
    Floats,
    Indices,
    Mask,
    dense,
    hutchinson_vectors,
    inverse,
    ratio,
    typical,
)
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import PNorms
from grasp_cvx._model.functions.separable import Huber, Squares
from grasp_cvx._model.linear.affine import SKETCH_SIZE
from grasp_cvx._model.scale.propagation import curtis_reid, propagate
from grasp_cvx._model.scale.rows import sample_argument, slacks_at_zero, violation_at_zero
from grasp_cvx._tolerances import FAR

REDUNDANT = 1e-10  # of a squared norm: what rounding leaves of a column that intercepts span
DOMINANT = 30  # times the typical column's share of the constraints: the most that one may have
LIGHT = 1e-3  # of the heaviest row's weight, or of the typical offset: as good as nothing
LEAST_DEGREE = 0.1  # a gradient that grows as a lower power of `u` counts as constant


def guess_units(problem: Problem, intercepts: Indices) -> tuple[Floats, Mask]:
    """Each column's unit, and whether the column can have any effect.

    `intercepts` are free columns that absorb the means of the others.
    """
    losses, inner, constraints = _by_role(problem)
    unit, relative_units = _from_data(problem, losses, inner, constraints, intercepts)

    has_effect = problem.linear != 0
    for relative in relative_units:
        has_effect |= relative > 0
    for term in constraints:
        has_effect |= term.squared_norms(np.ones(len(term.offset))) > 0
    unit[~has_effect] = 1  # an empty column has none to find

    unit = propagate(problem, unit, [violation_at_zero(term) for term in problem.terms])
    unit = curtis_reid(constraints, unit)
    unit = _from_slack_constraints(problem, unit)
    unit = _from_column_norms(problem, unit, relative_units)
    least_by_bounds = np.maximum(problem.lower, -problem.upper).clip(0)
    return np.maximum(np.where(unit > 0, unit, 1.0), least_by_bounds), has_effect


def _by_role(problem: Problem) -> tuple[list[Term], list[Term], list[Term]]:
    """The terms of the objective; the inner terms; and the constraints, with the outer rows."""
    outer = problem.terms[0] if problem.is_composite else None
    losses = [term for term in problem.terms if term.is_objective and term is not outer]
    inner = [term for term in problem.terms if term.outer_rows is not None]
    return losses, inner, [term for term in problem.terms if term not in (*losses, *inner)]


def _from_data(
    problem: Problem,
    losses: list[Term],
    inner: list[Term],
    constraints: list[Term],
    intercepts: Indices,
) -> tuple[Floats, list[Floats]]:
    """Step 1: `unit = size * relative`, the largest over the terms; and each term's `relative`.

    `relative` says how the term's columns compare, and `size` how far its rows have to move. For
    `sum_squares(A @ x - b)`, they are one over the root mean square of each column of `A`, and the
    typical entry of `b`. The size is raised if the linear part or a constraint asks for more.
    """
    # A piecewise-linear loss has part of its slope in `linear`, which then says nothing of size.
    is_piecewise = any(isinstance(t.function, PiecewiseLinear) and t.offset.any() for t in losses)
    # Nor does a cost that only pushes its column against a bound at zero.
    is_pushed_out = np.where(problem.linear > 0, problem.lower < 0, problem.upper > 0)
    pull = problem.linear * is_pushed_out * (not is_piecewise)
    unit: Floats = np.zeros(problem.width)
    relative_units = []
    for terms, linear in ((losses, pull), (inner, 0 * unit)):
        unknown = unit == 0
        for term in terms:
            relative, rows_per_column = _relative_units(term, intercepts)
            pulled = _size_against(term, typical(linear * relative), rows_per_column)
            size = max(_target_size(term), _until_blocked(constraints, linear, relative, pulled))
            is_sized = unknown & _reaches_heavy_rows(term)
            relative, needed = _clipped_by_constraints(constraints, relative * is_sized)
            unit = np.maximum(unit, max(size, needed) * relative)
            relative_units.append(relative)
    return unit, relative_units


def _row_metric(term: Term) -> Floats:
    """The weights of the rows' squares, so that a factor may stand inside or outside the function.

    `w * abs(u)` is `abs(w * u)`, which gives `w ** 2`; `w * u ** 2` gives `w`. Others give 1.
    """
    weights = np.abs(term.function.weights)
    power = 0
    if isinstance(term.function, PiecewiseLinear | PNorms):
        power = 2
    elif isinstance(term.function, Squares | Huber):
        power = 1
    return (weights / weights.max()) ** power


def _reaches_heavy_rows(term: Term) -> Mask | bool:
    """The data of a heavy penalty give no size to a column that only a light loss has."""
    metric = _row_metric(term)
    targets = metric * term.offset**2
    if metric.min() > LIGHT**2 or not targets.any():
        return True
    own_targets = ratio(term.squared_norms(metric * targets), term.squared_norms(metric))
    return own_targets > LIGHT**2 * typical(targets)


def _relative_units(term: Term, intercepts: Indices) -> tuple[Floats, float]:
    """The entries that move the term's rows by about one; and how many rows a column moves."""
    metric = _row_metric(term)
    squares = whole = term.squared_norms(metric)
    block = dense(term.columns(intercepts))
    if np.count_nonzero(block.any(axis=1)) > 2 * len(intercepts):
        squares = _centered_norms(term, whole, metric, block, intercepts)
        squares = np.where(squares > REDUNDANT * whole, squares, whole)
        squares[intercepts] = whole[intercepts]
    used = max(np.count_nonzero(whole), 1)
    rows_per_column = term.matrix.nnz / used if sp.issparse(term.matrix) else len(metric)
    return ratio(rows_per_column**0.5, np.sqrt(squares)), rows_per_column


def _centered_norms(
    term: Term, whole: Floats, metric: Floats, block: Floats, intercepts: Indices
) -> Floats:
    """What is left of the squared norms `whole`, after projecting out the intercepts' `block`."""
    cross = term.adjoint(block * metric[:, None])
    absorbed = cross @ inverse(cross[intercepts])
    if term.has_exact_norms:
        return whole - np.einsum("ij,ij->i", absorbed, cross)
    # The difference of an estimate and an exact number would be noise, so project the sketch.
    sketches = (term.adjoint(g) for g in hutchinson_vectors(np.sqrt(metric), SKETCH_SIZE))
    return sum((each - absorbed @ each[intercepts]) ** 2 for each in sketches)  # type: ignore[return-value]


def _target_size(term: Term) -> float:
    """The size of what the rows must fit: their offsets, or the function's own scale."""
    return max(typical(np.sqrt(_row_metric(term)) * term.offset), term.function.natural_scale)


def _size_against(term: Term, linear_slope: float, rows_per_column: float) -> float:
    """The size of the rows at which the term's slope balances that of the linear part, or 0.

    It solves `slope(1) * size ** degree == linear_slope`, with the degree measured between the
    sizes 1 and 2. For `sum_squares(A @ x) - q @ x`, the degree is 1.
    """
    if not linear_slope or term.function.natural_scale:
        return 0.0
    u = sample_argument(term, ratio(1.0, np.sqrt(_row_metric(term))))
    slopes = (np.abs(term.function.gradient(k * u)) @ u for k in (1, 2))
    at_one, at_two = (slope * rows_per_column / len(u) for slope in slopes)
    if at_one and LEAST_DEGREE < abs(degree := np.log2(at_two / at_one)) < np.inf:
        return float((linear_slope / at_one) ** (1 / degree))
    return 0.0


def _until_blocked(constraints: list[Term], linear: Floats, relative: Floats, size: float) -> float:
    """Lower the size to where a linear constraint stops the pull, if that is far less."""
    for term in constraints if size else ():
        if isinstance(term.function, PiecewiseLinear):
            rise = term.matrix @ (-np.sign(linear) * relative)
            steps = ratio(-term.offset, rise)
            if 0 < (step := steps[steps > 0].min(initial=np.inf)) < size / FAR:
                size = float(step)
    return size


def _clipped_by_constraints(constraints: list[Term], relative: Floats) -> tuple[Floats, float]:
    """The relative units, and the multiple of them that repairs the constraints that zero violates.

    A column that is tiny in the loss has a huge relative unit, and would seem to repair them alone.
    So its unit is first cut down, to `DOMINANT` times the typical share.
    """
    needed = 0.0
    for term in constraints:
        if (violation := violation_at_zero(term)).any() and relative.any():
            metric = ratio(1.0 * (violation > 0), term.row_scales(relative) ** 2)
            share = relative * np.sqrt(term.squared_norms(metric))
            most = DOMINANT * typical(share)
            relative = relative * np.where(share > most, ratio(most, share), 1)
            needed = max(needed, typical(ratio(violation, term.row_scales(relative))))
    return relative, needed


def _from_slack_constraints(problem: Problem, unit: Floats) -> Floats:
    """Step 3: suppose that the constraints and bounds which zero meets are tight at a solution."""
    if unit.all():
        return unit
    bounds = np.abs([problem.lower, problem.upper])
    by_rows = propagate(problem, unit, slacks_at_zero(problem))
    sizes = np.vstack([bounds, by_rows])
    tightest = np.nan_to_num(np.where(sizes > 0, sizes, np.inf).min(axis=0), posinf=0)
    return propagate(problem, np.where(unit > 0, unit, tightest))


def _from_column_norms(problem: Problem, unit: Floats, relative_units: list[Floats]) -> Floats:
    """Step 4: a term with nothing to fit, such as a ridge, still says how its columns compare."""
    for relative in relative_units:
        unit = np.where(unit > 0, unit, relative * (typical(ratio(unit, relative)) or 1.0))
    return propagate(problem, unit)
