"""The features alone and in pairs, through every analysis, against the exact answers of a linear normal model.

A case is a form of the model with some settings. Each form is compiled once for all of its cases: a case without
a prior or a tie has one that holds for no element. By default each analysis takes the cases in which its features
meet at the least cost. RUNRECON_ALL_PAIRS=1 takes every case through every analysis.
"""

import functools
import itertools
import os
import tomllib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from linear_model import DATA, PRIOR, Exact, template, write_tpl
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import runrecon as rr
from runrecon import sensitivity
from runrecon.reporting.fit_page import reproduction

pytestmark = pytest.mark.slow

EVERYTHING = bool(os.environ.get("RUNRECON_ALL_PAIRS"))
SETTINGS = ["prior", "tie", "fixed", "bound"]
ALL = "+".join(SETTINGS)
FORMS = ["random", "loops", "tpl"]  # A .tpl is recorded as loops, so those two make no pair.
CASES = [
    "plain",
    *SETTINGS,
    *map("+".join, itertools.combinations(SETTINGS, 2)),
    ALL,
    *(name for form in FORMS for name in (form, *(f"{form}+{setting}" for setting in (*SETTINGS, ALL)))),
    *(f"random+{form}{more}" for form in FORMS[1:] for more in ("", f"+{ALL}")),
    "random by prior",
    "random by prior+fixed",
]
LAST = "level[2006]"


def cases(*forms):
    """By default, the plain form's cases in which all settings meet, and these other cases."""
    return pytest.mark.parametrize("case", CASES if EVERYTHING else ["plain", "prior+tie", ALL, *forms], indirect=True)


@dataclass(frozen=True)
class Case:
    arguments: tuple
    exact: Exact
    ported: bool

    @functools.cached_property
    def fit(self):
        return rr.fit(*self.arguments)


@pytest.fixture(scope="module")
def make_case(tmp_path_factory):
    @functools.cache
    def model(loops, tpl, effects):
        return write_tpl(tmp_path_factory.mktemp("tpl"), effects) if tpl else (template(loops, effects), DATA)

    @functools.cache
    def make(name):
        has = set(name.split("+"))
        effects, by_prior = "random" in has, "random by prior" in has
        exact = Exact(effects=effects, prior="prior" in has or by_prior, random="b" if by_prior else "u")
        if "tie" in has:  # Within a block, between blocks, and among effects whose leader a peel cuts off
            ties = {"b[2]": "b[1]", "d": "b[3]"} | ({"u[2004]": "u[2006]", "u[2005]": "u[2006]"} if effects else {})
            exact = replace(exact, ties=ties)
        if "fixed" in has:
            exact = replace(exact, fixed={"b[3]": 0.15} | ({"u[2002]": -0.2} if effects else {}))
        if "bound" in has:
            exact = replace(exact, upper={"b[2]": 0.3})
        parameters = {name: {} for name in exact.names} | {"a": {"tie": False}, "b": {"prior": PRIOR}}
        for key, given in ("tie", exact.ties), ("fixed", exact.fixed), ("upper", exact.upper):
            for target, value in given.items():
                parameters[target][key] = value
        for target in () if exact.prior else ("b[1]", "b[2]", "b[3]"):
            parameters[target]["prior"] = False
        if by_prior:
            parameters["b"]["random"] = True
        settings = {"parameters": {target: entry for target, entry in parameters.items() if entry}}
        return Case((*model("loops" in has, "tpl" in has, effects), settings), exact, "tpl" in has)

    return make


