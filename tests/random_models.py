"""Random models that combine losses, constraints, rules, spellings and units.

`draw(seed)` and `draw_under_rules(seed)` fix a model. It can then be written plainly, for a
reference by enumeration, or with slack variables and in odd units, for the library.
`random_calls.py` adds an entry point and its options.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import cvxpy as cp
import numpy as np
from helpers import solved

P = 5


class Spelling:
    """Writes one model. `x` is in the plain units, and `variable` in the odd ones."""

    def __init__(self, seed, is_odd, size):
        self.rng, self.is_odd, self.constraints = np.random.default_rng([1, seed]), is_odd, []
        self.units = self.unit(size)
        self.variable = cp.Variable(size)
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
ONE_SIDED = {
    "floor": lambda write, row: write.at_most(-0.3, write.x),
    "ceiling": lambda write, row: write.at_most(write.x, 0.4),
}


def _one_slack(write, r, price):
    write.equal(slack := write.extra(), r)
    write.at_most(0, slack)
    return price * slack


def _two_slacks(write, r, price):
    up, down = write.extra(), write.extra()
    write.equal(up - down, r)
    write.at_most(0, cp.hstack([up, down]))
    return price * (up + down)


def _cancelling(write, r, price):
    write.equal(r, 0)
    return price * r


def _less_a_constant(write, r, price):
    write.equal(r, 0)
    write.at_most(price, large := cp.Variable())
    return large - price


LARGE_TERMS = {  # each holds a scalar at zero, and then adds nothing to the objective
    "one slack": _one_slack,
    "two slacks": _two_slacks,
    "abs": lambda write, r, price: price * write.maximum(r, -r),
    "cancelling": _cancelling,
    "constant": _less_a_constant,
}
COUNTED = {  # what is sparse, from the variable and the present holdings
    "variable": lambda x, held: x,
    "trades": lambda x, held: x - held,
    "both": lambda x, held: cp.hstack([x, x - held]),
}


@dataclass
class RandomModel:
    seed: int
    losses: list  # of (name, A, b)
    constraints: list  # of (name, row)
    sparsity: int | None
    rules: dict
    counted: str = "variable"
    size: int = P
    loss_limit: float | None = None  # if given, the loss is a constraint, and the count is the aim
    large_term: tuple | None = None  # (name, price, row); the plain spelling has a constraint

    @property
    def entries(self):
        return self.size * (2 if self.counted == "both" else 1)

    def write(self, is_odd):
        """The spelling, the loss in the plain units, and the keywords of `solve`."""
        write = Spelling(self.seed, is_odd, self.size)
        loss = sum(
            LOSSES[name](write, write.named(A @ write.x + write.intercept - b))
            for name, A, b in self.losses
        )
        for name, row in self.constraints:
            (CONSTRAINTS | ONE_SIDED)[name](write, row)
        if self.large_term is not None:
            name, price, row = self.large_term
            miss = row @ write.x + (helper := write.extra()) - 0.7
            loss += cp.square(helper) + (LARGE_TERMS[name] if is_odd else _cancelling)(
                write, miss, price * is_odd
            )
        if self.loss_limit is not None:
            write.at_most(loss, self.loss_limit)
            loss = cp.Constant(0)
        held = np.resize([0.5, 0, 0.3], self.size)
        write.sparse = COUNTED[self.counted](write.variable, held * write.units)
        write.sparse_units = np.resize(write.units, self.entries)
        keywords = self.rules | {"sparsity": self.sparsity, "constraints": write.constraints}
        if "min_nonzero" in keywords:
            keywords["min_nonzero"] = keywords["min_nonzero"] * write.sparse_units
        return write, loss, keywords

    @cached_property
    def is_kept(self):
        return np.isin(np.arange(self.entries), self.rules.get("keep", []))

    @cached_property
    def labels(self):
        return self.rules.get("groups", np.arange(self.entries))

    def count(self, nonzero):
        return len(set(self.labels[nonzero & ~self.is_kept]))

    def cost(self, nonzero):
        if self.loss_limit is not None:
            return self.count(nonzero)
        costs = np.broadcast_to(self.rules.get("nonzero_cost", 0.0), self.entries)
        paying = np.flatnonzero(nonzero & ~self.is_kept)
        return sum({self.labels[j]: costs[j] for j in paying}.values())

    def allows(self, nonzero):
        """Whether a mask of the nonzeros obeys the rules that count."""
        on = nonzero | self.is_kept
        return (self.sparsity is None or self.count(nonzero) <= self.sparsity) and all(
            len(set(self.labels[where][on[where]])) <= most
            for where, most in self.rules.get("limits", [])
        )

    def patterns(self):
        """Each allowed support, as 0 or 1 for each entry; or as its signs, under `min_nonzero`."""
        has_sign = ~self.is_kept * ("min_nonzero" in self.rules)
        for taken in product([False, True], repeat=self.labels.max() + 1):
            on = np.array(taken)[self.labels] | self.is_kept
            if self.allows(on):
                pairs = zip(on, has_sign, strict=True)
                yield from product(*([1, -1] if a and b else [int(a)] for a, b in pairs))

    @cached_property
    def values(self):
        """The least loss plus the costs for each pattern, by plain CVXPY."""
        write, loss, _ = self.write(is_odd=False)
        off, sign, floor = (cp.Parameter(self.entries) for _ in range(3))
        held = [cp.multiply(off, write.sparse) == 0, cp.multiply(sign, write.sparse) >= floor]
        problem, values = cp.Problem(cp.Minimize(loss), write.constraints + held), {}
        least = self.rules.get("min_nonzero", 0) * ~self.is_kept
        for pattern in set(self.patterns()):
            on = np.array(pattern) != 0
            off.value, sign.value = 1.0 * ~on, 1.0 * np.array(pattern) * (least > 0)
            floor.value = np.where(sign.value != 0, least, -1.0)
            try:
                value = solved(problem)
            except cp.SolverError:
                value = solved(problem, "SCS", eps=1e-9)
            values[pattern] = value + self.cost(on)
        return values

    def optimum(self, admits=lambda pattern: True):
        values = (value for pattern, value in self.values.items() if admits(np.array(pattern)))
        return min(values, default=np.inf)


def _losses(rng, size):
    truth, losses = rng.standard_normal(size) * (rng.random(size) < 0.6), []
    for name in rng.choice(list(LOSSES), rng.integers(1, 3)):
        A = rng.standard_normal((rng.choice([8, 14]) + 2 * max(size - P, 0), size))
        if rng.random() < 0.3:  # a column that is, or nearly is, another one or the intercept
            A[:, 0] = (A[:, 1] if rng.random() < 0.5 else 1) + rng.choice([0, 0.01]) * A[:, 0]
        losses.append((name, A, (A @ truth + rng.standard_normal(len(A))) / 3))
    return losses


def with_large_term(model):
    """With a heavy penalty on a slack, or with terms that cancel."""
    rng = np.random.default_rng([5, model.seed])
    name = list(LARGE_TERMS)[model.seed % len(LARGE_TERMS)]
    return replace(model, large_term=(name, 10 ** rng.uniform(3, 7), rng.normal(size=model.size)))


def draw(seed):
    rng = np.random.default_rng([0, seed])
    losses = _losses(rng, P)
    names = rng.choice(list(CONSTRAINTS), rng.integers(0, 3), replace=False)
    rules = [
        {},
        {"groups": np.array([0, 0, 1, 2, 2]), "keep": [1] * (rng.random() < 0.5)},
        {"limits": [([0, 1, 2], 1), ([2, 4], 1)]},
        {"min_nonzero": 0.3},
    ][rng.integers(4)]
    constraints = [(name, rng.standard_normal(P)) for name in names]
    return RandomModel(seed, losses, constraints, int(rng.integers(1, 3)), rules)


def draw_under_rules(seed, may_cost=True, needs_sparsity=False):
    """Any mix of the rules, with as many entries as enumeration allows, so that bounds prune."""
    rng = np.random.default_rng([2, seed])
    counted = rng.choice(["variable", "variable", "trades", "both"])
    has_min_sizes, has_sparsity = rng.random() < 0.35, needs_sparsity or rng.random() < 0.5
    entries = {(0, 0): 8, (0, 1): 12, (1, 0): 5, (1, 1): 7}[has_min_sizes, has_sparsity]
    size = entries // 2 if counted == "both" else entries
    entries = size * (2 if counted == "both" else 1)
    rules = {"min_nonzero": rng.uniform(0.1, 0.5)} if has_min_sizes else {}
    if not has_min_sizes and rng.random() < 0.25:
        rules["groups"] = (np.arange(entries) - 2).clip(0)
    if rng.random() < 0.2:
        rules["keep"] = [entries - 1]
    if may_cost and rng.random() < 0.55:
        costs = rng.uniform(0.02, 0.4, entries if rng.random() < 0.5 else 1)
        rules["nonzero_cost"] = np.resize(costs, entries)[rules.get("groups", slice(None))]
    if rng.random() < 0.4 or not (has_sparsity or rules.keys() - {"groups", "keep"}):
        rules["limits"] = [(np.arange(3, entries, 2), 1), (np.arange(entries // 2, entries), 2)]
    names = rng.choice([*CONSTRAINTS, *ONE_SIDED, *ONE_SIDED], rng.integers(0, 3), replace=False)
    constraints = [(name, rng.standard_normal(size)) for name in names]
    losses = _losses(rng, size)
    if rng.random() < 0.25:  # quadratics have bounds of their own
        losses = [("squares", *losses[0][1:])]
    sparsity = 3 if has_sparsity else None
    return RandomModel(seed, losses, constraints, sparsity, rules, counted, size)


def assert_rules_contradict(model, refusal):
    """A refusal is right only if enumeration finds no point that it rules out."""
    if refusal.startswith("min_nonzero is"):
        entry = int(refusal.split("entry ")[1].split(",")[0])
        assert model.optimum(lambda pattern: pattern[entry] != 0) == np.inf
    else:
        assert refusal.startswith("limits[")
        assert model.optimum() == np.inf
