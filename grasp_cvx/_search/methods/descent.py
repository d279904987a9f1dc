"""Mend the last answer after a change in the data, by the best swaps until none gains."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.methods.scaled_grasp import Grasp
from grasp_cvx._types import Fit

TRIALS = 2  # fits in a step, of moves that are predicted to gain


class Descent(Method):
    """The first step refits the last answer, and each later one is a move.

    It costs less than GraSP from that answer, which therefore goes first only if the refit fails.
    """

    name = "the descent from the last answer"
    goes_first = True

    def __init__(self, grasp: Grasp, has_swaps: bool) -> None:
        super().__init__(grasp.search)
        self.grasp = grasp
        self.has_swaps = has_swaps
        self.pool = Pool(self.search)

    def step(self) -> None:
        if self.grasp.goes_first and self.grasp.start is not None:
            return self._refit(self.grasp.start)
        search, x = self.search, self.search.incumbent
        assert x is not None
        support = search.support(x)
        for move in self.pool.moves(x, support, 1.0).best(TRIALS, TabuList(search)):
            if move.change < -x.error and search.incumbent is x:
                search.fit(move.applied_to(support), x)
        self.is_done = search.incumbent is x

    def _refit(self, last: Fit) -> None:
        search = self.search
        support = search.support(last)
        is_allowed = bool(support) and search.rules.allows(support)
        if is_allowed and search.fit(support, last) is search.incumbent:
            self.grasp.goes_first = search.value == float("inf")
        self.is_done = self.grasp.goes_first or not self.has_swaps
