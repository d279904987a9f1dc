"""A frontier of 50 portfolios, each with at most 10 of 225 assets and at least 1% in each.

The market is port5.txt of OR-Library (Chang, Meade, Beasley and Sharaiha 2000), from
https://people.brunel.ac.uk/~mastjjb/jeb/orlib/portinfo.html. Needs the extra `benchmarks`.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
from models import once
from rivals import solve_mixed_integer

import grasp_cvx

MOST, LEAST = 10, 0.01


def read_market(path):
    """The file has the count, each asset's mean and deviation, and rows of `i j correlation`."""
    numbers = np.array(path.read_text().split(), float)
    p = int(numbers[0])
    means, deviations = 100 * numbers[1 : 2 * p + 1].reshape(p, 2).T
    pairs, correlation = numbers[2 * p + 1 :].reshape(-1, 3), np.eye(p)
    i, j = pairs[:, :2].astype(int).T - 1
    correlation[i, j] = correlation[j, i] = pairs[:, 2]
    return means, deviations[:, None] * correlation * deviations


def ours(means, covariance, target):
    w = cp.Variable(len(means), nonneg=True)
    rules = [cp.sum(w) == 1, means @ w >= target]
    risk = cp.quad_form(w, covariance)
    return grasp_cvx.solve(risk, sparsity=MOST, min_nonzero=LEAST, constraints=rules).value


def with_scip(means, covariance, target, seconds):
    w, held = cp.Variable(len(means)), cp.Variable(len(means), boolean=True)
    rules = [cp.sum(w) == 1, means @ w >= target, cp.sum(held) <= MOST]
    rules += [w >= LEAST * held, w <= held]
    deviation = cp.norm(np.linalg.cholesky(covariance).T @ w)
    proven = solve_mixed_integer(deviation, rules, "SCIP", seconds)
    return np.inf if w.value is None else deviation.value**2, proven


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with port5.txt")
    parser.add_argument("--every", type=int, default=5, help="the stride of those for SCIP")
    parser.add_argument("--seconds", type=float, default=15, help="SCIP's limit for each")
    args = parser.parse_args()

    market = means, covariance = read_market(args.data / "port5.txt")
    w = cp.Variable(len(means), nonneg=True)
    cp.Problem(cp.Minimize(cp.quad_form(w, covariance)), [cp.sum(w) == 1]).solve("CLARABEL")
    targets = np.linspace(means @ w.value, means.max(), 50, endpoint=False)
    risks, seconds = np.array([once(ours, *market, target) for target in targets]).T
    print(f"grasp_cvx: {seconds.sum():.1f} s for all {len(targets)}")

    runs = [once(with_scip, *market, target, args.seconds) for target in targets[:: args.every]]
    theirs, proven = np.array([outcome for outcome, _ in runs]).T
    excess = risks[:: args.every] / theirs - 1
    print(
        f"SCIP: {sum(t for _, t in runs):.0f} s for {len(runs)}, against our "
        f"{seconds[:: args.every].sum():.1f} s; it proves {proven.sum():.0f}. Our variance is "
        f"lower on {np.sum(excess < -1e-4)} and higher on {np.sum(excess > 1e-4)}, by at "
        f"most {excess.max():.3%}."
    )
