import pytest
from matplotlib.figure import Figure

from skcal import NeighborPenalizedAngleRegressor
from skcal.datasets import make_shots


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="package")
def training():
    return make_shots(200, random_state=0)


@pytest.fixture(scope="package")
def held_out():
    return make_shots(80, random_state=1)


@pytest.fixture(scope="package")
def model(training):
    return NeighborPenalizedAngleRegressor().fit(training.X, training.y)
