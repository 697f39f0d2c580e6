"""One latent variable per row, integrated out: rows do not carry over from period to period."""

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from ..errors import ModelError
from ..evaluation.kernels.common import logit_of
from ..evaluation.kernels.noisy_counts import POISSON, NoisyCountRV
from ..evaluation.lowering.program import Program
from ..evaluation.surgery import (
    arguments_of,
    depends_on,
    placeholder,
    substitute,
    used_by,
    value_of,
)
from ..evaluation.template import Observation, Template

_ROW_DIMS = ("obs", "row")
_ELEMENTWISE = ("Elemwise", "ViewOp", "SpecifyShape", "DimShuffle")


def integrate_latents(
    template: Template, growing: Collection[str] = (), only: bool = False
) -> Template:
    """`growing` names the variables that are latent if they have an entry for each row, and
    with `only` no others are."""
    for name in reversed(list(growing if only else template.free)):
        for observed, observation in template.observed.items():
            if _is_latent(template, name, observation, name in growing):
                template = _integrated(template, name, observed)
                break
    return template


def has_latents(template: Template) -> bool:
    pairs = itertools.product(template.free, template.observed.values())
    return any(_is_latent(template, name, observation, False) for name, observation in pairs)


def shape_of(variable: Variable) -> tuple[int, ...]:
    return tuple(map(int, Program([], [variable.shape])({})[0]))


def _is_latent(template: Template, name: str, observation: Observation, grows: bool) -> bool:
    """A parameter as long as the rows is none if they are named positions, such as weekdays."""
    rv, rows = template.free[name], observation.example.shape[:1]
    free = list(template.free.values())
    if not rows or not rv.type.ndim or rv.type.shape[0] not in (None, *rows):
        return False
    # Its entries must reach the rows one by one, not through an index or a product.
    reached = {rv}
    for node in toposort(arguments_of(observation.rv), blockers=[rv]):
        if reached.intersection(node.inputs) and type(node.op).__name__ in (*_ELEMENTWISE, "CumOp"):
            reached.update(v for v in node.outputs if v.type.ndim == rv.type.ndim)
    if (
        not reached.intersection(arguments_of(observation.rv))
        or rv.type.ndim != observation.example.ndim
    ):
        return False
    if shape_of(rv)[:1] != rows:
        return False
    along = {leaf for leaf in template.data.values() if value_of(leaf).shape[:1] == rows}
    if grows or along & depends_on([rv], set(free) - {rv}):
        return True
    if dim := (template.dims.get(name) or [None])[0]:
        return dim in _ROW_DIMS
    is_root = not used_by(arguments_of(rv), free).intersection(free)
    has_covariates = bool(along & used_by(arguments_of(observation.rv), free))
    return rows[0] > 1 and (has_covariates or "int" in rv.dtype or (not is_root and rows[0] >= 10))


def _integrated(template: Template, name: str, observed: str) -> Template:
    latent, observation = template.free[name], template.observed[observed]
    others = [v for v in template.free.values() if v is not latent]
    others += [o.rv for o in template.observed.values() if o is not observation]
    is_private = latent not in depends_on([*others, *template.potentials.values()])
    reached = {latent}
    for node in toposort(arguments_of(observation.rv), blockers=[latent]):
        if reached.intersection(node.inputs) and not type(node.op).__name__.startswith("Shape"):
            reached.update(node.outputs)
            is_private &= type(node.op).__name__ in _ELEMENTWISE
    rv = _marginal(template, latent, observation.rv) if is_private else None
    if rv is None:
        raise ModelError(
            f"{name!r} is one latent variable per row of {observed!r}, of a kind that cannot be "
            "integrated out, and rows do not carry over from period to period. Make it independent "
            "normal noise on the mean of a Normal, the log-rate of a Poisson or the log-odds of a "
            "Binomial, or use a wider likelihood (pm.StudentT, pm.NegativeBinomial, pm.Mixture). "
            "If the rows are the same units in every period, give their dim labelled coords."
        )
    kept = {n: v for n, v in template.deterministics.items() if latent not in depends_on([v])}
    return replace(
        template,
        free={n: v for n, v in template.free.items() if n != name},
        observed=template.observed | {observed: replace(observation, rv=rv)},
        deterministics=kept,
    )


def _marginal(template: Template, latent: Variable, rv: Variable) -> Variable | None:
    kind, family = (type(each.owner.op).__name__ for each in (latent, rv))
    own, arguments = arguments_of(latent), arguments_of(rv)
    if family == "BernoulliRV":
        family, arguments = "BinomialRV", [pt.constant(1), *arguments]
    at = int(family == "BinomialRV")
    if latent in depends_on(arguments[:at] + arguments[at + 1 :]):
        return None

    def given(value: Variable) -> Variable:
        return substitute([arguments[at]], {latent: pt.atleast_Nd(value, n=latent.type.ndim)})[0]

    def constant(value: float) -> Variable:
        return pt.constant(value, dtype="float64")

    if kind == "BetaRV" and family == "BinomialRV":
        is_itself = _agree(template, [(given(constant(p)), constant(p)) for p in (0.2, 0.7)])
        return (
            pm.BetaBinomial.dist(n=arguments[0], alpha=own[0], beta=own[1]) if is_itself else None
        )
    if kind == "GammaRV" and family == "PoissonRV":
        mean = given(own[0] * own[1])
        is_linear = _agree(template, [(given(k * own[0] * own[1]), k * mean) for k in (0.3, 2.5)])
        return pm.NegativeBinomial.dist(mu=mean, alpha=own[0]) if is_linear else None
    links = {"NormalRV": lambda mean: mean, "PoissonRV": pt.log, "BinomialRV": logit_of}
    if kind not in ("NormalRV", "LogNormalRV") or family not in links:
        return None

    def predictor(z: float) -> Variable:
        value = own[0] + z * own[1]
        return links[family](given(value if kind == "NormalRV" else pt.exp(value)))

    mu, sigma = predictor(0.0), predictor(1.0) - predictor(0.0)
    if not _agree(template, [(predictor(z), mu + z * sigma) for z in (-2.5, 0.4, 3.0)]):
        return None
    if family == "NormalRV":
        return pm.Normal.dist(mu, pt.sqrt(sigma**2 + arguments[1] ** 2))
    return NoisyCountRV()(arguments[0] if at else POISSON, mu, sigma)


def _agree(template: Template, pairs: list[tuple[Variable, Variable]]) -> bool:
    """Whether each pair is equal for arbitrary parameters and covariates."""
    rng, graphs = np.random.default_rng(0), [graph for pair in pairs for graph in pair]
    free = [v for v in template.free.values() if v in depends_on(graphs, template.free.values())]
    values = {v: rng.uniform(0.2, 0.8, shape_of(v)).astype(v.dtype) for v in free}
    for leaf in template.data.values():
        if leaf.dtype == "float64":
            values[leaf] = value_of(leaf) + rng.uniform(0.2, 0.8, value_of(leaf).shape)
    inputs = {v: placeholder(str(at), v.type.shape, v.dtype) for at, v in enumerate(values)}
    program = Program(list(inputs.values()), substitute(graphs, inputs))
    results = program({inputs[v].name: value for v, value in values.items()})
    return all(
        np.allclose(a, b, 1e-6, 1e-9) for a, b in zip(results[::2], results[1::2], strict=True)
    )
