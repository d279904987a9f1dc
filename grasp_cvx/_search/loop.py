"""The search's one loop: choose a method, and let it take a step.

The methods that go first do so in the order of their list, each for up to its head start. After
that the work is divided by weighted fair queuing. Each method has a virtual time, which is its work
over its weight, and the one whose next step would end earliest in that time is chosen:

    weight = share + REWARD * (its part in the recent gains).

Every step is capped by an allowance. One that is cut short waits for its turn with a larger one, so
an expensive method costs no more than its share, and nothing rests on a forecast.
"""

from dataclasses import dataclass

import numpy as np

from grasp_cvx._search.budget import FULL_BUDGET, Budget, full_budget, merged_fit_work
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.shares import IN_PROOF, REWARD, share_of
from grasp_cvx._search.state import Search
from grasp_cvx._work import SECOND, Ending, OutOfWork

MEMORY = 0.5  # each gain multiplies every method's `recent_gains` by this
LEAST_ALLOWANCE = 0.02 * SECOND  # for a step; or two fits on GraSP's merged support, if more
BOOKKEEPING = 2e-5 * SECOND  # of each step, so that even one whose fits are all known has a cost
GROWTH = 3.0  # of an allowance that was too small; one that is too large shrinks by as much


@dataclass(eq=False)
class Account:
    """What the loop knows of one method."""

    method: Method
    allowance: float
    head_start: float  # what is left of it
    virtual_time: float = 0.0
    recent_gains: float = 0.0  # its part in the recent gains; the parts add up to at most 1
    work: float = 0.0
    gains: int = 0  # how often it has improved the incumbent

    @property
    def is_first(self) -> bool:
        return self.head_start > 0 and self.method.goes_first

    @property
    def weight(self) -> float:
        return share_of(self.method) + REWARD * self.recent_gains

    @property
    def finish_time(self) -> float:
        """The virtual time at which its next step would end."""
        return self.virtual_time + self.allowance / self.weight


class Loop:
    """Runs some methods on one search. A later run goes on where the last one ended."""

    def __init__(self, search: Search, methods: list[Method]) -> None:
        self.search = search
        self._began = search.work.done
        self._first_allowance = max(LEAST_ALLOWANCE, 2 * merged_fit_work(search))
        # This is half the budget on a small model, and nearly all of it on a large one.
        head_start = full_budget(search) - FULL_BUDGET / 2
        self.accounts = [Account(method, self._first_allowance, head_start) for method in methods]

    def run(self, effort: float, keeps_guarantees: bool) -> Ending:
        """Take steps until the problem is solved or the budget is spent."""
        search = self.search
        budget = Budget(search, effort, [account.method for account in self.accounts])
        while not search.is_solved:
            if (ending := budget.ending) and not self.unfinished(keeps_guarantees):
                return ending
            if (account := self.next_account()) is None:
                break
            began, is_first = search.work.done, account.is_first
            try:
                with search.work.capped(budget.left):
                    has_gained = self.step(account)
            except OutOfWork:
                return Ending.SPENT
            is_asked_proof = account.method.proves and search.settings.gap is not None
            if not is_asked_proof:
                budget.charge(search.work.done - began, is_first, has_gained)
        return Ending.SOLVED

    def prove(self, gap: float) -> Ending:
        """Go on until this gap is met.

        A better point closes nodes, so all methods take part, unless the supports are few.
        """
        search = self.search
        provers = [account for account in self.accounts if account.method.proves]
        if search.rules.has_few_supports:
            for account in self.accounts:
                account.method.is_done |= account not in provers
        while search.gap > gap and not search.is_solved:
            if not any(each.method.proves and each.method.is_active for each in provers):
                break
            turn = self.next_account()
            assert turn is not None
            before = turn.virtual_time
            self.step(turn)
            if not turn.method.proves:
                turn.virtual_time += (IN_PROOF - 1) * (turn.virtual_time - before)
        return Ending.SOLVED

    def unfinished(self, with_guarantees: bool) -> list[Method]:
        """The methods that a search should see to their end, and that are not there yet."""
        methods = (account.method for account in self.accounts if account.method.is_active)
        return [m for m in methods if m.goes_first or (with_guarantees and m.is_guaranteed)]

    def next_account(self) -> Account | None:
        """The account of the method whose turn it is, or None if no method applies."""
        active = []
        for account in self.accounts:
            if account.method.is_active:
                if account.is_first:
                    return account
                active.append(account)
        # A step that is far too long for what is left waits until the others have used that. This
        # is the budget at an effort of 1, so that the order of the steps is the same at any effort.
        left = self._began + full_budget(self.search) - self.search.work.done
        affordable = [account for account in active if account.allowance / 2 <= left] or active
        chosen = min(affordable, key=lambda account: account.finish_time, default=None)
        for idle in self.accounts:
            if chosen is not None and idle not in active:  # it saves up no turns
                idle.virtual_time = max(idle.virtual_time, chosen.virtual_time)
        return chosen

    def step(self, account: Account) -> bool:
        """Let a method take one step. Returns whether that gained anything."""
        search = self.search
        search.check_limits()
        before, began = search.incumbent, search.work.done
        is_first = account.is_first
        weight = np.inf if is_first else account.weight
        was_cut = not self._try_step(account)
        work = search.work.done - began
        account.work += work
        if is_first:
            account.head_start = 0.0 if was_cut else account.head_start - work
        account.virtual_time += work / weight

        after = search.incumbent
        has_improved = before is not None and after is not None and after.beats(before)
        account.gains += has_improved or (before is None and after is not None)
        if has_improved and not is_first:
            self._reward(account)
        self._record()
        return has_improved or account.method.is_progressing

    def _try_step(self, account: Account) -> bool:
        """Take the step within its allowance. Returns False if it was cut short."""
        work = self.search.work
        began = work.done
        allowance = account.allowance
        if account.is_first:
            allowance = max(allowance, account.head_start)
        try:
            with work.capped(allowance):
                work.add(BOOKKEEPING)
                account.method.step()
        except OutOfWork as cut:
            if work.cap <= began + allowance:  # the caller's cap, and not ours
                raise
            needed = work.done - began + cut.needed
            account.allowance = max(GROWTH * account.allowance, 2 * needed)
            return False
        ample = max(self._first_allowance, GROWTH * (work.done - began))
        account.allowance = min(account.allowance, max(ample, account.allowance / GROWTH))
        return True

    def _reward(self, winner: Account) -> None:
        for account in self.accounts:
            account.recent_gains *= MEMORY
        winner.recent_gains += 1 - MEMORY

    def _record(self) -> None:
        """A new incumbent ends an iteration."""
        search = self.search
        old, new = search.recorded, search.incumbent
        if new is not None and (old is None or new.beats(old)):
            before = frozenset() if old is None else search.groups.of(old.columns)
            after = search.groups.of(new.columns)
            search.record(new, after - before, after | before)
