"""Fits with random effects, against closed forms and a dense Laplace approximation."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import states
from numpy.testing import assert_allclose
from scipy import optimize

import runrecon as rr
from runrecon.jaxtools import xla_options
from runrecon.laplace import bias_correction, variances
from runrecon.laplace.simulation import plan_simulation
from runrecon.reporting import fit_page

THETA = ["mean", "log_sd", "rho"]


@pytest.fixture(scope="module", autouse=True)
def quick_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xla_options, "USUAL", xla_options.USUAL | xla_options.ONCE)
        yield


@pytest.fixture(scope="module")
def fit(quick_compiler):
    return rr.fit(states.template, states.table())


def estimates(fit, names=THETA):
    return fit.parameters.set_index("parameter")["estimate"][names].to_numpy()


def quantity(fit, name):
    return fit.reported[fit.reported["quantity"] == name]


@pytest.mark.slow
def test_a_linear_normal_model_has_its_exact_likelihood_and_covariance(fit):
    theta, marginal = estimates(fit), partial(states.marginal, states.table())
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(marginal(theta), abs=1e-10)
    assert sum(fit.components.values()) == pytest.approx(fit.objective, abs=1e-10)
    assert_allclose(states.slopes(marginal, theta), 0, atol=1e-6)
    assert list(fit.covariance) == THETA
    assert_allclose(np.linalg.inv(fit.covariance), states.slopes(partial(states.slopes, marginal), theta), atol=2e-5)


@pytest.mark.slow
def test_modes_and_reported_values_carry_both_kinds_of_uncertainty(fit):
    theta, frame = estimates(fit), states.table()
    (mode, given), drift = states.smoothed(frame, theta), states.slopes(lambda x: states.smoothed(frame, x)[0], theta)
    whole = given + drift @ fit.covariance.to_numpy() @ drift.T
    effects, unit = fit.parameters[fit.parameters["status"] == "random"], np.eye(len(frame))
    assert_allclose(effects[["estimate", "se"]].T, [mode, np.sqrt(np.diagonal(whole))], rtol=1e-7)
    for name, rows in ("level", unit * np.exp(mode)), ("total", np.exp(mode)[None]), ("change", unit[2:] - unit[:-2]):
        assert_allclose(quantity(fit, name)["se"], np.sqrt(np.diagonal(rows @ whole @ rows.T)), rtol=1e-7)


@pytest.mark.slow
def test_influence_is_the_slope_of_a_refit(fit):
    def last_level(change):
        frame = states.table()
        frame.loc[22, "z"] += change[0]
        return rr.fit(states.template, frame).estimates["level"].iloc[-1]

    stated = fit.residuals.set_index(["project", "year"])["influence"]["z", 2022]
    assert stated == pytest.approx(states.slopes(last_level, np.zeros(1), 1e-3)[0], rel=1e-4)


@pytest.mark.slow
def test_a_saved_fit_opens_and_repeats(fit, tmp_path):
    fit.save(tmp_path)
    opened = rr.load(tmp_path)
    assert opened.parameters.equals(fit.parameters) and opened.covariance.equals(fit.covariance)
    assert rr.fit(states.template, states.table(), opened.settings).objective == pytest.approx(fit.objective)


@pytest.mark.slow
def test_a_variance_that_goes_to_zero_names_its_block(fit):
    failed = rr.fit(states.template, states.table(1e-4, 0.5), {"parameters": {"rho": {"fixed": 0.5}}})
    assert not failed.converged and "random effects state goes to zero" in failed.reasons[0]
    assert "log_sd" in failed.reasons[0] and failed.estimates["level_se"].isna().all()
    for shrunk in 0.007, 0.017, 0.019, 0.023, 0.026, 0.027:  # In most of these the search goes on until it overflows.
        frame = states.table().assign(**{name: states.table()[name] * shrunk for name in states.SD})
        assert "state goes to zero" in rr.fit(states.template, frame).reasons[0]
    bounded = {"parameters": {"rho": {"fixed": 0.5}, "log_sd": {"lower": -7}}}
    held = rr.fit(states.template, states.table(1e-4, 0.5), bounded)
    assert held.converged and "random effects state goes to zero" in held.warnings[0]


@pytest.mark.slow
def test_bounds_check_the_modes_and_do_not_move_them(fit):
    top = fit.parameters[fit.parameters["status"] == "random"].nlargest(1, "estimate").iloc[0]
    near, beyond = (
        rr.fit(states.template, states.table(), {"parameters": {"state": {"upper": top["estimate"] + gap}}})
        for gap in (0.1, -0.001)
    )
    assert near.converged and near.objective == pytest.approx(fit.objective) and "within 2 SDs" in near.warnings[0]
    assert not beyond.converged and f"state ({top['parameter']}) are outside their bounds" in beyond.reasons[0]


@pytest.mark.slow
def test_a_fixed_effect_is_conditioned_on(fit):
    found = rr.fit(states.template, states.table(), {"parameters": {"state[2005]": {"fixed": 1.0}}})
    theta, frame = estimates(found), states.table()
    mode, given = states.smoothed(frame, theta)
    density = (np.log(2 * np.pi * given[5, 5]) + (1 - mode[5]) ** 2 / given[5, 5]) / 2
    assert found.objective == pytest.approx(states.marginal(frame, theta) + density, abs=1e-9)
    row = found.parameters.set_index("parameter").loc["state[2005]"]
    assert row["status"] == "fixed" and row["estimate"] == 1 and np.isnan(row["se"])


@pytest.mark.slow
def test_what_the_settings_add_is_exact_for_a_linear_normal_model(fit, tmp_path):
    asked = {"bias_correction": True, "one_step": True, "check": 200}
    found, frame = rr.fit(states.template, states.table(), {"random_effects": asked}), states.table()
    mode, given = states.smoothed(frame, estimates(found))
    level = np.exp(mode) * (1 + np.diagonal(given) / 2)
    assert_allclose(found.reported["bias_corrected"], [*level, level.sum(), *(mode[2:] - mode[:-2])], rtol=1e-8)
    assert_allclose(found.estimates["level_bias_corrected"], level, rtol=1e-8)

    error, covariance, _ = states.seen(frame, estimates(found))
    innovations = np.linalg.solve(np.linalg.cholesky(covariance), error)
    assert_allclose(found.residuals.sort_values(["year", "project"])["one_step"], innovations, atol=1e-5)

    assert_allclose(found.parameters["laplace_shift"].dropna(), np.zeros(3), atol=1e-8)
    assert f"puts the objective at {found.objective:.6f}" in found.notices[-1] and not found.warnings
    assert found.aic == pytest.approx(2 * found.objective + error.size * np.log(2 * np.pi) + 2 * 3)


@pytest.mark.slow
def test_the_shortcuts_for_many_effects_give_the_same(fit, monkeypatch):
    monkeypatch.setattr(bias_correction, "FEW_EFFECTS", 0)
    monkeypatch.setattr(bias_correction, "_traces_by_column", None)
    monkeypatch.setattr(variances, "MOST_SOLVES", 0)
    found = rr.fit(states.template, states.table(), {"random_effects": {"bias_correction": True}})
    mode, given = states.smoothed(states.table(), estimates(found))
    level = np.exp(mode) * (1 + np.diagonal(given) / 2)
    assert_allclose(found.reported["bias_corrected"], [*level, level.sum(), *(mode[2:] - mode[:-2])], rtol=1e-8)
    assert_allclose(found.reported["se"], fit.reported["se"], rtol=1e-9)


@pytest.mark.slow
def test_a_report_draws_the_end_of_a_long_series_and_warns_of_plain_residuals(fit, monkeypatch):
    monkeypatch.setattr(fit_page, "MOST_DRAWN", 10)
    page = fit_page.fit_page(fit, ())
    assert page.figures["estimates"].axes[0].lines[0].get_xdata().tolist() == list(range(2014, 2024))
    assert "last 10 rows" in page.notices[-1] and any("one_step = true" in part.text for part in page.sections)


@pytest.mark.slow
def test_admb_files_have_the_effects_and_their_correlations(fit, tmp_path):
    fit.save(tmp_path, admb=True)
    theta, frame = estimates(fit), states.table()
    drift = states.slopes(lambda x: states.smoothed(frame, x)[0], theta)
    whole = states.smoothed(frame, theta)[1] + drift @ fit.covariance.to_numpy() @ drift.T
    sd, written = np.sqrt(np.diagonal(whole)), rr.admb.read_cor(tmp_path / "model.cor").to_numpy()
    assert_allclose(written[3:27, 3:27], whole / np.outer(sd, sd), atol=6e-5)
    assert_allclose(np.diagonal(written[3:27, 27:51]), 1, atol=6e-5)


@pytest.mark.slow
def test_refits_equal_single_fits(fit):
    model = states.template, states.table()
    without = rr.sensitivity.leave_out(*model, se=True).runs.query("scenario == 'z'")
    single = rr.fit(*model, {"leave_out": {"z": "all"}}).estimates
    assert_allclose(without[["level", "level_se"]], single[["level", "level_se"]], rtol=1e-6)
    assert rr.sensitivity.jitter(*model, n=4).summary["objective"].tolist() == [pytest.approx(fit.objective)]


@pytest.mark.slow
def test_a_refit_that_cannot_start_only_fails(fit):
    found = rr.sensitivity.grid(states.template, states.table(), multipliers={"y": [1, 1e200]})
    assert found.scenarios["converged"].tolist() == [True, False] and "state" in found.scenarios["reason"][1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_sd", "level[2010]"])
def test_a_profile_ends_where_the_exact_one_does(fit, name):
    frame = states.table()

    def objective(theta, value):
        if name == "log_sd":
            return states.marginal(frame, [theta[0], value, theta[2]])
        mode, given = states.smoothed(frame, theta)
        return states.marginal(frame, theta) + (np.log(value) - mode[10]) ** 2 / given[10, 10] / 2

    found = rr.sensitivity.profile(states.template, frame, of=name, n=2)
    for end in found.summary[["lower", "upper"]].iloc[0]:
        least = optimize.minimize(objective, estimates(fit), end, bounds=[(None, None)] * 2 + [(-0.99, 0.99)]).fun
        assert least - fit.objective == pytest.approx(1.959964**2 / 2, abs=1e-4)


@pytest.mark.slow
def test_a_bootstrap_draws_new_effects_and_compares_with_them(fit):
    found = rr.sensitivity.bootstrap(states.template, states.table(), n=40)
    drawn, theta = np.log(found.runs["level_true"].to_numpy()).reshape(40, -1), estimates(fit)
    white = np.linalg.solve(np.linalg.cholesky(states.prior(theta, 24)), (drawn - theta[0]).T)
    assert abs(white.mean()) < 0.1 and white.std() == pytest.approx(1, abs=0.07)
    effects = found.summary[found.summary["quantity"].str.startswith("state")]
    assert 0.9 < effects["coverage"].mean() < 0.98 and (effects["sd"] / effects["se"]).mean() == pytest.approx(
        1, abs=0.1
    )


def counts(seed=0):
    """Poisson counts by two crossed factors, in plain numbers."""
    random = np.random.default_rng(seed)
    first, second = random.permutation(48) % 12, 12 + random.permutation(48) % 4
    count = random.poisson(np.exp(0.5 + random.normal(0, 0.8, 16)[[first, second]].sum(axis=0)))
    return {"first": first, "second": second, "count": count * 1.0, "prior": np.ones(16)}


def joint(u, theta, data, xp=jnp):
    predictor = theta[0] + u[data["first"]] + u[data["second"]]
    squares = xp.sum(data["prior"] * u**2) * xp.exp(-2 * theta[1])
    return xp.sum(xp.exp(predictor) - data["count"] * predictor) + 16 * theta[1] + squares / 2


def crossed(data):
    return rr.Template(
        prepare=lambda table, c: data,
        parameters=lambda data, c: {"theta": rr.Parameter([1, 2], start=0), "u": rr.Parameter(range(16), start=0)},
        objective=_plain,
    )


def _plain(p, data, c):
    return {"joint": joint(p.u, p.theta, data)}


def dense_laplace(data, theta):
    design, u = np.eye(16)[data["first"]] + np.eye(16)[data["second"]], np.zeros(16)
    for _ in range(30):
        mean, precision = np.exp(theta[0] + design @ u), data["prior"] * np.exp(-2 * theta[1])
        hessian = design.T * mean @ design + np.diag(precision)
        u = u - np.clip(np.linalg.solve(hessian, design.T @ (mean - data["count"]) + precision * u), -1, 1)
    return joint(u, theta, data, np) + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


RANDOM = {"parameters": {"u": {"random": True}}}


@pytest.mark.slow
def test_plain_numbers_made_random_in_the_settings_match_the_dense_approximation():
    found = rr.fit(crossed(counts()), settings=RANDOM)
    theta, marginal = estimates(found, ["theta[1]", "theta[2]"]), partial(dense_laplace, counts())
    assert found.converged and found.objective == pytest.approx(marginal(theta), abs=1e-9)
    assert_allclose(states.slopes(marginal, theta), 0, atol=1e-6)
    hessian = states.slopes(partial(states.slopes, marginal, step=1e-3), theta, 1e-3)
    assert_allclose(np.linalg.inv(found.covariance), hessian, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flat", "none", "words"),
    [([], [5], None), ([5], [5], "modes of u (u[5]) did not settle"), (range(16), [], "not positive definite in u")],
    ids=["no counts", "a mode at infinity", "effects that trade off"],
)
def test_a_failed_inner_problem_names_its_block_and_gives_no_number(flat, none, words):
    data = counts()
    data["prior"][list(flat)], data["count"][np.isin(data["first"], none)] = 0, 0
    found = rr.fit(crossed(data), settings=RANDOM)
    assert found.converged == (words is None)
    if words:
        assert words in found.reasons[0] and np.isnan(found.objective) and found.parameters["se"].isna().all()


@pytest.mark.slow
def test_entries_that_a_branch_brings_join_the_pattern():
    def objective(p, data, c):
        return {"apart": (p.u - 3) ** 2, "met": jnp.maximum(p.u[0] + p.u[5] - 2, 0) ** 4}

    block = {"u": rr.Parameter(range(6), start=0, random=True)}
    found = rr.fit(rr.Template(parameters=lambda data, c: block, objective=objective))
    u, hessian = found.parameters["estimate"], 2 * np.eye(6)
    hessian[np.ix_([0, 5], [0, 5])] += 12 * (u[0] + u[5] - 2) ** 2
    assert found.components["(Laplace)"] == pytest.approx(np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, abs=1e-10)
    assert found.objective == pytest.approx(sum(found.components.values()), abs=1e-10)
    assert_allclose(found.parameters["se"], np.sqrt(np.diagonal(np.linalg.inv(hessian))))


def _few_trials(p, data, c):
    predictor = p.theta[0] + jnp.exp(p.theta[1]) * p.u
    return {"data": 3 * jnp.logaddexp(0, predictor) - data * predictor, "u": rr.normal(p.u, 0, 1)}


@pytest.mark.slow
def test_the_check_finds_what_quadrature_does_and_a_scale_at_zero_is_named():
    def fitted(hits, **settings):
        blocks = {"theta": rr.Parameter([1, 2], start=0), "u": rr.Parameter(range(200), start=0, random=True)}
        template = rr.Template(prepare=lambda table, c: hits, parameters=lambda data, c: blocks, objective=_few_trials)
        return rr.fit(template, settings=settings)

    hits, (nodes, weights) = np.repeat([0.0, 1, 2, 3], [45, 40, 45, 70]), np.polynomial.hermite_e.hermegauss(60)

    def exact(theta):
        predictor = theta[0] + np.exp(theta[1]) * nodes
        return -np.log(np.exp(hits[:, None] * predictor - 3 * np.logaddexp(0, predictor)) @ weights).sum()

    found = fitted(hits, random_effects={"check": 400})
    theta = estimates(found, ["theta[1]", "theta[2]"])
    assert_allclose(found.parameters["laplace_shift"][:2], optimize.minimize(exact, theta).x - theta, atol=0.03)
    assert "would move theta[2] by +" in found.warnings[0]
    alike = fitted(np.repeat([1.0, 2.0], 100))
    assert not alike.converged and "random effects u goes to zero" in alike.reasons[0]


def walking(counts):
    """Counts about a random walk that is stated by its steps. Each project's effect has no distribution."""
    rows, seen = range(len(counts)), rr.Observations(counts, range(len(counts)), ["a", "b"])
    blocks = {
        "log_sd": rr.Parameter(start=-1, lower=-4),
        "walk": rr.Parameter(rows, start=2, random=True),
        "offset": rr.Parameter(["a", "b"], start=0, fixed=[0, np.nan], random=True),
    }

    def objective(p, data, c):
        steps = rr.normal(jnp.diff(p.walk), 0, jnp.exp(p.log_sd))
        return {"counts": rr.poisson(data, jnp.exp(p.walk[:, None] + p.offset)), "steps": steps}

    return rr.Template(
        prepare=lambda table, c: seen,
        parameters=lambda data, c: blocks,
        objective=objective,
        report=lambda p, data, c: {"last": p.walk[-1] + p.offset},
    )


