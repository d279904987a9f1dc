"""The one judge of a point: whether it is feasible, and how far above the minimum it may be.

A backend's own status counts for nothing. All it gives is a point and a multiplier for each row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Matrix, dense, ratio
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.closed_gap import OUTLIER, size_at_zero, without_outliers
from grasp_cvx._fit.work import Work
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities, PiecewiseLinear
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._tolerances import (
    ACCURATE,
    ATTAINABLE,
    CANCELED,
    FEASIBLE,
    INSIDE,
    LEAST_SIZE,
    PROMISED,
    ROUNDING,
    TARGET,
)

PROJECTABLE = 1e-4  # of a row's size: a larger miss is no rounding error
PARALLEL = 1e-8  # rows at a smaller angle are one row, or mending would move the point far


class Candidate(NamedTuple):
    z: Floats
    multipliers: list[Floats]  # of the Lagrangian, in each term's argument


class Verified(NamedTuple):
    z: Floats
    arguments: list[Floats]
    value: float  # infinite if the point is not feasible
    multipliers: list[Floats]
    bound: float = -np.inf  # certified: no feasible point has a lower value
    error: float = 0.0  # values that differ by less than this are a tie
    magnitude: float = 0.0
    is_minimal: bool = False  # the bound is as close to the value as a solver can be asked to get

    @property
    def is_feasible(self) -> bool:
        return self.value < np.inf


def verify_feasibility(problem: Problem, z: Floats) -> Verified:
    """Whether a point is feasible, after mending a near miss; and its value."""
    z = z.clip(problem.lower, problem.upper)
    arguments = problem.arguments(z)
    value = problem.value(z, arguments)
    worst = worst_violation(problem, z, arguments)
    if 1 < worst < PROJECTABLE / FEASIBLE or (worst <= 1 and not np.isfinite(value)):
        z = project_to_feasible(problem, z)
        arguments = problem.arguments(z)
        value, worst = problem.value(z, arguments), worst_violation(problem, z, arguments)
    is_feasible = worst <= 1 and np.isfinite(value)
    return Verified(z, arguments, value if is_feasible else np.inf, [0 * u for u in arguments])


def verify(problem: Problem, candidate: Candidate, work: Work) -> Verified:
    """The same, and the lower bound that the candidate's multipliers certify."""
    point = verify_feasibility(problem, candidate.z)
    if not point.is_feasible:
        return point
    z, arguments, value, multipliers = point.z, point.arguments, point.value, candidate.multipliers
    magnitude, sensitivity, first_order = objective_sizes(problem, z, arguments, multipliers)
    scale = min(magnitude + sensitivity / 10, 50 * sensitivity)
    bound = -np.inf
    if value > problem.zero_multiplier_bound or not len(z):
        bound, multipliers, rounds = certify(problem, z, arguments, multipliers, scale)
        work.add_step(problem, rounds)
    if not len(z):  # there is no other point
        bound = value
    elif (
        bound < problem.zero_multiplier_bound >= value - ACCURATE * scale
    ):  # zero multipliers certify more
        bound, multipliers = problem.zero_multiplier_bound, point.multipliers
    is_minimal = abs(value - bound) <= ACCURATE * scale + ROUNDING * magnitude
    if is_minimal and (excess := value - bound - 10 * ACCURATE * magnitude) > 0:
        # Such a gap suits only a nearly exact fit, and guessed units must not make it look so.
        at_zero = size_at_zero(problem, np.ones(len(z), bool))
        is_minimal = not 0 < FEASIBLE * at_zero < excess
    # Rounding the terms' arguments changes the value to first order, and at an exact fit to second.
    error = TARGET * min(magnitude, sensitivity) + ROUNDING * (
        abs(value) + first_order + CANCELED * sensitivity
    )
    error += abs(value - bound) if is_minimal else 0.0
    return Verified(z, arguments, value, multipliers, bound, error, magnitude, is_minimal)


def span(problem: Problem, z: Floats) -> Floats:
    return np.maximum(np.abs(z), LEAST_SIZE * problem.unit)


def objective_sizes(
    problem: Problem, z: Floats, arguments: list[Floats], multipliers: list[Floats] | None = None
) -> tuple[float, float, float]:
    """The stake and the swing, as `_tolerances` defines them, and the swing's first-order part."""
    sizes = span(problem, z)
    magnitude = float(np.abs(problem.linear) @ np.abs(z))
    first_order = pull = float(np.abs(problem.linear) @ sizes)
    second_order = 0.0
    for number, (term, u) in enumerate(zip(problem.terms, arguments, strict=True)):
        if not term.is_objective and multipliers is None:
            continue
        function, row_scale = term.function, term.row_scales(sizes)
        steepness = np.abs(function.gradient(u) if multipliers is None else multipliers[number])
        if term.is_objective:
            magnitude += without_outliers(function.values(u))
            if isinstance(function, PiecewiseLinear):
                steepness = np.where(function.is_hard, steepness, function.weights / 2)
            elif function.natural_scale:  # it may flatten out without reaching its infimum
                first_order += LEAST_SIZE * term.saturation_range
            elif function.interior_direction is None and not isinstance(
                function, Cone
            ):  # it may fit exactly
                costs = np.abs(function.values(row_scale)).sum()
                if pull:  # entries that cancel here, but descend there, must not hide that
                    costs = min(
                        costs, OUTLIER * (pull + np.abs(function.values(term.offset)).sum())
                    )
                second_order += 10 * LEAST_SIZE * float(costs)
        first_order += float(steepness @ row_scale)
    return magnitude, first_order + second_order, first_order


