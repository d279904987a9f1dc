"""A loss for each function class and some constraints, from which single fits are built."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

N, P = 24, 9
SMOOTH = {
    "sum_squares": lambda u, rng: cp.sum_squares(u) / 3,
    "square": lambda u, rng: rng.random(N) @ cp.square(u),
    "quad_form": lambda u, rng: cp.quad_form(u, np.eye(N) + 0.3),
    "sparse quad_form": lambda u, rng: cp.quad_form(u, sp.diags_array(1 + rng.random(N)).tocsc()),
    "logistic": lambda u, rng: cp.sum(cp.logistic(u) - cp.multiply(rng.random(N), u)),
    "exp": lambda u, rng: cp.mean(cp.exp(u / 2) - u),
    "huber": lambda u, rng: cp.sum(cp.multiply(rng.random(N), cp.huber(u, 0.7))),
    "log_sum_exp": lambda u, rng: cp.log_sum_exp(cp.hstack([u, -u])),
    "cox": lambda u, rng: sum(cp.log_sum_exp(u[i:]) - u[i] for i in range(0, N - 1, 2)),
    "log": lambda u, rng: cp.sum(u / 9 - cp.log(u + 9) - cp.log1p(u / 9)) + cp.sum(u) / 9,
    "entropy": lambda u, rng: cp.sum(cp.kl_div(u + 9, 9) + cp.kl_div(u + 9, 9 - u)),
    "powers": lambda u, rng: cp.sum(cp.inv_pos(u + 9) - cp.sqrt(9 - u) + (u + 9) ** 1.5 - 4.6 * u),
    "log_det": lambda u, rng: -cp.log_det(cp.diag(u[:3] + 9) + u[3] / 3) + cp.sum_squares(u),
    "tr_inv": lambda u, rng: cp.tr_inv(cp.diag(u[:3] + 9) + u[3] / 3) + cp.sum_squares(u),
}
NONSMOOTH = {
    "norm1": lambda u, rng: cp.norm1(u),
    "hinges": lambda u, rng: rng.random(N) @ cp.pos(u) + cp.sum(cp.neg(u + 1)),
    "maximum": lambda u, rng: cp.sum(cp.maximum(u, -2 * u, 0.5)),
    "scalene": lambda u, rng: cp.sum(cp.scalene(u, 0.9, 0.1)),
    "norm_inf": lambda u, rng: cp.norm_inf(u),
    "pnorm": lambda u, rng: cp.pnorm(u, 1.5) + cp.pnorm(u[:9] + 1, 3),
    "max": lambda u, rng: cp.max(u) - cp.min(u) + cp.abs(u[0]),
    "sum_largest": lambda u, rng: cp.sum_largest(cp.abs(u), 5),
    "cvar": lambda u, rng: cp.cvar(u, 0.8) + cp.cvar(-u, 0.5) + cp.abs(u[0]),
    "norm": lambda u, rng: cp.norm(u),
}
RULES = {
    "none": lambda x, rng: [],
    "box": lambda x, rng: [x >= -0.1, x <= 0.2],
    "simplex": lambda x, rng: [x >= 0, cp.sum(x) == 1],
    "repeated": lambda x, rng: [cp.sum(x) == 1, 2 * cp.sum(x) == 2, cp.sum(x) <= 1],
    "rows": lambda x, rng: [rng.standard_normal((5, P)) @ x <= 0.1],
    "norm1": lambda x, rng: [cp.norm1(x) <= 0.3],
    "ball": lambda x, rng: [cp.sum_squares(x) <= 0.05],
}


def build(names, seed, rules="none", degenerate=False):
    rng = np.random.default_rng(seed)
    x, c = cp.Variable(P), cp.Variable()
    loss = 0 if degenerate else 0.05 * cp.sum_squares(x)
    for name in names:
        A, b = rng.standard_normal((N, P)), rng.standard_normal(N)
        if degenerate:  # ties, and columns that repeat
            A, b = np.rint(A)[:, np.arange(P) % 4], np.rint(b)
        u = (sp.csr_array(A) if seed % 2 else A) @ x + c - b
        loss += (SMOOTH | NONSMOOTH)[name](u, rng)
    return loss + 0.05 * c**2, x, RULES[rules](x, rng)
