"""The work of a run of HiGHS, from the events that it reports.

HiGHS tells of no pivots while it runs. So its work is estimated from the size of the program and
the work of solving its relaxation. The coefficients were fitted to timings on thirty kinds of
model, and are right to within a factor of about three.
"""

from grasp_cvx._search.methods.mixed_integer.big_m import BigM
from grasp_cvx._work import SECOND

CALLS = 250.0  # the overhead of one check; that of the setup is eight times this
LATE = 30  # rounds of cuts; the earlier ones are quicker, in proportion
AT_ROOT, IN_TREE = 0.12, 0.025  # of a late round: what lies between two other checks


class Meter:
    """`done` is the work so far."""

    def __init__(self, form: BigM, relaxation_work: float) -> None:
        nonzeros = form.program.A.nnz
        rows = form.program.A.shape[0]
        binaries = len(form.choices)
        self._round = 2 * nonzeros + 8 * rows + 50 * binaries + relaxation_work / 6
        self.setup = 8 * CALLS + self._round / 2 + relaxation_work
        self.subproblems = 0.6 * SECOND + 20 * nonzeros + 2500 * binaries + 10 * relaxation_work
        self.done, self._rounds = 0.0, 0
        self._unpaid = 0.0

    def note_start(self, has_subproblems: bool) -> None:
        self.done += self.setup
        self._unpaid = self.subproblems if has_subproblems else 0.0

    def note_check(self, is_at_root: bool, has_bound_risen: bool) -> None:
        """A round of cuts shows by raising the bound at the root. Sub-problems end the root."""
        if not is_at_root:
            self.done += CALLS + IN_TREE * self._round + self._unpaid
            self._unpaid = 0.0
        elif has_bound_risen:
            self._rounds += 1
            self.done += CALLS + min(self._rounds / LATE, 1.0) * self._round
        else:
            self.done += CALLS + AT_ROOT * self._round
