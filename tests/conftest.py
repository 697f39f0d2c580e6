import os

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def public_data():
    if not os.path.isdir(os.environ.get("PYMC_KLCP_DATA", "")):
        pytest.skip("needs the public data: name their folder in PYMC_KLCP_DATA")
