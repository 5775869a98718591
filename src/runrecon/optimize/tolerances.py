"""Every tolerance of convergence, and the rules that the single fit, the batch and the Laplace approximation share.

A rule takes NumPy arrays, or JAX arrays with `xp=jax.numpy`. "Scaled" means in units that give the Hessian a unit
diagonal, and a "conditional SE" is one such unit. How long a search tries is set beside that search.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from runrecon.hessian.products import AnyArray

# Stationarity. A Newton step is negligible if it is:
STEP_TOLERANCE = 1e-10  # this share of the parameter,
GAIN_TOLERANCE = 1e-14  # or would gain this share of the objective,
PARAMETER_ROUNDING = 4e-15  # or is what an error of this share in each parameter could make it.
BATCH_STRICTNESS = 0.1  # A batch allows this share of the step that has that gain.

# The quadratic model must predict the gradient:
MODEL_DISTANCE = 10.0  # at least this many Newton steps away,
MODEL_ERROR = 0.1  # to this share of its change;
BATCH_MODEL_ERROR = 0.01  # in a batch, to this share, and for each parameter.

# Eigenvalues of the scaled Hessian
ZERO_EIGENVALUE = 1e-13  # One under this share of the largest is zero.
SMALL_EIGENVALUE = 1e-8  # So is one under this, unless the gradient bears it out. Under minus this, it is negative.
SAFE_EIGENVALUE = 100 * SMALL_EIGENVALUE  # Above this, none needs a closer look.
FLAT_LOADING = 1e-4  # The least share of a flat direction that counts as taking part in it
BLAMED_LOADING = 0.1  # The same for a direction that is blamed for anything else

# Bounds
BOUND_DISTANCE = 1e-9  # A search that ends this near a bound, in conditional SEs, ends on it.
GRADIENT_NOISE = 1e-9  # A gradient that moving each parameter by this share of itself could undo is rounding error.

# Comparing values of the objective
ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve
VALUE_NOISE = 1e-13  # A change of this share is rounding error.
EQUAL_VALUES = 1e-9  # Objectives that differ by less than this share are equally low.

# Where searches stop. These are no part of the verdict.
GAIN_GOAL = 1e-19  # The host's: when a Newton step would gain less than this share of the objective,
EARLY_GAIN_GOAL = 1e-6  # or in an early phase this,
STEP_GOAL = 1e-13  # or would change no parameter by more than this share.
BATCH_GRADIENT_GOAL = 3e-7  # The batch goes on to a gradient this small if it can, since readers expect one.
BATCH_EARLY_STEPS = 1e4  # It ends an early phase at steps this many times the negligible.
PUBLISHED_GRADIENT = 1e-6  # What `verify` asks of the published fits

# The inner search for the modes of random effects. The determinant is not stationary at the mode, so an error there
# passes into the objective undiminished.
INNER_DECREMENT = 1e-20  # The Newton decrement for each effect, in squared SDs
INNER_DECREMENT_NOISE = 1e-11  # A decrement under this that has stopped falling is rounding error.
INNER_STEP = 1e-6  # A larger step, relative to the effect, is on its way to infinity however little it gains.
INNER_ZERO_PIVOT = 1e-13  # The largest pivot, as a share of its diagonal, that is zero

# The Laplace approximation at an optimum
CANCELLATION = 1e-12  # A curvature that is this share of its terms is their rounding error.
SINGULAR_INFLATION = 1e11  # An effect's variance over what it would be with the others known, where H is singular
SINGULAR_SKEW = 1e3  # The distance from an effect's mode to its mean, in SDs, at which its curvature says nothing
VAGUE_VARIANCE = 20.0  # From this SE of its log, a variance may as well be zero,
VANISHING_VARIANCE = 1e3  # and from this it is on its way there.


def negligible_step(
    size: Float[AnyArray, " n"],
    value: Float[AnyArray, ""],
    se: Float[AnyArray, " n"],
    strictness: float = 1.0,
    xp: ModuleType = np,
) -> Float[AnyArray, " n"]:
    """Return the largest step that does not matter in each parameter, given its size and SE and the objective."""
    return xp.maximum(STEP_TOLERANCE * size, strictness * xp.sqrt(GAIN_TOLERANCE * xp.abs(value)) * se)


def is_lower(new: Float[AnyArray, ""], old: Float[AnyArray, ""], size: Float[AnyArray, ""]) -> Bool[AnyArray, ""]:
    """Return whether an objective of about this size has fallen by more than its rounding error."""
    return new < old - VALUE_NOISE * abs(size)


def at_bound(
    x: Float[AnyArray, " n"], lower: Float[AnyArray, " n"], upper: Float[AnyArray, " n"]
) -> Bool[AnyArray, " n"]:
    return (x <= lower) | (x >= upper)


def snapped_to_bounds(
    x: Float[AnyArray, " n"],
    lower: Float[AnyArray, " n"],
    upper: Float[AnyArray, " n"],
    margin: Float[AnyArray, " n"],
    xp: ModuleType = np,
) -> Float[AnyArray, " n"]:
    """Return x, with each parameter that is within the margin of a bound, or beyond it, on that bound."""
    return xp.where(x < lower + margin, lower, xp.where(x > upper - margin, upper, x))


def in_flat_direction(loading: Float[AnyArray, " n"], norm: Float[AnyArray, "..."] = 1.0) -> Bool[AnyArray, " n"]:
    """Return a mask of the values that the data leave open, from how much of their gradient lies in flat directions."""
    return loading > FLAT_LOADING * norm


def is_regular(
    diagonal: Float[AnyArray, " effect"], variances: Float[AnyArray, " effect"], multiplier: Float[AnyArray, " effect"]
) -> Bool[AnyArray, " effect"]:
    """Return a mask of the effects in which the inner Hessian is positive definite in more than name.

    The arguments are the diagonals of that Hessian and of its inverse, and the multiplier of `laplace.marginal`.
    """
    return (variances * diagonal < SINGULAR_INFLATION) & (multiplier**2 < SINGULAR_SKEW**2 * variances)


def log_variance_is_uncertain(
    rate: Float[AnyArray, " theta"], curvature: Float[AnyArray, " theta"], se: float
) -> Bool[AnyArray, " theta"]:
    """Return a mask of the parameters that give the log of a variance more than this conditional SE.

    `rate` is the derivative of that log in each parameter, and `curvature` is the diagonal of their Hessian.
    """
    return rate**2 > se**2 * abs(curvature)
