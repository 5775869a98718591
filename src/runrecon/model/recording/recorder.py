"""Running a function once on symbols: wrapping its arguments, taping it, and keeping the program that results."""

import hashlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.observations import Observations
from runrecon.model.recording import side_effects, use_checks
from runrecon.model.recording.arrays import Indexed, cells_of, wrap
from runrecon.model.recording.graph import graph_of
from runrecon.model.recording.hooks import callee
from runrecon.model.recording.indices import consecutive
from runrecon.model.recording.jax_calls import FlatFunction
from runrecon.model.recording.lowering import lower
from runrecon.model.recording.operations import WHOLE
from runrecon.model.recording.phases import Phases, Schedule
from runrecon.model.recording.program import ArrayProgram
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.scheduling import schedule
from runrecon.model.recording.symbols import SCALARS, Symbol, Unusable
from runrecon.model.recording.tape import Cells, Refusal, Tape, using
from runrecon.model.recording.user_values import UserValue
from runrecon.model.values import Axes, Values


@dataclass(frozen=True)
class Result:
    """A placeholder for one of the program's results, or for a block of observations that is handed back."""

    number: int
    observations: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class RecordedFunction:
    """All of a recording but its numbers. Two are equal if they compute the same from the same numbers.

    Attributes:
        digest: That of the program and of the shapes and structure of its arguments and results.
        unknown: For each leaf of the arguments, whether it is an input of the program or was taken as given.
        example: What the function returned, with a `Result` for each array. A dict is split, to keep its order.
        shapes: Those of the results. The program has one more, which has an element for each of the failures.
        failures: What to say of each line that can fail, with its file and number.
        longest_while: The most passes that any `while` loop made.
    """

    function: Callable[..., UserValue]
    digest: str
    program: ArrayProgram
    unknown: tuple[bool, ...]
    given_shapes: tuple[tuple[int, ...], ...]
    schedule: Schedule | None
    example: tuple[list[UserValue] | None, PyTree]
    shapes: tuple[tuple[int, ...], ...]
    failures: tuple[str, ...]
    longest_while: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RecordedFunction) and (self.function, self.digest) == (other.function, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"RecordedFunction({self.digest})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("run", "failed")}

    @property
    def outline(self) -> PyTree:
        """The names, labels and shapes of the results."""
        return self.example[0], jax.tree.structure(self.example[1]), self.shapes

    @cached_property
    def run(self) -> Callable[..., list[Array]]:
        """The jitted program, of (constants, inputs, valid). It gives NaN if a line fails or `valid` is false."""

        def recorded(constants: Array, inputs: Sequence[Array], valid: Array) -> list[Array]:
            *results, failed = self.program(constants, inputs)
            factor = jnp.where(valid & jnp.all(failed == 0), 1.0, jnp.nan)
            return [factor * jnp.reshape(result, shape) for result, shape in zip(results, self.shapes, strict=True)]

        return jax.jit(recorded)

    @cached_property
    def failed(self) -> Callable[..., Bool[Array, " failure"]]:
        """A function of the constants and inputs that says, for each of the failures, whether it occurs."""
        return jax.jit(lambda constants, inputs: self.program(constants, inputs)[-1] != 0)


class Recording(eqx.Module):
    """A recorded function with its numbers: `basis`, those taken as given, and `constants`, what it made of them."""

    plan: RecordedFunction = eqx.field(static=True)
    constants: Float[np.ndarray | Array, " constant"]
    basis: Float[np.ndarray | Array, " given"]


def record(
    marked: Callable[..., UserValue], arguments: PyTree, unknown: tuple[bool, ...], phases: Schedule | None
) -> Recording:
    """Return the recording of a function marked with `loops`. The program's first input is the phase.

    Args:
        arguments: The (positional, keyword) arguments.
        unknown: For each of their leaves, whether it is an input of the program or is taken as given.
    """
    leaves = jax.tree.leaves(arguments)
    tape, inputs, example, results, failed = taped(marked.__wrapped__, arguments, unknown, phases)  # type: ignore[attr-defined]
    graph = graph_of(tape, np.concatenate([*results, failed], axis=None))
    stages = schedule(graph, np.array(tape.loop_marks, np.int64).reshape(-1, 2) - [tape.origin, 0])
    nodes = [cells.imag.astype(np.int64).ravel() - tape.origin for cells in inputs]
    program, constants = lower(graph, stages, nodes, [*(result.size for result in results), failed.size])
    sizes = tuple(map(np.shape, leaves))
    result_shapes = tuple(result.shape for result in results)
    layout = repr(jax.tree.flatten(example))
    digest = hashlib.sha256(b"".join(_digest_parts((program, unknown, sizes, layout, result_shapes)))).hexdigest()
    failures = tuple(failure.message for failure in tape.failures.values())
    plan = RecordedFunction(
        marked, digest, program, unknown, sizes, phases, example, result_shapes, failures, tape.longest_while
    )
    return Recording(plan, constants, basis_of(np, leaves, unknown))


class TapeRun(NamedTuple):
    """A finished run. `example` is as in a `RecordedFunction`, and `failed` has a cell for each way to fail."""

    tape: Tape
    inputs: list[Cells]
    example: PyTree
    results: list[Cells]
    failed: Cells


def taped(
    function: Callable[..., UserValue], arguments: PyTree, unknown: tuple[bool, ...], phases: Schedule | None
) -> TapeRun:
    """Return the run of a function on symbols. It is run again, with checks, if it does anything that needs them."""
    tape = Tape(recording=True)
    try:
        run = _run(tape, function, arguments, unknown, phases)
    except Exception:
        if not tape.needs_checks():
            raise
    else:
        if not tape.needs_checks():
            return run
    again = Tape(recording=True, checked=True)
    outer = sys.gettrace()
    if tape.implicit_code:
        again.tracers = side_effects.trace_implicit_call, outer
    try:
        return _run(again, function, arguments, unknown, phases)
    finally:
        if again.tracers:
            sys.settrace(outer)


def _run(
    tape: Tape,
    function: Callable[..., UserValue],
    arguments: PyTree,
    unknown: tuple[bool, ...],
    phases: Schedule | None,
) -> TapeRun:
    leaves, structure = jax.tree.flatten(arguments)
    tape.implicit_code = side_effects.has_implicit_code(leaves, tape.searched_namespaces)
    with using(tape), np.errstate(all="ignore"), jax.enable_x64(True), jax.ensure_compile_time_eval():
        shapes = [(), *(np.shape(leaf) for leaf, varies in zip(leaves, unknown, strict=True) if varies)]
        inputs = [
            tape.record_many("input", np.empty((math.prod(shape), 0), complex)).reshape(shape) for shape in shapes
        ]
        tape.phases = phases and Phases.of(phases, Symbol(inputs[0].item(), WHOLE) if any(unknown) else None)
        each = iter(inputs[1:])
        given = [next(each).copy() if varies else leaf for leaf, varies in zip(leaves, unknown, strict=True)]
        positional, keywords = wrap_arguments(jax.tree.unflatten(structure, given))
        returned = _call_template(tape, function, positional, keywords)
        use_checks.check_results(returned)
        example, results = _split_results(returned)
        conditions = [np.array([failure.conditions], complex) for failure in tape.failures.values()]
        failed = [tape.record_many("sum", cells, tag=number) for number, cells in enumerate(conditions)]
    return TapeRun(tape, inputs, example, results, np.concatenate(failed) if failed else np.zeros(1, complex))


def _call_template(
    tape: Tape, function: Callable[..., UserValue], positional: UserValue, keywords: UserValue
) -> UserValue:
    """Return what the function returns. Raise the first refusal, even if the function caught it."""
    try:
        returned = callee(function)(*positional, **keywords)
    except Exception as error:
        first = next(filter(Refusal.reached_template, tape.refusals), error)
        if first is error and tape.path_failed:
            message = f"{error} That follows from {tape.path_failure}"
            raise InputError(message).with_traceback(error.__traceback__) from None
        raise first from first.__cause__
    for refusal in filter(Refusal.reached_template, tape.refusals):
        raise refusal
    if tape.waiting:
        raise InputError("An error in a branch on a parameter was caught outside it. Test with `if` instead.")
    return returned


def basis_of(
    xp: ModuleType, leaves: Sequence[Float[AnyArray, "..."]], unknown: Sequence[bool]
) -> Float[np.ndarray | Array, " given"]:
    """Return the numbers of all arrays that are taken as given, as one vector. `xp` is NumPy or jax.numpy."""
    given = [leaf for leaf, varies in zip(leaves, unknown, strict=True) if not varies and hasattr(leaf, "dtype")]
    return xp.concatenate(
        [np.zeros(0), *(leaf.reshape(-1) for leaf in given if leaf.dtype.kind in "biuf")], dtype=float
    )


def _split_results(returned: object) -> tuple[UserValue, list[Cells]]:
    """Return the `example` of what a function returned, and the cells of each array in it."""
    results: list[Cells] = []

    def taken(node: object) -> UserValue:
        if isinstance(node, RecordedObservations):
            return Result(node.number, observations=True)
        if isinstance(node, int) or not isinstance(node, (*SCALARS, Indexed, Ragged, Unusable, np.ndarray, jax.Array)):
            return node
        results.append(cells_of(node.ravel() if isinstance(node, Ragged) else node))
        return Result(len(results) - 1)

    keys, tree = (list(returned), list(returned.values())) if isinstance(returned, Mapping) else (None, returned)
    return (
        keys,
        jax.tree.map(taken, tree, is_leaf=lambda x: isinstance(x, RecordedObservations | Indexed | Ragged)),
    ), results


def _digest_parts(part: object) -> Iterator[bytes]:
    """Yield bytes that identify a program, or a part of one."""
    if isinstance(part, tuple):
        yield f"{type(part).__name__} {len(part)}(".encode()
        for item in part:
            yield from _digest_parts(item)
    elif isinstance(part, np.ndarray):
        yield f"{part.dtype} {part.shape}".encode() + part.tobytes()
    elif isinstance(part, FlatFunction):
        closure = ClosureDigest(part.function)
        yield repr((closure.digest if closure.complete else id(part.function), part.structure, part.leaves)).encode()
    else:
        yield f"{part!r},".encode()


class RecordedValues:
    """Parameters or controls as a recorded function sees them. It reads like `Values`, but quicker."""

    def __init__(self, values: Values) -> None:
        blocks = {name: _wrap_labelled(x, axes) for (name, axes), x in zip(values._layout, values._arrays, strict=True)}
        vars(self).update(blocks, _values=Values(values._layout, tuple(blocks.values())))

    def __getitem__(self, key: str) -> UserValue:
        return vars(self)[key] if key in vars(self) else self._values[key]

    def __getattr__(self, name: str) -> UserValue:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._values, name)


