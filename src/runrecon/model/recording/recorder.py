"""Running a function once on symbols, and keeping the program that results."""

import hashlib
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording import checking, effects
from runrecon.model.recording.applying import Applied
from runrecon.model.recording.arguments import Observed, as_seen
from runrecon.model.recording.arrays import Indexed, cells_of
from runrecon.model.recording.graph import graph_of
from runrecon.model.recording.hooks import callee
from runrecon.model.recording.kinds import WHOLE
from runrecon.model.recording.lowering import lower
from runrecon.model.recording.phases import Phases, Schedule
from runrecon.model.recording.program import Program
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.scheduling import schedule
from runrecon.model.recording.symbols import SCALARS, Symbol, Unusable
from runrecon.model.recording.tape import Refusal, Tape, using
from runrecon.model.state import State


@dataclass(frozen=True)
class Result:
    """Stands for one of the program's results, or for a block of observations that is handed back."""

    number: int
    observations: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """All of a recording but its numbers. Two are equal if they compute the same from the same numbers.

    Attributes:
        unknown: For each leaf of the arguments, whether it is an input of the program or was taken as given.
        example: What the function returned, with a `Result` for each array. A dict is split, to keep its order.
        shapes: Those of the results. The program has one more, which has an element for each of the failures.
        failures: What to say of each line that can fail, with its file and number.
        longest_while: The most passes that any `while` loop made.
    """

    function: Callable[..., Any]
    digest: str
    program: Program
    unknown: tuple[bool, ...]
    given_shapes: tuple[tuple[int, ...], ...]
    schedule: Schedule | None
    example: tuple[list[Any] | None, Any]
    shapes: tuple[tuple[int, ...], ...]
    failures: tuple[str, ...]
    longest_while: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and (self.function, self.digest) == (other.function, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Plan({self.digest})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("run", "failed")}

    @property
    def outline(self) -> Any:
        """The names, labels and shapes of the results."""
        return self.example[0], jax.tree.structure(self.example[1]), self.shapes

    @cached_property
    def run(self) -> Callable[..., list[Any]]:
        def recorded(constants: Any, inputs: Sequence[Any], valid: Any) -> list[Any]:
            *results, failed = self.program(constants, inputs)
            factor = jnp.where(valid & jnp.all(failed == 0), 1.0, jnp.nan)
            return [factor * jnp.reshape(result, shape) for result, shape in zip(results, self.shapes, strict=True)]

        return jax.jit(recorded)

    @cached_property
    def failed(self) -> Callable[..., Any]:
        """A function of the constants and inputs that says, for each of the failures, whether it occurs."""
        return jax.jit(lambda constants, inputs: self.program(constants, inputs)[-1] != 0)


class Recording(eqx.Module):
    """`basis` holds the numbers that were taken as given, and `constants` what the function made of them."""

    plan: Plan = eqx.field(static=True)
    constants: Any
    basis: Any


def record(marked: Callable[..., Any], arguments: Any, unknown: tuple[bool, ...], phases: Schedule | None) -> Recording:
    """Of a function marked with `loops`, given (positional, keyword) arguments. Its first input is the phase."""
    leaves = jax.tree.leaves(arguments)
    tape, inputs, example, results, failed = taped(marked.__wrapped__, arguments, unknown, phases)  # type: ignore[attr-defined]
    graph = graph_of(tape, np.concatenate([*results, failed], axis=None))
    stages = schedule(graph, np.array(tape.ticks, np.int64).reshape(-1, 2) - [tape.origin, 0])
    nodes = [cells.imag.astype(np.int64).ravel() - tape.origin for cells in inputs]
    program, constants = lower(graph, stages, nodes, [*(result.size for result in results), failed.size])
    sizes, result_shapes = tuple(map(np.shape, leaves)), tuple(result.shape for result in results)
    layout = repr(jax.tree.flatten(example))
    digest = hashlib.sha256(b"".join(_described((program, unknown, sizes, layout, result_shapes)))).hexdigest()
    failures = tuple(failure.message for failure in tape.failures.values())
    plan = Plan(marked, digest, program, unknown, sizes, phases, example, result_shapes, failures, tape.longest_while)
    return Recording(plan, constants, basis_of(np, leaves, unknown))


