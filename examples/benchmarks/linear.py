"""The default search beside HiGHS alone on the textbook form, which gets the time that we took."""

import numpy as np
from fields import values_and_times
from linear_models import FAMILIES
from models import print_row
from textbook import solve_textbook


def compared(family, instance=0):
    """Our value's mean excess over HiGHS's, and our median seconds."""
    ours, times = values_and_times(family, instance)
    theirs = solve_textbook(family(instance), np.median(times)).value
    return -1.0 if theirs == np.inf else (ours.mean() - theirs) / abs(theirs), np.median(times)


if __name__ == "__main__":
    print_row("model", "excess over HiGHS", "time", header=True)
    for family in FAMILIES:
        excess, seconds = compared(family)
        print_row(f"`{family.__name__}`", f"{excess:+.1%}", f"{seconds:.1f} s")
