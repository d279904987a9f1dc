"""When the default search ends.

Its *construction* phase, which finds a first good point, is never cut short. After it, the search
goes on until either

- it has *stalled*: the work since its last gain is more than `PATIENCE` fits, plus the work that it
  took to get to that gain; or
- it is *exhausted*: it has done `MOST_WORK` in all, or half the construction's work again if that
  is more.

`effort` multiplies both allowances. All is counted in work, and not on a clock, so the same call
always ends at the same step.
"""

from grasp_cvx._search.protocol import SECOND, Oracle

PATIENCE = 250  # fits, or ...
LEAST_PATIENCE = 0.3 * SECOND  # ... this long, if fits are cheap
MOST_WORK = 4 * SECOND


class Budget:
    """The work that a search may do. It is made before the search, and told of two events."""

    def __init__(self, oracle: Oracle, effort: float) -> None:
        self._oracle, self.effort = oracle, effort
        # The oracle's count of work at three moments:
        self._created = oracle.work
        self._constructed: float | None = None
        self._last_gain = 0.0

    def end_construction(self) -> None:
        """Searches that share a budget have only one construction phase, the first's."""
        if self._constructed is None:
            self._constructed = self._last_gain = self._oracle.work

    def note_gain(self) -> None:
        self._last_gain = self._oracle.work

    @property
    def is_spent(self) -> bool:
        constructed = self._constructed
        return constructed is not None and (
            self._has_stalled(constructed) or self._is_exhausted(constructed)
        )

    def _has_stalled(self, constructed: float) -> bool:
        patience = max(PATIENCE * self._oracle.mean_fit_work, LEAST_PATIENCE)
        allowed = patience + self._last_gain - constructed
        return self._oracle.work - self._last_gain > self.effort * allowed

    def _is_exhausted(self, constructed: float) -> bool:
        of_construction = constructed - self._created
        allowed = max(MOST_WORK - of_construction, of_construction / 2)
        return self._oracle.work - constructed > self.effort * allowed