class Taped(NamedTuple):
    """A finished run. All but `example`, which is as in a `Plan`, are cells."""

    tape: Tape
    inputs: list[np.ndarray]
    example: Any
    results: list[np.ndarray]
    failed: np.ndarray


def taped(function: Callable[..., Any], arguments: Any, unknown: tuple[bool, ...], phases: Schedule | None) -> Taped:
    """Run a function on symbols, and once more with checks if it does anything that needs them."""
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
    if tape.suspect:
        again.tracers = effects.watch, outer
    try:
        return _run(again, function, arguments, unknown, phases)
    finally:
        if again.tracers:
            sys.settrace(outer)


def _run(tape: Tape, function: Any, arguments: Any, unknown: tuple[bool, ...], phases: Schedule | None) -> Taped:
    leaves, structure = jax.tree.flatten(arguments)
    tape.suspect = effects.is_suspect(leaves, tape.searched)
    with using(tape), np.errstate(all="ignore"), jax.enable_x64(True), jax.ensure_compile_time_eval():
        shapes = [(), *(np.shape(leaf) for leaf, varies in zip(leaves, unknown, strict=True) if varies)]
        inputs = [tape.many("input", np.empty((math.prod(shape), 0), complex)).reshape(shape) for shape in shapes]
        tape.phases = phases and Phases.of(phases, Symbol(inputs[0].item(), WHOLE) if any(unknown) else None)
        each = iter(inputs[1:])
        given = [next(each).copy() if varies else leaf for leaf, varies in zip(leaves, unknown, strict=True)]
        positional, keywords = as_seen(jax.tree.unflatten(structure, given))
        returned = _called(tape, function, positional, keywords)
        checking.check_results(returned)
        example, results = _taken_apart(returned)
        conditions = [np.array([failure.conditions], complex) for failure in tape.failures.values()]
        failed = [tape.many("sum", cells, tag=number) for number, cells in enumerate(conditions)]
    return Taped(tape, inputs, example, results, np.concatenate(failed) if failed else np.zeros(1, complex))


def _called(tape: Tape, function: Any, positional: Any, keywords: Any) -> Any:
    """Return what the function returns. Raise the first refusal, even if the function caught it."""
    try:
        returned = callee(function)(*positional, **keywords)
    except Exception as error:
        first = next(filter(Refusal.reached_template, tape.refusals), error)
        if first is error and tape.doomed:
            message = f"{error} That follows from {tape.doomed_by}"
            raise InputError(message).with_traceback(error.__traceback__) from None
        raise first from first.__cause__
    for refusal in filter(Refusal.reached_template, tape.refusals):
        raise refusal
    if tape.waiting:
        raise InputError("An error in a branch on a parameter was caught outside it. Test with `if` instead.")
    return returned


def basis_of(xp: Any, leaves: Sequence[Any], unknown: Sequence[bool]) -> Any:
    given = [leaf for leaf, varies in zip(leaves, unknown, strict=True) if not varies and hasattr(leaf, "dtype")]
    return xp.concatenate(
        [np.zeros(0), *(leaf.reshape(-1) for leaf in given if leaf.dtype.kind in "biuf")], dtype=float
    )


def _taken_apart(returned: Any) -> tuple[Any, list[np.ndarray]]:
    results: list[np.ndarray] = []

    def taken(node: Any) -> Any:
        if isinstance(node, Observed):
            return Result(node.number, observations=True)
        if isinstance(node, int) or not isinstance(node, (*SCALARS, Indexed, Ragged, Unusable, np.ndarray, jax.Array)):
            return node
        results.append(cells_of(node.ravel() if isinstance(node, Ragged) else node))
        return Result(len(results) - 1)

    keys, tree = (list(returned), list(returned.values())) if isinstance(returned, Mapping) else (None, returned)
    return (keys, jax.tree.map(taken, tree, is_leaf=lambda x: isinstance(x, Observed | Indexed | Ragged))), results


def _described(part: Any) -> Iterator[bytes]:
    if isinstance(part, tuple):
        yield f"{type(part).__name__} {len(part)}(".encode()
        for item in part:
            yield from _described(item)
    elif isinstance(part, np.ndarray):
        yield f"{part.dtype} {part.shape}".encode() + part.tobytes()
    elif isinstance(part, Applied):
        state = State(part.function)
        yield repr((state.digest if state.whole else id(part.function), part.structure, part.leaves)).encode()
    else:
        yield f"{part!r},".encode()
