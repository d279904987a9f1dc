"""The default on the models of `nonsmooth_models.py`, as a mean over the search's seeds.

One run says little, since two seeds may differ widely. `--without` switches a method off, by the
name of its class. Each excess is over the best value known, in `nonsmooth_models.BEST`.
"""

import argparse
from unittest.mock import patch

import numpy as np
from models import once, print_row
from nonsmooth_models import BEST, DEVELOPMENT, HELD_BACK

import grasp_cvx
from grasp_cvx._search import run


def without(names):
    methods = run.default_methods

    def others(*arguments):
        return [method for method in methods(*arguments) if type(method).__name__ not in names]

    return patch.object(run, "default_methods", others)


def measure(model, seeds):
    """The excess and the seconds, for each seed."""
    runs = [once(grasp_cvx.solve, **model(0), seed=seed) for seed in range(seeds)]
    return np.array([(result.value / BEST[model.__name__] - 1, time) for result, time in runs]).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--without", nargs="*", default=[])
    args = parser.parse_args()

    print_row("model", "mean excess", "the worst", "time", header=True)
    for title, models in (("development", DEVELOPMENT), ("held back", HELD_BACK)):
        means = []
        for model in models:
            with without(args.without):
                excess, times = measure(model, args.seeds)
            means.append(excess.mean())
            cells = f"{excess.mean():.1%}", f"{excess.max():.1%}", f"{np.median(times):.2g} s"
            print_row(f"`{model.__name__}`", *cells)
        print_row(f"all, {title}", f"{np.mean(means):.1%}", "", "")