def worst_violation(problem: Problem, z: Floats, arguments: list[Floats]) -> float:
    """The largest violation of a constraint, in multiples of what is allowed for it."""
    worst = 0.0
    for number, (term, u) in enumerate(zip(problem.terms, arguments, strict=True)):
        if term.hard is None:
            continue
        if isinstance(term.function, Cone):
            size = _size(problem, number, z, arguments).max()
            known = _size(replace(problem, unit=0 * z), number, z, arguments).max()
            miss = float(term.function.distance(u) / _allowed(size, known)) if size else 0.0
        elif not (miss := float(np.max(violations := _violations(term, u)))) <= 0:
            size = _size(problem, number, z, arguments)
            known = _size(replace(problem, unit=0 * z), number, z, arguments)
            miss = float(np.max(ratio(violations, _allowed(size, known))))
        worst = max(worst, miss) if np.isfinite(u).all() else np.inf
    return worst


def _allowed(size: Floats, known: Floats) -> Floats:
    """`size` leans on guessed units, which may tighten the promised tolerance but not loosen it."""
    return np.minimum(FEASIBLE * size, np.maximum(PROMISED / 2, ATTAINABLE * known))


def project_to_feasible(problem: Problem, z: Floats) -> Floats:
    """Move a nearly feasible point the least that meets its equalities to rounding, and its
    inequalities with a margin that no order of summation can use up."""
    rules = [
        n
        for n, t in enumerate(problem.terms)
        if t.hard is not None and not isinstance(t.function, Cone)
    ]
    held = [np.zeros(len(problem.terms[n].offset), bool) for n in rules]
    for _ in range(6 if rules and len(z) else 0):
        arguments, rows, targets, done = problem.arguments(z), [], [], True
        for number, active in zip(rules, held, strict=True):
            term, u, size = (
                problem.terms[number],
                arguments[number],
                _size(problem, number, z, arguments),
            )
            if not np.isfinite(u).all():
                continue
            equality = isinstance(term.function, Equalities)
            missed = _violations(term, u) > (ROUNDING / 50 if equality else -INSIDE / 2) * size
            active |= (missed | equality) & (size > 0)
            done &= not missed.any()
            rows.append(_jacobian(problem, number, arguments)[active] * (1 / size[active, None]))
            targets.append(-u[active] / size[active] - INSIDE * (not equality))
        if done:
            break
        free = span(problem, z) * np.sqrt(
            np.minimum(np.minimum(z - problem.lower, problem.upper - z) / span(problem, z), 1)
        )
        step = _least_norm([block * free for block in rows], np.concatenate(targets))
        if not np.abs(step).max() < 1:
            break
        z = (z + free * step).clip(problem.lower, problem.upper)
    return z


def _least_norm(blocks: list[Matrix], target: Floats) -> Floats:
    """The shortest `step` with `vstack(blocks) @ step == target`, or as nearly as can be."""
    width = blocks[0].shape[1]
    if min(width, len(target)) <= MOST_DENSE:
        return np.linalg.lstsq(np.vstack([dense(b) for b in blocks]), target, rcond=PARALLEL)[0]
    rows = sp.vstack([sp.csr_array(block) for block in blocks], "csr")
    system = KKTSystem(sp.eye_array(width, format="csr"), rows, np.zeros(width))
    return system.solve(np.zeros(width), target)[0]


def _violations(term: Term, u: Floats) -> Floats:
    return np.abs(u) if isinstance(term.function, Equalities) else np.where(term.hard, u, -np.inf)  # type: ignore[arg-type]


def _size(problem: Problem, number: int, z: Floats, arguments: list[Floats]) -> Floats:
    """The size of the numbers that are added up in each row of a term."""
    term, sizes = problem.terms[number], span(problem, z)
    size = abs(term.matrix) @ sizes + np.abs(term.offset)
    for inner, u in zip(problem.terms, arguments, strict=True) if number == 0 else ():
        if inner.outer_rows is not None:
            parts = np.abs(inner.function.values(u)) + np.abs(
                inner.function.gradient(u) * inner.offset
            )
            size += np.bincount(inner.outer_rows, parts, len(size))
    return size


def _jacobian(problem: Problem, number: int, arguments: list[Floats]) -> Matrix:
    matrix = problem.terms[number].matrix
    if problem.is_composite and not number:
        pairs = zip(problem.terms, arguments, strict=True)
        matrix = problem.jacobian(
            [u if t.outer_rows is None else t.function.gradient(u) for t, u in pairs]
        )
    return matrix.tocsr() if sp.issparse(matrix) else matrix
