"""Mend the last answer after a change in the data, by the best swaps until none gains."""

from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.tabu_list import TabuList
from grasp_cvx._search.state import Search

TRIALS = 2  # fits in a step, of moves that are predicted to gain
SMOOTHING = 0.1  # little, so that a gain is seldom predicted where there is none


class Descent(Method):
    """Each step is a move. It applies only to a search that resumes from an answer."""

    name = "the descent from the last answer"
    goes_first = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.pool = Pool(search)
        self._is_done = not search.settings.is_resumed

    def applies(self) -> bool:
        return not self._is_done and self.search.value < float("inf")

    def step(self) -> None:
        search, x = self.search, self.search.incumbent
        assert x is not None
        support = search.support(x)
        for move in self.pool.moves(x, support, SMOOTHING).best(TRIALS, TabuList(search)):
            if move.change < -x.error and search.incumbent is x:
                search.fit(move.applied_to(support), x, cutoff=search.value)
        self._is_done = search.incumbent is x
