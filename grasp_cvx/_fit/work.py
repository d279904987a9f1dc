"""Count the work that is done, so that a search can have a budget and still repeat exactly.

The unit is roughly a microsecond of one core. Only the ratios between the prices matter.
"""

from grasp_cvx._model.problem import Problem

CALL = 110.0  # the overhead of the few dozen NumPy calls in one step
ENTRY = 1e-3  # reading one number from memory
FLOP = 6e-5  # one multiplication in a product of matrices
COUPLED = 0.04
SWAP = 0.025  # ranking one swap
CONIC_CALL = 1_500.0
CONIC_ENTRY = 1.0  # for each number of a conic solver's data, over all its iterations


def _coupling(problem: Problem) -> float:
    """A function whose rows act together makes several more passes over its matrix."""
    return sum(COUPLED * t.matrix.size for t in problem.terms if not t.function.is_separable)


class Work:
    def __init__(self) -> None:
        self.done = 0.0

    def add_step(self, problem: Problem, count: float = 1.0) -> None:
        """A Newton step."""
        rows, width = sum(len(term.offset) for term in problem.terms), problem.width
        self.done += count * (
            CALL * (1 + len(problem.terms)) / 2.5
            + ENTRY * (2 * problem.size + 40 * rows)
            + FLOP * width * (problem.size + width**2 / 3)
            + _coupling(problem)
        )

    def add_fit(self, problem: Problem) -> None:
        """Restricting the model, and checking the answer."""
        self.done += CALL * (1 + len(problem.terms)) + 10 * ENTRY * problem.size

    def add_gradient(self, problem: Problem) -> None:
        self.done += CALL + ENTRY * (problem.size + 20 * problem.width)

    def add_quadratic(self, problem: Problem, members: int) -> None:
        """A quadratic model, and the ranking of all swaps on it."""
        passes = problem.size * (3 * ENTRY + FLOP * members) + _coupling(problem)
        table = problem.width * (SWAP * (members + 3) + 3 * FLOP * members**2)
        self.done += CALL * (4 + len(problem.terms)) + passes + table

    def add_conic(self, entries: int, rows: int) -> None:
        self.done += CONIC_CALL + CONIC_ENTRY * (entries + 15 * rows)
