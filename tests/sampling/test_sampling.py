"""`sample` and its diagnostics."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import runrecon as rr
from runrecon.sampling.diagnostics import judge, summarize
from runrecon.sampling.flat_priors import FlatPriors
from runrecon.sampling.posterior import _far_from_fit


def test_posteriors_that_are_known():
    template = rr.Template(
        parameters=lambda data, c: {
            "cut": rr.Parameter(start=0.5, lower=0, upper=1),
            "rate": rr.Parameter(start=1, lower=0),
            "below": rr.Parameter(start=-1, upper=0),
            "free": rr.Parameter(["a", "b"], start=0),
            "logged": rr.Parameter(["flat", "uniform", "prior", "tied"], start=1, lower=0),
            "held": rr.Parameter(start=3, phase=-1),
        },
        objective=lambda p, data, c: {
            "cut": 0.5 * (p.cut - 2) ** 2,
            "rate": 4 * p.rate - 2 * jnp.log(p.rate),
            "logged": 4 * p.logged[:3] - 2 * jnp.log(p.logged[:3]),
            "below": 0.5 * (p.below + 1) ** 2,
            "free": 0.5 * (p.free[0] / 1000) ** 2 + 0.5 * (p.free[1] - p.free[0] - p.held) ** 2,
        },
        report=lambda p, data, c: {"gap": p.free[1] - p.free[0]},
        flat_in={"logged": jnp.log},
    )
    given = {
        "logged[uniform]": {"prior": {"distribution": "uniform"}},
        "logged[prior]": {"prior": {"distribution": "gamma", "shape": 5, "rate": 1}},
        "logged[tied]": {"tie": "logged[flat]"},
    }
    result = rr.sample(template, None, {"parameters": given}, sampler=rr.Sampler(warmup=520, draws=1010))
    table = result.posterior.set_index("name")
    truths = {"cut": stats.truncnorm(-2, -1, 2), "rate": stats.gamma(3, scale=0.25), "gap": stats.norm(3)}
    truths |= {"below": stats.truncnorm(-np.inf, 1, -1), "free[a]": stats.norm(0, 1000)}
    truths |= {"logged[flat]": stats.gamma(2, scale=0.25), "logged[uniform]": stats.gamma(3, scale=0.25)}
    truths |= {"logged[prior]": stats.gamma(7, scale=0.2), "logged[tied]": stats.gamma(2, scale=0.25)}
    assert result.converged and len(result.draws) == 4040 and "held" not in table.index
    for name, truth in truths.items():
        assert abs(table.loc[name, "mean"] - truth.mean()) < 4 * truth.std() / table.loc[name, "ess_bulk"] ** 0.5
        assert table.loc[name, "sd"] == pytest.approx(truth.std(), rel=0.08)
    assert "prior of rate, below, free[a], free[b], logged[flat], logged[uniform] is improper" in result.notices[-1]


def test_nushagaks_prior_is_flat_in_its_log_escapement_and_log_harvests(x64):
    problem = rr.build("nushagak")
    where = [problem.space.names.index(f"{name}[2020]") for name in ("log_trun", "log_fl", "log_fu")]
    priors = FlatPriors(problem.template.flat_in, problem.space, problem.space.phase > 0)

    def fates(year):
        run, inriver, escapement = jnp.exp(year[0] - jnp.cumsum(year.at[0].set(0)))
        return jnp.log(jnp.array([run - inriver, inriver - escapement, escapement]))

    @jax.jit
    def density_of_fates(year):
        x = jnp.asarray(problem.space.start).at[np.array(where)].set(year)
        return priors.log_density(x) - jnp.linalg.slogdet(jax.jacfwd(fates)(year))[1]

    assert density_of_fates(np.array([11, 0.1, 0.9])) == pytest.approx(density_of_fates(np.array([13, 1.5, 0.02])))


def test_the_command_on_kuskokwim(command, tmp_path):
    status, out, _ = command("sample", "kuskokwim-2023", "-n", 800, "--warmup", 400, "--chains", 2, "-o", "out")
    draws = pd.read_csv(tmp_path / "out" / "draws.csv")
    assert status == 0 and "largest R-hat" in out and len(draws) == 1600
    assert (draws["run[2023]"] - draws["escapement[2023]"]).to_numpy() == pytest.approx(37_377)
    assert draws["log_trun[2023]"].std() == pytest.approx(0.115, rel=0.25)
    assert draws["run[1980]"].max() <= 500_000


def test_diagnostics_see_what_is_wrong():
    noise = np.random.default_rng(1).normal(size=(4, 1000, 4))
    noise[0, :, 1] += 1
    for i in range(1, 1000):
        noise[:, i, 2] += 0.9 * noise[:, i - 1, 2]
    noise[..., 3] = 7
    table = summarize(["good", "apart", "slow", "constant"], noise)
    assert table["ess_bulk"][[0, 2]].tolist() == pytest.approx([4000, 4000 * 0.1 / 1.9], rel=0.3)
    calm = np.zeros((4, 1000), bool)
    assert judge(table.iloc[[0, 3]], calm) == (True, [])
    converged, warnings = judge(table, calm)
    assert not converged and "over 1.01 for apart" in warnings[0] and "slow" in warnings[1]
    calm[0, :50] = True
    assert judge(table[:1], calm)[0] is False and "50 of 4,000 draws diverged" in judge(table[:1], calm)[1][0]
    assert "Flat priors are not neutral" in _far_from_fit(table.assign(estimate=[9, 0, 0, 7]), {"good"})[0]


def test_a_failed_fit_is_not_sampled_and_numpyro_is_asked_for(command, kuskokwim, tmp_path, monkeypatch):
    kuskokwim.loc[2021, ["w.geo", "w.kog", "w.tak"]] = np.nan
    kuskokwim.to_csv(tmp_path / "gap.csv")
    status, out, _ = command("sample", "kuskokwim-2023", "gap.csv")
    assert status == 1 and "NOT SAMPLED" in out and "log_trun[2021]" in out
    monkeypatch.setitem(sys.modules, "numpyro", None)
    status, _, err = command("sample", "kuskokwim-2023")
    assert status == 2 and '".[bayes]"' in err
