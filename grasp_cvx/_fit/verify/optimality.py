"""The one judge of a point: whether it is feasible, and how far above the minimum it may be.

A backend's own status counts for nothing. All it gives is a point and a multiplier for each row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Matrix, dense, ratio
from grasp_cvx._fit.linalg.kkt import System
from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._fit.verify.closed_gap import OUTLIER, size_at_zero, without_outliers
from grasp_cvx._fit.work import Work
from grasp_cvx._model.form.problem import Problem, Term
from grasp_cvx._model.functions.base import Kinks, Zeros
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._tolerances import (
    ACCURATE,
    ATTAINABLE,
    CANCELLED,
    FEASIBLE,
    INSIDE,
    LEAST,
    PROMISED,
    ROUNDING,
    TARGET,
)

MENDABLE = 1e-4  # of a row's size: a larger miss is no rounding error
PARALLEL = 1e-8  # rows at a smaller angle are one row, or mending would move the point far


class Candidate(NamedTuple):
    z: Floats
    slopes: list[Floats]  # of the Lagrangian, in each term's argument


class Verdict(NamedTuple):
    z: Floats
    images: list[Floats]
    value: float  # infinite if the point is not feasible
    slopes: list[Floats]
    bound: float = -np.inf  # certified: no feasible point has a lower value
    error: float = 0.0  # values that differ by less than this are a tie
    stake: float = 0.0
    is_minimal: bool = False  # the bound is as close to the value as a solver can be asked to get

    @property
    def is_feasible(self) -> bool:
        return self.value < np.inf


def judge_point(problem: Problem, z: Floats) -> Verdict:
    """Whether a point is feasible, after mending a near miss; and its value."""
    z = z.clip(problem.lower, problem.upper)
    images = problem.images(z)
    value = problem.value(z, images)
    worst = worst_miss(problem, z, images)
    if 1 < worst < MENDABLE / FEASIBLE or (worst <= 1 and not np.isfinite(value)):
        z = mend(problem, z)
        images = problem.images(z)
        value, worst = problem.value(z, images), worst_miss(problem, z, images)
    is_feasible = worst <= 1 and np.isfinite(value)
    return Verdict(z, images, value if is_feasible else np.inf, [0 * u for u in images])


def judge(problem: Problem, candidate: Candidate, work: Work) -> Verdict:
    """The same, and the lower bound that the candidate's multipliers certify."""
    point = judge_point(problem, candidate.z)
    if not point.is_feasible:
        return point
    z, images, value, slopes = point.z, point.images, point.value, candidate.slopes
    stake, swing, first_order = objective_sizes(problem, z, images, slopes)
    scale = min(stake + swing / 10, 50 * swing)
    bound = -np.inf
    if value > problem.floor or not len(z):
        bound, slopes, rounds = certify(problem, z, images, slopes, scale)
        work.add_step(problem, rounds)
    if not len(z):  # there is no other point
        bound = value
    elif bound < problem.floor >= value - ACCURATE * scale:  # zero multipliers certify more
        bound, slopes = problem.floor, point.slopes
    is_minimal = abs(value - bound) <= ACCURATE * scale + ROUNDING * stake
    if is_minimal and (excess := value - bound - 10 * ACCURATE * stake) > 0:
        # Such a gap suits only a nearly exact fit, and guessed units must not make it look so.
        at_zero = size_at_zero(problem, np.ones(len(z), bool))
        is_minimal = not 0 < FEASIBLE * at_zero < excess
    # Rounding the terms' arguments changes the value to first order, and at an exact fit to second.
    error = TARGET * min(stake, swing) + ROUNDING * (abs(value) + first_order + CANCELLED * swing)
    error += abs(value - bound) if is_minimal else 0.0
    return Verdict(z, images, value, slopes, bound, error, stake, is_minimal)


def span(problem: Problem, z: Floats) -> Floats:
    return np.maximum(np.abs(z), LEAST * problem.unit)


def objective_sizes(
    problem: Problem, z: Floats, images: list[Floats], slopes: list[Floats] | None = None
) -> tuple[float, float, float]:
    """The stake and the swing, as `_tolerances` defines them, and the swing's first-order part."""
    sizes = span(problem, z)
    stake = float(np.abs(problem.linear) @ np.abs(z))
    first_order = pull = float(np.abs(problem.linear) @ sizes)
    second_order = 0.0
    for number, (term, u) in enumerate(zip(problem.terms, images, strict=True)):
        if not term.is_cost and slopes is None:
            continue
        function, reach = term.function, term.reach(sizes)
        steepness = np.abs(function.slopes(u) if slopes is None else slopes[number])
        if term.is_cost:
            stake += without_outliers(function.costs(u))
            if isinstance(function, Kinks):
                steepness = np.where(function.is_hard, steepness, function.weights / 2)
            elif function.own_size:  # it may flatten out without reaching its infimum
                first_order += LEAST * term.plateau
            elif function.inward is None and not isinstance(function, Cone):  # it may fit exactly
                costs = np.abs(function.costs(reach)).sum()
                if pull:  # entries that cancel here, but descend there, must not hide that
                    costs = min(costs, OUTLIER * (pull + np.abs(function.costs(term.offset)).sum()))
                second_order += 10 * LEAST * float(costs)
        first_order += float(steepness @ reach)
    return stake, first_order + second_order, first_order


def worst_miss(problem: Problem, z: Floats, images: list[Floats]) -> float:
    """The largest violation of a constraint, in multiples of what is allowed for it."""
    worst = 0.0
    for number, (term, u) in enumerate(zip(problem.terms, images, strict=True)):
        if term.hard is None:
            continue
        if isinstance(term.function, Cone):
            size = _size(problem, number, z, images).max()
            known = _size(replace(problem, unit=0 * z), number, z, images).max()
            miss = float(term.function.distance(u) / _allowed(size, known)) if size else 0.0
        elif not (miss := float(np.max(misses := _misses(term, u)))) <= 0:
            size = _size(problem, number, z, images)
            known = _size(replace(problem, unit=0 * z), number, z, images)
            miss = float(np.max(ratio(misses, _allowed(size, known))))
        worst = max(worst, miss) if np.isfinite(u).all() else np.inf
    return worst


def _allowed(size: Floats, known: Floats) -> Floats:
    """`size` leans on guessed units, which may tighten the promised tolerance but not loosen it."""
    return np.minimum(FEASIBLE * size, np.maximum(PROMISED / 2, ATTAINABLE * known))


def mend(problem: Problem, z: Floats) -> Floats:
    """Move a nearly feasible point the least that meets its equalities to rounding, and its
    inequalities with a margin that no order of summation can use up."""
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
            missed = _misses(term, u) > (ROUNDING / 50 if equality else -INSIDE / 2) * size
            active |= (missed | equality) & (size > 0)
            done &= not missed.any()
            rows.append(_jacobian(problem, number, images)[active] * (1 / size[active, None]))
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
    system = System(sp.eye_array(width, format="csr"), rows, np.zeros(width))
    return system.solve(np.zeros(width), target)[0]


def _misses(term: Term, u: Floats) -> Floats:
    return np.abs(u) if isinstance(term.function, Zeros) else np.where(term.hard, u, -np.inf)  # type: ignore[arg-type]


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


def _jacobian(problem: Problem, number: int, images: list[Floats]) -> Matrix:
    matrix = problem.terms[number].matrix
    if problem.has_owners and not number:
        pairs = zip(problem.terms, images, strict=True)
        matrix = problem.jacobian(
            [u if t.owners is None else t.function.slopes(u) for t, u in pairs]
        )
    return matrix.tocsr() if sp.issparse(matrix) else matrix
