"""Least squares with a cost on each nonzero, beside L0Learn.

L0Learn scales its penalty in its own way, so it gets a whole path. Each of its supports is
refitted, and the one with the lowest penalised loss counts.
"""

import cvxpy as cp
import fastsparsegams
import numpy as np
from models import once, print_row

import grasp_cvx
from grasp_cvx.datasets import make_linear

# At 1,000 x 5,000, fastsparsegams 0.2.0 crashes the interpreter.
MODELS = [(500, 1_000, 10, 0.5), (100, 1_000, 15, 0.9), (1_000, 3_000, 30, 0.9)]


def penalised_loss(A, y, support, cost):
    columns = np.column_stack([A[:, support], np.ones(len(y))])
    residual = y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]
    return residual @ residual + cost * len(support)


def ours(A, y, cost, effort):
    x = cp.Variable(A.shape[1])
    loss = cp.sum_squares(A @ x + cp.Variable() - y)
    return [grasp_cvx.solve(loss, x, nonzero_cost=cost, effort=effort).support]


def l0learn(A, y, most):
    settings = {"algorithm": "CDPSI", "max_support_size": most, "scale_down_factor": 0.95}
    path = fastsparsegams.fit(A, y, penalty="L0", num_lambda=200, **settings)
    return [np.flatnonzero(point) for point in path.coeffs[0].toarray().T]


if __name__ == "__main__":
    print_row("model", "effort 0.01", "effort 1", "L0Learn, a path", header=True)
    for n, p, s, rho in MODELS:
        rows, cost = [], 2 * np.log(p)  # the noise has variance one
        for seed in range(3):
            data = make_linear(n, p, s, rho=rho, seed=seed)
            A, y = data.A, data.y
            runs = [*(once(ours, A, y, cost, e) for e in (0.01, 1)), once(l0learn, A, y, 2 * s)]
            losses = [min(penalised_loss(A, y, S, cost) for S in found) for found, _ in runs]
            rows.append([np.array(losses) / min(losses) - 1, [seconds for _, seconds in runs]])
        excess, seconds = np.mean(rows, axis=0)[0], np.median(rows, axis=0)[1]
        cells = (f"{e:.2%}, {t:.2g} s" for e, t in zip(excess, seconds, strict=True))
        print_row(f"{n} x {p}, {s}, correlation {rho}", *cells)
