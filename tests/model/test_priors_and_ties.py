"""Priors, ties and AIC, on a model whose answers have closed forms: the means of three groups."""

import functools
import itertools
import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import runrecon as rr
from runrecon.admb import export
from runrecon.fitting.term_checks import parameters_with_density
from runrecon.results.aic import aic
from runrecon.results.build import open_model
from runrecon.sensitivity.analyses.retro import _shortened

DATA = pd.DataFrame(
    {"Year": range(2001, 2007), "a": [3, 5, 4, 8, 6, 4], "b": [7, 9, 5, 6, 9, 6], "c": [2, 1, 3, 2, 4, 1]}
)
GROUPS, SD = ["a", "b", "c"], 2.0
NORMAL = {"distribution": "normal", "mean": 10, "sd": 0.5}


def template(objective):
    return rr.Template(
        index="Year",
        columns=[rr.Columns(GROUPS, "value")],
        prepare=lambda table, c: table.observations(GROUPS),
        parameters=lambda data, c: {
            "mean": rr.Parameter(GROUPS, start=[1, 2, 3], lower=[-9, -20, -30], upper=[50, 40, 30]),
            "other": rr.Parameter(GROUPS, start=1, fixed=1),
            "yearly": rr.Parameter(data.rows, start=0, fixed=0),
        },
        objective=objective,
        report=lambda p, data, c: {"total": p.mean.sum()},
    )


MEANS = template(lambda p, y, c: {"y": rr.normal(y, p.mean, SD)})
BOTH = {"mean[b]": {"tie": "mean[a]"}, "mean[c]": {"prior": NORMAL}}


def space(**parameters):
    return rr.build(MEANS, DATA, {"parameters": parameters}).space


@functools.cache
def both():
    return rr.fit(MEANS, DATA, {"parameters": BOTH})


@pytest.mark.slow
def test_a_tie_pools_and_a_prior_is_conjugate(tmp_path):
    fit, precision = both(), 6 / SD**2 + 1 / 0.5**2
    table = fit.parameters[:3]
    assert_allclose(table["estimate"], [6, 6, (13 / SD**2 + 10 / 0.5**2) / precision])
    assert_allclose(table["se"], [SD / 12**0.5, SD / 12**0.5, precision**-0.5])
    assert list(table["status"]) == ["estimated", "tied", "estimated"]
    assert fit.correlation.loc["mean[a]", "mean[b]"] == pytest.approx(1)
    assert fit.reported["se"][0] == pytest.approx((4 * SD**2 / 12 + 1 / precision) ** 0.5)
    assert fit.components["prior on mean[c]"] == pytest.approx(-stats.norm.logpdf(table["estimate"][2], 10, 0.5))
    assert "2 parameters estimated" in repr(fit) and "no AIC: the objective holds a prior" in repr(fit)

    notices = fit.save(tmp_path, admb=True)
    assert rr.fit(MEANS, DATA, rr.load(tmp_path).settings).objective == fit.objective
    assert json.loads((tmp_path / "fit.json").read_text())["aic"] is None and "No .dat" in notices[0]
    assert_allclose(rr.admb.read_par(tmp_path / "model.par")["value"][:2], 6)
    assert rr.fit(MEANS, DATA, fit.settings, start=tmp_path / "model.pin").objective == pytest.approx(fit.objective)


@pytest.mark.slow
def test_a_follower_goes_with_its_leader_in_a_profile_and_in_jitter():
    given = MEANS, DATA, {"parameters": BOTH}
    assert len(rr.sensitivity.jitter(*given, n=3).summary) == 1
    result = rr.sensitivity.profile(*given, of="mean[b]", n=4)
    assert_allclose(result.summary[["lower", "upper"]].iloc[0], stats.norm.interval(0.95, 6, SD / 12**0.5), rtol=1e-5)


def test_admb_gets_no_dat_file_for_a_tie_or_a_prior():
    for given, message in ({"tie": True}, "tie of log_bd"), ({"prior": NORMAL}, "prior on log_bd"):
        assembly = open_model("nushagak", settings={"parameters": {"log_bd": given}})
        with pytest.raises(rr.InputError, match=message):
            export._dat(assembly, assembly.problem.template.admb, assembly.problem.space.start)


def test_a_group_takes_its_leaders_start_and_everyones_bounds():
    found = space(
        **{"mean[a]": {"tie": "mean[b]"}, "mean[b]": {"tie": "mean[c]"}, "other": {"tie": "mean", "fixed": False}}
    )
    assert list(found.leader[:6]) == [2] * 6 and list(found.phase[:6]) == [0, 0, 1, 0, 0, 0]
    assert (found.start[0], found.lower[2], found.upper[2]) == (3, -9, 30)
    assert list(space(**{"mean[b]": {"tie": False}, "mean": {"tie": True}}).leader[:3]) == [0, 1, 0]
    assert list(space(**{"mean[a]": {"fixed": 4}, "mean": {"tie": True}}).leader[:3]) == [0, 1, 1]
    held = space(mean={"tie": "other[b]"})
    assert not held.phase.any() and list(held.start[:3]) == [1, 1, 1]


