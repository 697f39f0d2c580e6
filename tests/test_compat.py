import bambi as bmb
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp
from pymc_klcp import _compat


def test_a_private_name_that_has_gone_is_an_error_with_its_cure(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=[0.0])
    monkeypatch.delattr(pm.distributions.transforms, "_default_transform")
    with pytest.raises(klcp.ModelError, match=r"pymc \S+ has no '_default_transform'.*Upgrade"):
        klcp.SequentialKLMonitor(model).update(1.0)


def test_so_is_one_of_bambis():
    model = bmb.Model("y ~ 1", pd.DataFrame({"y": [0.0, 1.0, 3.0]}))
    del model.backend
    with pytest.raises(klcp.ModelError, match=r"bambi \S+ has no 'backend'.*earlier bambi"):
        _compat.bambi_pymc_model(model)