class RecordedObservations(Observations):
    """The `number`th block of observations among the arguments, read-only. `used` and `filled` are recorded once."""

    derived: tuple[UserValue, UserValue]
    number: int = eqx.field(static=True)

    def __init__(self, block: Observations, number: int) -> None:
        self.values, self.weights = (_wrap_labelled(x, (block.rows, ())) for x in (block.values, block.weights))
        self.rows, self.projects, self.details = block.rows, block.projects, block.details
        self.number = number
        used = self.weights > 0
        self.derived = used, np.where(used, self.values, 0.0)
        for array in self.values, self.weights, *self.derived:
            cells_of(array).flags.writeable = False

    @property
    def used(self) -> UserValue:
        return self.derived[0]

    @property
    def filled(self) -> UserValue:
        return self.derived[1]


def wrap_arguments(arguments: PyTree) -> PyTree:
    """Return the arguments as the function is to see them, given cells for the unknown leaves. Arrays are copied."""
    blocks = itertools.count()

    def wrapped(node: object) -> UserValue:
        if isinstance(node, Values):
            return RecordedValues(node)
        if isinstance(node, Observations):
            return RecordedObservations(node, next(blocks))
        if isinstance(node, Indexed):
            return node.copy()
        if not isinstance(node, np.ndarray):
            return node
        if node.dtype == complex:
            return wrap(node)
        if node.ndim:
            return node.copy()
        return node[()] if node.dtype.kind == "f" else node.item()

    return jax.tree.map(wrapped, arguments, is_leaf=lambda node: isinstance(node, Values | Observations | Indexed))


def _wrap_labelled(array: Float[AnyArray, "..."], axes: Axes) -> UserValue:
    """Return an indexed copy. An axis goes by its labels if those are consecutive whole numbers, or else from 0."""
    runs = [consecutive(labels) for labels in axes[: np.ndim(array)]]
    return wrap(np.array(array, complex), tuple(run.start if run else 0 for run in runs))
