"""What the searches on one model share, as they do along a path."""

from dataclasses import dataclass
from math import inf
from typing import TypeAlias

from grasp_cvx._search.rules import Support
from grasp_cvx._types import Fit

MOST_REMEMBERED = 1_000_000  # numbers in the fits that are kept

Key: TypeAlias = tuple[Support, bool]  # and whether the fit imposed the minimum sizes


@dataclass
class UnlimitedOptimum:
    """How far column generation has got towards the optimum with no limit."""

    fit: Fit | None = None
    work: float = 0.0
    has_ended: bool = False
    bound: float = -inf  # certified; infinite if no point at all is feasible


class FitCache:
    """The latest fits by support, and where the methods that ignore the sparsity have got to."""

    def __init__(self) -> None:
        self.fits: dict[Key, Fit] = {}
        self.forward: Fit | None = None  # the last fit of forward selection from nothing
        self.unlimited = UnlimitedOptimum()
        self.typical_fit_work: dict[int, float] = {}  # by the number of groups
        self._size = 0
        self._fit_count, self._fit_work = 0, 0.0

    @property
    def mean_fit_work(self) -> float:
        """The mean work of fits that might have been the answer. Merged ones take far longer."""
        return self._fit_work / max(self._fit_count, 1)

    def note_fit(self, work: float) -> None:
        self._fit_count += 1
        self._fit_work += work

    def add(self, key: Key, fit: Fit) -> None:
        """Keep this fit, and forget the oldest ones if there are too many."""
        self._size += fit.size - (self.fits.pop(key).size if key in self.fits else 0)
        self.fits[key] = fit
        while self._size > MOST_REMEMBERED and len(self.fits) > 1:
            self._size -= self.fits.pop(next(iter(self.fits))).size
