"""Compile a PyTensor graph, once, into NumPy calls that accept any batch axes.

The graph describes one draw and one replicate. Every input may carry extra leading axes,
which broadcast against each other, so one program serves draws, replicates and periods.
`vectorize_graph` with PyTensor's own back ends takes half a minute to compile cold, and shares
one random draw across a batch when no parent is batched; this takes milliseconds.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import Second
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from .branches import Guards, Step, optional_branches, scheduled
from .elementwise import with_zero_winning
from .loops import Randomness, batch_shape, loop_over_batch, one_at_a_time, widen
from .rules import lower

_RANDOMNESS = 0  # the slot that stands for every random generator in the graph
_RAGGED = (ValueError, TypeError)


@dataclass(frozen=True, slots=True)
class _Call:
    function: Callable[..., Any]
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    loops: bool
    drops_batch: bool
    optional: tuple[bool, bool]
    guards: Guards = ()
    frees: tuple[int, ...] = ()
    """The slots that it is the last to read. Freeing them keeps the working set in the cache."""


class Program:
    """A compiled graph. Inputs are passed by the names of their variables."""

    compilations = 0

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        zero_wins: bool = False,
        skips_branches: bool = True,
    ) -> None:
        self._zero_wins, self._skips_branches = zero_wins, skips_branches
        Program.compilations += 1
        self._values: list[Any] = [None] * (1 + len(inputs))
        self._calls: list[_Call] = []
        slots = {variable: slot for slot, variable in enumerate(inputs, 1)}
        self._inputs = {str(variable.name): slot for variable, slot in slots.items()}
        self.ndims = {str(variable.name): variable.type.ndim for variable in inputs}
        self._outputs = self._add_graph(outputs, slots)
        self._calls = _needed(self._calls, self._outputs)
        self.vectorised = not _loops_over_a_batch(self._calls, len(inputs))
        """False if some operation has to loop over the batch in Python."""
        self._whole = self.bind({})

    def _new_slot(self, value: Any = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _add_graph(self, outputs: Sequence[Variable], slots: dict[Variable, int]) -> list[int]:
        def slot_of(variable: Variable) -> int:
            if isinstance(variable.type, RandomType):
                return _RANDOMNESS
            if variable not in slots:
                value = _leaf_value(variable)
                is_number = isinstance(variable, Constant) and np.size(value) == 1
                key: Any = (
                    (variable.type, repr(np.ravel(value).tolist())) if is_number else variable
                )
                slots[variable] = known.get(key) or known.setdefault(key, self._new_slot(value))
            return slots[variable]

        known: dict[Any, int] = {}  # a gradient repeats much of its density's arithmetic
        for node in toposort(outputs, blockers=list(slots)):
            reads = [slot_of(variable) for variable in node.inputs]
            if _reads_a_shape(node) and None not in (shape := node.inputs[0].type.shape):
                reads[0] = self._new_slot(np.broadcast_to(0.0, shape))
            is_pure = isinstance(node.op, Elemwise | DimShuffle) and len(node.outputs) == 1
            key = (node.op, node.outputs[0].type, *reads) if is_pure else node
            if key in known:
                slots[node.outputs[0]] = known[key]
                continue
            rule = lower(node)
            if rule is None and isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, reads, strict=True))
                writes = self._add_graph(node.op.inner_outputs, inner)
            else:
                rule = with_zero_winning(node, rule) if self._zero_wins else rule
                writes = [self._new_slot() for _ in node.outputs]
                self._calls.append(
                    _Call(
                        rule or loop_over_batch(node),
                        tuple(reads),
                        tuple(writes),
                        rule is None,
                        isinstance(node.op, Shape | Shape_i),
                        optional_branches(node) if self._skips_branches else (False, False),
                    )
                )
            slots.update(zip(node.outputs, writes, strict=True))
            known[key] = writes[0]
        return [slot_of(variable) for variable in outputs]

    def bind(self, fixed: Mapping[str, Any]) -> "BoundProgram":
        """Compute now all that depends on `fixed` alone, and return the rest."""
        base = self.__dict__.get("_whole")
        values = list(base.values if base else self._values)
        known = set(base.known if base else ())
        if base is None:
            written = {slot for call in self._calls for slot in call.writes}
            known = set(range(len(self._inputs) + 1, len(values))) - written
        for name, value in fixed.items():
            if name in self._inputs:
                values[self._inputs[name]] = value
                known.add(self._inputs[name])
        later = []
        with np.errstate(all="ignore"):
            for call in base.calls if base else self._calls:
                if not known.issuperset(call.reads):
                    later.append(call)
                    continue
                try:
                    _execute(call, values)
                    known.update(call.writes)
                except _RAGGED:
                    later.append(call)  # it fails again, or finds a way, when the rest is run
        return BoundProgram(self, dict(fixed), later, values, known)

    def __call__(self, given: Mapping[str, Any], randomness: Randomness | None = None) -> list:
        return self._whole(given, randomness)


class BoundProgram:
    """A program of which part has been computed."""

    def __init__(
        self,
        program: Program,
        fixed: dict[str, Any],
        calls: list[_Call],
        values: list[Any],
        known: set[int],
    ) -> None:
        self._program, self._fixed = program, fixed
        self.inputs, self.outputs = program._inputs, program._outputs
        self.calls, self.values, self.known = calls, values, known

    def __call__(self, given: Mapping[str, Any], randomness: Randomness | None = None) -> list:
        try:
            return self._run(given, randomness)
        except _RAGGED:
            # A shape that depends on values, as that of x[x > t] does, has no batched form.
            given, ndims = self._fixed | dict(given), self._program.ndims
            batch = randomness.batch if randomness else ()
            if not batch and not any(batch_shape(given.get(n), ndim) for n, ndim in ndims.items()):
                raise
        alone = randomness and Randomness(randomness.rng)
        return one_at_a_time(lambda each: self._program(each, alone), given, ndims, batch)

    def _run(self, given: Mapping[str, Any], randomness: Randomness | None) -> list:
        values = list(self.values)
        values[_RANDOMNESS] = randomness
        for name, value in given.items():
            if name in self.inputs:
                values[self.inputs[name]] = value
        taken: dict[int, tuple[bool, bool]] = {}
        with np.errstate(all="ignore"):
            for call in self.calls:
                if not call.guards or _is_taken(call.guards, values, taken):
                    _execute(call, values)
                for slot in call.frees:
                    values[slot] = None
        return [values[slot] for slot in self.outputs]


def _reads_a_shape(node: Apply) -> bool:
    """Of its first input, and nothing else of it. Gradients are full of these."""
    is_fill = isinstance(getattr(node.op, "scalar_op", None), Second)
    return is_fill or isinstance(node.op, Shape | Shape_i)


def _execute(call: _Call, values: list[Any]) -> None:
    result = call.function(*map(values.__getitem__, call.reads))
    if len(call.writes) == 1:
        values[call.writes[0]] = result
    else:
        for slot, value in zip(call.writes, result, strict=True):
            values[slot] = value


def _loops_over_a_batch(calls: list[_Call], inputs: int) -> bool:
    batched = set(range(inputs + 1))
    for call in calls:
        if batched.intersection(call.reads) and not call.drops_batch:
            if call.loops:
                return True
            batched.update(call.writes)
    return False


def _needed(calls: list[_Call], outputs: list[int]) -> list[_Call]:
    steps = [Step(call.reads, call.writes, call.optional) for call in calls]
    needed, used = [], set(outputs)
    for at, guards in reversed(scheduled(steps, outputs)):
        needed.append(replace(calls[at], guards=guards, frees=tuple(set(calls[at].reads) - used)))
        used.update(calls[at].reads)
    return needed[::-1]


def _is_taken(guards: Guards, values: list[Any], taken: dict[int, tuple[bool, bool]]) -> bool:
    for slot, branch in guards:
        if values[slot] is None:  # a condition in a branch that was itself left out
            return False
        if slot not in taken:
            count = int(np.count_nonzero(values[slot]))
            taken[slot] = count < np.size(values[slot]), count > 0 or not np.size(values[slot])
        if not taken[slot][branch]:
            return False
    return True


def _leaf_value(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        # PyTensor may later lock its own array, and NumPy cannot broadcast an older view of that.
        return widen(copy.copy(variable.data))
    if isinstance(variable, SharedVariable):
        return widen(variable.get_value())
    raise KeyError(f"the graph depends on {variable}, which is not one of its inputs")