def test_a_peel_keeps_a_tie_whose_leader_it_cuts_off():
    settings = {"parameters": {"yearly": {"fixed": False, "tie": "yearly[2006]"}, "yearly[2005]": {"prior": NORMAL}}}
    assert list(_shortened(open_model(MEANS, DATA, settings), 4).space.leader[6:]) == [6] * 4


def test_a_peel_keeps_what_a_lost_member_gave_its_tie():
    def peel(parameters):
        settings = {"parameters": {"yearly": {"fixed": False, "tie": "yearly[2006]"}, **parameters}}
        return _shortened(open_model(MEANS, DATA, settings), 4).space

    fixed = peel({"yearly[2006]": {"fixed": 0.7}})
    assert not fixed.phase[6:].any() and list(fixed.start[6:]) == [0.7] * 4
    space = peel({"yearly[2005]": {"prior": NORMAL, "upper": 3}})
    assert [list(prior.covered[6:]) for prior in space.priors] == [[True] * 4]
    assert list(space.upper[6:]) == [3] * 4
    chained = peel({"yearly[2001]": {"tie": False}, "yearly[2006]": {"tie": "yearly[2001]"}})
    assert list(chained.leader[6:]) == [6] * 4


@pytest.mark.parametrize(
    ("prior", "theirs"),
    [
        ({"distribution": "lognormal", "meanlog": -1, "sdlog": 2}, stats.lognorm(2, scale=np.exp(-1))),
        ({"distribution": "gamma", "shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
        ({"distribution": "beta", "shape1": 3, "shape2": 5}, stats.beta(3, 5)),
    ],
)
def test_a_prior_counts_once_for_a_tie_and_never_for_a_fixed_element(prior, theirs, x64):
    given = {"mean": {"prior": prior, "tie": True, "start": 0.3}, "mean[c]": {"fixed": 0}}
    problem = rr.build(MEANS, DATA, {"parameters": given})
    components = jax.jit(problem.components)(problem.parameters({"mean[b]": 0.4}))
    assert float(components["prior on mean"]) == pytest.approx(-theirs.logpdf(0.4))
    assert list(problem.space.lower[:3]) == [0, 0, -30]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mean": {"tie": "mean[d]"}}, "is not a parameter. Did you mean"),
        ({"mean": {"tie": 1}}, "must be a parameter's name"),
        ({"mean": {"tie": "mean"}}, "write tie = true"),
        ({"mean": {"tie": "yearly"}}, r"other labels.*yearly\[2001\]"),
        ({"mean[a]": {"tie": True}}, "is for a block"),
        ({"other": {"tie": "mean"}}, "Add fixed = false"),
        ({"mean[a]": {"tie": "mean[b]"}, "mean[b]": {"tie": "mean[a]"}}, "go in a circle"),
        ({"mean[a]": {"tie": "mean[c]", "lower": 35}}, "no value is within the bounds of all"),
        ({"other": {"tie": "mean", "fixed": False, "random": True}}, "only one is random"),
        ({"mean": {"prior": "normal(0, 1)"}}, "must name a distribution"),
        ({"mean": {"prior": {"distribution": "Normal"}}}, "Did you mean normal"),
        ({"mean": {"prior": {"distribution": "normal", "mean": 0, "var": 1}}}, "needs mean and sd"),
        ({"mean": {"prior": NORMAL | {"sd": 0}}}, "sd = 0, which must be a finite number above 0"),
        ({"mean": {"prior": NORMAL | {"mean": "3"}}}, "must be a finite number"),
        ({"mean": {"prior": {"distribution": "beta", "mean": 2, "precision": 1}}}, "above 0 and below 1"),
        ({"mean": {"prior": {"distribution": "gamma", "mean": 2, "shape": 2}, "start": 0}}, "has no density"),
        ({"mean": {"prior": {"distribution": "gamma", "mean": 2, "shape": 2}, "upper": -1}}, "bounds do not allow"),
        ({"mean": {"tie": True, "prior": NORMAL}, "mean[b]": {"prior": NORMAL | {"sd": 1}}}, "different priors"),
    ],
)
def test_a_tie_or_prior_that_cannot_be_meant_is_refused(parameters, message):
    with pytest.raises(rr.InputError, match=message):
        space(**parameters)


