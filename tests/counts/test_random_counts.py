"""Problems that hold their counts, in each spelling, against a mixed-integer solver."""

import warnings

import numpy as np
import pytest
from helpers import assert_claims_add_up, seeds
from random_counts import SPELLINGS, draw_problem


@pytest.mark.parametrize("seed", seeds(22))
def test_each_spelling_reaches_the_mixed_integer_optimum(seed):
    reference = draw_problem(seed, "loop")[0]
    with np.errstate(all="ignore"):
        reference.solve(solver="HIGHS", mip_rel_gap=0, mip_feasibility_tolerance=1e-9)
    for spelling in SPELLINGS:
        problem, w = draw_problem(seed, spelling)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(infeasible|feasible support|no support)")
            problem.solve(method="grasp", gap=0)
        assert problem.status == reference.status
        assert problem.value == pytest.approx(reference.value, rel=2e-5)
        if w.value is not None:
            result = problem.solver_stats.extra_stats
            assert_claims_add_up(result, problem.objective, problem.constraints)
