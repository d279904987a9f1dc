"""Random problems with five booleans in every form, and their optimum by enumeration.

A form takes the `Draw`, adds its constraints, and may add to the loss. `x` is always within 3.
"""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np
from packaging.version import Version

SIZE, LOOSE = 5, 100.0
HAS_LOGIC = hasattr(cp, "logic")
LISTS_ENTRIES = Version(cp.__version__) >= Version("1.10")  # before, one tuple for each axis


class Draw:
    """With a `pattern`, the booleans are those constants, and every big-M is a modest one."""

    def __init__(self, seed, pattern=None):
        self.rng = rng = np.random.default_rng([7, seed])
        self.M = LOOSE if pattern is not None else [LOOSE, LOOSE, 1e6, 1e9][seed % 4]
        self.x, self.z, self.off = self._variables(rng.integers(4), pattern)
        self.rows = [cp.abs(self.x) <= 3]
        residual = self.normal(SIZE + 2, SIZE) @ self.x - 3 * self.normal(SIZE + 2)
        self.loss = [cp.sum_squares, cp.norm1, cp.sum_squares, cp.norm][rng.integers(4)](residual)
        self.forms = [rng.choice(LINKS), *rng.choice(LINKS + OTHERS, rng.integers(1, 3))]
        self.forms += list(rng.choice(LIMITS, rng.integers(1, 3)))
        for form in self.forms:
            form(self)
        self.sign = 1 if rng.random() < 0.7 else -1
        goal = cp.Minimize(self.loss) if self.sign > 0 else cp.Maximize(-self.loss)
        self.problem = cp.Problem(goal, [self.rows[i] for i in rng.permutation(len(self.rows))])

    def normal(self, *shape):
        return self.rng.normal(size=shape).round(1)

    def literal(self):
        return self.z if self.rng.random() < 0.6 else self.off

    def _variables(self, spelling, pattern):
        x, z = cp.Variable(SIZE), cp.Variable(SIZE, boolean=True)
        if pattern is not None:
            z = cp.Constant(np.array(pattern, float))
        elif spelling == 1 and HAS_LOGIC:
            return x, z, ~z
        elif spelling == 2:
            z = cp.hstack([cp.Variable(boolean=True) for _ in range(SIZE)])
        elif spelling == 3:
            last = tuple(range(SIZE, 2 * SIZE))
            both = cp.Variable(2 * SIZE, boolean=list(zip(last)) if LISTS_ENTRIES else [last])
            x, z = both[:SIZE], both[SIZE:]
        return x, z, 1 - z


def switch(d):
    d.rows.append(cp.abs(d.x - 0.3 * d.rng.integers(2)) <= d.M * d.literal())


def minimum_size(d):
    z = d.literal()
    d.rows += [d.x <= 2 * z, d.x >= 0.4 - d.M * (1 - z), d.x >= 0]


def either_sign(d):
    d.rows += [d.x <= d.M * d.z, d.x >= 0.2 * d.rng.integers(2) - d.M * d.off]


def two_way(d):
    up, down = cp.Variable(SIZE, nonneg=True), cp.Variable(SIZE, nonneg=True)
    d.rows += [d.x == up - down, up <= 3 * d.z, down <= d.M * d.off]
    d.rows += [down >= 0.3 * d.off] * int(d.rng.integers(2))


def broken_rows(d):
    d.rows.append(d.normal(SIZE, SIZE) @ d.x <= d.normal(SIZE) + d.M * d.literal())


def either_ball(d):
    d.rows += [
        cp.norm(d.x - 1) <= 1.55 + d.M * d.z[0],
        cp.sum_squares(d.x + 0.5) <= 1.3 + d.M * d.off[0],
    ]


def long_and_short(d):
    long, short = d.z[:2], d.z[2:4]
    d.rows += [d.x[:2] <= 2 * long - 0.3 * short, d.x[:2] >= 0.5 * long - short, long + short <= 1]


def sized_group(d):
    z = d.literal()[0]
    d.rows += [d.x[:2] <= 2 * z, d.x[:2] >= 0.3 * z, d.x[2] <= -0.2 * z, d.x[2] >= -d.M * z]


def one_matrix(d):
    G = np.block([[np.eye(SIZE), -3 * np.eye(SIZE)], [-np.eye(SIZE), np.zeros((SIZE, SIZE))]])
    d.rows.append(G @ cp.hstack([d.x, d.z]) <= 0)


