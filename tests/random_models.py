"""Small random models that combine losses, constraints, rules, spellings and units.

`draw(seed)` fixes the model. It can then be written plainly, for a reference by enumeration, or
with slack variables and in odd units, for the library.
"""

from dataclasses import dataclass
from itertools import combinations, product

import cvxpy as cp
import numpy as np
from helpers import solved

P = 5


class Spelling:
    """Writes one model. `x` is in the plain units, and `variable` in the odd ones."""

    def __init__(self, seed, is_odd):
        self.rng, self.is_odd, self.constraints = np.random.default_rng([1, seed]), is_odd, []
        self.units = self.unit(P)
        self.variable = cp.Variable(P)
        self.x = cp.multiply(1 / self.units, self.variable)
        self.intercept = self.extra()

    def unit(self, size=()):
        return 10 ** (self.rng.uniform(-3, 3, size) * self.is_odd)

    def extra(self, size=()):
        return cp.Variable(size) / self.unit()

    def sometimes(self):
        return self.is_odd and self.rng.random() < 0.5

    def at_most(self, small, large):
        factor = self.unit()
        self.constraints.append(factor * small <= factor * large)

    def equal(self, left, right):
        factor = self.unit()
        self.constraints.append(factor * left == factor * right)

    def named(self, affine):
        if not self.sometimes():
            return affine
        self.equal(name := self.extra(affine.shape), affine)
        return name

    def maximum(self, *floors):
        if not self.sometimes():
            return cp.maximum(*floors) if len(floors) > 1 else floors[0]
        slack = self.extra(floors[0].shape)
        for floor in floors:
            self.at_most(floor, slack)
        return slack


LOSSES = {
    "squares": lambda write, r: cp.sum_squares(r),
    "l1": lambda write, r: cp.sum(write.maximum(r, -r)),
    "hinge": lambda write, r: cp.sum(write.maximum(r + 0.5, 0)) + cp.sum(cp.neg(r + 2)),
    "tube": lambda write, r: cp.sum(write.maximum(r - 0.2, -r - 0.2, 0)),
    "norm": lambda write, r: write.maximum(cp.norm(r)),
    "largest": lambda write, r: write.maximum(cp.sum_largest(cp.abs(r), 2)),
    "huber": lambda write, r: cp.sum(cp.huber(r, 0.4)),
    "logistic": lambda write, r: cp.sum(write.maximum(cp.logistic(r)) - r / 3),
    "log": lambda write, r: cp.sum(r / 2 - cp.log(r + 2)),
    "entropy": lambda write, r: cp.sum(cp.kl_div(r + 2, 2 - r / 2)),
    "cubic": lambda write, r: cp.pnorm(r, 3),
}
CONSTRAINTS = {
    "box": lambda write, row: write.at_most(cp.abs(write.x), 0.8),
    "signs": lambda write, row: write.at_most(-write.x, 0),
    "budget": lambda write, row: write.equal(cp.sum(write.x), 1),
    "forced": lambda write, row: write.at_most(0.1, write.x[1]),
    "row": lambda write, row: write.at_most(1, row @ write.x),
    "ball": lambda write, row: write.at_most(cp.norm1(write.x - row / 4), 1.5),
    "domain": lambda write, row: write.at_most(-1, cp.log(row @ write.x - 0.2)),
}


@dataclass
class RandomModel:
    seed: int
    losses: list  # of (name, A, b)
    constraints: list  # of (name, row)
    sparsity: int
    rules: dict

    def write(self, is_odd):
        """The spelling, the loss in the plain units, and the keywords of `solve`."""
        write = Spelling(self.seed, is_odd)
        loss = sum(
            LOSSES[name](write, write.named(A @ write.x + write.intercept - b))
            for name, A, b in self.losses
        )
        for name, row in self.constraints:
            CONSTRAINTS[name](write, row)
        keywords = self.rules | {"sparsity": self.sparsity, "constraints": write.constraints}
        if "min_nonzero" in keywords:
            keywords["min_nonzero"] = keywords["min_nonzero"] * write.units
        return write, loss, keywords

    def allows(self, nonzero):
        """Whether a mask of the nonzeros obeys the rules that count."""
        labels, kept = self.rules.get("groups", np.arange(P)), self.rules.get("keep", [])
        counted = {labels[j] for j in np.flatnonzero(nonzero) if j not in kept}
        return len(counted) <= self.sparsity and all(
            nonzero[where].sum() <= most for where, most in self.rules.get("limits", [])
        )

    def optimum(self):
        """By plain CVXPY on every allowed support, with every choice of signs."""
        write, loss, _ = self.write(is_odd=False)
        least, (off, sign, floor) = self.rules.get("min_nonzero"), map(cp.Parameter, [P] * 3)
        held = [cp.multiply(off, write.x) == 0, cp.multiply(sign, write.x) >= floor]
        problem, best = cp.Problem(cp.Minimize(loss), write.constraints + held), np.inf
        for support in (c for size in range(P + 1) for c in combinations(range(P), size)):
            on = np.isin(np.arange(P), support)
            if not self.allows(on):
                continue
            for sides in product([1, -1] if least else [0], repeat=len(support)):
                off.value, sign.value = 1.0 * ~on, 1.0 * np.bincount(on.nonzero()[0], sides, P)
                floor.value = np.where(sign.value != 0, least or 0, -1.0)
                try:
                    best = min(best, solved(problem))
                except cp.SolverError:
                    best = min(best, solved(problem, "SCS", eps=1e-9))
        return best


def draw(seed):
    rng = np.random.default_rng([0, seed])
    truth, losses = rng.standard_normal(P) * (rng.random(P) < 0.6), []
    for name in rng.choice(list(LOSSES), rng.integers(1, 3)):
        A = rng.standard_normal((rng.choice([8, 14]), P))
        if rng.random() < 0.3:  # a column that is, or nearly is, another one or the intercept
            A[:, 0] = (A[:, 1] if rng.random() < 0.5 else 1) + rng.choice([0, 0.01]) * A[:, 0]
        losses.append((name, A, (A @ truth + rng.standard_normal(len(A))) / 3))
    names = rng.choice(list(CONSTRAINTS), rng.integers(0, 3), replace=False)
    rules = [
        {},
        {"groups": np.array([0, 0, 1, 2, 2]), "keep": [1] * (rng.random() < 0.5)},
        {"limits": [([0, 1, 2], 1), ([2, 4], 1)]},
        {"min_nonzero": 0.3},
    ][rng.integers(4)]
    constraints = [(name, rng.standard_normal(P)) for name in names]
    return RandomModel(seed, losses, constraints, int(rng.integers(1, 3)), rules)
