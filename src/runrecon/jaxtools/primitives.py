"""The primitives that run other jaxprs or index arrays, and the layout of their inputs and parameters.

Index checking is only as complete as these tables. So a primitive that holds a jaxpr and is in none of them is an
error, and so is a known one whose layout is not the expected one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Int

from runrecon.errors import InputError
from runrecon.jaxtools.jaxprs import Equation, Jaxpr, array_type, input_variables, output_atoms, subjaxprs

# Each applies its one jaxpr to its inputs.
CALLS = frozenset(
    {"jit", "remat2", "eval_jaxpr", "composite", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
    | {"linear_call", "remat_opt", "call", "closed_call", "xla_metadata_call"}
)
CONTROL_FLOW = frozenset({"cond", "scan", "while"})
SCATTERS = frozenset({"scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"})
# Their jaxprs are not entered, so an index in one is not checked. They combine scalars, or run a linear solver or
# the shards of a computation.
OPAQUE = SCATTERS | {"reduce", "reduce_window", "select_and_scatter", "custom_linear_solve", "shard_map"}
# This one primitive stands for every operation that is written as a Python object, which JAX expands later.
HIGH_LEVEL = "call_hi_primitive"


class UnsupportedJax(InputError):
    """A jaxpr holds something that this package does not know how to read."""

    def __init__(self, equation: Equation, fault: str) -> None:
        super().__init__(
            f"The model uses JAX's operation {equation.primitive.name!r}, {fault}, so its indices cannot be checked. "
            f"Write that part with other functions, or install a JAX older than this one, {jax.__version__}."
        )

    def __reduce__(self) -> tuple[Any, ...]:  # A cluster's workers send their errors back by pickle.
        return InputError, self.args


def _require(equation: Equation, condition: bool) -> None:
    if not condition:
        raise UnsupportedJax(equation, "in a form that runrecon does not know")


def _parameter(equation: Equation, name: str) -> Any:
    _require(equation, name in equation.params)
    return equation.params[name]


def _shapes(atoms: Sequence[core.Var | core.Literal]) -> list[tuple[int, ...]]:
    return [getattr(atom.aval, "shape", ()) for atom in atoms]  # A token has none.


def _require_signature(equation: Equation, body: Jaxpr, inputs: Sequence[core.Var | core.Literal]) -> None:
    """Refuse a body that does not take these inputs and give the equation's outputs."""
    _require(equation, _shapes(input_variables(body)) == _shapes(inputs))
    _require(equation, _shapes(output_atoms(body)) == _shapes(equation.outvars))


# Calls and control flow


class ScanLayout(NamedTuple):
    """A scan's inputs are its constants, its carry and its rows. Its outputs are the carry and the stacked rows."""

    body: Jaxpr
    constants: slice
    carry: slice
    rows: slice
    carry_size: int
    length: int
    reverse: bool


class WhileLayout(NamedTuple):
    """A while loop's inputs are the constants of its test, those of its body, and its carry."""

    test: Jaxpr
    body: Jaxpr
    test_constants: slice
    body_constants: slice
    carry: slice


def is_call(equation: Equation) -> bool:
    """Return whether the equation is a plain call, a loop or a branch, whose jaxprs can be entered.

    Raises:
        UnsupportedJax: It holds a jaxpr, and is not a known primitive.
    """
    name = equation.primitive.name
    if name in CALLS or name in CONTROL_FLOW:
        return True
    if name == HIGH_LEVEL:  # Those of jax.numpy, such as einsum, hold none of the caller's code.
        return not type(_parameter(equation, "_prim")).__module__.startswith("jax._src.numpy.")
    if name not in OPAQUE and any(True for _ in subjaxprs(equation)):
        raise UnsupportedJax(equation, "which runrecon does not know")
    return False


def call_body(equation: Equation) -> Jaxpr:
    """Return the jaxpr that a plain call applies to its inputs."""
    body = _expansion(equation) if equation.primitive.name == HIGH_LEVEL else only_jaxpr(equation)
    _require_signature(equation, body, equation.invars)
    return body


def cond_branches(equation: Equation) -> list[Jaxpr]:
    """Return the branches of a cond. Its first input chooses one, which is applied to the other inputs."""
    branches = list(_parameter(equation, "branches"))
    _require(equation, len(branches) == len(list(subjaxprs(equation))))
    for branch in branches:
        _require_signature(equation, branch, equation.invars[1:])
    return branches


