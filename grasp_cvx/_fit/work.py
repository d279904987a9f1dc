"""Count the work that is done, so that a search can have a budget and still repeat exactly.

The unit is roughly a microsecond of one core. The same prices forecast which backend is cheaper.
"""

import time

from grasp_cvx._model.problem import Problem, Shape
from grasp_cvx._search.protocol import Stop

CALL = 110.0  # the overhead of the few dozen NumPy calls in one step
ENTRY = 1e-3  # reading one number from memory
FLOP = 6e-5  # one multiplication in a product of dense matrices ...
SPARSE_FLOP = 1e-3  # ... and of sparse ones
COUPLED = 0.04  # for each entry of a term whose rows act together, which takes several more passes
SWAP = 0.025  # ranking one swap
COMPILATION = 15_000.0  # of a problem by CVXPY
STEPS = 14  # of an interior-point method
COLD_PIVOTS, WARM_PIVOTS = 3.0, 0.1  # of the simplex method for each row: at first, and afterwards


def dense_price(shape: Shape) -> float:
    """Of one solve by the dense backend."""
    return (2 if shape.is_direct else STEPS) * _step_price(shape)


def conic_price(shape: Shape) -> float:
    """Of one solve by a sparse interior-point solver, through CVXPY."""
    each = (
        shape.rows
        + shape.bounds / 2
        + shape.width
        + 0.1 * shape.entries
        + SPARSE_FLOP * shape.products
    )
    return 30 * CALL + STEPS * each


def simplex_price(shape: Shape, pivots: float) -> float:
    each = 10 + 0.02 * shape.rows + 3 * ENTRY * shape.entries
    return 4 * CALL + 0.25 * (shape.rows + shape.width) + pivots * each


def _step_price(shape: Shape) -> float:
    """A Newton step. Rows with kinks, and equalities, are held in dense arrays."""
    width, side = shape.width, shape.width + shape.equalities
    smooth = min(
        FLOP * width**2 * (shape.rows - shape.inequalities), 5 * SPARSE_FLOP * shape.products
    )
    kinks = shape.inequalities + shape.bounds
    passes = 2 * shape.entries + 40 * (shape.rows + shape.bounds) + 8 * (kinks * width + side**2)
    factorisation = FLOP * (width**2 * kinks + side**3)
    return CALL * (1 + shape.terms) / 2 + ENTRY * passes + smooth + factorisation


def _coupling(problem: Problem) -> float:
    return sum(COUPLED * t.matrix.size for t in problem.terms if not t.function.is_separable)


class Work:
    """Every step of every backend is counted here, so this is where the clock is read, too."""

    def __init__(self) -> None:
        self.done = 0.0
        self.deadline = float("inf")  # on the clock of `time.perf_counter`

    def add(self, amount: float) -> None:
        self.done += amount
        if time.perf_counter() > self.deadline:
            raise Stop("time_limit")

    def add_step(self, problem: Problem, count: float = 1.0) -> None:
        """A Newton step; or, on a large sparse problem, one of a conic solver."""
        shape = problem.own_shape
        self.add(count * (min(_step_price(shape), conic_price(shape)) + _coupling(problem)))

    def add_fit(self, problem: Problem) -> None:
        """Restricting the model, and checking the answer."""
        self.add(CALL * (3 + len(problem.terms)) + 10 * ENTRY * problem.size)

    def add_gradient(self, problem: Problem) -> None:
        self.add(CALL + ENTRY * (problem.size + 20 * problem.width))

    def add_quadratic(self, problem: Problem, members: int) -> None:
        """A quadratic model, and the ranking of all swaps on it."""
        passes = problem.size * (3 * ENTRY + FLOP * members) + _coupling(problem)
        table = problem.width * (SWAP * (members + 3) + 3 * FLOP * members**2)
        self.add(CALL * (4 + len(problem.terms)) + passes + table + 3 * FLOP * members**3)
