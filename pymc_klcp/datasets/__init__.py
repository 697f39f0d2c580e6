"""Public data sets, and simulators that return the truth with the data."""

from .loaders import (
    load_coal,
    load_deaths,
    load_dogs,
    load_eeg,
    load_locust,
    load_nile,
    load_pedestrians,
)
from .simulators import simulate_network, simulate_normal, simulate_regression

__all__ = [
    "load_coal",
    "load_deaths",
    "load_dogs",
    "load_eeg",
    "load_locust",
    "load_nile",
    "load_pedestrians",
    "simulate_network",
    "simulate_normal",
    "simulate_regression",
]