@pytest.mark.slow
def test_counts_about_a_walk_with_flat_effects():
    random = np.random.default_rng(1)
    template = walking(random.poisson(np.exp(3 + random.normal(0, 0.3, (60, 1)).cumsum(axis=0)), (60, 2)))
    found = rr.fit(template, settings={"random_effects": {"one_step": True}})
    scores = found.residuals["one_step"]
    assert scores.isna().tolist() == (found.residuals["row"] == 0).tolist()
    assert scores.std() == pytest.approx(1, abs=0.12) and found.residuals["residual"].std() < 0.85
    assert np.isnan(found.aic) and "restricted likelihood" in " ".join(repr(found).split())

    aside = rr.fit(template, settings={"leave_out": {"b": "all"}})
    assert aside.converged and aside.parameters["status"].tolist()[-2:] == ["fixed", "unused"]
    assert aside.reported[["estimate", "se"]].isna().to_numpy().tolist() == [[False, False], [True, True]]

    simulator = plan_simulation(found._origin[1].laplace)
    x, _ = simulator.draw(found._origin[0].problem, 1, range(50), jax.devices("cpu")[0])
    assert np.diff(x[:, 1:61]).std() == pytest.approx(np.exp(x[0, 0]), rel=0.05) and not simulator.warnings
    assert np.sum(x[:, 1:61].std(axis=0) < 1e-12) == 1 and "offset[b]" in simulator.notices[0]


