"""The default search on the models of `field_models.py`, against their best known values."""

import numpy as np
from field_models import BEST_KNOWN, FAMILIES
from models import once, print_row

import grasp_cvx

SEEDS = 3  # of the search


def solved(model, seed):
    objective, x, sparsity = map(model.pop, ("objective", "x", "sparsity"))
    model.pop("big_m", None)
    if objective is None:
        return grasp_cvx.sparsest(variable=x, seed=seed, **model)
    return grasp_cvx.solve(objective, x, sparsity=sparsity, seed=seed, **model)


def values_and_times(family, instance):
    runs = [once(solved, family(instance), seed) for seed in range(SEEDS)]
    return np.array([(result.value, seconds) for result, seconds in runs]).T


if __name__ == "__main__":
    print_row("model", "mean excess", "the worst", "time", header=True)
    for family in FAMILIES:
        values, times = np.stack([values_and_times(family, i) for i in (0, 1)], axis=1)
        best = np.array([[BEST_KNOWN[f"{family.__name__}/{i}"]] for i in (0, 1)])
        excess = (values - best) / abs(best)
        cells = f"{excess.mean():.1%}", f"{excess.max():.1%}", f"{np.median(times):.2g} s"
        print_row(f"`{family.__name__}`", *cells)