def scan_layout(equation: Equation) -> ScanLayout:
    """Return the layout of a scan.

    The parameters that state it differ between versions of JAX, so it is read from the shapes: what is scanned over,
    or stacked, has one more axis outside the body than inside.
    """
    body = only_jaxpr(equation)
    length = _parameter(equation, "length")

    def count_unstacked(outer: list[tuple[int, ...]], inner: list[tuple[int, ...]]) -> int:
        count = sum(a == b for a, b in zip(outer, inner, strict=False))
        _require(equation, outer == [*inner[:count], *((length, *shape) for shape in inner[count:])])
        return count

    inputs, outputs = _shapes(equation.invars), _shapes(equation.outvars)
    stop = count_unstacked(inputs, _shapes(input_variables(body)))
    carry_size = count_unstacked(outputs, _shapes(output_atoms(body)))
    start = stop - carry_size
    _require(equation, start >= 0 and inputs[start:stop] == outputs[:carry_size])
    reverse = _parameter(equation, "reverse")
    return ScanLayout(body, slice(start), slice(start, stop), slice(stop, None), carry_size, length, reverse)


def while_layout(equation: Equation) -> WhileLayout:
    test, body = _parameter(equation, "cond_jaxpr"), _parameter(equation, "body_jaxpr")
    start = _parameter(equation, "cond_nconsts")
    stop = start + _parameter(equation, "body_nconsts")
    inputs = equation.invars
    _require(equation, len(list(subjaxprs(equation))) == 2)
    _require(equation, _shapes(input_variables(test)) == _shapes([*inputs[:start], *inputs[stop:]]))
    _require_signature(equation, body, inputs[start:])
    return WhileLayout(test, body, slice(start), slice(start, stop), slice(stop, None))


def only_jaxpr(equation: Equation) -> Jaxpr:
    """Return the one jaxpr among the equation's parameters, whatever its name in this version of JAX."""
    found = list(subjaxprs(equation))
    _require(equation, len(found) == 1)
    return found[0]


def _expansion(equation: Equation) -> Jaxpr:
    """Return a high-level operation, such as `lax.custom_root` in newer versions of JAX, in ordinary primitives."""
    operation = _parameter(equation, "_prim")
    _require(equation, hasattr(operation, "expand") and hasattr(operation, "in_tree"))

    def expand(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(operation.expand(*operation.in_tree.unflatten(leaves)))

    return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))


# Indexing


class IndexLayout(NamedTuple):
    """How an equation indexes its first input. An index has a component for each axis that it addresses.

    Attributes:
        indices: Which of the equation's inputs hold the indices.
        separate: Each component is an input of its own. Otherwise they lie along the last axis of one input.
        writes: The equation writes to the array, and does not read from it.
        sizes: The length of the axis that each component addresses.
        widths: The length of the window that starts at each component.
    """

    indices: slice
    separate: bool
    writes: bool
    sizes: Int[np.ndarray, " component"]
    widths: Int[np.ndarray, " component"]


def index_layout(equation: Equation) -> IndexLayout | None:
    """Return how the equation indexes an array, or None if it does not."""
    name = equation.primitive.name
    if name in INDEXING:
        return INDEXING[name](equation, array_type(equation.invars[0]).shape)
    if name.startswith(("gather", "scatter", "dynamic_")):
        raise UnsupportedJax(equation, "which runrecon does not know")
    return None


def _along(values: Sequence[int], axes: Sequence[int]) -> Int[np.ndarray, " component"]:
    return np.array([values[axis] for axis in axes], int)


def _gather(equation: Equation, shape: tuple[int, ...]) -> IndexLayout:
    axes = _parameter(equation, "dimension_numbers").start_index_map
    widths = _parameter(equation, "slice_sizes")
    _require(equation, len(equation.invars) == 2 and array_type(equation.invars[1]).shape[-1:] == (len(axes),))
    return IndexLayout(slice(1, 2), False, False, _along(shape, axes), _along(widths, axes))


def _scatter(equation: Equation, shape: tuple[int, ...]) -> IndexLayout:
    numbers = _parameter(equation, "dimension_numbers")
    axes = numbers.scatter_dims_to_operand_dims
    _require(equation, len(equation.invars) == 3 and array_type(equation.invars[1]).shape[-1:] == (len(axes),))
    without_window = numbers.inserted_window_dims + numbers.operand_batching_dims
    windows = (array_type(equation.invars[2]).shape[axis] for axis in numbers.update_window_dims)
    widths = [1 if axis in without_window else next(windows) for axis in range(len(shape))]
    return IndexLayout(slice(1, 2), False, True, _along(shape, axes), _along(widths, axes))


def _dynamic_slice(equation: Equation, shape: tuple[int, ...]) -> IndexLayout:
    widths = _parameter(equation, "slice_sizes")
    _require(equation, _shapes(equation.invars[1:]) == [()] * len(shape))
    return IndexLayout(slice(1, None), True, False, np.array(shape, int), np.array(widths, int))


def _dynamic_update_slice(equation: Equation, shape: tuple[int, ...]) -> IndexLayout:
    widths = array_type(equation.invars[1]).shape
    _require(equation, _shapes(equation.invars[2:]) == [()] * len(shape))
    return IndexLayout(slice(2, None), True, True, np.array(shape, int), np.array(widths, int))


INDEXING: dict[str, Callable[[Equation, tuple[int, ...]], IndexLayout]] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    **dict.fromkeys(SCATTERS, _scatter),
}
