"""The paper's cheaper stand-ins for step 4: one Newton or gradient step on the merged support."""

from dataclasses import dataclass

import numpy as np

from grasp_cvx._arrays import inverse
from grasp_cvx._search.grasp import prune
from grasp_cvx._search.groups import Support
from grasp_cvx._search.protocol import Fit, Stop
from grasp_cvx._search.state import Search

HALVINGS = 30


@dataclass(frozen=True)
class Step:
    """`b = x - kappa * d` on `T`, where `d` is the gradient or, with `newton`, `H^-1` times it."""

    newton: bool
    kappa: float | None  # None: halve a first guess until the pruned point is better than x

    def __call__(self, search: Search, x: Fit, T: Support) -> Fit:
        if not x.feasible:  # the objective has no gradient here
            return search.fit(T, near=x)
        columns = search.groups.columns(T)
        direction = search.backend.gradient(x)[columns]
        kappa = self.kappa or 1.0
        if self.newton:
            direction = inverse(search.backend.hessian(x, columns)) @ direction
        elif self.kappa is None:
            # Nearly twice the quadratic model's best step, to give new entries a chance.
            bend = direction @ search.backend.hessian(x, columns) @ direction
            kappa = 1.9 * float(direction @ direction / bend) if bend > 0 else 1.0

        for _ in range(HALVINGS):
            values = x.on(columns) - kappa * direction
            if not np.abs(values).max(initial=0) < 1e100:
                raise Stop("diverged")
            values = values.clip(search.backend.lower[columns], search.backend.upper[columns])
            b = Fit(columns, values, np.nan, minimal=False)  # step 5 needs the point alone
            if self.kappa or prune(search, b, search.sparsity, debias=False).value < x.value:
                return b
            kappa /= 2
        return x
