"""What a template computes at present. Its functions are traced again whenever anything they can reach has changed."""

import contextlib
import itertools
import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from runrecon.compiling.index_origins import locate_index
from runrecon.errors import InputError
from runrecon.jaxtools.digests import digest, digest_jaxpr, without_addresses
from runrecon.jaxtools.executables import placeholder, trace_namespace
from runrecon.jaxtools.index_sites import IndexSites
from runrecon.lru import LruCache
from runrecon.model import loading
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.likelihood import ParameterTerm, Term
from runrecon.model.problem import Problem, changed, total
from runrecon.model.quantities import flattened

MOST_TRACES = 64
CHANGED = (
    "The model changed while it was being fitted. objective() and report() must compute the same thing each time: "
    "draw random numbers once, outside them, and change no constant, module or file that they use until a run ends."
)

_traces: LruCache[Hashable, "Trace"] = LruCache(MOST_TRACES)
_tracing = threading.RLock()  # So that threads that want the same trace make it once
_namespaces = itertools.count()


@dataclass(frozen=True)
class Shape:
    """A pytree without its numbers: its structure, and the shape and dtype of each leaf."""

    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Shape":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def placeholders(self, device: jax.Device | None = None) -> list[jax.ShapeDtypeStruct]:
        return [placeholder(shape, dtype, device) for shape, dtype in self.leaves]


class Trace:
    """A template's functions, traced for one shape of problem. The numbers in the data play no part.

    Attributes:
        fingerprint: A digest of what they compute and of the labels they give. Equal ones may share a program.
        portable: A looser digest, to compare between machines.
        storable: The fingerprint means the same in another process.
        sites: Where they index arrays and might go out of range.
        inputs_in_range: The inputs that decide the indices, as they last were when every index was in range.
        on_parameters: Some term states the distribution of parameters.
    """

    def __init__(self, shape: Shape, closure: ClosureDigest) -> None:
        self._shape = shape
        self._closure = closure
        self._namespace = next(_namespaces)
        self._labels: list[object] = []
        self.on_parameters = False
        self.inputs_in_range: list[bytes] | None = None

        leaves = shape.placeholders()
        start = jax.tree.unflatten(shape.structure, leaves).space.start
        with self.current():
            jaxpr = jax.make_jaxpr(self._all_outputs)(leaves, start)
            computed = digest_jaxpr(jaxpr)
            self.sites = IndexSites(jaxpr, results=2, locate=locate_index)

        skeleton = _skeleton(shape)
        parts = [computed.exact, *self._labels, without_addresses(jax.tree.structure(changed(skeleton, template=None)))]
        if computed.has_callback:  # The jaxpr does not show what the callback does.
            parts.append((closure.digest, id(skeleton.template), _validity(closure)))
        self.fingerprint = digest(parts)
        self.portable = computed.portable
        self.storable = not computed.has_callback

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Within this, JAX computes in 64 bits, and reuses no trace from before the template last changed."""
        with trace_namespace(self._namespace), jax.enable_x64(True):
            yield

    def confirm(self) -> None:
        """Refuse to go on unless the template still computes what was traced."""
        closure = _closure_digest(self._shape)
        if closure.pure and closure.digest == self._closure.digest:
            return
        again = Trace(self._shape, closure)
        same = again.fingerprint == self.fingerprint if self.storable else again.portable == self.portable
        if not same:
            raise InputError(CHANGED)

    def _all_outputs(self, leaves: list[Array], x: Float[Array, " parameter"]) -> list[Array]:
        """Return the two results, which are the components and the reported values; then all else that a kernel uses.

        This also notes the labels, which the jaxpr does not show.
        """
        problem = jax.tree.unflatten(self._shape.structure, leaves)
        p = problem.unflatten(x)
        terms, quantities = problem.terms(p), problem.report(p)
        self.on_parameters = any(isinstance(term, ParameterTerm) for term in terms.values())
        by_cell: list[PyTree] = []
        for name, item in [*terms.items(), *quantities.items()]:
            self._labels.append((name, type(item).__name__, without_addresses(jax.tree.structure(item))))
            if isinstance(item, Term):
                self._labels.append(item.distribution())
                by_cell.append((item.weights(), item.nll(), item.fitted(), item.spread(), item.residuals()))
                if not type(item).__module__.startswith("runrecon."):
                    by_cell.extend(_optional_outputs(item))
        components = jnp.array([total(term) for term in terms.values()], float)
        reported = flattened(quantities.values())
        return jax.tree.leaves([components, reported, by_cell, list(terms.values()), list(quantities.values())])


def traced(problem: Problem) -> Trace:
    """Return the trace of the template as it stood when first asked for since a model was last loaded."""
    return _first_trace_since(loading.loads, Shape.of(problem))


def refuse_change(problem: Problem, portable: str) -> None:
    """Refuse to go on if the template no longer computes what had this `portable` fingerprint."""
    if traced(problem).portable != portable or _present_trace(Shape.of(problem)).portable != portable:
        raise InputError(CHANGED)


@lru_cache(maxsize=MOST_TRACES)
def _first_trace_since(load: int, shape: Shape) -> Trace:
    return _present_trace(shape)


def _present_trace(shape: Shape) -> Trace:
    with _tracing:
        closure = _closure_digest(shape)
        # A trace may hold an array itself and not a copy, so an equal array will not do.
        key = shape, closure.digest, tuple(map(id, closure.arrays)), _validity(closure)
        trace = _traces.get(key)
        if trace is None:
            trace = Trace(shape, closure)
            _traces.put(key, trace)
        return trace


def _validity(closure: ClosureDigest) -> int | None:
    """Return the load for which the digest holds, or None if it holds for all.

    What a template reads unseen, such as a file, is taken to change only between loads.
    """
    return None if closure.pure else loading.loads


def _optional_outputs(term: Term) -> Iterator[PyTree]:
    """Yield the results of the other methods of a user's own term. A fit does without them, so they need not work."""
    for method in lambda: term.draw(jax.random.key(0)), lambda: term.quantile_residuals(0.5), term.faults:
        with contextlib.suppress(Exception):
            yield method()


def _skeleton(shape: Shape) -> Problem:
    """Return the problem with 0 in the place of each array."""
    return jax.tree.unflatten(shape.structure, [0] * len(shape.leaves))


def _closure_digest(shape: Shape) -> ClosureDigest:
    problem = _skeleton(shape)
    return ClosureDigest((problem.template.objective, problem.template.report, problem.data))
