"""The time that we take to reach each peer's own loss, beside the time that the peer takes.

Needs the extra `benchmarks`. A peer's loss is taken after an exact refit on its support.
"""

import argparse

import numpy as np
from models import make_data, once, ours, print_row, refitted, timed
from rivals import with_abess, with_l0learn, with_omp, with_skscope

# The loss, rows, columns and sparsity. A hard model has twice as many true features, and a
# correlation of 0.9 between neighbouring columns in place of 0.5.
EASY = [(loss, 500, 1_000, 10) for loss in ("l1", "hinge", "squared", "logistic")]
EASY += [(loss, 1_000, 10_000, 20) for loss in ("squared", "logistic")]
HARD = [("l1", 100, 300, 8), ("hinge", 200, 500, 8), ("squared", 100, 500, 12)]
MOST_EFFORT = 3


def peers(loss, p):
    found = {"abess": with_abess} if loss in ("squared", "logistic") else {}
    if found and p <= 3_000:  # beyond that, fastsparsegams 0.2.0 may crash the interpreter
        found["L0Learn"] = with_l0learn
    if loss == "squared":
        found["OMP"] = with_omp
    return found | {"skscope": with_skscope}


def time_to_reach(target, loss, A, y, sparsity):
    """Infinite if the search ends above the target."""

    def has_reached(record):
        reached.append(record.value <= target * (1 + 1e-6))
        return reached[-1]

    reached = []
    _, seconds = timed(ours, loss, A, y, sparsity, effort=MOST_EFFORT, callback=has_reached)
    return seconds if reached[-1] else np.inf


def measure(loss, n, p, sparsity, is_hard, seed):
    """The default's seconds; and by peer its seconds, ours to its loss, and its excess."""
    A, y = make_data(loss, n, p, sparsity * (1 + is_hard), seed, rho=0.9 if is_hard else 0.5)
    (x, _), default_seconds = once(ours, loss, A, y, sparsity, seed=seed)
    assert np.count_nonzero(x) <= sparsity
    own, rows = refitted(loss, A, y, np.flatnonzero(x)), {}
    for name, peer in peers(loss, p).items():
        (x, _), seconds = timed(peer, loss, A, y, sparsity)
        assert np.count_nonzero(x) <= sparsity
        target = refitted(loss, A, y, np.flatnonzero(x))
        rows[name] = seconds, time_to_reach(target, loss, A, y, sparsity), target / own - 1
    return default_seconds, rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    columns = "peer", "its time", "ours to its loss", "our default's", "its loss over the default's"
    print_row("model", *columns, header=True)
    for case in (*HARD, *EASY):
        defaults, runs = zip(
            *(measure(*case, case in HARD, s) for s in range(args.seeds)), strict=True
        )
        title = "{}, {} x {}, {}".format(*case) + ", hard" * (case in HARD)
        for name in runs[0]:
            theirs, to_reach, excess = np.transpose([run[name] for run in runs])
            times = (f"{np.median(each):.2g} s" for each in (theirs, to_reach, defaults))
            print_row(title, name, *times, f"{excess.mean():+.2%}")
