import os

import numpy as np
import pytest

import pymc_klcp as klcp

from .helpers import monitor_of, regression_model


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def public_data():
    if not os.path.isdir(os.environ.get("PYMC_KLCP_DATA", "")):
        pytest.skip("needs the public data: name their folder in PYMC_KLCP_DATA")


@pytest.fixture(scope="session")
def regression():
    data = klcp.datasets.simulate_regression(
        [[0, 1], [2, 1]], periods=4, rows=30, random_seed=1
    ).data
    data.loc[245 - 10, "y"] = np.nan
    return monitor_of(regression_model(), alpha=0.002).run(data.drop([3, 4]), by="period")