@pytest.fixture
def case(request, make_case):
    return make_case(request.param)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Saves a result, checks that it opens whole, and reports it from its folder."""
    monkeypatch.setattr("runrecon.reporting.report.png", lambda figure: b"png")

    def check(result, report=True):
        result.save(tmp_path)
        if isinstance(result, rr.Fit):
            opened = rr.load(tmp_path)
            assert_same_fit(opened, result)
        else:
            opened = sensitivity.load(tmp_path)
            assert_same_fit(opened.base, result.base)
            assert (repr(opened), opened.options) == (repr(result), result.options)
            for name in "summary", "scenarios", "runs", "refits":
                tables = [getattr(item, name) for item in (opened, result)]
                tables = [table.astype({"scenario": "str"}) if name == "runs" else table for table in tables]
                assert_frame_equal(*tables, check_exact=True, check_dtype=len(tables[0]) > 0)
        return rr.report(tmp_path).read_text(encoding="utf-8") if report else ""

    return check


def assert_same_fit(opened, fit):
    for name in "estimates", "parameters", "reported", "residuals", "covariance", "correlation":
        assert_frame_equal(getattr(opened, name), getattr(fit, name), check_exact=True)
    plain = [name for name in rr.Fit.__dataclass_fields__ if name not in ("_tables", "_origin", "exhibits")]
    np.testing.assert_equal(*({name: getattr(item, name) for name in [*plain, "aic"]} for item in (opened, fit)))
    assert repr(opened) == repr(fit)


def assert_values(found, wanted, atol=1e-6):
    """Whatever has an exact answer agrees with it, and the level and a parameter are among those."""
    shared = [name for name in wanted if name in found]
    assert "b[2]" in shared and any(name.startswith("level") for name in shared)
    assert {name: found[name] for name in shared} == pytest.approx(
        {name: wanted[name] for name in shared}, abs=atol, nan_ok=True
    )


def assert_components(case, found, answers):
    wanted = {"prior on b": 0.0} | answers.components
    if case.ported:
        wanted["f"] = sum(wanted.pop(name, 0.0) for name in ("counts", "survey", "effects"))
    assert found == pytest.approx(wanted, abs=1e-6)


def refit(result, scenario, suffix=""):
    """Returns a refit's values by name, or with a suffix their SEs or truths."""
    (row,) = result.refits[result.refits["scenario"] == scenario].to_dict("records")
    found = {name.removesuffix(suffix): value for name, value in row.items() if name.endswith(suffix)}
    years = result.runs[result.runs["scenario"] == scenario].to_dict("records")
    return found | {f"level[{year['year']}]": year["level" + suffix] for year in years}


def assert_refit(case, result, scenario, answers, se=True):
    (verdict,), found = result.scenarios.query("scenario == @scenario").to_dict("records"), refit(result, scenario)
    assert verdict["converged"], verdict["reason"]
    assert verdict["objective"] == pytest.approx(answers.objective, abs=1e-6)
    components = {name[len("objective[") : -1]: found[name] for name in found if name.startswith("objective[")}
    assert_components(case, components, answers)
    assert_values(found, answers.values)
    if se:
        assert_values(refit(result, scenario, "_se"), answers.se)
        assert bool(verdict["on_bound"]) == answers.on_bound.any()


# Every case but those that would compile a form for this alone
FITTED = CASES if EVERYTHING else [name for name in CASES if not name.startswith("random by prior")]


@pytest.mark.parametrize("case", FITTED, indirect=True)
def test_the_fit_its_influences_and_its_folder(case, saved):
    fit, exact, answers = case.fit, case.exact, case.exact.solve()
    assert fit.converged
    assert answers.on_bound.any() == bool(exact.upper)
    assert fit.objective == pytest.approx(answers.objective, abs=1e-8)
    assert_components(case, fit.components, answers)
    reported = fit.reported.assign(parameter=(fit.reported["quantity"] + "[" + fit.reported["label"] + "]"))
    table = pd.concat([fit.parameters, reported.replace({"parameter": {"gap[]": "gap"}})]).set_index("parameter")
    assert set(answers.values) <= set(table.index)
    assert_values(table["estimate"], answers.values)
    assert_values(table["se"], answers.se)
    slopes = np.array([exact.forms[name][:-1] * (answers.se[name] * 0 + 1) for name in fit.covariance])
    assert_allclose(fit.covariance, slopes @ answers.covariance @ slopes.T, atol=1e-7)
    assert_allclose(fit.aic, np.nan if case.ported else exact.aic(), atol=1e-7)

    rows = answers.rows.assign(
        influence=exact.forms[LAST][:-1] @ answers.covariance @ exact.design[:, :-1].T * exact.precision
    )
    if np.isnan(answers.se[LAST]):
        rows["influence"] = np.nan
    if case.ported:
        assert fit.residuals.empty
    else:
        both = fit.residuals.merge(rows, on=["project", "year"], suffixes=("", "_exact"))
        assert len(both) == DATA[["y", "w", "z"]].count().sum()
        assert_allclose(both[["fitted", "influence"]], both[["fitted_exact", "influence_exact"]], atol=1e-6)
    saved(fit, report=False)


