"""The Poisson-lognormal and the binomial-logitnormal, as distributions that PyMC knows."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Discrete
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable
from scipy.special import expit

POISSON = -1
"""The number of trials that stands for a Poisson."""


class NoisyCountRV(RandomVariable):
    """A count whose log-rate, or log-odds over so many trials, is Normal(mu, sigma)."""

    name = "noisy_count"
    signature = "(),(),()->()"
    dtype = "int64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, trials: Any, mu: Any, sigma: Any, size: Any) -> Any:
        size = np.broadcast(trials, mu, sigma).shape if size is None else size
        eta = np.nan_to_num(mu + sigma * rng.standard_normal(size))
        if np.all(trials == POISSON):
            return rng.poisson(np.exp(np.minimum(eta, 41)))
        return rng.binomial(np.asarray(trials, dtype=np.int64), expit(eta))


class _Integral(Op):
    """Of (y, trials, mu, sigma), all of one shape. Its other two outputs are its slopes."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[2].type() for _ in range(3)])

    def perform_batched(self, *inputs: np.ndarray) -> list[np.ndarray]:
        from .quadrature import integrate  # Numba is slow to import

        shape = np.broadcast(*inputs).shape
        flat = [np.array(np.broadcast_to(each, shape), float, order="C").ravel() for each in inputs]
        return [each.reshape(shape) for each in integrate(*flat)]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.perform_batched(*inputs), strict=True):
            cell[0] = value

    def L_op(self, inputs: Any, outputs: Any, slopes: Any) -> list:
        counts = [grad_undefined(self, at, inputs[at]) for at in (0, 1)]
        return [*counts, slopes[0] * outputs[1], slopes[0] * outputs[2]]

    pullback = L_op  # its name from PyTensor 3 on


class NoisyCount(Discrete):
    """PyMC learns the density of `NoisyCountRV` from this class."""

    rv_op = NoisyCountRV()

    def logp(y: Any, trials: Any, mu: Any, sigma: Any) -> Any:
        inputs = pt.broadcast_arrays(y, trials, mu.astype("float64"), sigma.astype("float64"))
        is_poisson = pt.eq(trials, POISSON)
        ways = pt.switch(is_poisson, 0.0, pt.gammaln(trials + 1.0) - pt.gammaln(trials - y + 1.0))
        result = _Integral()(*inputs)[0] + ways - pt.gammaln(y + 1.0)
        return pt.switch((y >= 0) & (is_poisson | (y <= trials)), result, -np.inf)
