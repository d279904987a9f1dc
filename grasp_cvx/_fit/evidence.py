"""Evidence for what no single point shows: an empty domain, an indefinite block, no minimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grasp_cvx._arrays import Floats, dense
from grasp_cvx._fit.check import Verdict, worst_miss
from grasp_cvx._fit.layout import gram
from grasp_cvx._model.coupled import OnMatrices
from grasp_cvx._model.functions import Squares
from grasp_cvx._model.problem import Problem, Term
from grasp_cvx._tolerances import FAR, ROUNDING

SINGULAR = 100 * ROUNDING  # of the diagonal: an eigenvalue this small is zero
INDEFINITE = 1e-9  # of the parts that cancel in a Hessian: a negative eigenvalue that is real


def misses_domain(problem: Problem) -> bool:
    """Whether every point within the bounds has an infinite value, as `-log(0)` is."""
    for term in problem.terms:
        function = term.function
        if function.inward is None:
            continue
        matrix = dense(term.matrix)
        if isinstance(function, OnMatrices):
            # All the matrices that the columns can make share a null vector.
            stack = np.vstack([(matrix * problem.unit).T, term.offset]).reshape(-1, function.side)
            if np.linalg.eigvalsh(_in_own_units(stack.T @ stack))[0] <= SINGULAR:
                return True
        else:
            best = np.where(
                matrix > 0, matrix * problem.upper, np.where(matrix < 0, matrix * problem.lower, 0)
            )
            stuck = best.sum(axis=1) + term.offset <= 0
            if stuck.any() and not np.isfinite(function.costs(1.0 * ~stuck)).all():
                return True
    return False


def convex_form(problem: Problem) -> Problem | None:
    """The problem with its squares of both signs merged into positive ones, if that can be done."""
    squares = [t for t in problem.terms if isinstance(t.function, Squares) and t.is_cost]
    if all(term.function.weights.min() >= 0 for term in squares):
        return problem
    half = sum(gram(t.matrix, t.function.weights) for t in squares)
    scale = np.sqrt(sum(t.squared_norms(np.abs(t.function.weights)) for t in squares))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(half / scale / scale[:, None])
    if eigenvalues.min(initial=0) < -INDEFINITE:
        return None
    root = (vectors * np.sqrt(eigenvalues.clip(0))).T * scale
    merged = [Term(Squares(np.ones(len(root))), root, np.zeros(len(root)))] if len(root) else []
    return replace(
        problem,
        terms=(*(term for term in problem.terms if term not in squares), *merged),
        linear=sum((t.adjoint(t.function.slopes(t.offset)) for t in squares), problem.linear),
        constant=problem.constant + sum(float(t.function.costs(t.offset).sum()) for t in squares),
    )


def in_growing_boxes(
    problem: Problem, minimise: Callable[[Problem], Verdict | None]
) -> tuple[Verdict | None, bool]:
    """Minimise in ever larger boxes. Returns the last point, and whether a ray descends for ever.

    That takes gains that do not shrink from box to box, and a point far beyond the last box, in
    the same direction, that is feasible and lower by as much again.
    """
    found: list[Verdict] = []
    centre: Floats = np.zeros(problem.width).clip(problem.lower, problem.upper)
    for radius in (FAR**0.5, FAR**1.5, FAR**2.5):
        room = radius * problem.unit
        lower = np.maximum(problem.lower, centre - room)
        upper = np.minimum(problem.upper, centre + room)
        unit = np.maximum(np.abs(found[-1].z) * FAR, problem.unit) if found else problem.unit
        unit = (
            np.where(np.abs(found[-1].z) > room / FAR / 10, unit, problem.unit) if found else unit
        )
        verdict = minimise(replace(problem, lower=lower, upper=upper, unit=unit))
        if verdict is None:
            return None, False
        found.append(verdict)
        if np.all(np.abs(verdict.z - centre) < room / 2):
            return verdict, False
    first, second, third = found
    gain = second.value - third.value
    if not gain > max(0.9 * (first.value - second.value), 10 * third.error):
        return third._replace(is_minimal=third.is_minimal and gain <= 10 * third.error), False
    ray = (third.z - second.z) * (np.abs(third.z - centre) > room / FAR**1.5)
    for reach in (FAR, FAR**6):
        z = (third.z + reach * ray).clip(problem.lower, problem.upper)
        images = problem.images(z)
        falls = reach > FAR or problem.value(z, images) < third.value - 0.9 * gain
        capped = np.any(z != third.z + reach * ray)
        if capped or not falls or worst_miss(problem, z, images) > 100:
            return third._replace(is_minimal=False), False
    return third, True


def _in_own_units(matrix: Floats) -> Floats:
    scale = np.sqrt(matrix.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / scale / scale[:, None]
