"""What each operation of a fit costs, in the units of `Work`.

These are operation counts, with coefficients that were fitted to timings. The same formulas
forecast which backend is quicker. They need only be right to within a small factor, and no claim
depends on them.
"""

import scipy.sparse as sp

from grasp_cvx._highs import simplex
from grasp_cvx._model.form.problem import Problem
from grasp_cvx._model.form.shape import Shape
from grasp_cvx._model.linear.affine import AffineMap

CALL = 110.0  # the overhead of the few dozen NumPy calls in one step
ENTRY = 1e-3  # reading one number from memory
FLOP = 6e-5  # one multiplication in a product of dense matrices ...
SPARSE_FLOP = 1e-3  # ... and of sparse ones
COUPLED = 0.3  # for each row of a function that is not separable
TRANSCENDENTAL = 0.06  # a row's value and derivatives, where they take exponentials or powers
SWAP = 0.025  # ranking one swap
CONIC_SETUP = 30 * CALL  # handing a compiled problem to a conic solver
COMPILATION = 15_000.0  # of a problem by CVXPY
STEPS, NEWTON_STEPS = 14, 6  # of an interior-point method, and of Newton's
SPARSE_PIVOT = 4.0  # in a sparse factorisation, beside its multiplications
COLD_PIVOTS, WARM_PIVOTS = 3.0, 0.1  # of the simplex method for each row: at first, and afterwards


def newton_work(shape: Shape) -> float:
    """The work of one solve by the built-in backend."""
    steps = 2 if shape.is_direct else STEPS if shape.inequalities + shape.bounds else NEWTON_STEPS
    return steps * _newton_step_work(shape)


def conic_work(shape: Shape) -> float:
    """The work of one solve by a sparse interior-point solver, through CVXPY."""
    return CONIC_SETUP + STEPS * conic_step_work(shape)


def conic_step_work(shape: Shape) -> float:
    each = shape.rows + shape.bounds / 2 + shape.width
    each += 0.1 * shape.entries + SPARSE_FLOP * shape.products
    cones = 5.0 * min(shape.exponential, shape.rows)
    cones += shape.semidefinite**2 * (5 * ENTRY + FLOP * shape.semidefinite / 12)
    return 1 + each + cones


def quickest_work(shape: Shape) -> float:
    """The work of one solve by whichever of those two is quicker."""
    return min(newton_work(shape), conic_work(shape))


def simplex_work(shape: Shape, pivots: float) -> float:
    """The work of one solve by HiGHS that takes this many pivots."""
    return simplex.simplex_work(shape.rows, shape.width, shape.entries, pivots)


def _newton_step_work(shape: Shape) -> float:
    """One Newton step passes over the data, forms the Hessian, and factorises it."""
    passes = CALL * (1 + shape.terms) / 2
    passes += ENTRY * (2 * shape.entries + 40 * (shape.rows + shape.bounds))
    passes += TRANSCENDENTAL * min(shape.exponential, shape.rows)
    hessian = 2 * FLOP * shape.products + 5 * SPARSE_FLOP * shape.sparse_products
    hessian += 10 * ENTRY * shape.entries
    step = _sparse_step_work if shape.is_sparse else _dense_step_work
    return step(shape, passes, hessian)


def _sparse_step_work(shape: Shape, passes: float, hessian: float) -> float:
    width, side = shape.width, shape.width + shape.equalities
    row_length = shape.products / max(shape.entries, 1)
    neighbors = min(row_length + shape.sparse_products / width, width)  # of a column in the Hessian
    fill = min(width * neighbors * (SPARSE_FLOP * neighbors + 0.1), FLOP * side**3)
    return passes + hessian + 20 * CALL + SPARSE_PIVOT * side + fill


def _dense_step_work(shape: Shape, passes: float, hessian: float) -> float:
    """In a dense step, the piecewise-linear rows are stored densely too."""
    width, side = shape.width, shape.width + shape.equalities
    rows = shape.inequalities + shape.bounds
    smooth_rows = shape.rows - shape.inequalities
    if_dense = FLOP * width**2 * smooth_rows
    hessian = min(if_dense, hessian + if_dense * shape.is_coupled / 10)
    factorization = FLOP * (width**2 * rows + side**3 / 2) + 8 * ENTRY * (side**2 + rows * width)
    return passes + hessian + factorization + 8 * CALL * (shape.sparse_products > 0)


def _coupling(problem: Problem) -> float:
    """The work of some more passes over the terms that are not separable."""
    coupled = (t for t in problem.terms if not t.function.is_separable)
    return sum(
        CALL
        + (20 if sp.issparse(t.matrix) else 4) * ENTRY * t.matrix.size
        + COUPLED * len(t.offset)
        for t in coupled
    )


def restriction_work(whole: Problem, width: int, size: float) -> float:
    """The work of writing out this many columns, which hold this many numbers."""
    maps = (t.matrix for t in whole.terms if isinstance(t.matrix, AffineMap))
    return ENTRY * (10 * size + width * sum(affine.column_work for affine in maps))


def ranking_work(size: float, is_dense: bool, width: float, own: float, free: int) -> float:
    """The work of a quadratic model with `free` columns minimised out, and of ranking its swaps."""
    per_column = FLOP if is_dense else ENTRY
    passes = size * (3 * ENTRY + per_column * own)
    passes += free * (SPARSE_PIVOT + width * (2 * SWAP + FLOP * own))
    return 6 * CALL + passes + width * (SWAP * (own + 3) + 3 * FLOP * own**2) + 3 * FLOP * own**3


def step_work(problem: Problem) -> float:
    """The work of a Newton step, or on a large sparse problem of a conic solver's step."""
    shape = problem.own_shape
    return min(_newton_step_work(shape), conic_work(shape) / 3) + _coupling(problem)


def setup_work(whole: Problem, problem: Problem) -> float:
    """The work of restricting the model, and checking the answer."""
    indexed = sum(t.matrix.size for t in problem.terms if sp.issparse(t.matrix))
    restriction = restriction_work(whole, problem.width, problem.data_size + 4 * indexed)
    return CALL * (3 + len(problem.terms)) + restriction


def gradient_work(problem: Problem, count: int = 1) -> float:
    return count * (CALL + ENTRY * (problem.data_size + 20 * problem.width))


def stack_work(whole: Problem, problem: Problem) -> float:
    """The work of setting up a stack of approximate fits and of reading off the best."""
    restriction = restriction_work(whole, problem.width, problem.data_size)
    return CALL * (1 + len(problem.terms)) + restriction


def stack_step_work(shape: tuple[int, ...], kinds: int) -> float:
    """The work of one Newton step on a stack of this shape, with so many kinds of rows."""
    count, width, rows = shape
    each = 2 + rows * (20 * ENTRY + width * (2 * ENTRY + FLOP * width))
    return CALL * (1 + kinds) / 5 + count * each
