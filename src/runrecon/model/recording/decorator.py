"""The `loops` decorator, and the recordings that a problem holds for its template.

A template's functions are recorded when the problem is put together, while its data are still plain numbers.
Parameters and observations are inputs of the program. All other data and the controls are taken as given: they
steer the loops and become the recording's constants. Should they be replaced inside JAX, the results are NaN.
"""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from runrecon.errors import InputError
from runrecon.lru import LruCache
from runrecon.model import loading
from runrecon.model.array_types import AnyArray
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.observations import Observations, find_observations
from runrecon.model.parameters import Space
from runrecon.model.recording import sources
from runrecon.model.recording.flow import UNDECIDED_PASSES
from runrecon.model.recording.hooks import callee
from runrecon.model.recording.jax_calls import DeferredTerm
from runrecon.model.recording.phases import Schedule
from runrecon.model.recording.recorder import Recording, Result, basis_of, record
from runrecon.model.recording.tape import current
from runrecon.model.recording.user_values import UserValue
from runrecon.model.values import Values, unflatten

MOST_KEPT = 16
Function = TypeVar("Function", bound=Callable[..., Any])

_in_force: ContextVar[tuple[tuple[Recording, ...], Int[AnyArray, ""]]] = ContextVar("recordings", default=((), 1))
_kept: LruCache[Hashable, Recording] = LruCache(MOST_KEPT)


def loops(function: Function) -> Function:
    """Mark an `objective` or `report` that is written with loops, assignment to elements and `if`.

    It is run once on symbols, along with the Python functions that it calls, and compiled as array operations.
    On any other function, the arguments that are JAX arrays become symbols, and the results are JAX arrays.
    """
    if not isinstance(function, FunctionType):
        raise InputError(f"runrecon.loops goes on a function, as @rr.loops just above its `def`, not on {function!r}.")
    source = sources.source_of(function)

    @functools.wraps(function)
    def marked(*arguments: PyTree, **options: object) -> UserValue:
        return _call(marked, (arguments, options))

    vars(marked)["loops_source"] = source  # It goes with the function to a worker that lacks the file.
    return marked  # type: ignore[return-value]


def recordings(model: loading.Model, data: PyTree, controls: Values, space: Space) -> tuple[Recording, ...]:
    """Return the recordings of a template's marked functions. An objective that fails at the start is refused."""
    marked = [function for function in (model.template.objective, model.template.report) if _is_marked(function)]
    if not marked:
        return ()
    p = unflatten(space.layout, space.tied(space.start))
    observed = jax.tree.map(lambda node: isinstance(node, Observations), data, is_leaf=_is_observations)
    unknown = (
        jax.tree.map(lambda _: True, p),
        jax.tree.broadcast(observed, data),
        jax.tree.map(lambda _: False, controls),
    )
    arguments: PyTree = (p, data, controls), {}
    phases = space.layout, tuple(np.abs(space.tied(space.phase)).tolist())
    with loading.errors_located_in(model.path or inspect.getfile(inspect.unwrap(marked[0]))):
        found = tuple(
            _cached_recording(function, arguments, tuple(jax.tree.leaves(unknown)), phases) for function in marked
        )
        if not found[0].plan.failures or marked[0] is not model.template.objective:
            return found
        # If it fails at the start of the first phase, a run on plain numbers says where and why.
        plain = _cached_recording(marked[0], arguments, (False,) * len(found[0].plan.unknown), phases)
    # Plain numbers end a loop that the program cuts short, so only the program can tell of that.
    if plain.plan.longest_while > UNDECIDED_PASSES and (failures := _failures(found[0], arguments, 1)):
        raise InputError(f"{failures[0]} This is at the starting values.")
    return found


def failures_at(problem: Any, x: Float[AnyArray, " parameter"]) -> list[str]:
    """Return why a problem's recorded functions give NaN at these flat parameters, each reason with its line."""
    arguments: PyTree = (problem.unflatten(x), problem.data, problem.controls), {}
    found = [text for recording in problem.recordings for text in _failures(recording, arguments, problem.phase)]
    return list(dict.fromkeys(found))


