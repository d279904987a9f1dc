"""Find the classes of CVXPY's atoms by calling its public functions.

The classes are private: releases rename them, move them, and hide them behind functions. A table
that was keyed by their names would lose a rule without a word.
"""

from inspect import isabstract

import cvxpy as cp
import numpy as np

MATRIX, VECTOR = cp.Constant(np.eye(2)), cp.Constant(np.ones(2))  # arguments for sample atoms


def class_of(sample: cp.Expression) -> type[cp.Expression]:
    """The most general class of this atom that is not abstract, so that its variants match too."""
    concrete = sample.__class__
    while not isabstract(concrete.__mro__[1]):
        concrete = concrete.__mro__[1]
    return concrete


POWER = class_of(cp.power(VECTOR, 2))
BROADCAST = class_of(getattr(cp, "broadcast_to", cp.promote)(VECTOR[0], (2,)))  # not in CVXPY 1.6

# The atoms that only move, repeat or drop entries.
REARRANGEMENTS = (
    BROADCAST,
    class_of(MATRIX[0]),
    class_of(MATRIX[[0]]),
    class_of(MATRIX.T),
    class_of(cp.reshape(MATRIX, 4, order="C")),
    class_of(cp.promote(VECTOR[0], (2,))),
    class_of(cp.hstack([VECTOR, VECTOR])),
    class_of(cp.vstack([VECTOR, VECTOR])),
    class_of(cp.concatenate([VECTOR, VECTOR])),
    class_of(cp.diag(VECTOR)),
    class_of(cp.diag(MATRIX)),
    class_of(cp.upper_tri(MATRIX)),
)
