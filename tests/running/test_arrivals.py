import pickle

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_klcp as klcp

from ..helpers import as_rate, monitor_of, starts

EARLY, LATE = ["north", "south", "east", "west"], ["northeast", "harbour"]


def shops(names=EARLY, effects=None, **shape):
    with pm.Model(coords={"shops": names}) as model:
        mean, spread = pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 2)
        own = effects() if effects else pm.Normal("offset", dims="shops", **shape)
        level = pm.Deterministic("level", mean + spread * own, dims="shops")
        pm.Normal(
            "y", level[pm.Data("shop", [0, 1])], pm.HalfNormal("sigma", 2), observed=[0.0, 1.0]
        )
    return model


def table_of(rng, weeks=12):
    rows = [
        (w, s) for w in range(weeks) for s in EARLY + LATE[: (w >= 6) + (w >= 8)] for _ in "abc"
    ]
    table = pd.DataFrame(rows, columns=["week", "shop"])
    levels = dict(zip(EARLY + LATE, [-1, 0, 0.5, 1, 1.5, -1], strict=True))
    return table.assign(y=rng.normal(table["shop"].map(levels)))


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, "always"])
def test_groups_that_arrive_end_as_if_they_had_been_listed(drift, rng):
    table = table_of(rng)
    past, new = table[table["week"] < 5], table[table["week"] >= 5]
    listed = monitor_of(shops(EARLY + LATE), drift=drift, alpha=1e-3).fit(past, by="week")
    late = (
        monitor_of(shops(), drift=drift, alpha=1e-3).fit(past, by="week").run(new[:12], by="week")
    )
    before = late.steps
    with pytest.warns(klcp.MonitorWarning) as caught:
        late.run(new[12:], by="week")
    assert len(caught) == 2
    assert "period 6" in str(caught[0].message) and "name is 'north'" in str(caught[0].message)
    assert late.steps[:6] == before and not starts(late)
    theirs, ours = listed.run(new, by="week").posterior["level"], late.posterior["level"]
    assert list(ours["shops"]) == EARLY + LATE
    assert (abs(ours.mean("draw") - theirs.mean("draw")) < 0.3 * theirs.std("draw")).all()


@pytest.mark.filterwarnings("ignore:.*new group")
def test_a_new_group_is_kept_by_checkpoints_and_pickles_and_shows_in_results(rng, tmp_path):
    table = table_of(rng, 8).assign(y=lambda rows: rows["y"] + 6 * (rows["week"] >= 4))
    monitor = monitor_of(shops(shape=4), draws=300).run(table[table["week"] < 7], by="week")
    monitor.save(tmp_path / "run.nc")
    others = [klcp.SequentialKLMonitor.load(tmp_path / "run.nc", shops(shape=4))]
    others.append(pickle.loads(pickle.dumps(monitor)))
    monitor.run(table, by="week", seen="skip")
    assert all(each.run(table, by="week", seen="skip").steps == monitor.steps for each in others)
    assert starts(monitor) == [4] and "northeast" in monitor.impact(by="shop").index.levels[1]
    assert "northeast" in monitor.to_inference_data().posterior["shops"]


@pytest.mark.slow
@pytest.mark.parametrize("names", [str, (EARLY + LATE).index])
def test_a_bambi_term_takes_a_new_group_with_its_slope(names, rng):
    table = table_of(rng, 8).assign(shop=lambda rows: rows["shop"].map(names))
    table["x"] = rng.normal(size=len(table))
    past, new = table[table["week"] < 6], table[table["week"] >= 6]
    monitor = monitor_of(bmb.Model("y ~ x + (x|shop)", past), alpha=1e-3).fit(past, by="week")
    with pytest.warns(klcp.MonitorWarning, match="'shop' has a new group"):
        monitor.run(new, by="week")
    effect = monitor.posterior["1|shop"].sel(shop__factor_dim=str(names("northeast")))
    assert effect.mean() > effect.std() and monitor.posterior["x|shop"].shape[-1] == 5


