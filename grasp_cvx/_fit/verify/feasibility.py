"""Measure a point's violation of the constraints, and project a nearly feasible point on them."""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Mask, Matrix, dense, ratio
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.cones import Cone
from grasp_cvx._model.functions.piecewise import Equalities
from grasp_cvx._model.linear.blocks import MOST_DENSE
from grasp_cvx._tolerances import FEASIBLE, INSIDE, ROUNDING, allowed_violation

PROJECTABLE = 1e-4  # of a row's size: a larger violation is no solver's rounding
PARALLEL = 1e-8  # rows at a smaller angle are one row, or the projection would move the point far
EQUALITY_ERROR = ROUNDING / 50  # of a row's size: about one rounding error
MOST_PROJECTIONS = 6  # each may violate some more rows, which the next then includes


def worst_violation(problem: Problem, z: Floats, arguments: list[Floats]) -> float:
    """The largest violation of a constraint, over its tolerance. Up to 1, the point is feasible."""
    worst = 0.0
    for term, u in zip(problem.terms, arguments, strict=True):
        if term.constraint_rows is None:
            continue
        if not np.isfinite(u).all():
            return np.inf
        if isinstance(term.function, Cone):
            size, known = (each.max() for each in _both_sizes(problem, term, z, arguments))
            if size:
                share = term.function.distance(u) / allowed_violation(size, known)
                worst = max(worst, float(share))
        elif (violations := _violations(term, u)).max() > 0:
            tolerance = allowed_violation(*_both_sizes(problem, term, z, arguments))
            worst = max(worst, float(ratio(violations, tolerance).max()))
    return worst


def is_projectable(violation: float) -> bool:
    """Whether a point with this `worst_violation` is near enough to be projected."""
    return violation < PROJECTABLE / FEASIBLE


def _both_sizes(
    problem: Problem, term: Term, z: Floats, arguments: list[Floats]
) -> tuple[Floats, Floats]:
    """The rows' sizes with the entries kept away from zero, and with them kept from far away."""
    size = _summand_sizes(problem, term, problem.entry_sizes(z), arguments)
    return size, _summand_sizes(problem, term, problem.capped_sizes(z), arguments)


def _summand_sizes(problem: Problem, term: Term, sizes: Floats, arguments: list[Floats]) -> Floats:
    """The size of the numbers that are added up in each row, if the entries have these sizes."""
    size = abs(term.matrix) @ sizes + np.abs(term.offset)
    if term is problem.terms[0]:
        for inner, u in zip(problem.terms, arguments, strict=True):
            if inner.outer_rows is not None:
                f = inner.function
                parts = np.abs(f.values(u)) + np.abs(f.gradient(u) * inner.offset)
                size += np.bincount(inner.outer_rows, parts, len(size))
    return size


def _violations(term: Term, u: Floats) -> Floats:
    """Positive where a constraint is violated; minus infinity in the rows that are losses."""
    if isinstance(term.function, Equalities):
        return np.abs(u)
    return np.where(np.isinf(term.function.weights), u, -np.inf)


def project_to_feasible(problem: Problem, z: Floats) -> Floats:
    """Move a nearly feasible point a little, so that it meets its equalities to rounding, and its
    inequalities with a margin that no order of summation can use up. Cones are left as they are.

    Each round takes the least-norm step that meets the linearised constraints which have been
    violated so far. Returns `z` itself if there is nothing to do.
    """
    terms = [
        t
        for t in problem.terms
        if t.constraint_rows is not None and not isinstance(t.function, Cone)
    ]
    active = {term: np.zeros(len(term.offset), bool) for term in terms}
    for _ in range(MOST_PROJECTIONS if terms and len(z) else 0):
        system = _linearized(problem, z, active)
        if system is None:
            break
        blocks, target = system
        freedom = _freedom(problem, z)
        step = _least_norm([block * freedom for block in blocks], target)
        if not np.abs(step).max() < 1:  # as large as the entries: this is no small repair
            break
        z = (z + freedom * step).clip(problem.lower, problem.upper)
    return z


def _linearized(
    problem: Problem, z: Floats, active: dict[Term, Mask]
) -> tuple[list[Matrix], Floats] | None:
    """`J` in blocks and `b`, for `J @ dz == b` in the active rows, each divided by its size.

    The violated rows first join `active`. None if there are none.
    """
    arguments, blocks, targets, is_violated = problem.arguments(z), [], [], False
    for term, u in zip(problem.terms, arguments, strict=True):
        if term not in active or not np.isfinite(u).all():
            continue
        size = _summand_sizes(problem, term, problem.entry_sizes(z), arguments)
        is_equality = isinstance(term.function, Equalities)
        violated = _violations(term, u) > (EQUALITY_ERROR if is_equality else -INSIDE / 2) * size
        is_violated |= bool(violated.any())
        rows = active[term] = active[term] | ((violated | is_equality) & (size > 0))
        blocks.append(_jacobian(problem, term, arguments)[rows] * (1 / size[rows, None]))
        targets.append(-u[rows] / size[rows] - (0 if is_equality else INSIDE))
    return (blocks, np.concatenate(targets)) if is_violated else None


def _freedom(problem: Problem, z: Floats) -> Floats:
    """The scale of each entry's move: its own size, or less if a bound is nearer than that."""
    sizes, to_bound = problem.entry_sizes(z), np.minimum(z - problem.lower, problem.upper - z)
    return sizes * np.sqrt(np.minimum(to_bound / sizes, 1))


def _least_norm(blocks: list[Matrix], target: Floats) -> Floats:
    """The shortest `step` with `vstack(blocks) @ step == target`, or as nearly as can be."""
    width = blocks[0].shape[1]
    if min(width, len(target)) <= MOST_DENSE:
        return np.linalg.lstsq(np.vstack([dense(b) for b in blocks]), target, rcond=PARALLEL)[0]
    rows = sp.vstack([sp.csr_array(block) for block in blocks], "csr")
    system = KKTSystem(sp.eye_array(width, format="csr"), rows, np.zeros(width))
    return system.solve(np.zeros(width), target)[0]


def _jacobian(problem: Problem, term: Term, arguments: list[Floats]) -> Matrix:
    """Of the term's argument, stored so that rows are quick to take."""
    matrix = term.matrix
    if problem.is_composite and term is problem.terms[0]:
        pairs = zip(problem.terms, arguments, strict=True)
        gradients = [u if t.outer_rows is None else t.function.gradient(u) for t, u in pairs]
        matrix = problem.jacobian(gradients)
    return matrix.tocsr() if sp.issparse(matrix) else matrix
