"""The tolerances that decide what counts as feasible, minimal, zero or far away.

They are relative to these sizes, so that they do not depend on the user's units:

- a column's *unit* is an estimate of the size of its entry in a solution (`_model/scale`);
- a row's *size* is that of the numbers added up in it;
- the objective's *magnitude* at a point is the sum of its terms' sizes, with outliers clipped;
- its *sensitivity* is what it would change by if the entries changed by their own size;
- its *scale* combines those two (`_fit/verify/sizes.py`).

`PROMISED` alone is absolute. A *typical* size is an upper quartile (`_arrays.typical`).
"""

import sys

import numpy as np

from grasp_cvx._arrays import Floats

MACHINE_EPSILON = sys.float_info.epsilon
ROUNDING = 1e-14  # of a sum's terms: what floating point leaves of a sum that should vanish
CANCELED = 1e-12  # likewise, where the terms have been through a few products or a factorisation
INSIDE = 20 * ROUNDING  # of a row's size: a margin that keeps it inside however it is added up
TINY = 1e-150  # stands for zero in a divisor; its square is still a number

FEASIBLE = 1e-7  # of a row's size: ten times what conic solvers aim for
PROMISED = 1e-6  # an absolute cap on a violation, promised to users ...
ATTAINABLE = 1e-9  # ... unless that is less than this much of the row's size

ACCURATE = 2e-6  # of the objective's scale: a certified duality gap that makes a fit minimal
TARGET = 1e-9  # likewise: the gap that the built-in backend aims for; smaller gains are ties
OPTIMAL = 5e-6  # of the objective's magnitude: the gap of a proof that counts as closed

NUMERICAL_ZERO = 1e-6  # of the largest scaled entry: what a solver leaves in place of zero
LEAST_SIZE = 1e-3  # of its unit: the size credited to an entry near zero, so sizes never vanish
FAR = 1e3  # of its unit: an entry, a bound or a kink beyond this says that the unit is wrong


def allowed_violation(size: Floats, known: Floats) -> Floats:
    """`FEASIBLE * size`, but at most what is promised, unless that cannot be attained.

    Both are sizes of the rows. `size` has each entry at `LEAST_SIZE` units or more, and `known` at
    `FAR` units or less, so estimated units may tighten the promise but never loosen it. Half of the
    promise is kept for the rounding errors of undoing the reductions.
    """
    return np.minimum(FEASIBLE * size, np.maximum(PROMISED / 2, ATTAINABLE * known))