def test_a_prior_on_one_block_does_not_stop_the_drawing_of_another():
    def objective(p, data, c):
        return {"y": rr.normal(data, p.mean + p.u + p.v, 1.0), "u": 0.5 * jnp.sum((p.u / 2) ** 2)}

    groups = range(4)
    template = rr.Template(
        prepare=lambda table, c: rr.Observations(np.array([1.0, 3, 2, 4]), groups, "y"),
        parameters=lambda data, c: {
            "mean": rr.Parameter(start=0),
            "u": rr.Parameter(groups, start=0, random=True),
            "v": rr.Parameter(groups, start=0, random=True),
        },
        objective=objective,
    )
    prior = {"distribution": "student_t", "df": 8, "mean": 0, "scale": 1}
    assembly, optimum = rr.fit(template, None, {"parameters": {"v": {"prior": prior}}})._origin
    simulator = plan_simulation(optimum.laplace)
    x, _ = simulator.draw(assembly.problem, 1, range(500), jax.devices("cpu")[0])
    assert not simulator.warnings
    assert x[:, 1:5].std() == pytest.approx(2, rel=0.05)
    assert x[:, 5:].std() == pytest.approx(np.sqrt(8 / 6), rel=0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters": {"u": {"random": 1}}}, "random = 1 must be true or false"),
        ({"parameters": {"u[3]": {"random": True}}}, r"whole block, not u\[3\]"),
        ({"random_effects": {"one_step": True}}, "no block is random"),
        (RANDOM | {"random_effects": {"check": True}}, "check = True must be a number of draws"),
        (RANDOM | {"random_effects": {"bias_correct": True}}, "Did you mean bias_correction"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(rr.InputError, match=words):
        rr.build(crossed(counts()), settings=settings)


def test_effects_do_not_count_toward_the_limit_on_parameters():
    template = replace(crossed({}), parameters=lambda data, c: {"u": rr.Parameter(range(6000), start=0)})
    assert rr.build(template, settings=RANDOM).space.is_random.sum() == 6000
    with pytest.raises(rr.InputError, match="6,000 parameters, over the limit"):
        rr.build(template)