def product_of_two(d):
    """`f` is `k * z`, and `x` lies between multiples of it."""
    f, k = cp.Variable(SIZE, nonneg=True), cp.Variable(bounds=[0, 4])
    d.rows += [f <= k, f <= d.M * d.z, f >= k - d.M * d.off, d.x <= 0.8 * f]
    d.rows += [d.x >= d.rng.choice([-0.5, 0, 0.2]) * f]
    d.loss += 0.5 * k


def fees(d):
    spent = cp.sum(d.x) + d.rng.uniform(0.1, 0.6, SIZE).round(1) @ d.literal()
    d.rows.append(spent == 1 if d.rng.random() < 0.5 else spent <= 1)


def either_of_two(d):
    d.rows.append(d.normal(SIZE) @ d.x <= -0.5 + d.M * (d.literal()[0] + d.literal()[1]))


def in_a_loss(d):
    d.loss += cp.sum_squares(d.normal(3, SIZE) @ d.z + d.x[:3] - 1)


def at_a_domains_edge(d):
    d.loss -= 2 * cp.sum(cp.sqrt(d.literal()[:2]))


def in_a_cone(d):
    d.rows.append(cp.SOC(1 + cp.sum(d.z[:2]), d.x[:3] - d.literal()[2:]))


def perspective(d):
    square = cp.Variable(SIZE)
    if hasattr(cp, "RSOC") and d.M > LOOSE:  # half of the seeds, and never the reference
        d.rows.append(cp.RSOC(square / 2, d.z, d.x[None, :]))
    else:
        d.rows.append(cp.norm(cp.vstack([2 * d.x, square - d.z]), axis=0) <= square + d.z)
    d.loss += cp.sum(square)


def fractions(d):
    for x, z in zip(d.x[:2], d.literal()[:2], strict=True):
        is_off = z.is_constant() and not z.value
        d.rows += [x == 0] * bool(is_off)
        d.loss += 0 if is_off else cp.quad_over_lin(x, 2 * z)


def costs(d):
    d.loss += (2 * d.normal(SIZE) + 1) @ d.literal()


def count(d):
    total, k = cp.sum(d.literal()), int(d.rng.integers(1, 4))
    d.rows.append([total <= k, total >= k, total == k][d.rng.integers(3)])


def implications(d):
    first, second = d.rng.permutation(SIZE)[:3], d.rng.permutation(SIZE)[:3]
    d.rows.append(d.z[first] <= d.literal()[second])


def any_signs(d):
    d.rows.append(d.normal(2, SIZE) @ d.z <= d.normal(2) + 0.3)


def gates(d):
    a, b, c = (d.z[i] for i in range(3))
    kind = d.rng.integers(3)
    if HAS_LOGIC and isinstance(d.z, cp.Variable):  # the gates take nothing but whole variables
        bits = [cp.Variable(boolean=True) for _ in range(3)]
        d.rows += [cp.hstack(bits) == d.z[:3]]
        d.rows.append([cp.logic.And, cp.logic.Or, cp.logic.Xor][kind](bits[0], ~bits[1]) <= bits[2])
    else:
        d.rows += [[a - b <= c], [a <= c, 1 - b <= c], [a + b - 1 <= c, 1 - a - b <= c]][kind]


LINKS = [switch, minimum_size, either_sign, two_way, broken_rows, long_and_short, sized_group]
LINKS += [either_ball, one_matrix, product_of_two]
OTHERS = [
    fees,
    either_of_two,
    in_a_loss,
    at_a_domains_edge,
    in_a_cone,
    perspective,
    fractions,
    costs,
]
LIMITS = [count, count, implications, any_signs, gates, costs]


def least_loss(seed, patterns=None):
    """Over these values of the booleans, or over all; infinite if none is feasible."""
    values = [np.inf]
    for pattern in product([0, 1], repeat=SIZE) if patterns is None else patterns:
        draw = Draw(seed, pattern)
        if all(row.value(1e-9) for row in draw.rows if not row.variables()):
            rows = [row for row in draw.rows if row.variables()]
            if perspective in draw.forms:  # that cone has no interior at zero
                rows.append(cp.multiply(1 - draw.z, draw.x) == 0)
            with warnings.catch_warnings(action="ignore"):
                values.append(cp.Problem(cp.Minimize(draw.loss), rows).solve(solver="CLARABEL"))
    return min(values)
