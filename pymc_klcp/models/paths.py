"""A latent random walk or autoregression, as its present value and a state equation.

Each path keeps its axis of time, at length 1, so the rest of the graph broadcasts over it.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from ..errors import ModelError
from ..evaluation.lowering.loops import Randomness
from ..evaluation.lowering.program import Program
from ..evaluation.surgery import arguments_of, depends_on, placeholder, substitute, used_by
from ..evaluation.template import Equation, Template
from .latents import shape_of
from .path_density import Innovation, LatentPath, evaluated, path_that_differs

_MOST_FACTORS = 6
_STEPS = 30  # over which a path's prior spread is taken
_NORMAL = ("NormalRV", "MvNormalRV")
_SCALED = (*_NORMAL, "StudentTRV", "LaplaceRV", "CauchyRV")
_CURE = (
    "Write it as a pm.GaussianRandomWalk, a pm.AR or a cumulative sum of pm.Normal steps, each "
    "row using the path's value at its own time. Or make it one number, which may then drift."
)
New = Mapping[Variable, Variable]


def _kind(variable: Variable) -> str:
    return type(variable.owner.op).__name__ if variable.owner else ""


def _refusal(name: str, reason: str) -> ModelError:
    return ModelError(f"{name!r} is a latent path that cannot be followed: {reason}. {_CURE}")


def _uses(template: Template) -> list[Variable]:
    return [each for o in template.observed.values() for each in arguments_of(o.rv)]


def _axis(path: Variable) -> int:
    op = path.owner.op
    return (op.axis or 0) % path.ndim if _kind(path) == "CumOp" else path.ndim - op.ndim_supp


def _candidates(template: Template) -> dict[Variable, int]:
    """With their lengths, each after those that it is made from."""
    free, found = list(template.free.values()), {}
    used = used_by(_uses(template), [])
    for variable in [v for node in toposort(_uses(template)) for v in node.outputs if v in used]:
        is_own = variable in free and _kind(variable) in ("RandomWalkRV", "AutoRegressiveRV")
        if is_own or (_kind(variable) == "CumOp" and variable.owner.op.mode == "add"):
            length = shape_of(variable)[_axis(variable)]
            sources = used_by([variable], free).intersection(free)
            if any(abs(size - length) <= 1 for v in sources for size in shape_of(v)):
                found[variable] = length
    return found


def _period_indices(
    template: Template, paths: Sequence[Variable], rows: int
) -> Iterator[tuple[Apply, int, np.ndarray]]:
    """Where rows pick their time from a path, in order and to its end; and which input does."""
    free = list(template.free.values())
    for node in toposort([*_uses(template), *template.deterministics.values()]):
        is_index = type(node.op).__name__.startswith("AdvancedSubtensor")
        if not is_index or depends_on(node.inputs[:1]).isdisjoint(paths):
            continue
        for at, index in enumerate(node.inputs[1:], 1):
            if getattr(index.type, "ndim", 0) == 1 and used_by([index], free).isdisjoint(free):
                times = np.asarray(Program([], [index])({})[0]).astype(int)
                is_orderly = len(times) == rows > 1 and (np.diff(times) >= 0).all()
                if is_orderly and times[-1] + 1 in shape_of(node.inputs[0]):
                    yield node, at, times


def times_of(template: Template, rows: int) -> np.ndarray | None:
    """Each row's place on the paths that an index reads, if there are such."""
    paths = _candidates(template)
    found = [times for *_, times in _period_indices(template, list(paths), rows)]
    found = [times for times in found if {times[-1], times[-1] + 1} & set(paths.values())]
    return max(found, key=lambda times: times[-1], default=None)


def with_paths(
    template: Template,
    rows: int,
    times: np.ndarray | None = None,
    step: str = "row",
    like: Template | None = None,
) -> Template:
    """The paths along the rows, or those that these `times` index. `like` has been checked."""
    length = rows if times is None else times[-1] + 1
    paths = {v: n for v, n in _candidates(template).items() if length - 1 <= n <= length}
    if not paths:
        return template
    walk = _Walk(template, paths, length)
    if times is not None:
        found = _period_indices(template, list(paths), rows)
        walk.indices = {node: at for node, at, own in found if np.array_equal(own, times)}
    new = walk.rewritten(step, like)
    return new if like else walk.checked(new, np.arange(rows) if times is None else times)


