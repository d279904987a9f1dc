"""The tolerances that decide what counts as feasible, minimal, zero or far away.

Each is relative to one of these sizes, so that none depends on the user's units:

- a column's *unit* is a guess at the size of its entry in a solution;
- a row's *size* is that of the numbers added up in it;
- a fit's *stake* is the size of the objective's parts, with outliers clipped;
- its *swing* is what the objective would change by if the entries changed by their own size.
"""

ROUNDING = 1e-14  # of a sum's terms: what floating point leaves of a sum that should vanish
CANCELLED = 1e-12  # likewise, where the terms have been through a few products or a factorisation
INSIDE = 20 * ROUNDING  # of a row's size: a margin that keeps it inside however it is added up

FEASIBLE = 1e-7  # of a row's size: ten times what conic solvers aim for
PROMISED = 1e-6  # an absolute cap on a violation, promised to users ...
ATTAINABLE = 1e-9  # ... unless that is less than this much of the row's size

ACCURATE = 2e-6  # of the stake, or a tenth of this of the swing: a verified error that is minimal
TARGET = 1e-9  # likewise: what the fast backend aims for; gains below it count as ties
OPTIMAL = 5e-6  # of the size of the objective's terms: a gap this small counts as closed

DUST = 1e-6  # of the largest effect: an entry so small is a solver's way of writing zero
LEAST = 1e-3  # of its unit: the size credited to an entry near zero, so that sizes never vanish
FAR = 1e3  # of its unit: an entry, a bound or a kink beyond this says that the unit is wrong
