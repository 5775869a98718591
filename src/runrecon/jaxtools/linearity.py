"""Splitting a function f(u) into g(v) and its linear predictors v = J u + c.

The predictors are found by following u through the jaxpr for as long as it stays linear. The Hessian of f is then
J' F J, where F is that of g. An operation that is not known to be linear counts as nonlinear, which is always correct.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from runrecon.jaxtools.jaxprs import Equation, Jaxpr, bind, interpret
from runrecon.jaxtools.primitives import call_body


class Degree(IntEnum):
    """How a value depends on u."""

    CONSTANT = 0
    LINEAR = 1
    NONLINEAR = 2


_ALWAYS_LINEAR = (
    *("add", "add_any", "sub", "neg", "reduce_sum", "select_n", "copy"),
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "split", "squeeze", "stack", "transpose"),
    *("dynamic_slice", "gather", "slice"),
)
# By primitive: whether an equation is linear in its inputs, given their degrees.
RULES: dict[str, Callable[[Equation, list[Degree]], bool]] = {
    **dict.fromkeys(_ALWAYS_LINEAR, lambda equation, degrees: True),
    "mul": lambda equation, degrees: Degree.CONSTANT in degrees,
    "dot_general": lambda equation, degrees: Degree.CONSTANT in degrees,
    "div": lambda equation, degrees: degrees[1] == Degree.CONSTANT,
    "convert_element_type": lambda equation, degrees: equation.params["new_dtype"] == np.float64,
}


@dataclass(eq=False)
class _Value:
    array: Array
    degree: Degree


class LinearPredictors:
    """A scalar function of u, split at its linear predictors, near one point.

    Attributes:
        size: The number of predictors.
    """

    def __init__(
        self, function: Callable[[Float[Array, " effect"]], Float[Array, ""]], u: Float[Array, " effect"]
    ) -> None:
        self._jaxpr = jax.make_jaxpr(function)(u)
        self._u = u
        self.size: int = jax.eval_shape(self._predictors, u).size

    def jacobian_product(self, direction: Float[Array, " effect"]) -> Float[Array, " predictor"]:
        """Return J times the direction."""
        return jax.jvp(self._predictors, (self._u,), (direction,))[1]

    def hessian_product(self, direction: Float[Array, " predictor"]) -> Float[Array, " predictor"]:
        """Return F, the Hessian with respect to the predictors, times the direction."""
        gradient = jax.grad(lambda offsets: self._evaluate(self._u, offsets)[0])
        return jax.jvp(gradient, (jnp.zeros(self.size),), (direction,))[1]

    def _predictors(self, u: Float[Array, " effect"]) -> Float[Array, " predictor"]:
        return self._evaluate(u, None)[1]

    def _evaluate(
        self, u: Float[Array, " effect"], offsets: Float[Array, " predictor"] | None
    ) -> tuple[Float[Array, ""], Float[Array, " predictor"]]:
        """Return the function's value and the predictors, with the offsets added to the predictors."""
        predictors: dict[_Value, Array] = {}

        def as_nonlinear_input(value: _Value) -> Array:
            if value.degree != Degree.LINEAR:
                return value.array
            if value not in predictors:
                start = sum(array.size for array in predictors.values())
                stop = start + value.array.size
                offset = 0.0 if offsets is None else offsets[start:stop].reshape(value.array.shape)
                predictors[value] = value.array + offset
            return predictors[value]

        def apply(_: int, equation: Equation, inputs: list[_Value]) -> list[_Value]:
            if equation.primitive.name == "jit":
                return run(call_body(equation), inputs)
            degree = _output_degree(equation, [value.degree for value in inputs])
            if degree == Degree.NONLINEAR:
                arrays = [as_nonlinear_input(value) for value in inputs]
            else:
                arrays = [value.array for value in inputs]
            return [_Value(array, degree) for array in bind(equation, arrays)]

        def run(jaxpr: Jaxpr, inputs: list[_Value]) -> list[_Value]:
            return interpret(jaxpr, inputs, apply, constant=lambda array: _Value(array, Degree.CONSTANT))

        (result,) = run(self._jaxpr, [_Value(u, Degree.LINEAR)])
        return result.array, jnp.concatenate([jnp.zeros(0), *(array.ravel() for array in predictors.values())])


def _output_degree(equation: Equation, degrees: list[Degree]) -> Degree:
    highest = max(degrees, default=Degree.CONSTANT)
    is_linear = RULES.get(equation.primitive.name)
    if highest == Degree.CONSTANT or (is_linear is not None and is_linear(equation, degrees)):
        return highest
    return Degree.NONLINEAR
