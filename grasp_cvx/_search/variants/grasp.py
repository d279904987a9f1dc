"""Gradient Support Pursuit: Algorithm 1 of Bahmani, Raj and Boufounos (2013), and its variants.

The paper's names are kept: `x` is the estimate, `z` the gradient, `Z` the candidate directions,
`T` the merged support and `b` the minimiser on it. Magnitudes are compared raw, as printed; a
group's magnitude is its root mean square, so that size alone wins nothing.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from grasp_cvx._arrays import ALL, Floats, Indices, Rows, largest
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import local_gradient
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Ending

# Step 4: given x and T, find b.
Minimize: TypeAlias = Callable[[Search, Fit, Support], Fit]

UNCHANGED = 1e-8  # of the largest entry: estimates this close are the same one


def exact_minimizer(search: Search, x: Fit, T: Support) -> Fit:
    return search.fit_merged(T, near=x)


def grasp(
    search: Search, x: Fit, minimize: Minimize = exact_minimizer, debias: bool = False
) -> Ending:
    """Iterate from `x` until an estimate comes round again. `search` keeps the best one.

    Z has `2 * s` directions. Beyond the paper: if the fit on T fails, half as many are tried.
    """
    s = search.rules.sparsity
    width = 2 * s
    earlier = [x]
    while width:
        search.check_limits()
        z = local_gradient(search, x)  #          1. compute the local gradient
        Z = frozenset(top(search, z, width))  #   2. identify directions
        T = Z | supp(search, x)  #                3. merge supports
        b = minimize(search, x, T)  #             4. minimise over the support
        pruned = prune(search, b, debias)  #      5. prune the estimate

        if not pruned.usable:  # unbounded or not convex on T: a smaller T may do
            width //= 2
            continue
        x, width = pruned, 2 * s
        search.record(x, Z, T, z, b)
        if any(same(x, other) for other in earlier):  # a fixed point, or a cycle
            return Ending.SETTLED if same(x, earlier[-1]) else Ending.CYCLED
        earlier.append(x)
    return Ending.SETTLED


def top(search: Search, vector: Floats, count: int, columns: Rows = ALL) -> Indices:
    """The paper's supp(vector_count): where the `count` largest nonzero magnitudes are."""
    return largest(search.groups.totals(vector**2, columns) / search.groups.sizes, count)


def largest_allowed(search: Search, b: Fit) -> Support:
    """The paper's supp(b_s): the largest entries that the rules allow together."""
    return search.rules.first_allowed(top(search, b.coefficients, len(b.columns), b.columns))


def supp(search: Search, x: Fit) -> Support:
    return search.groups.of(x.columns[x.coefficients != 0])


def prune(search: Search, b: Fit, debias: bool) -> Fit:
    """The paper's b_s, refitted on its support if asked, or if pruning made it infeasible."""
    if not b.usable:
        return b
    support = largest_allowed(search, b)
    has_lost_nothing = b.outcome is Outcome.MINIMAL and support == search.groups.of(b.columns)
    if debias or has_lost_nothing:
        return search.fit(support, near=b)
    columns = search.groups.columns(support)
    values = b.on(columns)
    is_from_one_step = b.outcome is Outcome.FEASIBLE  # which moves the other variables too
    if not is_from_one_step:  # NaN asks for the minimum over those
        values[columns >= search.traits.first_other] = np.nan
    pruned = search.oracle.evaluate(columns, values)
    return pruned if pruned.feasible else search.fit(support, near=b)


def same(x: Fit, other: Fit) -> bool:
    if not np.array_equal(x.columns, other.columns):
        return False
    tolerance = UNCHANGED * np.abs(x.coefficients).max(initial=0)
    return bool(np.all(np.abs(x.coefficients - other.coefficients) <= tolerance))
