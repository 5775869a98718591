"""A fit from the start: jaxopt's L-BFGS-B, the Newton search that checks it, and what the user is told."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon.fitting import optimum
from runrecon.model.parameters import Space
from runrecon.optimize import lbfgsb
from runrecon.optimize.objective import PhaseProblem
from runrecon.tables.layout import number

NO_CROSS_CHECK = {"search": {"cross_check": False}}


def two_wells(p, data, c):
    return {"wells": 50 * (p.a**2 - 1) ** 2 + c.tilt * p.a, "u": 0.5 * jnp.sum((p.u - p.a) ** 2)}


# From this start the Newton steps stay in the well at +1, and L-BFGS-B's first step leaps to that at -1.
WELLS = rr.Template(
    controls=lambda table: {"tilt": rr.Control(default=0.0)},
    prepare=lambda table, c: (),
    parameters=lambda data, c: {
        "a": rr.Parameter(start=1.5, lower=-1.2, upper=3),
        "u": rr.Parameter(["first", "second"], start=0, phase=2),
    },
    objective=two_wells,
    report=lambda p, data, c: {"stock": 1000 * jnp.exp(p.a)},
)


def wells(tilt):
    """The lower and the higher minimum of a, with u at its own."""
    outer = np.sort(np.roots([200, 0, -200, tilt]).real)[[0, 2]]
    return sorted(outer, key=lambda a: 50 * (a**2 - 1) ** 2 + tilt * a)


def fit_wells(tilt, random=False, **settings):
    parameters = {"u": {"random": True, "phase": 1}} if random else {}
    return rr.fit(WELLS, None, {"controls": {"tilt": tilt}, "parameters": parameters, **settings})


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("tilt", [2.0, -2.0])
def test_the_lower_minimum_is_kept_whichever_search_finds_it(tilt, random, tmp_path):
    fit = fit_wells(tilt, random)
    lower, higher = wells(tilt)
    assert fit.converged
    assert_allclose(fit.parameters["estimate"], lower, rtol=1e-9)
    [warning] = [text for text in fit.warnings if text.startswith("Two searches ended at different minima")]
    assert "the other's objective is 4 more" in warning
    there, here = (number(1000 * np.exp(a)) for a in (higher, lower))
    assert f"stock is {there} and not {here} ({abs(np.exp(higher - lower) - 1):.1%}, " in warning
    fit.save(tmp_path)
    assert warning in rr.load(tmp_path).warnings


def test_of_two_mirror_images_that_nearer_the_start_is_kept():
    fit = fit_wells(0.0)
    assert_allclose(fit.parameters["estimate"], 1)
    assert "equally low" in fit.warnings[0] and "stock is 367.88 and not 2,718" in fit.warnings[0]


def test_without_the_cross_check_the_fit_is_where_jaxopt_leads(monkeypatch, tmp_path):
    monkeypatch.setattr(optimum, "newton_search", lambda *arguments, **named: pytest.fail("a second search ran"))
    fit = fit_wells(-2.0, **NO_CROSS_CHECK)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.parameters["estimate"], wells(-2.0)[1])
    fit.save(tmp_path)
    assert rr.load(tmp_path).settings["search"] == {"cross_check": False}


def test_without_the_cross_check_a_failed_search_is_still_tried_again(monkeypatch):
    def stuck(objective, space, restart):
        return optimum.check_point(objective, space, space.start)

    monkeypatch.setattr(optimum, "quasi_newton_search", stuck)
    fit = fit_wells(-2.0, **NO_CROSS_CHECK)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.parameters["estimate"], wells(-2.0)[0])


@pytest.mark.parametrize(
    ("section", "message"),
    [({"cross_check": "no"}, "must be true or false"), ({"crosscheck": False}, "Did you mean cross_check")],
)
def test_a_bad_setting_is_refused(section, message):
    with pytest.raises(rr.InputError, match=message):
        fit_wells(0.0, search=section)


def test_jaxopt_minimizes_the_model_in_each_phase(monkeypatch, fitted):
    expected, solver, ends = fitted("kuskokwim-2023"), lbfgsb._jaxopt().ScipyBoundedMinimize, []
    run = solver.run
    monkeypatch.setattr(solver, "run", lambda *given, **named: ends.append(run(*given, **named)) or ends[-1])
    settings = {"parameters": {"log_cvw": {"phase": 2}}}
    fit = rr.fit("kuskokwim-2023", settings=settings)
    assert [end.params.size for end in ends] == [len(fit.parameters) - 1, len(fit.parameters)]
    assert all(end.state.success for end in ends)
    assert float(ends[-1].state.fun_val) == pytest.approx(expected.objective, abs=1e-6)
    assert not fit.warnings


class Barrier:
    """An objective that has no value beyond a wall, which the first step of L-BFGS-B crosses."""

    def value_and_grad(self, x, phase):
        return np.sum(30 * x - np.log(x)), 30 - 1 / x


def test_lbfgsb_steps_back_from_where_the_objective_is_not_finite():
    space = Space((("a", ()), ("b", ())), np.array([0.5, 2.0]), np.full(2, -50.0), np.full(2, 50.0), np.ones(2, int))
    problem = PhaseProblem(Barrier(), space, space.start)
    with np.errstate(all="ignore"):
        assert_allclose(lbfgsb.lbfgsb(problem, problem.evaluate(space.start)).x, 1 / 30, rtol=1e-4)


class Valley:
    """A quadratic whose curvatures span twelve orders of magnitude."""

    curvature = np.logspace(-6, 6, 40)

    def value_and_grad(self, x, phase):
        return 0.5 * self.curvature @ (x - 1) ** 2, self.curvature * (x - 1)

    def hessian(self, x, phase, free):
        return np.diag(self.curvature)


def test_lbfgsb_changes_units_where_the_models_own_are_badly_matched():
    space = Space((("a", (range(40),)),), np.zeros(40), np.full(40, -np.inf), np.full(40, np.inf), np.ones(40, int))
    problem = PhaseProblem(Valley(), space, space.start)
    assert_allclose(lbfgsb.lbfgsb(problem, problem.evaluate(space.start)).x, 1, rtol=1e-6)


YEAR_CLASSES = """DATA_SECTION
  init_int n
  init_number blur
  init_vector counted(1,n)
  matrix smear(1,n,1,n)
 LOCAL_CALCS
  for (int i=1;i<=n;i++)
    for (int j=1;j<=n;j++) smear(i,j) = exp(-0.5*square((i-j)/blur));
 END_CALCS
PARAMETER_SECTION
  init_number level(1)
  init_bounded_vector strength(1,n,-10,10,2)
  vector expected(1,n)
  objective_function_value f
PROCEDURE_SECTION
  expected = smear*exp(level+strength);
  f = sum(expected) - counted*log(expected) + 0.5*norm2(strength)/0.5625;
"""


def test_a_strong_year_class_is_placed_where_admb_places_it(tmp_path):
    """Ageing error leaves a minimum for each year that the class could be in. ADMB 13.2 ends at the lower."""
    (tmp_path / "m.tpl").write_text(YEAR_CLASSES)
    (tmp_path / "m.dat").write_text("20\n2.9\n7 4 4 8 7 9 5 5 6 13 12 6 19 23 30 52 55 57 53 41\n")
    for settings in None, NO_CROSS_CHECK:
        fit = rr.fit(tmp_path / "m.tpl", tmp_path / "m.dat", settings)
        assert fit.converged and fit.objective == pytest.approx(-988.742385, abs=1e-6)
