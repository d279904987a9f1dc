"""Mend the last answer after a change in the data, by the best swaps until none gains."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.state import Search

TRIALS = 2  # fits in a step, of moves that are predicted to gain


class Descent(Method):
    """Each step is a move."""

    name = "the descent from the last answer"
    goes_first = True

    def __init__(self, search: Search, is_wanted: bool) -> None:
        super().__init__(search)
        self.pool = Pool(search)
        self._is_done = not is_wanted

    def applies(self) -> bool:
        return not self._is_done and self.search.value < float("inf")

    def step(self) -> None:
        search, x = self.search, self.search.incumbent
        assert x is not None
        support = search.support(x)
        for move in self.pool.moves(x, support, 1.0).best(TRIALS, TabuList(search)):
            if move.change < -x.error and search.incumbent is x:
                search.fit(move.applied_to(support), x, cutoff=search.value)
        self._is_done = search.incumbent is x
