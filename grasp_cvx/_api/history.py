"""Watch a search: keep its history, call the user's callback, and print progress if asked."""

import time

import numpy as np

from grasp_cvx._api.arguments import Options
from grasp_cvx._counts.layout import View
from grasp_cvx._model.model import Model
from grasp_cvx._search.loop import Account
from grasp_cvx._search.state import IterationSets, Search
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND
from grasp_cvx.result import Iteration

QUIET = 2.0  # seconds without a line after which a verbose search says that it is still at work


class History:
    """A search calls `iteration` and `progress`."""

    def __init__(self, model: Model, view: View, options: Options, began: float) -> None:
        self.model, self.view, self.options, self.began = model, view, options, began
        self.records: list[Iteration] = []
        self._printed = time.perf_counter()

    def iteration(self, fit: Fit, sets: IterationSets | None) -> bool:
        """Without sets, the point is an old one that only the callback is shown."""
        options = self.options
        if sets is None and options.callback is None:
            return False
        step = sets or IterationSets(np.zeros(0, np.intp), np.zeros(0, np.intp))
        x, view = self._shown(fit), self.view
        support = np.flatnonzero(x)
        candidates = view.indices(step.Z)
        merged = view.indices(step.T)
        record = Iteration(
            support=support,
            coefficients=x[support],
            value=self.model.source.sign * fit.value,
            candidates=candidates,
            merged=merged,
            time=time.perf_counter() - self.began,
            gradient=None
            if step.z is None
            else view.values(self.model.in_entries(step.z))[candidates],
            minimizer=None if step.b is None else self._shown(step.b)[merged],
        )
        if sets is not None:
            self.records.append(record)
            self._print(
                f"iteration {len(self.records):3}  value {record.value:<14.8g} "
                f"nonzeros {len(support):<5}merged {len(record.merged):<5}"
            )
        return options.callback is not None and bool(options.callback(record))

    def progress(self, search: Search, force: bool = False) -> None:
        if self.options.verbose and (force or time.perf_counter() > self._printed + QUIET):
            sign = self.model.source.sign
            value = f"value {sign * search.value:<14.8g} "
            if search.settings.gap is not None:
                bound = f"bound {sign * search.bound:<14.8g} "
                self._print(f"proving        {value}{bound}gap {search.gap:<9.2e}")
            else:
                self._print(f"searching      {value:47}")

    def summarize(self, accounts: list[Account]) -> None:
        if self.options.verbose and accounts:
            print(f"{'method':32}{'work':>9}{'gains':>7}")
            for each in accounts:
                print(f"{each.method.name:32}{each.work / SECOND:7.3f} s{each.gains:7}")

    def _shown(self, fit: Fit) -> np.ndarray:
        return self.view.values(self.model.entries(fit.columns, np.nan_to_num(fit.coefficients)))

    def _print(self, line: str) -> None:
        if self.options.verbose:
            self._printed = time.perf_counter()
            print(f"{line}{self._printed - self.began:7.2f} s", flush=True)
