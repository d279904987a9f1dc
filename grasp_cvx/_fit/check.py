"""The one judge of a point: whether it is feasible, and how far from minimal its multipliers say.

Nothing that a backend claims is believed. All it gives is a point and a slope for each row.
"""

from typing import NamedTuple

import numpy as np

from grasp_cvx._arrays import Floats, dense, ratio, typical
from grasp_cvx._model.cones import Cone
from grasp_cvx._model.functions import Kinks, Zeros
from grasp_cvx._model.problem import Problem, Term, owed
from grasp_cvx._tolerances import ACCURATE, ATTAINABLE, FEASIBLE, LEAST, PROMISED, ROUNDING, TARGET

OUTLIER = 100  # times the typical cost: a row counts for no more than this in the stake
MENDABLE = 1e-4  # of a row's size: a larger miss is no rounding error
PARALLEL = 1e-8  # rows at a smaller angle are one row, or mending would move the point far
INSIDE = 20 * ROUNDING  # of a row's size: how far inside a mended point is put


class Candidate(NamedTuple):
    z: Floats
    slopes: list[Floats]  # of the Lagrangian, in each term's argument


class Verdict(NamedTuple):
    z: Floats
    slopes: list[Floats]
    images: list[Floats]
    value: float
    error: float  # how far above the minimum the value may be
    stake: float
    is_feasible: bool
    is_minimal: bool


def judge(problem: Problem, candidate: Candidate) -> Verdict:
    z = candidate.z.clip(problem.lower, problem.upper)
    images = problem.images(z)
    value = problem.value(z, images)
    worst = worst_miss(problem, z, images)
    if 1 < worst < MENDABLE / FEASIBLE or (worst <= 1 and not np.isfinite(value)):
        z = mend(problem, z)
        images = problem.images(z)
        value, worst = problem.value(z, images), worst_miss(problem, z, images)
    if not (worst <= 1 and np.isfinite(value)):
        return Verdict(z, candidate.slopes, images, np.inf, np.inf, 0.0, False, False)

    slopes: list[Floats] = []
    error, gradient = 0.0, problem.linear.copy()
    for term, u, slope in zip(problem.terms, images, candidate.slopes, strict=True):
        function, factor = term.function, 1.0 if term.owners is None else slopes[0][term.owners]
        if isinstance(function, Kinks):
            slope = slope.clip(function.low, function.low + factor * function.weights)
        slopes.append(slope)
        error += function.gap(u, slope, factor)
        gradient += term.adjoint(slope)
    room = np.where(gradient > 0, z - problem.lower, problem.upper - z)
    error += float(np.abs(gradient) @ np.minimum(room, span(problem, z)))
    error = min(error, value - problem.floor)
    stake, swing = stake_and_swing(problem, z, images, slopes)
    is_minimal = error <= ACCURATE * min(stake + swing / 10, 50 * swing) or not len(z)
    error += TARGET * min(stake, swing) + ROUNDING * (abs(value) + swing)
    return Verdict(z, slopes, images, value, error, stake, True, is_minimal)


def span(problem: Problem, z: Floats) -> Floats:
    return np.maximum(np.abs(z), LEAST * problem.unit)


def stake_and_swing(
    problem: Problem, z: Floats, images: list[Floats], slopes: list[Floats] | None = None
) -> tuple[float, float]:
    """The two sizes of the objective at a point, as `_tolerances` defines them."""
    sizes = span(problem, z)
    stake = float(np.abs(problem.linear) @ np.abs(z))
    swing = pull = float(np.abs(problem.linear) @ sizes)
    for number, (term, u) in enumerate(zip(problem.terms, images, strict=True)):
        if not term.is_cost and slopes is None:
            continue
        function, reach = term.function, term.reach(sizes)
        steepness = np.abs(function.slopes(u) if slopes is None else slopes[number])
        if term.is_cost:
            costs = np.abs(function.costs(u))
            stake += float(np.minimum(costs, OUTLIER * typical(costs)).sum())
            if isinstance(function, Kinks):
                steepness = np.where(function.is_hard, steepness, function.weights / 2)
            elif function.own_size:  # it may flatten out without reaching its infimum
                swing += LEAST * term.plateau
            elif function.inward is None and not isinstance(function, Cone):  # it may fit exactly
                costs = np.abs(function.costs(reach)).sum()
                if pull:  # entries that cancel here, but descend there, must not hide that
                    costs = min(costs, OUTLIER * (pull + np.abs(function.costs(term.offset)).sum()))
                swing += 10 * LEAST * float(costs)
        swing += float(steepness @ reach)
    return stake, swing


