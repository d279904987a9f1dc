"""The paper's cheaper forms of step 4: one Newton or gradient step on the merged support."""

from dataclasses import dataclass

import numpy as np

from grasp_cvx._arrays import inverse
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._search.variants.grasp import prune
from grasp_cvx._types import Fit, Outcome
from grasp_cvx._work import Ending, Stop

HALVINGS = 30
BLOWN_UP = 1e100  # an entry whose square is still a number


@dataclass(frozen=True)
class OneStep:
    """`b = x - kappa * d` on `T`, where `d` is the gradient or, with `newton`, `H^-1` times it."""

    newton: bool
    kappa: float | None  # None: halve a first guess until the pruned point is better than x

    def __call__(self, search: Search, x: Fit, T: Support) -> Fit:
        if not x.feasible:  # the objective has no gradient here
            return search.fit_merged(T, near=x)
        columns = search.groups.columns(T)
        direction = search.oracle.gradient(x)[columns]
        kappa = self.kappa or 1.0
        if self.newton:
            direction = inverse(search.oracle.hessian(x, columns)) @ direction
        elif self.kappa is None:
            # Nearly twice the quadratic model's best step, to give new entries a chance.
            curvature = direction @ search.oracle.hessian(x, columns) @ direction
            kappa = 1.9 * float(direction @ direction / curvature) if curvature > 0 else 1.0

        for _ in range(HALVINGS):
            values = x.on(columns) - kappa * direction
            if not np.abs(values).max(initial=0) < BLOWN_UP:
                raise Stop(Ending.DIVERGED)
            values = values.clip(search.rules.lower[columns], search.rules.upper[columns])
            b = Fit(Outcome.FEASIBLE, columns, values)  # step 5 needs the point alone
            if self.kappa or prune(search, b, debias=False).value < x.value:
                return b
            kappa /= 2
        return x