@pytest.mark.parametrize("case", FITTED, indirect=True)
def test_compare_with_the_plain_fit(case, make_case, tmp_path):
    plain = make_case("plain")
    plain.fit.save(tmp_path / "a")
    case.fit.save(tmp_path / "b")
    comparison, (a, b) = rr.compare(tmp_path / "a", tmp_path / "b"), (item.exact.solve() for item in (plain, case))
    shared = comparison.shared_parameters.set_index("parameter")["change"]
    assert list(shared.index) == plain.exact.names
    assert_allclose(shared, [b.values[name] - a.values[name] for name in shared.index], atol=1e-6)
    if not case.ported:
        changes = [b.values[f"level[{year}]"] - a.values[f"level[{year}]"] for year in DATA["Year"]]
        assert_allclose(comparison.yearly["level_change"], changes, atol=1e-6)
    assert comparison.fits["parameters"][1] == np.sum(~case.exact.is_random)
    if case.ported or np.isnan(case.exact.aic()):
        assert comparison.fits["aic"].isna().all()
        assert "in B, the objective holds a prior or penalty" in comparison.notices[0]
    else:
        assert_allclose(comparison.fits["aic"], [plain.exact.aic(), case.exact.aic()], atol=1e-7)
        assert not comparison.notices


@cases("random", f"random+{ALL}", f"loops+{ALL}", f"random+tpl+{ALL}")
def test_the_report_of_a_saved_fit(case, saved):
    page, aic = saved(case.fit), np.nan if case.ported else case.exact.aic()
    assert f"{case.exact.solve().objective:.6f}" in page
    assert ("There is no AIC: the objective holds a prior" if np.isnan(aic) else f"AIC is {aic:.2f}") in page
    again = rr.fit(*case.arguments[:2], tomllib.loads(reproduction(case.fit).listing))
    assert_frame_equal(again.parameters, case.fit.parameters)


@cases(f"random+{ALL}", f"loops+{ALL}", f"random+loops+{ALL}", f"random+tpl+{ALL}")
def test_jitter(case, saved):
    result, answers = sensitivity.jitter(*case.arguments, n=3), case.exact.solve()
    for scenario in "123":
        assert_refit(case, result, scenario, answers, se=False)
    assert_allclose(result.summary[["objective", "share", LAST]], [[answers.objective, 1, answers.values[LAST]]])
    assert "3 of 3" in saved(result)


@cases(f"random+{ALL}", f"loops+{ALL}", f"random+loops+{ALL}", "tpl")
def test_leave_out(case, saved):
    if case.ported:
        with pytest.raises(rr.InputError, match=r"no observations to leave out.*Stating distributions"):
            sensitivity.leave_out(*case.arguments)
        return
    result = sensitivity.leave_out(*case.arguments, groups={"counts": ["y", "w"], "z": "z"}, year=2006, se=True)
    for i, (scenario, projects) in enumerate({"counts": ["y", "w"], "z": ["z"]}.items()):
        data = DATA.copy()
        data.loc[data["Year"] == 2006, projects] = np.nan
        answers = replace(case.exact, data=data).solve()
        assert_refit(case, result, scenario, answers)
        change = 100 * (answers.values[LAST] / case.exact.solve().values[LAST] - 1)
        assert result.summary[f"{LAST} change_percent"][i] == pytest.approx(change, abs=1e-5)
    assert "2 of 2" in saved(result)