def test_the_settings_in_force_keep_their_own_copy_of_a_prior():
    prior = NORMAL | {"mean": np.int64(3)}
    in_force = open_model(MEANS, DATA, {"parameters": {"mean": {"prior": prior}}}).settings
    prior["sd"] = 9
    assert json.loads(json.dumps(in_force))["parameters"]["mean"]["prior"] == NORMAL | {"mean": 3}


def test_check_counts_ties_and_quotes_priors():
    text = " ".join(repr(rr.check(MEANS, DATA, {"parameters": BOTH})).split())
    assert "2 to estimate, 9 fixed, 1 tied" in text and "Tied: mean[b] to mean[a]." in text
    assert "mean[c] is normal with mean 10 and sd 0.5" in text


def test_the_parameters_that_have_a_prior(x64):
    model = template(lambda p, y, c: {"y": rr.normal(y, p.mean, SD), "u": rr.normal(p.yearly[:2] ** 2, p.other[0], 1)})
    problem = rr.build(model, DATA, {"parameters": BOTH})
    assert list(np.flatnonzero(parameters_with_density(problem, jax.devices("cpu")[0]))) == [2, 6, 7]


def test_data_given_as_an_array_are_refused():
    with pytest.raises(rr.InputError, match="the term y is an array that no parameter changes"):
        rr.check(template(lambda p, y, c: {"y": rr.normal(y.values, p.mean, SD)}), DATA)


def test_observations_outside_the_support_are_named():
    model = template(
        lambda p, y, c: {
            "fish": rr.poisson(y, p.mean),
            "tags": rr.binomial(y, 8, 0.5),
            "size": rr.gamma(y, p.mean, 2),
            "both": rr.multivariate_normal(y, p.mean, np.ones((3, 3))),
        }
    )
    data = DATA.assign(c=[2, 1.5, 3, 0, 4, 0.5])
    with pytest.raises(rr.InputError) as error:
        rr.check(model, data, {"leave_out": {"c": [2006]}})
    for expected in (
        "c in 2002 (1.5) must be a whole number, 0 or more, since the component fish is Poisson",
        "b in 2002 (9), c in 2002 (1.5), b in 2005 (9) must be a whole number from 0 to its trials",
        "c in 2004 (0) must be above 0, since the component size is gamma",
        "symmetric and positive definite",
    ):
        assert expected in str(error.value)


def test_aic_adds_back_what_each_term_leaves_out(x64):
    y = np.array([2.0, 5.0, 3.0])
    observed, sd = rr.Observations(y, range(3), "y"), np.sqrt(np.mean(np.log(y) ** 2))
    parameters = pd.DataFrame({"status": ["estimated", "at lower bound", "tied", "fixed", "unused"]})
    cases = [(rr.concentrated_lognormal(observed, 0.0), stats.lognorm(sd), 3)]
    for (term, theirs), log_sd in itertools.product([(rr.normal, stats.norm), (rr.lognormal, None)], [True, False]):
        cases.append((term(observed, 0.0, 2.0, log_sd=log_sd), theirs(0, 2) if theirs else stats.lognorm(2), 2))
    for term, theirs, count in cases:
        labels = {"component": "y", "distribution": term.distribution(), "weight": 1.0}
        cells = pd.DataFrame({**labels, "observed": y, "sd": np.asarray(term.spread())})
        assert aic(float(term.nll().sum()), parameters, cells) == pytest.approx(2 * count - 2 * theirs.logpdf(y).sum())


@pytest.mark.slow
def test_aic_compares_a_normal_with_a_poisson_unless_its_density_is_too_narrow():
    settings = {"parameters": {"mean": {"lower": 0.1}, "mean[b]": {"tie": "mean[a]"}}}
    normal = replace(both(), components={"y": both().components["y"]}, objective=both().components["y"])
    counts = rr.fit(model := template(lambda p, y, c: {"y": rr.poisson(y, p.mean)}), DATA, settings)
    assert counts.aic == pytest.approx(4 - 2 * stats.poisson.logpmf(DATA[GROUPS], [6, 6, 13 / 6]).sum())
    assert normal.aic == pytest.approx(
        4 - 2 * stats.norm.logpdf(DATA[GROUPS], normal.parameters["estimate"][:3], SD).sum()
    )
    assert list(rr.compare(normal, counts).fits["aic"]) == [normal.aic, counts.aic]
    assert "in A, the objective holds a prior" in rr.compare(both(), counts).notices[0]
    assert "number 1 in A and 0 in B" in rr.compare(replace(normal, _flat_effects=1), counts).notices[0]
    narrow = replace(normal, _tables=normal._tables | {"residuals": normal._tables["residuals"] | {"sd": np.ones(18)}})
    assert "a probability in one fit and a density in the other" in rr.compare(narrow, counts).notices[0]
    with pytest.raises(rr.InputError, match=r"a in 2001 \(3.5\)"):
        rr.fit(model, DATA.assign(a=DATA["a"] + 0.5), settings)
