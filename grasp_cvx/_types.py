"""What the search and the code that fits hand to each other.

Both work on one flat vector: the sparse variable's entries, then the other variables'. Its
entries are called columns, after the columns of data that they multiply.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import Floats, Indices, Mask


class Outcome(Enum):
    """What is known of a fit. `_fit/outcomes.py` gives the evidence for each."""

    MINIMAL = auto()  # the best point on its columns, as its multipliers show
    INACCURATE = auto()  # feasible, but no backend could show that it is the best
    UNCERTIFIED = auto()  # feasible, and the best on a solver's word, as no more was needed
    FEASIBLE = auto()  # a point that was given, and not fitted
    APPROXIMATE = auto()  # a few Newton steps on the smoothed problem; nothing is verified
    OUTSIDE_DOMAIN = auto()  # the objective is infinite; the loss is that of a finite extension
    INFEASIBLE = auto()  # the loss is the least violation of the constraints
    UNBOUNDED = auto()
    NOT_CONVEX = auto()  # a matrix is indefinite on these columns
    FAILED = auto()  # nothing is known


POINTS = Outcome.MINIMAL, Outcome.INACCURATE, Outcome.UNCERTIFIED, Outcome.FEASIBLE
# Losses compare only within a tier, and a lower tier is better.
TIERS = dict.fromkeys((*POINTS, Outcome.APPROXIMATE), 0) | {
    Outcome.OUTSIDE_DOMAIN: 1,
    Outcome.INFEASIBLE: 2,
}


@dataclass(frozen=True, eq=False)
class Fit:
    """A point that is zero off `columns`, and what is known of it.

    `loss` is the objective or, if no point on these columns is feasible, the least violation of the
    constraints. All derivatives are those of `loss`, so the moves that lower the objective also
    look for a feasible support.

        merit    loss + fixed_cost
        value    the merit of a feasible point, and else infinite
        tier     what the loss is: 0 the objective, 1 its extension outside its domain,
                 2 the violation, 3 the distance from a domain, 4 nothing
        rank     (tier, merit), by which any two fits compare; lower is better
    """

    outcome: Outcome
    columns: Indices  # sorted
    coefficients: Floats
    loss: float = np.inf
    error: float = 0.0  # losses that differ by less than this are a tie
    primal_dual: Any = None  # what the oracle needs for derivatives; the search never looks inside
    size: int = 100  # about how many numbers it holds
    bound: float = -np.inf  # certified: no feasible point on these columns has a lower objective
    is_domain_distance: bool = False  # the loss measures how far the point is from a domain
    fixed_cost: float = 0.0  # the cost of its groups; neither `loss` nor `bound` has that in it

    @property
    def feasible(self) -> bool:
        return self.outcome in POINTS

    @property
    def usable(self) -> bool:
        """Whether there is a point to move on from."""
        return self.outcome in TIERS

    @property
    def value(self) -> float:
        return self.loss + self.fixed_cost if self.feasible else np.inf

    @property
    def tier(self) -> int:
        return 3 if self.is_domain_distance else TIERS.get(self.outcome, 4)

    @property
    def merit(self) -> float:
        return self.loss + self.fixed_cost

    @property
    def rank(self) -> tuple[int, float]:
        return self.tier, self.merit

    def beats(self, other: Fit) -> bool:
        """Whether it is better by more than the error of either."""
        return self.rank < (other.tier, other.merit - max(self.error, other.error))

    def on(self, columns: Indices) -> Floats:
        """The point's entries on these columns."""
        if not len(self.columns):
            return np.zeros(len(columns))
        position = np.minimum(self.columns.searchsorted(columns), len(self.columns) - 1)
        return self.coefficients[position] * (self.columns[position] == columns)


