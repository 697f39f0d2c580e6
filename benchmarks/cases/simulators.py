"""Columns for the ordinary models, given each row's period and whether it follows the change."""

import numpy as np
from scipy.signal import lfilter


def line(rng, period, after):
    x = rng.normal(3 * np.sin(period / 2), 2)
    return {"x": x, "y": rng.normal(1 + 0.8 * (1 + after) * x)}


def sales(count, rng, period, after):
    shop, promo = (rng.integers(high, size=len(period)) for high in (count, 2))
    levels, lifts = rng.normal(2, 0.4, count), rng.normal(0.5, 0.2, count)
    mean = levels[shop] + promo * (lifts[shop] + after)
    return {"shop": shop, "promo": promo, "y": rng.normal(mean, 0.6)}


def months(rng, period, after):
    month = 1 + period % 12
    mean = 900 + period / 2 + 60 * np.cos(month / 2) + 200 * after
    return {"month": month, "t": period, "y": rng.normal(mean, 25)}


def overdispersed(rng, period, after):
    x = rng.normal(size=len(period))
    return {"x": x, "y": rng.poisson(rng.lognormal(1.5 + 0.4 * x + 0.9 * after, 0.3))}


def two_humps(rng, period, after):
    is_low = rng.random(len(period)) < 0.25 + 0.55 * after
    return {"y": rng.normal(32 - 12 * is_low, 3)}


def sine(rng, period, after):
    x = rng.uniform(0, 8, len(period))
    return {"x": x, "y": rng.normal(after + np.sin(x), 0.4)}


def matches(rng, period, after):
    host = rng.integers(6, size=len(period))
    guest = (host + rng.integers(1, 6, len(period))) % 6
    lead = 0.12 * (host - guest)
    scored, conceded = (rng.poisson(np.exp(m)) for m in (2.2 + lead + 0.7 * after, 2 - lead))
    return {"host": host, "guest": guest, "scored": scored, "conceded": conceded}


def second_order(rng, period, after):
    return {"y": lfilter([1], [1, -0.6, 0.2], rng.normal(0.5 + 3 * after))}


def adverts(rng, period, after):
    spend = rng.gamma(1, 1, len(period))
    stock = lfilter(0.6 ** np.arange(5), [1], spend)
    return {"spend": spend, "y": rng.normal(2 + (4 - 3 * after) * np.tanh(stock / 3), 0.15)}


def survival(rng, period, after):
    life, end = rng.exponential(10 - 8 * after), rng.uniform(3, 25, len(period))
    alive = life > end
    bounds = {"upper": np.where(alive, end, np.inf), "status": np.where(alive, "right", "none")}
    return {"y": np.minimum(life, end), "alive": alive} | bounds


def waits(rng, period, after):
    return {"y": rng.exponential(2 + 4 * after)}


def journeys(rng, period, after):
    x = rng.normal(size=len(period))
    utility = (x * (1 - 2 * after))[:, None] * [0, 1.5, -1.5] + rng.gumbel(size=(len(x), 3))
    return {"x": x, "y": np.take(["bus", "car", "foot"], utility.argmax(axis=1))}


def many_zeros(rng, period, after):
    x = rng.normal(size=len(period))
    counts = rng.poisson(np.exp(2 + 0.3 * x + 0.7 * after))
    return {"x": x, "y": np.where(rng.random(len(x)) < 0.6, counts, 0)}
