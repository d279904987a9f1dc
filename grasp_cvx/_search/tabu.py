"""A tabu search for the best subset of a small quadratic, which costs no fits.

It keeps the Hessian, bordered by the linear term, *swept* on the current subset `S`. In the
notation of `quadratic.py`, the swept table holds `-K` on `S` by `S`, `K H_Sj` beside it, `d_j` on
the rest of the diagonal, and `x_S` and `-g_j` in the border: all that prices every swap at once.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices

BARRED_FOR = 7  # steps before a column that left may return
PROTECTED_FOR = 2  # steps before a column that entered may leave


def tabu_search(
    hessian: Floats, linear: Floats, fixed: Indices, chosen: Indices, steps: int
) -> Indices:
    """Swap columns of `chosen`, uphill if need be, to minimise `x' H x / 2 - linear @ x`.

    The `fixed` columns are always in. Returns the best subset on the way.
    """
    unit = np.sqrt(hessian.diagonal().clip(1e-300))
    size = len(unit)
    table = np.zeros((size + 1, size + 1))
    table[:size, :size] = hessian / unit / unit[:, None] + 1e-10 * np.eye(size)
    table[size, :size] = table[:size, size] = linear / unit
    for column in (*fixed, *chosen):
        _sweep(table, column, 1)

    best, chosen, excess = chosen, chosen.copy(), 0.0
    may_enter, may_leave = np.zeros(size), np.zeros(len(chosen))  # from which step
    may_enter[fixed] = may_enter[chosen] = np.inf
    for step in range(steps):
        rows = table[chosen]
        response, x, K = rows[:, :size], rows[:, size:], -table.diagonal()[chosen, None]
        slope = table[size, :size] + response * (x / K)
        bend = np.maximum(table.diagonal()[:size], 1e-8) + response * response / K
        changes = x * x / K - slope * slope / bend
        changes[may_leave > step] = changes[:, may_enter > step] = np.inf
        slot, entering = divmod(int(changes.argmin()), size)
        if not np.isfinite(changes[slot, entering]):
            break
        leaving, chosen[slot] = chosen[slot], entering
        _sweep(table, leaving, -1)
        _sweep(table, entering, 1)
        may_enter[leaving], may_enter[entering] = step + BARRED_FOR, np.inf
        may_leave[slot] = step + min(PROTECTED_FOR, len(chosen))
        excess += changes[slot, entering]
        if excess < 0:
            best, excess = chosen.copy(), 0.0
    return best


def _sweep(table: Floats, k: int, sign: int) -> None:
    """Bring column `k` into the subset (sign 1), or take it out (sign -1), in place."""
    pivot, column = table[k, k], table[k].copy()
    table -= (column / pivot)[:, None].dot(column[None])
    table[k] = table[:, k] = column * (sign / pivot)
    table[k, k] = -1 / pivot
