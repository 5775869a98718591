"""The search and its verdict, whatever the units of the parameters and of the objective."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from runrecon.model.parameters import Space
from runrecon.optimize import search
from runrecon.optimize.search import check_point, newton_search
from runrecon.optimize.verdict import judge

pytestmark = pytest.mark.usefixtures("x64")
UNITS = [(1, 1, 0), (1e-9, 1e12, 0), (1e9, 1e-12, 0), (1, 1, 1e6)]  # Of the parameters; the objective's, and its zero


class Rescaled:
    """A function of (a, b), with a in other units, b in their inverse, and the objective stretched and shifted."""

    hessian_cost = 3

    def __init__(self, function):
        def everything(x):
            return function(*x), jax.grad(lambda x: function(*x))(x), jax.hessian(lambda x: function(*x))(x)

        self.function = jax.jit(everything, compiler_options={"xla_backend_optimization_level": 0})

    def value_and_grad(self, x, phase):
        value, gradient, _ = map(np.asarray, self.function(x / self.unit))
        return self.factor * value + self.shift, self.factor * gradient / self.unit

    def hessian(self, x, phase, free):
        return self.factor * np.asarray(self.function(x / self.unit)[2]) / self.unit / self.unit[:, None]

    def ends(self, start, lower=-np.inf, upper=np.inf, search=newton_search, units=UNITS):
        """The estimates and the verdict, in each of the units."""
        for unit, self.factor, self.shift in units:
            self.unit = np.array([unit, 1 / unit])
            space = Space(
                (("a", ()), ("b", ())), *(self.unit * part for part in (start, lower, upper)), np.ones(2, int)
            )
            end = search(self, space)
            yield end.x / self.unit, judge(end, space, np.zeros(2, bool))


def cut(x):
    return jax.lax.stop_gradient(x)


TIMES = np.linspace(0, 4, 9)
NOISE = np.array([1, -2, 1, 0, 0, 0, 0, 0, 0])  # At right angles to any line


def squares(a, b):
    return jnp.sum((300 * np.exp(-0.7 * TIMES) - a * jnp.exp(-b * TIMES)) ** 2)


MINIMA = {
    "a curved valley": (lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, [-1.2, 1], [1, 1]),
    "no residual": (squares, [10, 3], [300, 0.7]),
    "all zero": (lambda a, b: jnp.cosh(a) - 1 + (a + b) ** 2, [1, 2], [0, 0]),
    "from a maximum": (lambda a, b: (a**2 - 4) ** 2 + (b - a**2) ** 2, [0, 0], [2, 4]),
    "log RSS": (lambda a, b: 4.5 * jnp.log(jnp.sum((3 + 1e-4 * NOISE + (2 - b) * TIMES - a) ** 2)), [0, 0], [3, 2]),
}


@pytest.mark.parametrize("name", MINIMA)
def test_a_minimum_is_reached_and_converges(name):
    function, start, expected = MINIMA[name]
    for x, verdict in Rescaled(function).ends(np.array(start)):
        assert not verdict.reasons and not verdict.warnings
        assert_allclose(np.abs(x), expected, rtol=1e-8, atol=1e-8)


NO_MINIMA = {
    "a plateau": lambda a, b: jnp.exp(-a) + (b - 1) ** 2,
    "a plateau along a valley": lambda a, b: 7 + jnp.exp(-a - b) + (a - b) ** 2,
    "an inflection": lambda a, b: 1 + (a - 0.3) ** 3 + (b - 1) ** 2,
    "a kink": lambda a, b: jnp.abs(a - 0.3) + 0.1 * a**2 + (b - 1) ** 2,
    "a slope": lambda a, b: 1e-9 * a + (b - 1) ** 2,
    "a wall": lambda a, b: jnp.where(a < 0.5, jnp.nan, a**2 + (b - 1) ** 2),
    "a step": lambda a, b: jnp.where(a < 0.5, 100, 0) + a**2 + (b - 1) ** 2,
}


@pytest.mark.parametrize("name", NO_MINIMA)
def test_what_is_no_smooth_minimum_is_denied(name):
    for _, verdict in Rescaled(NO_MINIMA[name]).ends(np.array([2.0, 2.0])):
        assert re.search(r"(but|in|identify) (b, )?a\b", verdict.reasons[0])


def test_a_given_point_is_judged_as_it_is():
    objective = Rescaled(lambda a, b: (a - 1) ** 2 + (b**2 - 1) ** 2)
    for start, reason in ([1.001, 1], "stopped short"), ([1, 0], "curves downward in b"), ([1, 1], None):
        for _, verdict in objective.ends(
            np.array(start), search=lambda objective, space: check_point(objective, space, space.start)
        ):
            assert reason in verdict.reasons[0] if reason else not verdict.reasons


def test_a_plateau_is_followed_to_its_bound():
    for x, verdict in Rescaled(lambda a, b: 5 + jnp.exp(-a) + (b - 1) ** 2).ends(np.ones(2), upper=np.array([90, 9])):
        assert (verdict.reasons, list(verdict.status)) == ([], ["at upper bound", "estimated"])
        assert_allclose(x, [90, 1])


@pytest.mark.parametrize("function", [lambda a, b: (a * b - 6) ** 2, lambda a, b: 3 + jnp.cosh(a + 0.1 * b - 1)])
def test_a_flat_valley_is_not_identified(function):
    for _, verdict in Rescaled(function).ends(np.array([1.0, 2.0])):
        assert verdict.minimum and list(verdict.status) == ["not identified"] * 2


def test_a_valley_that_is_nearly_flat_converges_with_a_warning():
    for x, verdict in Rescaled(lambda a, b: (a + b - 3) ** 2 + 1e-10 * (a - b - 1) ** 2).ends(np.array([5.0, 4.0])):
        assert not verdict.reasons and "barely tell a, b apart" in verdict.warnings[0]
        assert_allclose(x, [2, 1], rtol=1e-5)


def test_a_parameter_stranded_where_it_has_no_effect_is_brought_back():
    """While b is large, a is driven down to where nothing depends on it. At the b that follows, it would rise."""
    objective = Rescaled(lambda a, b: 1 + (b + 1) ** 2 + 3 * b * jnp.exp(-((a - 1) ** 2)))
    stranded = jnp.array([-30.0, -1.0])

    def from_there(objective, space):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                search, "opening_steps", lambda problem, *_: problem.evaluate(np.array(stranded * objective.unit))
            )
            patch.setattr(search, "CHEAP_HESSIAN", 0)
            return newton_search(objective, space)

    for x, verdict in objective.ends(np.array([0.5, 4.0]), lower=-30, search=from_there, units=UNITS[:1]):
        assert not verdict.reasons
        assert_allclose(x, [1, -2.5])


def test_a_gradient_that_is_cut_is_brought_to_zero():
    """The gradient is (2 (a - 3), 2 (b - a)), while the objective goes on falling toward a smaller a."""
    objective = Rescaled(lambda a, b: (a - 3) ** 2 + (b - cut(a)) ** 2 + 5 * cut(a))
    for x, verdict in objective.ends(np.array([0.0, 1.0]), units=UNITS[:3]):
        assert not verdict.reasons and "cuts derivatives" in verdict.warnings[0]
        assert_allclose(x, [3, 3], rtol=1e-8)