@pytest.mark.slow
@pytest.mark.parametrize("index", ["a plain array", "data named as the column", "other data"])
@pytest.mark.parametrize("names", [str, lambda name: 1 + (EARLY + LATE).index(name)])
def test_a_model_built_on_the_baselines_codes_takes_a_new_group(index, names, rng, tmp_path):
    table = table_of(rng, 8).assign(shop=lambda rows: rows["shop"].map(names))
    past, new = table[table["week"] < 6], table[table["week"] >= 6]
    codes, labels = pd.factorize(past["shop"])
    with pm.Model(coords={"shops": labels}) as model:
        level = pm.Normal(
            "level", pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 2), dims="shops"
        )
        name = "shop" if index == "data named as the column" else "code"
        rows = codes if index == "a plain array" else pm.Data(name, codes)
        pm.Normal("y", level[rows], pm.HalfNormal("sigma", 2), observed=past["y"])
    monitor = monitor_of(model, alpha=1e-3, draws=400).fit(past, by="week")
    with pytest.warns(klcp.MonitorWarning, match="new group"):
        monitor.run(new, by="week").save(tmp_path / "run.nc")
    loaded = klcp.SequentialKLMonitor.load(tmp_path / "run.nc", model)
    own = loaded.update(new[-15:], 8) and loaded.posterior["level"].sel(shops=names("northeast"))
    assert not starts(loaded) and abs(own.mean() - 1.5) < 4 * own.std() < 2


def test_a_group_that_is_only_asked_about_is_drawn_from_the_population(rng):
    monitor = monitor_of(shops(), null="model").fit(table_of(rng, 6), by="week")
    with pytest.warns(klcp.MonitorWarning, match="predicted from the population"):
        known, new = monitor.predict({"shop": ["west", "moon"]})["y"].var(("chain", "draw"))
    assert new - known > 0.5 * (monitor.posterior["spread"] ** 2).mean()
    assert list(monitor.posterior["shops"]) == EARLY


def test_another_spelling_of_a_known_name_is_that_group():
    periods = [
        {"shop": names, "y": [0.0, 1.0]} for names in (["north", "west"], [" North", "WEST"])
    ]
    first, second = (monitor_of(shops(), draws=200).run([each]).posterior for each in periods)
    assert first.identical(second)


@pytest.mark.parametrize(
    "effects",
    [
        lambda: pm.ZeroSumNormal("offset", dims="shops"),
        lambda: pm.Normal("offset", [0, 1, 2, 3], dims="shops"),
        lambda: (own := pm.Normal("offset", dims="shops")) - own.mean(),
        lambda: pm.Normal("offset", dims="shops").cumsum(),
    ],
)
def test_where_entries_are_not_exchangeable_the_error_stays(effects):
    monitor = monitor_of(shops(effects=effects), draws=200)
    with pytest.raises(klcp.DataError, match=r"period 0: 'moon'.*List every group"):
        monitor.update({"shop": ["north", "moon"], "y": [0.0, 1.0]})


def test_a_period_that_is_refused_leaves_no_group_behind():
    monitor = monitor_of(shops(), draws=200).run([{"shop": ["north"], "y": [0.0]}])
    with pytest.raises(klcp.DataError, match="infinity"):
        monitor.update({"shop": ["moon"], "y": [np.inf]})
    assert list(monitor.posterior["shops"]) == EARLY


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*new group")
@pytest.mark.parametrize("drift", [None, "always"])
@as_rate(3, 0.95)
def test_a_group_at_the_edge_of_a_centred_population_raises_no_alarm(rng, drift):
    table = table_of(rng, 8)
    table["y"] += 1.5 * (table["shop"] == "northeast")
    with pm.Model(coords={"shops": EARLY}) as model:
        level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("spread", 2), dims="shops")
        pm.Normal("y", level[pm.Data("shop", [0])], pm.HalfNormal("sigma", 2), observed=[0.0])
    monitor = monitor_of(model, drift=drift, alpha=1e-3, draws=400)
    monitor.fit(table[table["week"] < 6], by="week").run(table[table["week"] >= 6], by="week")
    own = monitor.posterior["level"].sel(shops="northeast")
    assert not starts(monitor) and own.mean() == pytest.approx(3, abs=1.5)
