"""What a search may ask of the code that fits."""

from typing import NamedTuple, Protocol

import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask
from grasp_cvx._types import Box, Fit, LinearProgram, Penalty, Program, Quadratic, Traits
from grasp_cvx._work import Work


class WeightedL1(Protocol):
    """Minimises the objective plus `weights @ sizes`, over all columns.

    A group's size is the mean of `inverse_unit * abs(z)` over its columns.
    """

    columns: Indices  # the sparse variable's
    first_solve_work: float  # a forecast of the work of the first solve ...
    solve_work: float  # ... and of each later one

    def solve(self, weights: Floats, box: Box) -> Fit | None:
        """An uncertified point, whose loss leaves out the l1 term. None if none was found."""


class Relaxations(Protocol):
    """The forms of the whole model that bounds, reweighting and HiGHS work on."""

    @property
    def ridge(self) -> Floats:
        """For each column, a weight `w` such that the objective less `w * z**2` is still convex."""

    def gradient_without_ridge(self, fit: Fit) -> Floats:
        """A subgradient of the loss less its `ridge` term."""

    def penalized(self, columns: Indices, near: Fit | None, box: Box, penalty: Penalty) -> Fit:
        """Minimise with a penalty, which is part of the loss and no part of the gradient."""

    def weighted_l1(self, labels: Indices) -> WeightedL1:
        """The weighted l1 problem for these groups. It costs nothing until it must solve."""

    def program(self, is_counted: Mask) -> Program | None:
        """The whole model, if it is a small quadratic program. Its ridge favours these columns."""

    @property
    def linear_size(self) -> tuple[int, int, float] | None:
        """About the rows, columns and nonzeros of `linear_program`, if HiGHS may solve one."""

    @property
    def linear_program(self) -> LinearProgram:
        """The whole model, if it has a `linear_size`. Curved terms go, or become tangents."""


class Oracle(Protocol):
    """All that a search knows of the model. `_fit/fitter.py` implements it."""

    work: Work
    inverse_unit: Floats  # makes the entries comparable; 0 in a column that has no effect

    @property
    def traits(self) -> Traits: ...

    @property
    def relaxations(self) -> Relaxations: ...

    def fit_work(self, columns: Indices) -> float:
        """About the work of a fit on these columns."""

    def fit(
        self,
        columns: Indices,
        near: Fit | None,
        box: Box | None = None,
        certify_below: float | None = None,
    ) -> Fit:
        """Minimise over these columns, from `near`.

        With `certify_below`, a higher minimum, or the lack of a feasible point, may come with no
        bound.
        """

    def can_stack(self, width: int) -> bool:
        """Whether supports of so many columns can have approximate fits."""

    def best_of_stack(
        self, table: Indices, box: Box, fixed_costs: Floats, near: Fit, refine_below: float
    ) -> Fit | None:
        """Fit each row of columns approximately, from `near`. Gives the best fit.

        That fit is made more exact if it may be below `refine_below`.
        """

    def stand_in(self, fit: Fit) -> "Oracle":
        """The same model with squares in place of its objective's kinks, as sized at this fit."""

    def evaluate(self, columns: Indices, values: Floats) -> Fit:
        """The given point, with the best values in place of its NaNs."""

    def polished(self, fit: Fit) -> Fit:
        """The same point, inside its constraints and domains to rounding."""

    def tolerance(self, fit: Fit) -> float:
        """How far a bound may be below this point's value, with the gap counting as closed."""

    def gradient(self, fit: Fit) -> Floats:
        """A subgradient over all columns, with the multipliers of all constraints but bounds."""

    def kink_radius(self, fit: Fit) -> Floats | float:
        """By how much that subgradient overstates the slope of each column that is at zero."""

    def hessian(self, fit: Fit, columns: Indices) -> Floats:
        """The Hessian on these columns; an estimate if the model has none."""

    def quadratic(
        self, fit: Fit, own: Indices, pool: Indices | None, smoothing: float
    ) -> Quadratic:
        """A model on `pool`, or on all columns, in which the fit keeps only the columns `own`.

        Its kinks are smoothed to a duality gap of `smoothing` times the size of the loss.
        """

    def quadratic_work(self, own: Indices, pool: Indices | None) -> float:
        """About the work of that model, and of ranking all swaps on it."""


class RelaxedBooleans(NamedTuple):
    """A problem with booleans, as a convex model whose first columns are those, in [0, 1]."""

    oracle: Oracle
    box: Box  # of all its columns
    on: sp.csr_array  # for each boolean: the group that is in the support where it is 1 ...
    off: sp.csr_array  # ... and any that may be there only where it is 0
    is_forced: Mask  # the booleans that are 1 in every support
