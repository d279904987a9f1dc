"""When the local search ends. No clock is read, so the same call ends at the same step."""

import numpy as np

from grasp_cvx._search.state import Search

# What an effort of 1 buys. The search ends at the first of these three.
WORK = 0.55e6  # or half what the start took; a descent may take three times as much
STEPS = 70, 3  # without a gain: a base, and a multiple of the log of the number of supports
RETURNS = 1.5  # whole supports, given up bit by bit and found again
NARROW = 40  # groups: among so few, the best support is expected, and not just one close to it
TANGLED = 6e-3  # of the loss: swaps that interact by less hide little from a plain descent


class Budget:
    def __init__(self, search: Search, effort: float, start_work: float) -> None:
        self.search, self.effort = search, effort
        self.steps = 0
        self.returns = 0.0  # since the last gain
        self._doubt = 1.0  # how much of the patience the best support deserves
        self._gained_at = 0
        self._began, self._work = search.oracle.work, effort * max(WORK, start_work / 2)
        size, count = search.rules.sparsity, search.groups.count
        self._patience = STEPS[0] + STEPS[1] * size * np.log(count / size)

    def gained(self) -> None:
        self._gained_at, self.returns = self.steps, 0.0

    def weigh(self, contested: float, interplay: float) -> None:
        """Stop early where few members have rivals, or where their swaps hardly interact."""
        self._doubt = contested**0.5 * min(self.effort * interplay / TANGLED, 1) ** 4
        if contested or self.search.rules.has_sizes:
            narrow = min(NARROW / self.search.groups.count, 1) ** 2
            # A smoothed model, which has no figure for the interplay, ranks moves only roughly.
            self._doubt = self._doubt + narrow if interplay == np.inf else max(self._doubt, narrow)

    @property
    def is_spent(self) -> bool:
        oracle, best = self.search.oracle, self.search.best
        if best is None or best.value <= oracle.floor + best.error:
            return True
        work, idle = oracle.work - self._began, self.steps - self._gained_at
        if not idle:
            return work > 3 * self._work
        thorough = max(self._doubt, 1)
        # A gain that came late suggests that others will.
        patience = 1 + self._gained_at + self._patience * (self._doubt if best.feasible else 2)
        return (
            work > self._work * thorough
            or idle >= self.effort * patience
            or self.returns >= self.effort * RETURNS * thorough
        )
