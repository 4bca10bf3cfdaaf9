import cases
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def houses():
    return cases.houses()


@pytest.fixture
def survey():
    return cases.survey()


@pytest.fixture(scope="session")
def base():
    """The fit that varied inputs must reproduce. Tests must not change it."""
    return cases.fit_houses(*cases.houses())
