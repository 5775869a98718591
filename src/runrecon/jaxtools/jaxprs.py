"""The structure of a jaxpr, and the three ways through one: `walk`, `rewrite` and `interpret`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar, cast

import jax
from jax.extend import core

Jaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr  # Newer versions of JAX make these one class.
Equation: TypeAlias = core.JaxprEqn
Value = TypeVar("Value")


def is_jaxpr(item: object) -> TypeGuard[Jaxpr]:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def split_constants(jaxpr: Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Return the open jaxpr, and the values of its `constvars`."""
    if isinstance(jaxpr, core.ClosedJaxpr):
        return jaxpr.jaxpr, list(jaxpr.consts)
    return jaxpr, []


def input_variables(jaxpr: Jaxpr) -> list[core.Var]:
    """Return the variables that a caller must supply: any `constvars` that lack values, and then the `invars`."""
    opened, constants = split_constants(jaxpr)
    return [*opened.constvars[len(constants) :], *opened.invars]


def output_atoms(jaxpr: Jaxpr) -> list[core.Var | core.Literal]:
    return list(split_constants(jaxpr)[0].outvars)


def array_type(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    """Return the shape and dtype of a variable or literal that is known to be an array."""
    return cast(jax.core.ShapedArray, atom.aval)


def subjaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """Yield every jaxpr among an equation's parameters, whatever the primitive does with it."""
    waiting = list(equation.params.values())
    for item in waiting:
        if is_jaxpr(item):
            yield item
        elif isinstance(item, tuple | list):
            waiting.extend(item)


def walk(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Yield every equation, each followed by those nested in it."""
    for equation in split_constants(jaxpr)[0].eqns:
        yield equation
        for inner in subjaxprs(equation):
            yield from walk(inner)


def allocated_bytes(jaxpr: Jaxpr) -> int:
    """Return the size of all that the jaxpr computes, at 8 bytes an element, with each loop's body counted once."""
    return sum(8 * array_type(output).size for equation in walk(jaxpr) for output in equation.outvars)


def rewrite(jaxpr: Any, rules: Mapping[str, Callable[[Equation], Equation]]) -> Any:
    """Return the jaxpr with each equation, at any depth, replaced by what the rule for its primitive makes of it.

    A parameter that holds no jaxpr may be given too, and is returned as it is.
    """
    if isinstance(jaxpr, core.Jaxpr):
        equations = []
        for equation in jaxpr.eqns:
            if equation.primitive.name in rules:
                equations.append(rules[equation.primitive.name](equation))
            else:
                parameters = {name: rewrite(value, rules) for name, value in equation.params.items()}
                equations.append(equation.replace(params=parameters))
        return jaxpr.replace(eqns=equations)
    if isinstance(jaxpr, core.ClosedJaxpr):
        return core.ClosedJaxpr(rewrite(jaxpr.jaxpr, rules), jaxpr.consts)
    if type(jaxpr) is tuple:
        return tuple(rewrite(item, rules) for item in jaxpr)
    return jaxpr


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Value],
    apply: Callable[[int, Equation, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value],
) -> list[Value]:
    """Return the outputs of a jaxpr that is evaluated on values of the caller's own kind.

    Args:
        apply: Returns an equation's outputs, given its position in the jaxpr, the equation and its inputs.
            It decides whether to enter the jaxprs within the equation.
        constant: Makes a value of a literal or a constant.
    """
    opened, constants = split_constants(jaxpr)
    values = dict(zip(opened.constvars, map(constant, constants), strict=False))
    values.update(zip(input_variables(jaxpr), inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [constant(atom.val) if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for position, equation in enumerate(opened.eqns):
        outputs = apply(position, equation, read(equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(opened.outvars)


def bind(equation: Equation, inputs: Sequence[Any], **changes: Any) -> list[jax.Array]:
    """Return the outputs of the equation's primitive for these arrays, with any changes to its parameters."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params | changes))
    return list(outputs) if primitive.multiple_results else [outputs]


def as_function(jaxpr: core.ClosedJaxpr, results: Any) -> Callable[..., Any]:
    """Return the jaxpr as a function of pytrees, whose result has the structure of `results`."""
    flat = core.jaxpr_as_fun(jaxpr)
    structure = jax.tree.structure(results)
    return lambda *arguments: jax.tree.unflatten(structure, flat(*jax.tree.leaves(arguments)))
