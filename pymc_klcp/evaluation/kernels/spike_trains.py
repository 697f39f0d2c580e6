"""The bin-by-bin loops behind `RenewalNetwork`."""

import numpy as np
from scipy import sparse

from .compiler import numba_kernel


@numba_kernel()
def _count_bin(counts: np.ndarray, fired: np.ndarray) -> None:
    for k in range(len(fired)):
        for other in range(len(fired)):
            counts[k, other] = fired[other] + (0 if fired[k] else counts[k, other])


@numba_kernel()
def simulate(beta: np.ndarray, n_bins: int, rng: np.random.Generator) -> np.ndarray:
    """One trial for each matrix of connections, with its last column of intercepts."""
    size = beta.shape[1]
    spikes = np.zeros((len(beta), n_bins, size), dtype=np.int64)
    for trial in range(len(beta)):
        counts = np.zeros((size, size), dtype=np.int64)
        chance = 1 / (1 + np.exp(-beta[trial, :, size]))
        for at in range(n_bins):
            any_fired = False
            for k in range(size):
                if rng.random() < chance[k]:
                    spikes[trial, at, k], any_fired = 1, True
            if any_fired:
                _count_bin(counts, spikes[trial, at])
                for k in range(size):
                    voltage = beta[trial, k, size]
                    for other in range(size):
                        voltage += beta[trial, k, other] * counts[k, other]
                    chance[k] = 1 / (1 + np.exp(-voltage))
    return spikes


@numba_kernel()
def _stretches(values: np.ndarray, multipliers: np.ndarray) -> tuple:
    """For each neuron, the runs of bins over which no count changes."""
    groups, trials, n_bins, size = values.shape
    ends = np.zeros((groups, trials, n_bins), dtype=np.bool_)
    for group, trial, at in np.ndindex(groups, trials, n_bins):
        ends[group, trial, at] = at == n_bins - 1
        for k in range(size):
            ends[group, trial, at] |= values[group, trial, at, k] != 0
    total = ends.sum() * size
    facts, states = np.empty((total, 3), dtype=np.int32), np.empty((total, size), dtype=np.int32)
    keys, row = np.empty(total, dtype=np.uint64), 0
    for group, trial in np.ndindex(groups, trials):
        counts, first = np.zeros((size, size), dtype=np.int64), 0
        for at in np.flatnonzero(ends[group, trial]):
            for k in range(size):
                key = np.uint64(0)
                for other in range(size):
                    states[row, other] = counts[k, other]
                    key += np.uint64(counts[k, other]) * multipliers[other]
                # The top bits hold the neuron, so that sorting keys groups its states.
                keys[row] = key >> np.uint64(8) | np.uint64(k) << np.uint64(56)
                facts[row] = group, at + 1 - first, values[group, trial, at, k]
                row += 1
            _count_bin(counts, values[group, trial, at])
            first = int(at) + 1
    return keys, states, facts


def distinct_states(values: np.ndarray) -> tuple:
    """Merge the bins of (groups, trials, bins, neurons) that share a neuron and its counts.

    Returns each state's neuron, in order, and its counts followed by a 1; and as sparse (groups,
    states) matrices the numbers of bins spent in it and of spikes fired from it.
    """
    if values.shape[-1] > 256:
        raise ValueError("RenewalNetwork takes at most 256 neurons.")
    multipliers = np.random.default_rng(0).integers(2**64, size=values.shape[-1], dtype=np.uint64)
    keys, states, facts = _stretches(np.require(values, np.int64, ["C", "W"]), multipliers)
    distinct, first, columns = np.unique(keys, return_index=True, return_inverse=True)
    bins, spikes = (
        sparse.csc_array(
            (facts[:, at].astype(float), (facts[:, 0], columns)), (len(values), len(first))
        )
        for at in (1, 2)
    )
    counts = np.column_stack([states[first], np.ones(len(first))])
    return (distinct >> np.uint64(56)).astype(int), counts, bins, spikes
