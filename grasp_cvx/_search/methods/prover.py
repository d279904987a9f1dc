"""What the methods that raise the bound share: a part of the work that follows their progress.

A best-first search raises its bound by about as much in each doubling of its work. So if the last
doubling took `rise` off the gap, and `gap` is left, the proof will take

    work so far * 2 ** (gap / rise).

It is *on course* if that is within `HORIZON`. This forecast divides the work, and claims nothing.
"""

from abc import abstractmethod
from bisect import bisect_right

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.state import Search
from grasp_cvx._work import SECOND, Ending, Stop

HORIZON = 4 * SECOND


class Prover(Method):
    """It calls `note_progress` after each step."""

    proves = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.is_on_course = False
        self._works = [0.0]  # its own, after each step ...
        self._bounds = [-np.inf]  # ... and its bound then

    @property
    def work_done(self) -> float:
        return self._works[-1]

    @property
    def is_urgent(self) -> bool:  # type: ignore[override]
        """Whether it is on course or promising, or has the best bound when a gap is asked for."""
        search = self.search
        is_asked = search.settings.gap is not None and self.proves
        is_leading = is_asked and self._bounds[-1] >= search.bound - search.tolerance
        return self.is_on_course or is_leading or self.is_promising

    @property
    @abstractmethod
    def is_promising(self) -> bool:
        """Whether it is worth much work, before its progress shows that."""

    def note_progress(self, bound: float, work: float) -> None:
        search = self.search
        self._works.append(self.work_done + work)
        self._bounds.append(max(bound, search.sign_bound, search.unlimited_bound))
        work, bound = self._works[-1], self._bounds[-1]
        rise = bound - self._bounds[bisect_right(self._works, work / 2) - 1]
        is_rising = work > 0 and 0 < rise < np.inf
        doublings = (search.value - bound) / rise if is_rising else np.inf
        self.is_on_course = is_rising and bool(doublings < np.log2(HORIZON / work))
        self.is_progressing = self.is_on_course

    def let_callback_stop(self) -> None:
        """A proof may go on for long with no new iteration, so the last one is shown again."""
        search = self.search
        if search.settings.gap is None or search.incumbent is None or not self.is_active:
            return
        if search.on_iteration(search.incumbent, None):
            raise Stop(Ending.CALLBACK)
