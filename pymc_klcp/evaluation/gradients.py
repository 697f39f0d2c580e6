"""Stable forms of log densities, and their gradients."""

import warnings

import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.math import local_mul_specialize, log1p_neg_sigmoid

from .lowering.looping import PYTENSOR_LOCK
from .lowering.program import Program
from .surgery import substitute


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


def gradient_program(
    inputs: list[Variable], density: Variable, parameters: list[Variable]
) -> Program | None:
    """The density and its gradients, or None if they do not exist or would be slow."""
    continuous = [v for v in parameters if v.type.dtype.startswith("float")]
    try:
        with PYTENSOR_LOCK, pytensor.config.change_flags(cxx=""):
            slopes = pytensor.grad(density, continuous, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None
    program = Program(inputs, [density, *slopes])
    return program if program.vectorised else None