@cases("random+prior+tie+fixed", "tpl")
def test_retro(case, saved):
    if case.ported:
        with pytest.raises(rr.InputError, match="A peel shortens a table, and a ported model reads none"):
            sensitivity.retro(*case.arguments)
        return
    peels = 1 if case.exact.is_random.any() else 2  # Each is compiled.
    result, errors = sensitivity.retro(*case.arguments, peels=peels, se=True), []
    for last in range(2005, 2005 - peels, -1):
        ties = {name: leader for name, leader in case.exact.ties.items() if name[0] != "u"}
        if "u[2005]" in case.exact.ties:
            ties["u[2005]"] = "u[2004]"
        answers = replace(case.exact, data=DATA[DATA["Year"] <= last], ties=ties).solve()
        assert_refit(case, result, str(last), answers)
        assert result.runs["year"][result.runs["scenario"] == str(last)].max() == last
        errors.append(answers.values[f"level[{last}]"] / case.exact.solve().values[f"level[{last}]"] - 1)
    assert result.summary["mohn_rho"][0] == pytest.approx(np.mean(errors), abs=1e-7)
    assert f"{peels} of {peels}" in saved(result)


def assert_profile(case, name, saved):
    result, base = sensitivity.profile(*case.arguments, of=name, n=2), case.exact.solve()
    for point in result.refits.to_dict("records"):
        answers = case.exact.solve([(name, point["value"])])
        assert_refit(case, result, point["scenario"], answers, se=False)
        assert point["rise"] == pytest.approx(answers.objective - base.objective, abs=1e-6)
    (row,) = result.summary.to_dict("records")
    assert row["lower"] < row["estimate"] <= row["upper"]
    assert row["estimate"] == pytest.approx(base.values[name])
    for side in "lower", "upper":
        if row[f"{side}_end"] == "bound":
            assert (side, row[side]) == ("upper", case.exact.upper[name])
        else:
            rise = case.exact.solve([(name, row[side])]).objective - base.objective
            assert rise == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-5)
    assert "Likelihood profile" in saved(result)


@cases(f"random+{ALL}", f"loops+{ALL}", f"random+tpl+{ALL}")
def test_the_profile_of_a_parameter(case, saved):
    assert_profile(case, "b[2]", saved)  # It has the prior and the bound, and follows in a tie.
    if case.exact.fixed:
        with pytest.raises(rr.InputError, match=r"b\[3\] is not estimated in this fit"):
            sensitivity.profile(*case.arguments, of="b[3]")


@cases(f"random+{ALL}", f"tpl+{ALL}")
def test_the_profile_of_a_reported_value(case, saved):
    assert_profile(case, LAST, saved)


@cases("random", f"random+{ALL}", f"loops+{ALL}", "tpl")
def test_bootstrap(case, saved):
    if case.ported:
        with pytest.raises(rr.InputError, match=r"no likelihood terms to simulate from.*Stating distributions"):
            sensitivity.bootstrap(*case.arguments)
        return
    result, exact, base = sensitivity.bootstrap(*case.arguments, n=30, se=True), case.exact, case.exact.solve()
    cells, drawn, gaps = exact.rows.query("project != ''"), [], []
    for scenario in result.scenarios["scenario"]:
        found, data = refit(result, scenario), DATA.set_index("Year")
        drawn.append([found[f"{cell.component}[{cell.year},{cell.project}]"] for cell in cells.itertuples()])
        for cell, value in zip(cells.itertuples(), drawn[-1], strict=True):
            data.loc[cell.year, cell.project] = value
        answers = replace(exact, data=data.reset_index()).solve()
        assert_refit(case, result, scenario, answers)
        truth = base.values | (refit(result, scenario, "_true") if exact.is_random.any() else {})
        gaps.append({name: answers.values[name] - truth[name] for name in (LAST, "c")})
    summary = result.summary.set_index("quantity")
    assert_allclose(summary.loc[[LAST, "c"], ["bias", "sd"]], pd.DataFrame(gaps).agg(["mean", "std"]).T, atol=1e-6)
    assert {name for name in exact.names if exact.forms[name][:-1].any()} == set(summary.index) & set(exact.names)

    # The data sets have the model's own distribution: each limit is at 3.5 SEs.
    mean, covariance = exact.sampling_distribution(np.array([*(base.values[name] for name in exact.free), 1]))
    errors = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert abs(errors.mean()) < 3.5 / np.sqrt(errors.size)
    assert abs(np.mean(errors**2) - 1) < 3.5 * np.sqrt(2 / errors.size)
    assert "30 of 30" in saved(result)


