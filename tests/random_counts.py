"""Random linear problems that hold their own counts, in three spellings.

With booleans they are plain mixed-integer programs, so HiGHS gives the reference.
"""

import cvxpy as cp
import numpy as np

from grasp_cvx import is_nonzero

SPELLINGS = "atoms", "booleans", "loop"
SIZE, BIG = 8, 3.0


class Indicators:
    """Writes the indicators of `x` and the constraints that link them, for `abs(x) <= BIG`."""

    def __init__(self, spelling, rng):
        self.spelling, self.rng, self.constraints = spelling, rng, []

    def of(self, x, least=0.0, is_signed=True, rows=None):
        """`rows` makes groups: those of `x`, folded to that many rows."""
        scale, form = 10 ** self.rng.uniform(-2, 2), self.rng.integers(3)
        table = cp.reshape(x, (rows or x.size, -1), order="C")
        if self.spelling == "atoms":
            z = is_nonzero(table, axis=1) if rows else is_nonzero(scale * x)
            self.constraints.append(cp.abs(x) <= BIG)
        elif self.spelling == "loop":
            z = cp.hstack([cp.Variable(boolean=True) for _ in range(table.shape[0])])
            for i, j in np.ndindex(table.shape):
                self.constraints.append(scale * table[i, j] - scale * BIG * z[i] <= 0)
                self.constraints += [table[i, j] >= -BIG * z[i]] * is_signed
        else:
            z = cp.Variable(table.shape[0], boolean=True)
            column = cp.reshape(z, (z.size, 1), order="C")
            self.constraints.append(
                [
                    cp.abs(table) <= BIG * column @ np.ones((1, table.shape[1])),
                    cp.max(cp.abs(table), axis=1) <= BIG * z,
                    cp.norm_inf(table, axis=1) / BIG <= z,
                ][form]
            )
        if least:
            self.constraints.append(x >= least * z if form else x >= least - 9 * (1 - z))
        return z


def _exact_decimals(rng, z, rows, least):
    """Adds limits that some support meets exactly, but not in floating point. Returns a cost."""
    weights = (rng.integers(1, 30, z.size) * 10.0 ** rng.integers(-2, 2, z.size)).round(2)
    some = rng.permutation(z.size)[:3]
    if rng.random() < 0.5:
        rows.append(weights @ z <= round(weights[some].sum(), 2))
    else:
        rows.append(weights @ (1 - z) >= round(np.delete(weights, some).sum(), 2))
    rows.append(0.1 * cp.sum(z) <= 0.3)
    if least:
        rows.append(0.7 * cp.sum(z) >= 2.1)
    return 0.1 * cp.sum(z)


def draw_problem(seed, spelling):
    """The problem, and the weights `w`."""
    rng, write = np.random.default_rng([4, seed]), Indicators(spelling, np.random.default_rng(seed))
    w, is_long = cp.Variable(SIZE), rng.random() < 0.6
    least = rng.uniform(0.05, 0.3) * (is_long and rng.random() < 0.6)
    groups = 4 if not least and rng.random() < 0.3 else None
    residual = cp.Variable(12)  # CVXPY may derive wrong bounds for HiGHS from a product in an atom
    rows = [residual == rng.normal(size=(12, SIZE)) @ w - rng.normal(size=12)]
    rows += [w >= 0] * is_long + [cp.sum(w) == 1] * (rng.random() < 0.5)
    z, loss = write.of(w, least, not is_long, groups), cp.norm1(residual)

    kinds = rng.random(7) < [0.5, 0.5, 0.3, 0.3, 0.4, 0.5, 0.2]
    if kinds[0] or not kinds[1:5].any():
        rows.append(cp.sum(z) <= rng.integers(2, 5))
    if kinds[1]:
        rows.append(rng.uniform(1, 9, (2, z.size)).round(1) @ z <= rng.uniform(8, 16, 2))
    if kinds[2]:
        rows.append(1 - z[0] >= cp.sum(z[2:4]))
    if kinds[3]:
        loss = loss + rng.uniform(0, 0.6, z.size) @ z
    if kinds[4]:
        trades = write.of(w - np.resize([0.4, 0, 0.2], SIZE))
        rows.append(cp.sum(trades) <= rng.integers(3, 6))
    if kinds[5] and least:
        rows.append([cp.sum(z) == 3, cp.sum(z[4:]) >= 2, np.arange(SIZE) @ z >= 9][rng.integers(3)])
    if kinds[6] and not groups:  # a second level, as of sectors
        rows.append(cp.sum(write.of(w, is_signed=not is_long, rows=4)) <= 2)
    if seed >= 16:
        loss = loss + _exact_decimals(np.random.default_rng([6, seed]), z, rows, least)
    sense = cp.Minimize(loss) if rng.random() < 0.7 else cp.Maximize(-loss)
    return cp.Problem(sense, rows + write.constraints), w
