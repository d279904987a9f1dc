"""When the local search ends. No clock is read, so the same call ends at the same step."""

import numpy as np

from grasp_cvx._search.state import Search

# What an effort of 1 buys. The search ends at the first of these four.
WORK = 0.8e6  # or half what the start took; a descent may take three times as much
IDLE_WORK = 0.42  # of that, without a gain
IDLE_STEPS = 70, 3  # likewise: a base, and a multiple of the log of the number of supports
RETURNS = 1.5  # whole supports, given up bit by bit and found again

NARROW = 50  # groups: among so few, the best support is expected, and not just one close to it
TANGLED = 6e-3  # of the loss: swaps that interact by less hide little from a plain descent


class Budget:
    def __init__(self, search: Search, effort: float, start_work: float) -> None:
        self.search, self.effort = search, effort
        self.steps = 0
        self.returns = 0.0  # since the last gain
        self._doubt = 1.0  # how much patience the best support deserves
        self._gain_step, self._gain_work = 0, 0.0  # when the last gain came
        self._began, self._work = search.oracle.work, max(WORK, start_work / 2)
        size, count = search.rules.sparsity, search.groups.count
        self._patience = IDLE_STEPS[0] + IDLE_STEPS[1] * size * np.log(count / size)

    def gained(self) -> None:
        self._gain_step, self._gain_work = self.steps, self.search.oracle.work - self._began
        self.returns = 0.0

    def weigh(self, contested: float, interplay: float) -> None:
        """Stop early where few members have rivals, or where their swaps hardly interact."""
        tangled = min(interplay / TANGLED, 1) ** 4 * max(self.effort, 1)
        self._doubt = contested**0.5 * (tangled if tangled < 1 else 1)
        if contested or self.search.rules.has_sizes:
            narrow = min(NARROW / self.search.groups.count, 1) ** 2
            # A smoothed model, which has no figure for the interplay, ranks moves only roughly.
            self._doubt = self._doubt + narrow if interplay == np.inf else max(self._doubt, narrow)

    @property
    def is_spent(self) -> bool:
        oracle, best, effort = self.search.oracle, self.search.best, self.effort
        if best is None or best.value <= oracle.floor + best.error:
            return True
        work, idle = oracle.work - self._began, self.steps - self._gain_step
        if not idle:
            return work > 3 * effort * self._work
        doubt = self._doubt if best.feasible else 2
        allowed = self._work * max(doubt, 1)
        # A gain that came late suggests that others will, so the wait for it is added.
        return (
            work > effort * allowed
            or work - self._gain_work > effort * (IDLE_WORK * allowed + self._gain_work)
            or idle >= effort * (1 + self._gain_step + self._patience * doubt)
            or self.returns >= effort * RETURNS * max(doubt, 1)
        )
