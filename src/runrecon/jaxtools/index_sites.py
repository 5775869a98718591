"""The places where a template indexes an array, and might go past its end."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from jax.extend.core import Literal

from runrecon.compiling.fingerprint import digest
from runrecon.compiling.index_origins import Site, site_of
from runrecon.compiling.jaxprs import library_call, opened

# The steps by which JAX turns a constant into an index. Doing them here spares most models any further check.
_WHOLE = np.int32, np.int64, np.bool_
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, tuple(i for i in range(len(shape)) if i not in broadcast_dimensions)), shape
    ),
}


# By a step's position in its jaxpr: the number of its site, or the plan of each jaxpr within it.
Plan = dict[int, "int | list[Plan]"]


def bodies(step: Any) -> list[Any]:
    """The jaxprs that a call, a loop or a branch runs."""
    name, given = step.primitive.name, step.params
    if name == "cond":
        return list(given["branches"])
    if name == "while":
        return [given["cond_jaxpr"], given["body_jaxpr"]]
    if name in ("jit", "scan", "remat2", "checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return [given["jaxpr"] if "jaxpr" in given else given["call_jaxpr"]]
    return []


def index_inputs(step: Any) -> slice | None:
    """Which of a step's inputs are indices."""
    name = step.primitive.name
    if name == "gather" or name.startswith("scatter"):
        return slice(1, 2)
    return {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}.get(name)


def extents(step: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each component of an index, the length of its axis and of the piece that starts there."""
    name, given, shape = step.primitive.name, step.params, step.invars[0].aval.shape
    axes, widths = range(len(shape)), given.get("slice_sizes", ())
    if name == "gather":
        axes = given["dimension_numbers"].start_index_map
    elif name == "dynamic_update_slice":
        widths = step.invars[1].aval.shape
    elif name != "dynamic_slice":
        numbers = given["dimension_numbers"]
        axes, single = (
            numbers.scatter_dims_to_operand_dims,
            numbers.inserted_window_dims + numbers.operand_batching_dims,
        )
        windows = (step.invars[2].aval.shape[axis] for axis in numbers.update_window_dims)
        widths = [1 if axis in single else next(windows) for axis in range(len(shape))]
    return np.array([shape[axis] for axis in axes], int), np.array([widths[axis] for axis in axes], int)


class Sites:
    """The sites of a jaxpr whose first outputs are its `results`, but for those that are plainly in range.

    Attributes:
        needs: The positions of the inputs that the indices may depend on.
        passed: Those inputs, as they last were when every index was in range.
    """

    def __init__(self, jaxpr: Any, results: int) -> None:
        self.jaxpr, self.results = jaxpr, results
        self._numbers: dict[Site, int] = {}
        self._needs = 0
        count = len(opened(jaxpr)[0].invars)
        self.plan = self._survey(jaxpr, [1 << i for i in range(count)], [None] * count, None)[0]
        self.needs = [i for i in range(count) if self._needs >> i & 1]
        self.sites = list(self._numbers)
        self.passed: list[bytes] | None = None
        self._digest = digest([self.plan, [site.labels for site in self.sites]])

    def __repr__(self) -> str:  # With the model's fingerprint, this is the key of a program that checks them.
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sites) and self._digest == other._digest

    def _survey(self, closed: Any, given: list[int], values: list[Any], call: Any) -> tuple[Plan, list[int]]:
        """`given` and the list returned hold, for each input and output, a bit for each source it depends on."""
        jaxpr, constants = opened(closed)
        sources = dict(zip(jaxpr.invars, given, strict=True))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *values], strict=True))

        def depends(atoms: Any) -> list[int]:
            return [0 if isinstance(atom, Literal) else sources.get(atom, 0) for atom in atoms]

        plan: Plan = {}
        for position, step in enumerate(jaxpr.eqns):
            name, inputs = step.primitive.name, depends(step.invars)
            fixed = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in step.invars]
            outputs = [reduce(or_, inputs, 0)] * len(step.outvars)
            if where := index_inputs(step):
                if not _in_range(step, fixed[where]) and (site := site_of(step, call)):
                    plan[position] = self._numbers.setdefault(site, len(self._numbers))
                    self._needs |= reduce(or_, inputs[where], 0)
            elif bodies(step):
                plans, outputs = self._within(step, inputs, fixed, call or (step if library_call(step) else None))
                if any(plans) or name == "while":
                    plan[position] = plans
            elif name in _FOLDED and step.outvars[0].aval.dtype in _WHOLE and all(v is not None for v in fixed):
                known[step.outvars[0]] = _FOLDED[name](*map(np.asarray, fixed), **step.params)
            sources.update(zip(step.outvars, outputs, strict=True))
        return plan, depends(jaxpr.outvars)

    def _within(self, step: Any, inputs: list[int], fixed: list[Any], call: Any) -> tuple[list[Plan], list[int]]:
        name, inner = step.primitive.name, bodies(step)
        if name == "scan":
            start, stop = scan_carry(step)
            while True:
                plan, outputs = self._survey(inner[0], inputs, fixed[:start] + [None] * (len(inputs) - start), call)
                carried = [a | b for a, b in zip(inputs[start:stop], outputs, strict=False)]
                if carried == inputs[start:stop]:
                    return [plan], carried + outputs[stop - start :]
                inputs = inputs[:start] + carried + inputs[stop:]
        if name == "cond":
            plans, each = zip(*(self._survey(body, inputs[1:], fixed[1:], call) for body in inner), strict=True)
            self._needs |= inputs[0] if any(plans) else 0  # It decides whether a site is reached.
            return list(plans), [reduce(or_, sources, inputs[0]) for sources in zip(*each, strict=True)]
        if name == "while":
            start, stop = np.cumsum([step.params["cond_nconsts"], step.params["body_nconsts"]])
            carry, unknown = inputs[stop:], [None] * (len(inputs) - stop)
            while True:
                test, (going,) = self._survey(inner[0], inputs[:start] + carry, fixed[:start] + unknown, call)
                plan, outputs = self._survey(inner[1], inputs[start:stop] + carry, fixed[start:stop] + unknown, call)
                self._needs |= going if test or plan else 0
                if carry == (carry := [a | b | going for a, b in zip(carry, outputs, strict=True)]):
                    return [test, plan], carry
        plan, outputs = self._survey(inner[0], inputs, fixed, call)
        return [plan], outputs


def scan_carry(step: Any) -> tuple[int, int]:
    """Where a scan's carry lies among its inputs. What is scanned over, or stacked, has one axis more than inside."""
    body = opened(step.params["jaxpr"])[0]
    stop, carried = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((step.invars, body.invars), (step.outvars, body.outvars))
    )
    return stop - carried, stop


def _in_range(step: Any, indices: list[Any]) -> bool:
    sizes, widths = extents(step)
    if not sizes.size or not step.invars[0].aval.size or any(not atom.aval.size for atom in step.invars[1:]):
        return True
    if any(index is None for index in indices):
        return False
    starts = np.asarray(indices if step.primitive.name.startswith("dynamic") else indices[0])
    return bool(np.all((starts >= 0) & (starts <= sizes - widths)))
