"""Big-M models, unchanged, by `method="grasp"` and by SCIP. Needs the extra `benchmarks`."""

import warnings

import cvxpy as cp
import numpy as np
from models import once, print_row

from grasp_cvx.datasets import make_linear

SECONDS = 15  # for SCIP


def portfolio():
    """The least risk with 8 of 85 stocks, at least 5% in each."""
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(250, 5)) @ rng.normal(0.4, 0.4, (5, 85)) + rng.normal(size=(250, 85))
    w, held = cp.Variable(85), cp.Variable(85, boolean=True)
    rules = [cp.sum(w) == 1, w >= 0.05 * held, w <= held, cp.sum(held) <= 8]
    return cp.Problem(cp.Minimize(cp.norm(np.linalg.cholesky(np.cov(returns.T)).T @ w)), rules)


def feature_budget():
    """Least squares on 40 features, whose prices may add up to 25."""
    data, price = make_linear(100, 40, 10, rho=0.7, seed=0), np.resize([2, 7, 4, 9, 3], 40)
    x, used = cp.Variable(40), cp.Variable(40, boolean=True)
    rules = [cp.abs(x) <= 5 * used, price @ used <= 25]
    return cp.Problem(cp.Minimize(cp.norm(data.A @ x + cp.Variable() - data.y)), rules)


def facilities():
    """Capacitated facility location, with 15 sites and 50 customers."""
    rng = np.random.default_rng(0)
    distance = np.linalg.norm(rng.random((15, 1, 2)) - rng.random((50, 2)), axis=2)
    demand, flow = rng.uniform(5, 35, 50), cp.Variable((15, 50), nonneg=True)
    is_open = cp.Variable(15, boolean=True)
    cost = cp.sum(cp.multiply(distance, flow)) + rng.uniform(40, 80, 15) @ is_open
    rules = [cp.sum(flow, axis=0) == demand, cp.sum(flow, axis=1) <= 200 * is_open]
    return cp.Problem(cp.Minimize(cost), rules)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # CVXPY's word for a timeout
    print_row("model", "grasp_cvx", "SCIP", "SCIP's value over ours", header=True)
    for model in (portfolio, feature_budget, facilities):
        runs = [(ours := model(), once(ours.solve, method="grasp", seed=s)[1]) for s in range(3)]
        seconds = np.median([seconds for _, seconds in runs])
        proven = sum(ours.status == cp.OPTIMAL for ours, _ in runs)
        value = np.mean([ours.value for ours, _ in runs])
        theirs = model()
        _, scips = once(theirs.solve, solver="SCIP", scip_params={"limits/time": SECONDS})
        is_proven = theirs.solver_stats.extra_stats["scip_status"] == "optimal"
        print_row(
            model.__doc__.rstrip("."),
            f"{seconds:.2g} s, {proven} of 3 proven",
            f"{scips:.2g} s, {'proven' if is_proven else 'unproven'}",
            f"{theirs.value / value - 1:+.2%}",
        )