class Traits(NamedTuple):
    """What kind of model a search has before it."""

    first_other: int  # the first column that is not the sparse variable's
    sign_bound: float  # a value that no fit can go below; minus infinity if none is known
    has_objective: bool  # if not, the loss is the same at all feasible points
    is_convex: bool  # on all columns, and not only on sparse supports
    is_dense: bool  # over a fifth of its matrices' entries are nonzero, as in a regression
    is_smooth_and_unconstrained: bool  # so that a quadratic model holds far from its fit
    has_logic: bool  # booleans that do more than switch entries under counts
    is_for_highs: bool  # piecewise linear; or with logic, but for a few squares that get tangents
    has_exact_norms: bool  # if not, a quadratic model on all columns is a random estimate
    has_quadratic_loss: bool  # and exact norms, so that this model is exact but for inequalities
    is_quadratic: bool  # that, with no constraints but equalities and bounds
    is_small_quadratic_program: bool  # so that its `Program` is quick, and likely to exist
    has_kinks: bool  # in a convex objective with no domain, so that it has a smooth stand-in
    has_maxima: bool  # among those kinks
    has_slacks: bool  # columns that only loosen one inequality each
    has_domains: bool  # so that the gradient is only a guide, as slopes may be infinite


class Box(NamedTuple):
    """Bounds on the columns of one fit, in place of the model's."""

    lower: Floats
    upper: Floats


class Limits(NamedTuple):
    """`weights @ is_used <= most`, with a row for each limit and a column for each group."""

    weights: sp.csr_array
    most: Floats

    @staticmethod
    def of(rows: list[tuple[dict[int, float], float]], count: int) -> Limits:
        """Make limits on `count` groups from the weights by group, and the `most`, of each."""
        groups = np.array([group for weights, _ in rows for group in weights], np.intp)
        data = np.array([weight for weights, _ in rows for weight in weights.values()], float)
        starts = np.cumsum([0, *(len(weights) for weights, _ in rows)])
        most = np.array([most for _, most in rows], float)
        return Limits(sp.csr_array((data, groups, starts), (len(rows), count)), most)

    def rows(self, which: Mask) -> Limits:
        return Limits(self.weights[which], self.most[which])

    def joined(self, other: Limits) -> Limits:
        weights = sp.vstack([self.weights, other.weights], format="csr")
        return Limits(sp.csr_array(weights), np.append(self.most, other.most))

    @property
    def is_packing(self) -> Mask:
        """The rows with no negative weight, which any part of a set meets if the set does."""
        return self.weights.minimum(0).sum(axis=1) == 0


@dataclass(frozen=True)
class Quadratic:
    """A quadratic model of the loss around a fit, with its kinks and constraints smoothed.

    The arrays have an entry for each of `columns`, but `point` and the barrier's for each of `own`.
    """

    columns: Indices  # sorted
    own: Indices  # the positions in `columns` of those that the fit has
    point: Floats
    gradient: Floats  # leaves out the bounds
    diagonal: Floats  # of the Hessian
    hessian: Callable[[Indices], Floats]  # its columns at these positions
    barrier_gradient: Floats  # what the bounds add to the gradient ...
    barrier_hessian: Floats  # ... and to the diagonal
    kink_radius: Floats | float  # the slope that a kink at zero adds, whichever way a column moves
    equality_diagonal: Floats | float  # the part of the diagonal that penalises equalities

    @property
    def loss_diagonal(self) -> Floats:
        """The rest of the diagonal."""
        return self.diagonal - self.equality_diagonal


class Program(NamedTuple):
    """A small, strictly convex quadratic program, in columns that give `H` about a unit diagonal.

    It minimises `z @ H @ z / 2 + g @ z + c + l1 @ abs(z)`, with `C @ z + h <= 0`, or `== 0` where
    `is_equality`.
    """

    H: Floats
    g: Floats
    c: float
    l1: Floats
    C: Floats
    h: Floats
    is_equality: Mask
    scale: Floats  # `z` is the model's columns times this
    ridge: Floats  # positive, with `H - 2 * diag(ridge)` still semidefinite
    rounding: float  # of `size`: how far rounding may move a minimum that is worked out from `H`
    size: float  # of the numbers that cancel in the objective
    is_relaxed: bool  # planes stand for the kinks within its constraints


class LinearProgram(NamedTuple):
    """Minimise `cost @ v + constant`, with `row_lower <= A @ v <= row_upper` and bounds on `v`.

    `v` begins with the model's columns, each divided by its `unit`.
    """

    A: sp.csc_array
    row_lower: Floats
    row_upper: Floats
    cost: Floats
    constant: float
    lower: Floats
    upper: Floats
    unit: Floats


class Penalty(NamedTuple):
    """What a relaxation adds to a fit: `ridge @ z**2 + l1 @ abs(z)`, with `share @ abs(z) <= 1`."""

    ridge: Floats
    l1: Floats
    share: Floats
