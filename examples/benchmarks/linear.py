"""The default search beside HiGHS alone on the textbook form, which gets the time that we took."""

import sys
import time

import numpy as np
from fields import solved
from linear_models import FAMILIES
from textbook import solve_textbook


def compared(family, seed):
    """Our value's excess over HiGHS's, and our seconds."""
    model = family(seed)
    del model["big_m"]
    began = time.perf_counter()
    ours = solved(model).value
    seconds = time.perf_counter() - began
    theirs = solve_textbook(family(seed), seconds).value
    return -1.0 if theirs == np.inf > ours else (ours - theirs) / abs(theirs), seconds


if __name__ == "__main__":
    seeds, excesses = [int(seed) for seed in sys.argv[1:]] or [0, 1], []
    print("| model |" + "".join(f" seed {seed} |" for seed in seeds))
    print("|---|" + "---|" * len(seeds))
    for family in FAMILIES:
        pairs = [compared(family, seed) for seed in seeds]
        excesses += [excess for excess, _ in pairs]
        cells = "".join(f" {excess:+.1%}, {seconds:.1f} s |" for excess, seconds in pairs)
        print(f"| `{family.__name__}` |{cells}", flush=True)
    close = np.sum(np.array(excesses) <= 0.005)
    print(f"\n{close} of {len(excesses)} within 0.5% or better; the worst {max(excesses):+.1%}")