def worst_miss(problem: Problem, z: Floats, images: list[Floats]) -> float:
    """The largest violation of a constraint, in multiples of what is allowed for it."""
    worst = 0.0
    for number, (term, u) in enumerate(zip(problem.terms, images, strict=True)):
        if term.hard is None:
            continue
        if isinstance(term.function, Cone):
            size = _size(problem, number, z, images).max()
            miss = term.function.distance(u) / (FEASIBLE * size) if size else 0.0
        elif not (miss := np.max(misses := _misses(term, u))) <= 0:
            size = _size(problem, number, z, images)
            allowed = np.minimum(FEASIBLE * size, np.maximum(PROMISED / 2, ATTAINABLE * size))
            miss = np.max(ratio(misses, allowed))
        worst = max(worst, float(miss)) if np.isfinite(u).all() else np.inf
    return worst


def mend(problem: Problem, z: Floats) -> Floats:
    """Move a nearly feasible point the least that puts it inside its rows, to rounding."""
    rules = [
        n
        for n, t in enumerate(problem.terms)
        if t.hard is not None and not isinstance(t.function, Cone)
    ]
    held = [np.zeros(len(problem.terms[n].offset), bool) for n in rules]
    for _ in range(6 if rules and len(z) else 0):
        images, rows, targets, done = problem.images(z), [], [], True
        for number, active in zip(rules, held, strict=True):
            term, u, size = problem.terms[number], images[number], _size(problem, number, z, images)
            if not np.isfinite(u).all():
                continue
            equality = isinstance(term.function, Zeros)
            missed = _misses(term, u) > (ROUNDING / 50 * size if equality else 0)
            active |= (missed | equality) & (size > 0)
            done &= not missed.any()
            rows.append(_jacobian(problem, number, images)[active] / size[active, None])
            targets.append(-u[active] / size[active] - INSIDE * (not equality))
        if done:
            break
        free = span(problem, z) * np.sqrt(
            np.minimum(np.minimum(z - problem.lower, problem.upper - z) / span(problem, z), 1)
        )
        step = np.linalg.lstsq(np.vstack(rows) * free, np.concatenate(targets), rcond=PARALLEL)[0]
        if not np.abs(step).max() < 1:
            break
        z = (z + free * step).clip(problem.lower, problem.upper)
    return z


def _misses(term: Term, u: Floats) -> Floats:
    return np.abs(u) if isinstance(term.function, Zeros) else np.where(term.hard, u, 0.0)  # type: ignore[arg-type]


def _size(problem: Problem, number: int, z: Floats, images: list[Floats]) -> Floats:
    """The size of the numbers that are added up in each row of a term."""
    term, sizes = problem.terms[number], span(problem, z)
    size = abs(term.matrix) @ sizes + np.abs(term.offset)
    for inner, u in zip(problem.terms, images, strict=True) if number == 0 else ():
        if inner.owners is not None:
            parts = np.abs(inner.function.costs(u)) + np.abs(
                inner.function.slopes(u) * inner.offset
            )
            size += np.bincount(inner.owners, parts, len(size))
    return size


def _jacobian(problem: Problem, number: int, images: list[Floats]) -> Floats:
    jacobian = dense(problem.terms[number].matrix)
    for inner, u in zip(problem.terms, images, strict=True) if number == 0 else ():
        if inner.owners is not None:
            jacobian = jacobian + owed(
                inner.owners, dense(inner.matrix) * inner.function.slopes(u)[:, None], len(jacobian)
            )
    return jacobian
