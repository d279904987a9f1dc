"""When the default search ends.

Once it has a point, it ends when it has gone without a gain for `PATIENCE` fits, plus as long again
as it took to make the last one. It also ends when it has done `MOST_WORK` in all, or half as much
again as its start took if that is more. `effort` multiplies what is allowed after the start. All is
counted in work, so the same call ends at the same step.
"""

from grasp_cvx._search.protocol import SECOND, Oracle

PATIENCE = 250  # fits, or ...
LEAST_PATIENCE = 0.3 * SECOND  # ... this long, if fits are cheap
MOST_WORK = 4 * SECOND


class Budget:
    """The work that one search may do. It is made before the start, which it never cuts short."""

    def __init__(self, oracle: Oracle, effort: float) -> None:
        self.oracle, self.effort = oracle, effort
        self._made = oracle.work
        self._began: float | None = None
        self._last_gain = 0.0

    def begin(self) -> None:
        """The start is over. Searches that share a budget have only one."""
        if self._began is None:
            self._began = self._last_gain = self.oracle.work

    def renew(self) -> None:
        """Count the time without a gain from now."""
        self._last_gain = self.oracle.work

    @property
    def is_spent(self) -> bool:
        if self._began is None:
            return False
        now, start = self.oracle.work, self._began - self._made
        patience = max(PATIENCE * self.oracle.mean_fit_work, LEAST_PATIENCE)
        can_drop = now - self._last_gain > self.effort * (patience + self._last_gain - self._began)
        return can_drop or now - self._began > self.effort * max(MOST_WORK - start, start / 2)