@cases(f"random+{ALL}", f"loops+{ALL}", f"random+loops+{ALL}", f"random+tpl+{ALL}")
def test_grid(case, saved):
    others = {"weights": {"w": [3]}, "multipliers": {"y": [1.1]}}
    if case.ported:
        for section, message in ("weights", "not a project"), ("multipliers", "not a column"):
            with pytest.raises(rr.InputError, match=message):
                sensitivity.grid(*case.arguments, **{section: others[section]})
        others, exact = {}, case.exact
    else:
        exact = replace(case.exact, weights={"w": 3}, data=DATA.assign(y=1.1 * DATA["y"]))
    result = sensitivity.grid(*case.arguments, controls={"sd_z": [0.4, 2]}, se=True, **others)
    for scenario, sd_z in zip(result.scenarios["scenario"], [0.4, 2], strict=True):
        assert_refit(case, result, scenario, replace(exact, sd_z=sd_z).solve())
    assert "2 of 2" in saved(result)


@pytest.mark.parametrize(
    "case",
    [name for name in CASES if name.startswith("random") and (EVERYTHING or name == f"random+{ALL}")],
    indirect=True,
)
def test_refits_with_random_effects_in_one_compiled_loop(case, monkeypatch):
    monkeypatch.setattr("runrecon.sensitivity.batch_plan.MANY_REFITS", 1)
    monkeypatch.setattr("runrecon.sensitivity.job.find_optimum", lambda *_: pytest.fail("A refit left the batch."))
    result = sensitivity.grid(*case.arguments, controls={"sd_z": [case.exact.sd_z if case.ported else 0.5]}, se=True)
    exact = case.exact if case.ported else replace(case.exact, sd_z=0.5)
    assert_refit(case, result, result.scenarios["scenario"][0], exact.solve())


# The sampler is compiled for every call.
SAMPLED = [name for name in CASES if name.endswith(ALL) or name == "random by prior"]


@pytest.mark.parametrize("case", SAMPLED if EVERYTHING else [f"random+loops+{ALL}"], indirect=True)
def test_sample(case, tmp_path):
    """The posterior is normal, cut off at the bound. Each value has a regression on the parameter that is bounded."""
    result = rr.sample(*case.arguments, sampler=rr.Sampler(draws=1000, warmup=300, chains=2))
    exact, free = case.exact, case.exact.solve(bounded=False)
    centre, spread, bounded = free.values["b[2]"], free.se["b[2]"], exact.forms["b[2]"][:-1]
    cut = stats.truncnorm(-np.inf, (exact.upper.get("b[2]", np.inf) - centre) / spread, centre, spread)
    table = result.posterior.set_index("name")
    assert result.converged
    for name, form in exact.forms.items():
        if not form[:-1].any():
            assert name not in table.index
            continue
        slope = form[:-1] @ free.covariance @ bounded / spread**2
        sd = np.sqrt(free.se[name] ** 2 + slope**2 * (cut.var() - spread**2))
        error = 4 * sd / np.sqrt(table["ess_bulk"][name])
        assert table["mean"][name] == pytest.approx(free.values[name] + slope * (cut.mean() - centre), abs=error)
        assert table["sd"][name] == pytest.approx(sd, rel=0.15)
    assert_values(table["estimate"], exact.solve().values)
    result.save(tmp_path)
    assert_frame_equal(pd.read_csv(tmp_path / "draws.csv"), result.draws)
    assert "2,000 draws" in rr.report(result, tmp_path).read_text(encoding="utf-8")


def test_a_random_effect_cannot_be_tied_to_another_kind_of_parameter():
    with pytest.raises(rr.InputError, match=r"d is tied to u\[2001\], but only one is random"):
        rr.build(template(False, True), DATA, {"parameters": {"d": {"tie": "u[2001]"}}})
