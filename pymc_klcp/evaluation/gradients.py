"""Stable forms of log densities, and their gradients."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.math import local_mul_specialize, log1p_neg_sigmoid

from .lowering.loops import PYTENSOR_LOCK
from .lowering.program import Program
from .surgery import depends_on, substitute

LARGEST_SHAPE = 1e12


def without_rounding(density: Variable, parameters: list[Variable], value: Variable) -> Variable:
    """NaN wherever a shape is so large that its log-gamma has lost the density's digits.

    What is left is rounding, which can pass for a fit that is better by millions of nats.
    """
    guarded = {}
    for result in ancestors([density]):
        if result.owner and result.owner.op == pt.gammaln:
            sources = depends_on([shape := result.owner.inputs[0]])
            if value not in sources and sources.intersection(parameters):
                guarded[result] = result + pt.switch(shape > LARGEST_SHAPE, np.nan, 0.0)
    return substitute([density], guarded)[0]


def stabilised(expression: Variable) -> Variable:
    """Rewrite forms such as log(sigmoid(x)), as PyMC does before it samples."""
    # With no C compiler on offer, PyTensor folds constants in Python, which is far sooner.
    with PYTENSOR_LOCK, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rewritten = rewrite_graph(
            expression,
            include=("canonicalize", "stabilize"),
            # PyTensor 2 leaves log1p(-sigmoid(x)) to a later pass, most of which we do not want.
            custom_rewrite=EquilibriumGraphRewriter(
                [local_mul_specialize, log1p_neg_sigmoid], max_use_ratio=10
            ),
            clone=True,
        )
    leaves = {v.name: v for v in ancestors([expression]) if v.owner is None and v.name}
    copies = [v for v in ancestors([rewritten]) if v.owner is None and v.name in leaves]
    return substitute([rewritten], {copy: leaves[copy.name] for copy in copies})[0]


class GradientProgram:
    """A density and then its slopes.

    An infinite bound, or a branch that is not taken, puts 0 times infinity in a slope. Once that
    shows, a slower program takes over, which knows it to be 0.
    """

    def __init__(self, inputs: list[Variable], outputs: list[Variable]) -> None:
        self.plain, self._needs_care = Program(inputs, outputs), False
        self._careful = functools.cache(lambda: Program(inputs, outputs, zero_wins=True))

    def bind(self, fixed: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], list]:
        plain = self.plain.bind(fixed)
        careful = functools.cache(lambda: self._careful().bind(fixed))

        def evaluate(given: Mapping[str, Any]) -> list:
            if not self._needs_care:
                density, *slopes = results = plain(given)
                if not any(np.count_nonzero(np.isnan(slope)) for slope in slopes):
                    return results
                self._needs_care = bool(np.isfinite(density).all())
            return careful()(given)

        return evaluate


def gradient_program(
    inputs: list[Variable], density: Variable, parameters: list[Variable]
) -> GradientProgram | None:
    """The density and its gradients, or None if they do not exist or would be slow."""
    continuous = [v for v in parameters if v.type.dtype.startswith("float")]
    try:
        # Noting where each variable was made takes a third of the time.
        with PYTENSOR_LOCK, pytensor.config.change_flags(cxx="", traceback__limit=0):
            slopes = pytensor.grad(density, continuous, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None
    program = GradientProgram(inputs, [density, *slopes])
    return program if program.plain.vectorised else None