def _failures(recording: Recording, arguments: PyTree, phase: Int[AnyArray, ""]) -> list[str]:
    plan = recording.plan
    if not plan.failures:
        return []
    inputs = [leaf for leaf, varies in zip(jax.tree.leaves(arguments), plan.unknown, strict=True) if varies]
    with jax.enable_x64(True):
        failed = np.asarray(plan.failed(recording.constants, [phase, *inputs]))
    return list(itertools.compress(plan.failures, failed))


@contextlib.contextmanager
def in_force(recorded: tuple[Recording, ...], phase: Int[AnyArray, ""]) -> Iterator[None]:
    """Make marked functions use these recordings, in this phase, for the length of the block."""
    token = _in_force.set((recorded, phase))
    try:
        yield
    finally:
        _in_force.reset(token)


def _is_marked(function: UserValue) -> bool:
    return hasattr(function, "loops_source") and not hasattr(function.__wrapped__, "loops_source")


def _is_observations(node: object) -> bool:
    return isinstance(node, Observations)


def _is_deferred(node: object) -> bool:
    return isinstance(node, DeferredTerm)


def _call(marked: UserValue, arguments: PyTree) -> UserValue:
    """Return the result of a marked function: by running its program, or inside another recording by calling it."""
    if current.tape.recording:
        return callee(marked.__wrapped__)(*arguments[0], **arguments[1])
    if not jax.enable_x64.value:
        raise InputError('A `loops` function needs 64-bit numbers. Call jax.config.update("jax_enable_x64", True).')
    recorded, phase = _in_force.get()
    leaves = jax.tree.leaves(arguments)
    recording = next((item for item in recorded if item.plan.function is marked), None)
    valid = True
    if recording is None:
        recording = _cached_recording(marked, arguments, tuple(isinstance(leaf, jax.Array) for leaf in leaves), None)
    else:
        recording, valid = _revalidated(recording, arguments, leaves)
    plan = recording.plan
    blocks = find_observations(arguments)
    inputs = [leaf for leaf, varies in zip(leaves, plan.unknown, strict=True) if varies]
    results = plan.run(recording.constants, [phase, *inputs], valid)

    def filled(leaf: object) -> UserValue:
        if not isinstance(leaf, Result):
            return leaf
        return blocks[leaf.number] if leaf.observations else results[leaf.number]

    keys, example = plan.example
    tree = jax.tree.map(filled, example)
    tree = jax.tree.map(lambda node: node.evaluate() if _is_deferred(node) else node, tree, is_leaf=_is_deferred)
    return tree if keys is None else dict(zip(keys, tree, strict=True))


def _revalidated(recording: Recording, arguments: PyTree, leaves: list[UserValue]) -> tuple[Recording, UserValue]:
    """Return the recording for these arguments, and whether it is valid for them.

    Inside JAX nothing can be recorded anew, so the validity is an array that is known only when the program runs.
    """
    plan = recording.plan
    if tuple(map(np.shape, leaves)) != plan.given_shapes:
        raise InputError(f"{plan.function.__name__}() was recorded for data of other shapes. Build the model anew.")
    given = [leaf for leaf, varies in zip(leaves, plan.unknown, strict=True) if not varies]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in given):
        now = basis_of(jnp, leaves, plan.unknown)
        return recording, jnp.all((now == recording.basis) | (jnp.isnan(now) & jnp.isnan(recording.basis)))
    plain = [leaf if varies else np.asarray(leaf) for leaf, varies in zip(leaves, plan.unknown, strict=True)]
    arguments = jax.tree.unflatten(jax.tree.structure(arguments), plain)
    return _cached_recording(plan.function, arguments, plan.unknown, plan.schedule), True


def _cached_recording(
    marked: UserValue, arguments: PyTree, unknown: tuple[bool, ...], phases: Schedule | None
) -> Recording:
    """Return a recording. An earlier one serves only if nothing that the function can reach has changed since."""
    leaves, structure = jax.tree.flatten(arguments)
    given = [np.shape(leaf) if varies else leaf for leaf, varies in zip(leaves, unknown, strict=True)]
    closure = ClosureDigest((marked.__wrapped__, given))
    key = marked, closure.digest, structure, unknown, phases, closure.pure or -loading.loads
    recording = _kept.get(key) if closure.pure or (closure.complete and phases) else None
    if recording is None:
        sources.remembered[marked.__wrapped__.__code__.co_filename] = marked.loops_source
        recording = record(marked, arguments, unknown, phases)
        _kept.put(key, recording)
    return recording
