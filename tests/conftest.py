import os

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],  # the inputs are seeds, which do not shrink
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def unguarded():
    """The entry points silence NumPy's warnings at trial points; so must tests of inner parts."""
    with np.errstate(all="ignore"):
        yield
