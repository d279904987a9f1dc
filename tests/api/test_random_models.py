"""On models that combine the features, every claim agrees with enumeration."""

import warnings

import numpy as np
import pytest
from helpers import assert_claims_add_up, seeds
from random_models import draw, with_large_term

from grasp_cvx import solve


@pytest.mark.parametrize("seed", seeds(60))
def test_a_proof_from_a_poor_start(seed):
    assert_proven(draw(seed))


@pytest.mark.parametrize("seed", seeds(20))
def test_a_proof_beside_large_terms(seed):
    assert_proven(with_large_term(draw(seed)), gap=1e-5)


def assert_proven(model, gap=1e-6):
    optimum, (write, loss, keywords) = model.optimum(), model.write(is_odd=True)
    factor = write.unit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(factor * loss, write.variable, gap=gap, max_iter=1, **keywords)
    if optimum == np.inf:
        assert result.status in ("infeasible", "no_feasible_support")
        assert result.bound == np.inf
        return
    assert (result.status, caught) == ("optimal", [])
    assert result.value / factor == pytest.approx(optimum, rel=2e-5, abs=2e-6)
    assert result.bound / factor <= optimum + 1e-6 * (1 + abs(optimum))
    x = result.x / write.units
    assert model.allows(x != 0)
    assert np.all(np.abs(x[x != 0]) >= model.rules.get("min_nonzero", 0) * (1 - 1e-12))
    assert_claims_add_up(result, factor * loss, write.constraints)
