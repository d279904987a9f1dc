import os

import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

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
    from grasp_cvx._api.job import guarded  # NumPy must not load before the setting above

    with guarded():
        yield