class _Walk:
    def __init__(self, template: Template, paths: dict[Variable, int], length: int) -> None:
        self._template, self._paths, self._length = template, paths, length
        self.indices: dict[Apply, int] = {}
        named = {v: name for name, v in (template.deterministics | template.free).items()}
        free = list(template.free.values())
        # A deterministic is a copy of the graph that it names.
        named = {v.owner.inputs[0]: n for v, n in named.items() if _kind(v) == "ViewOp"} | named
        self._innovations = [
            v
            for path in paths
            for v in free
            if _kind(path) == "CumOp"
            and v in used_by([path], [*free, *set(paths) - {path}])
            and v not in paths
            and (v.ndim, shape_of(v)[_axis(path) :][:1]) in self._shapes_of_steps(path)
        ]
        self._names: dict[Variable, str] = {}
        for path in paths:
            users = [n for n, v in template.deterministics.items() if path in depends_on([v])]
            steps = [named[v] for v in self._innovations if v in used_by([path], free)]
            name = named.get(path) or f"{[*users, *steps, 'path'][0]}_sum"
            while path not in named and name in [*named.values(), *self._names.values()]:
                name += "_sum"
            self._names[path] = name
        self._states: dict[str, Variable] = {}
        self._shocks: dict[tuple, Variable] = {}
        self._present = {path: self._state(self._names[path], path, 1) for path in paths}

    def _shapes_of_steps(self, path: Variable) -> list[tuple]:
        return [(path.ndim, (n,)) for n in (self._length - 1, self._length)]

    def _state(self, name: str, path: Variable, length: int) -> Variable:
        shape = list(shape_of(path))
        shape[_axis(path) : _axis(path) + 1] = [length] * (name != self._names[path])
        self._states[name] = state = placeholder(name, tuple(shape))
        return pt.expand_dims(state, _axis(path)) if name == self._names[path] else state

    def _drawn(self, rv: Variable, shape: Sequence[int], name: str, kinds: tuple) -> Variable:
        if _kind(rv) not in kinds:
            part = "steps are" if kinds == _NORMAL else "first value is"
            raise _refusal(name, f"its {part} {_kind(rv).removesuffix('RV')}, not normal")
        key = rv, tuple(shape)
        if key not in self._shocks:
            self._shocks[key] = placeholder(f"shock:{len(self._shocks)}", tuple(shape))
        *_, location, scale = arguments_of(rv)
        if _kind(rv) == "MvNormalRV":
            return location + (pt.linalg.cholesky(scale) * self._shocks[key][..., None, :]).sum(-1)
        return location + scale * self._shocks[key]

    def _freedom(self, rv: Variable) -> float:
        """As in `Equation.freedoms`."""
        if _kind(rv) == "StudentTRV":
            nu, free = arguments_of(rv)[0], list(self._template.free.values())
            is_known = used_by([nu], free).isdisjoint(free)
            return float(np.min(evaluated([nu], {})[0])) if is_known else 1.0
        return {"CauchyRV": 1.0, "LaplaceRV": 0.0}.get(_kind(rv), np.inf)

    def _at_one_time(
        self, outputs: Sequence[Variable], values: New, before: New | None = None
    ) -> list[Variable]:
        """With these `values` of the paths; and those `before`, where a slice looks one back."""
        copies = dict(values)
        for node in toposort(outputs, blockers=list(values)):
            inputs, kind = [copies.get(v, v) for v in node.inputs], type(node.op).__name__
            changed = {a: b for a, b in zip(node.inputs, inputs, strict=True) if a is not b}
            if not changed:
                continue
            if kind.startswith("Shape"):
                results = [pt.constant(Program([], node.outputs)({})[0], dtype="int64")]
            elif node in self.indices:
                inputs[self.indices[node]] = pt.constant(np.zeros(1, dtype="int64"))
                results = node.op.make_node(*inputs).outputs
            elif kind == "SpecifyShape" or (kind == "IncSubtensor" and before is not None):
                results = inputs[:1]
            elif kind == "Join" and len(shape_of(node.inputs[-1])) and self._is_tail(node):
                results = inputs[-1:]
            elif kind == "Subtensor" and before is not None and (first := self._first_of(node)):
                looks_back = first == "first"
                results = self._at_one_time(node.inputs[:1], before) if looks_back else inputs[:1]
            else:
                results = substitute(node.outputs, changed)
            copies.update(zip(node.outputs, results, strict=True))
        return [copies.get(variable, variable) for variable in outputs]

    def _is_tail(self, join: Apply) -> bool:
        """Whether it puts one first value before all the others."""
        parts = [shape_of(v) for v in join.inputs if v.ndim]
        gaps = np.subtract(shape_of(join.outputs[0]), parts[-1])
        return len(parts) == 2 and gaps.sum() == 1 and self._length - 1 in parts[-1]

    def _first_of(self, node: Apply) -> str | None:
        """Where a slice starts, if it leaves out one time."""
        if shape_of(node.inputs[0]) != (self._length,) or node.outputs[0].ndim != 1:
            return None
        kept = node.op.make_node(pt.constant(np.arange(self._length)), *node.inputs[1:]).outputs
        kept = Program([], kept)({})[0]
        return ("second" if kept[0] else "first") if len(kept) == self._length - 1 else None

    @functools.cached_property
    def _equation(self) -> tuple[dict[str, Variable], dict[str, Variable]]:
        """The first values, and the next."""
        firsts: dict[Variable, Variable] = {}
        nexts: dict[Variable, Variable] = {}
        hidden: tuple[dict[str, Variable], ...] = {}, {}
        for path, now in self._present.items():
            name, node, shape = self._names[path], path.owner, now.type.shape
            if _kind(path) == "RandomWalkRV":
                one_time = (1, *self._states[name].type.shape)
                first, step = (
                    pt.moveaxis(self._drawn(rv, one_time, name, kinds), 0, _axis(path))
                    for rv, kinds in zip(node.inputs, (_SCALED, _NORMAL), strict=False)
                )
                firsts[path], nexts[path] = first, now + step
            elif _kind(path) == "AutoRegressiveRV":
                # The values to come are held, not the lags, so that the first ones are exact.
                (rho, sigma, start), order = node.inputs[:3], node.op.ar_order
                ahead = [self._state(f"{name}_ahead", path, order - 1)] if order > 1 else []
                known = pt.concatenate([now, *ahead], axis=-1)
                mean = (rho[..., -order:] * known[..., ::-1]).sum(axis=-1, keepdims=True)
                mean += rho[..., :1] if node.op.constant_term else 0
                last = self._drawn(pm.Normal.dist(mean, sigma[..., None]), shape, name, _SCALED)
                wholes = self._drawn(start, (*shape[:-1], order), name, _SCALED), known[..., 1:]
                wholes = wholes[0], pt.concatenate([wholes[1], last], axis=-1)
                for own, rest, whole in zip((firsts, nexts), hidden, wholes, strict=True):
                    own[path] = whole[..., :1]
                    rest |= {f"{name}_ahead": whole[..., 1:]} if ahead else {}
            else:
                firsts[path], nexts[path] = self._summed(path, firsts, nexts)
        for path, value in [*firsts.items(), *nexts.items()]:
            if np.prod(self._shape(value)) != np.prod(self._present[path].type.shape):
                raise _refusal(self._names[path], "its steps differ from one time to another")
        first, following = (
            {
                self._names[v]: each.reshape(self._states[self._names[v]].type.shape)
                for v, each in own.items()
            }
            | rest
            for own, rest in zip((firsts, nexts), hidden, strict=True)
        )
        return first, following

    def _summed(self, path: Variable, firsts: New, nexts: New) -> tuple[Variable, Variable]:
        name, now, steps = self._names[path], self._present[path], path.owner.inputs[0]
        own = [v for v in self._innovations if v in depends_on([steps], list(firsts))]
        shocks = {}
        for rv in own:
            shape = list(shape_of(rv))
            shape[_axis(path)] = 1
            shocks[rv] = self._drawn(rv, shape, name, _NORMAL)
        later = dict(
            zip(own, self._at_one_time(list(shocks.values()), nexts, self._present), strict=True)
        )
        [step] = self._at_one_time([steps], {**nexts, **later}, self._present | later)
        if self._paths[path] < self._length:  # a sum of nothing comes first
            return pt.zeros(now.type.shape), now + step
        joins = [
            node for node in toposort([steps], [*firsts, *own]) if type(node.op).__name__ == "Join"
        ]
        heads = {node.outputs[0]: node.inputs[-2] for node in joins if self._is_tail(node)}
        early = dict(zip(own, self._at_one_time(list(shocks.values()), firsts), strict=True))
        [first] = self._at_one_time(substitute([steps], heads), {**firsts, **early})
        return first, now + step

    @functools.cached_property
    def _values(self) -> dict[Variable, np.ndarray]:
        rng = np.random.default_rng(0)
        free = self._template.free.values()
        return {v: rng.uniform(0.2, 0.8, shape_of(v)).astype(v.dtype) for v in free}

    def _shape(self, graph: Variable) -> tuple:
        others = [*self._states.values(), *self._shocks.values()]
        values = self._values | {v: np.ones(v.type.shape) for v in others}
        return np.shape(evaluated([graph], values)[0])

    def rewritten(self, step: str, like: Template | None) -> Template:
        template, gone = self._template, {*self._paths, *self._innovations}
        first, following = self._equation
        new = template.with_graphs(self._at_one_time(template.graphs(), self._present))
        free = {name: rv for name, rv in new.free.items() if template.free[name] not in gone}
        deterministics = {n: v for n, v in new.deterministics.items() if n not in self._states}
        shocks = tuple(self._shocks.values())
        name = next(iter(self._states))
        priors = [*free.values(), *template.potentials.values()]
        if used_by([*_uses(new), *first.values(), *following.values(), *priors], []) & gone:
            raise _refusal(name, "it or its steps also enter the model in another way")
        moving = {*self._states.values(), *shocks}
        factors = _factors([*first.values(), *following.values(), *_uses(new)], moving, free)
        in_steps = _factors([*first.values(), *following.values()], moving, free)
        sizes = {name: int(np.prod(shape_of(rv))) for name, rv in free.items()}
        if sum(map(sizes.__getitem__, in_steps)) > _MOST_FACTORS:
            raise _refusal(
                name,
                f"its equation has over {_MOST_FACTORS} unknown numbers, in {in_steps}. Let groups "
                "share one step size",
            )
        # What multiplies a path, and any scale, is no more normal beside it than its step size is.
        scales = [n for n in free if getattr(template.transforms[n], "name", "") == "log"]
        for other in [*factors, *scales, *_locations(new, moving, free)]:
            is_room = sum(map(sizes.__getitem__, in_steps)) + sizes[other] <= _MOST_FACTORS
            in_steps += [other] * (is_room and other not in in_steps)
        freedoms = tuple(self._freedom(rv) for rv, _ in self._shocks)
        equation = Equation(first, following, shocks, freedoms, tuple(in_steps), step)
        rvs = self._priors(equation, like)
        axes = {name: _axis(path) for path, name in self._names.items()}
        new = replace(new, free=free, deterministics=deterministics, equation=equation)
        new = new.substituted({self._states[name]: rv for name, rv in rvs.items()})
        deterministics, their_axes = self._present_ones(new, like)
        dims = {n: _without(template.dims.get(n, ()), at) for n, at in (their_axes | axes).items()}
        return replace(
            new,
            free=rvs | new.free,
            transforms=template.transforms | dict.fromkeys(rvs),
            dims=like.dims
            if like
            else {n: own for n, own in (template.dims | dims).items() if own},
            initial_values={name: template.initial_values.get(name) for name in free},
            deterministics=deterministics,
        )

    def _present_ones(
        self, new: Template, like: Template | None
    ) -> tuple[dict[str, Variable], dict[str, int]]:
        """The deterministics that need no path, and those that have one value for each time.

        With the axis of time that each of the latter had.
        """
        kept, axes, old = {}, {}, self._template.deterministics
        for name, graph in new.deterministics.items():
            if depends_on([old[name]]).isdisjoint([*self._paths, *self._innovations]):
                kept[name] = graph
            elif not depends_on([graph]).isdisjoint(self._innovations):
                continue
            elif like and name in like.deterministics:
                kept[name] = graph.reshape(shape_of(like.deterministics[name]))
            elif not like and (axis := self._time_axis(name)) is not None:
                kept[name], axes[name] = graph.reshape(_without(shape_of(graph), axis)), axis
        return kept, axes

    def _time_axis(self, name: str) -> int | None:
        old = self._template.deterministics[name]
        try:
            [graph] = self._at_one_time([old], self._present)
            [whole], own = evaluated([old], self._values), self._at(graph, self._length - 1)
        except (ValueError, IndexError):
            return None
        axes = np.flatnonzero(np.not_equal(np.shape(whole), np.shape(own)))
        is_present = len(axes) == 1 and np.shape(whole)[axes[0]] >= self._length - 1
        return axes[0] if is_present and np.allclose(whole.take([-1], axes[0]), own) else None

    def _at(self, graph: Variable, time: int) -> np.ndarray:
        states = {}
        for path, values in zip(
            self._paths, evaluated(list(self._paths), self._values), strict=True
        ):
            at = time - (self._length - self._paths[path])
            states[self._states[self._names[path]]] = values.take(at, _axis(path)) * (at >= 0)
        return evaluated([graph], self._values | states)[0]

    def _priors(self, equation: Equation, like: Template | None) -> dict[str, Variable]:
        """Normals as wide as the paths soon get. They size a jump, and are no part of the fit."""
        if like:
            numbers: dict = {n: Program([], arguments_of(like.free[n]))({}) for n in self._states}
        else:
            numbers = {name: _spread(each) for name, each in self._simulated(equation).items()}
        shapes = {name: state.type.shape for name, state in self._states.items()}
        return {name: pm.Normal.dist(*numbers[name], shape=shapes[name]) for name in numbers}

    def _simulated(self, equation: Equation) -> dict[str, np.ndarray]:
        rng, count, free = np.random.default_rng(0), 400, list(self._template.free.values())
        graphs = [*equation.first.values(), *equation.next.values()]
        statics = [v for v in free if v in used_by(graphs, free)]
        try:
            drawn = Program([], statics)({}, Randomness(rng, (count,)))
        except (NotImplementedError, OverflowError):  # a prior with no generator
            drawn = [self._values[v] for v in statics]
        inputs = {
            v: placeholder(f"static:{at}", v.type.shape, v.dtype) for at, v in enumerate(statics)
        }
        given = {v.name: value for v, value in zip(inputs.values(), drawn, strict=True)}
        leaves = [*inputs.values(), *equation.shocks, *self._states.values()]
        programs = [Program(leaves, substitute(each.values(), inputs)) for each in equation[:2]]
        states = {name: np.zeros(state.type.shape) for name, state in self._states.items()}
        for step in range(_STEPS + 1):
            given |= {v.name: rng.standard_normal((count, *v.type.shape)) for v in equation.shocks}
            with np.errstate(all="ignore"):
                values = programs[step > 0](given | states)
            states = dict(zip(equation.next if step else equation.first, values, strict=True))
        return {
            n: np.broadcast_to(states[n], (count, *v.type.shape)) for n, v in self._states.items()
        }

    def checked(self, new: Template, times: np.ndarray) -> Template:
        """Each row's distribution must be what it was, given the paths at that row's time."""
        name, template = next(iter(self._states)), self._template
        free = [v for v in template.free.values() if v not in self._paths]
        # The prior of a latent variable on each row may hold the path too.
        uses = _uses(template) + [
            a for v in free if v not in self._innovations for a in arguments_of(v)
        ]
        uses = [v for v in uses if not used_by([v], free).isdisjoint(self._paths)]
        try:
            graphs = self._at_one_time(uses, self._present)
            wholes = evaluated(uses, self._values)
            for time in {times[0], times[len(times) // 2], times[-1]}:
                for graph, whole in zip(graphs, wholes, strict=True):
                    own = np.broadcast_to(self._at(graph, time), whole.shape)
                    if not np.allclose(own[times == time], whole[times == time], equal_nan=True):
                        raise ValueError
        except (ValueError, IndexError):
            raise _refusal(name, "a row depends on its values at other times") from None
        self._check_linear(name)
        self._check_density(new)
        return new

    def _check_density(self, new: Template) -> None:
        assert new.equation is not None
        first, following = self._equation
        paths = [LatentPath(v, self._names[v], _axis(v), n) for v, n in self._paths.items()]
        shocks, innovations = {rv: shock for (rv, _), shock in self._shocks.items()}, []
        for rv in (v for v in self._template.free.values() if v in self._innovations):
            axis = next(path.axis for path in paths if rv in depends_on([path.variable]))
            innovations.append(Innovation(rv, shocks[rv], axis, shape_of(rv)[axis]))
        equation = new.equation._replace(first=first, next=following)
        if name := path_that_differs(
            equation, self._states, paths, innovations, self._values, self._length
        ):
            raise _refusal(name, "it does not take one kind of step from each time to the next")

    def _check_linear(self, name: str) -> None:
        following, rng = self._equation[1], np.random.default_rng(0)
        moving = [*self._states.values(), *self._shocks.values()]
        ends = [{v: rng.uniform(0.2, 0.8, v.type.shape) for v in moving} for _ in range(2)]
        ends.append({v: (ends[0][v] + ends[1][v]) / 2 for v in moving})
        results = [evaluated(list(following.values()), self._values | each) for each in ends]
        if not all(np.allclose(a + b, 2 * c) for a, b, c in zip(*results, strict=True)):
            raise _refusal(name, "the size of its steps depends on another path")


def _without(items: Sequence, axis: int) -> tuple:
    return (*items[:axis], *items[axis + 1 :])


def _locations(template: Template, moving: set[Variable], free: Mapping[str, Variable]) -> list:
    """The free variables in a mean whose noise moves.

    Within one normal, each value would count by the noise as it was known at its time.
    """
    found = set[Variable]()
    for observation in template.observed.values():
        if _kind(observation.rv) in _SCALED:
            *_, location, scale = arguments_of(observation.rv)
            if moving & used_by([scale], list(free.values())):
                found |= used_by([location], list(free.values()))
    return [name for name, rv in free.items() if rv in found]


def _spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, centre, high = np.nanquantile(draws.clip(-1e100, 1e100), [0.25, 0.5, 0.75], axis=0)
    return np.where(np.abs(centre) > (high - low) / 4, centre, 0), np.maximum(high - low, 1e-12)


def _factors(
    graphs: Sequence[Variable], moving: set[Variable], free: Mapping[str, Variable]
) -> list[str]:
    """The free variables that multiply or divide something that moves."""
    moving, found = set(moving), set[Variable]()
    for node in toposort(graphs, blockers=list(free.values())):
        if moving.isdisjoint(node.inputs):
            continue
        kind = type(getattr(node.op, "scalar_op", node.op)).__name__
        if kind in ("Mul", "TrueDiv", "Pow", "Dot"):
            found |= used_by([v for v in node.inputs if v not in moving], list(free.values()))
        moving.update(node.outputs)
    return [name for name, rv in free.items() if rv in found]
