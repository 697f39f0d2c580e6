"""Random numbers that depend only on the seed, the period and the purpose.

There is no random state to advance, so reading a result, a failed update and a checkpoint all
leave later steps as they were.
"""

import enum
from typing import Any

import numpy as np

from .protocols import LazyGenerator


class Purpose(enum.IntEnum):
    STEP = 0
    PRIOR = 1
    DRAWS = 2
    PREDICTION = 3
    DIGEST = 4
    BASELINE = 5
    MISFIT = 6
    OVERRULING = 7
    INNOVATION = 8
    IMPACT = 9
    TRIAL = 10
    HINDSIGHT = 11
    DETECTABLE = 12


def seed_from(random_seed: Any) -> int:
    """One integer from anything that PyMC takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**62, dtype=np.int64))
    try:
        return int(np.random.default_rng(random_seed).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be None, a whole number from 0 up, or a Generator, "
            f"not {random_seed!r}."
        ) from None


def generator(seed: int, position: int, purpose: Purpose) -> np.random.Generator:
    return np.random.default_rng([seed, position, purpose])


def lazy_generator(seed: int, position: int, purpose: Purpose) -> LazyGenerator:
    made: list[np.random.Generator] = []

    def get() -> np.random.Generator:
        if not made:
            made.append(generator(seed, position, purpose))
        return made[0]

    return get
