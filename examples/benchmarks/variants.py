"""What each variant costs and finds, on small models with strongly correlated columns."""

import numpy as np
from models import make_data, once, ours, print_row, value

VARIANTS = ["refined", "forward", "debiased", "standard", "newton", "gradient"]
ROWS, SPARSITY, SEEDS = 60, 5, 5


def measure(loss, p, seed, variant):
    if variant == "newton" and loss == "l1":
        return np.nan, np.nan
    A, y = make_data(loss, ROWS, p, SPARSITY, seed, rho=0.8)
    point, seconds = once(ours, loss, A, y, SPARSITY, variant=variant, seed=seed)
    return value(loss, A, y, *point), seconds


if __name__ == "__main__":
    print_row("loss, p", *VARIANTS, header=True)
    for loss, p in [("squared", 40), ("squared", 160), ("l1", 40), ("l1", 160)]:
        runs = [[measure(loss, p, seed, v) for v in VARIANTS] for seed in range(SEEDS)]
        values, times = np.array(runs).T
        excess = (values / np.nanmin(values, axis=0) - 1).mean(axis=1)
        pairs = zip(excess, np.median(times, axis=1), strict=True)
        print_row(f"{loss}, {p}", *("" if np.isnan(e) else f"{e:.1%}, {t:.2g} s" for e, t in pairs))
