"""The Bayesian models: on data simulated from known values, and on the agency's 2024 files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import runrecon as rr
from runrecon import counts
from runrecon.counts.bayes.timing_curves import CURVES
from runrecon.counts.history import read_history

QUICK = rr.Sampler(draws=400, warmup=300, chains=2)
LENGTHS = pd.DataFrame(
    {
        "species": ["chinook"] * 2 + ["chum"] * 2,
        "sex": ["male", "female"] * 2,
        "mean": [720, 800, 570, 540],
        "spread": [90, 70, 35, 30],
    }
).assign(mean_sd=10, spread_sd=1)
LOGISTIC = pd.DataFrame({"intercept": [0.0], "slope": [-0.1]})


@pytest.mark.slow
def test_mean_lengths():
    random = np.random.default_rng(1)
    means = random.normal(700, 30, 15)
    sizes = [200] * 14 + [4]
    fish = pd.DataFrame(
        {"year": np.repeat(range(2010, 2025), sizes), "length": random.normal(np.repeat(means, sizes), 60).round()}
    )
    result = counts.length_priors(fish.assign(river="A", species="Chum", sex="F"), sampler=QUICK)
    (row,), posterior = result.lengths.to_dict("records"), result.posterior.set_index("name")["mean"]
    overall, between = posterior["overall[a chum female]"], posterior["between[a chum female]"]
    weight = 1 / (1 + 60**2 / 4 / between**2)  # of the year's own four fish
    assert (
        result.converged and row["spread"] == pytest.approx(60, abs=2) and overall == pytest.approx(means.mean(), abs=6)
    )
    assert row["mean"] == pytest.approx(overall + weight * (fish["length"][-4:].mean() - overall), abs=4)
    assert row["mean_sd"] == pytest.approx(30 * weight**0.5, rel=0.15)


@pytest.mark.slow
def test_a_withheld_year_is_predicted_from_the_other_river():
    random, rivers = np.random.default_rng(2), {}
    intercepts = np.append(random.normal(0, 1, 14), 2.0)
    for river in "ab":
        days = pd.concat(
            pd.DataFrame(
                {
                    "date": pd.date_range(f"{2009 + i}-07-09", periods=30),
                    "a": a + random.normal(0, 0.1),
                    "b": random.normal(-0.2, 0.03),
                }
            )
            for i, a in enumerate(intercepts)
        )
        chinook = random.binomial(100, special.expit(days["a"] + days["b"] * (days.index - 15)))
        rivers[river] = days[["date"]].assign(chinook=chinook, chum=100 - chinook)
    table = counts.species_priors(rivers, withhold={"B": [2023]}, sampler=QUICK).logistic.set_index(["river", "year"])
    assert_allclose(table.loc["a", "intercept"], intercepts, atol=0.3)
    assert table.loc[("b", 2023), "intercept"] == pytest.approx(2, abs=0.5)
    assert table.loc[("b", 2023), "intercept_sd"] > 2 * table.loc[("a", 2023), "intercept_sd"]
    assert table["slope"].mean() == pytest.approx(-0.2, abs=0.02)


def history(random, peaks, curve="lognormal", width=0.35):
    days = np.arange(1.0, 46)
    responses = [
        random.uniform(4, 6) * np.asarray(CURVES[curve].shape(days, peak, width * random.uniform(0.7, 1.3)))
        + random.normal(0, 0.3, 45)
        for peak in peaks
    ]
    dates = [pd.date_range(f"{2024 - len(peaks) + 1 + i}-06-23", periods=45) for i in range(len(peaks))]
    return pd.DataFrame({"date": np.concatenate(dates), "count": np.expm1(np.concatenate(responses)).round(4)})


def test_the_curves_are_the_printed_ones(x64):
    x, mu, b = np.array([5.0, 20, 33]), 20, 4
    printed = {
        "lognormal": np.exp(-0.5 * (np.log(x / mu) / b) ** 2),
        "extreme-value": np.exp(-np.exp(-(x - mu) / b) - (x - mu) / b + 1),
        "log-logistic": (b / mu) * (x / mu) ** (b - 1) / (1 + (x / mu) ** b) ** 2 * (4 * mu / b),
    }
    for name, values in printed.items():
        assert_allclose(CURVES[name].shape(x, mu, b), values)


@pytest.mark.slow
def test_run_timing_recovers_withheld_days_with_a_second_river():
    random = np.random.default_rng(3)
    peaks = random.normal(20, 3, 8)
    full, other = (
        history(random, peaks, "extreme-value", 7),
        history(random, peaks + 3 + random.normal(0, 1, 8), "extreme-value", 7),
    )
    hidden = full[-35:-15]
    result = counts.timing(full.drop(hidden.index), other=other, curve="extreme-value", sampler=QUICK)
    truth, days = hidden["count"].to_numpy(), result.daily
    assert list(days["date"]) == list(hidden["date"])
    assert np.mean((days["lower"] <= truth) & (truth <= days["upper"])) >= 0.85
    assert (
        days["estimate"].sum() == pytest.approx(truth.sum(), rel=0.5) and (days["upper"] < 20 * days["estimate"]).all()
    )
    assert result.posterior.set_index("name").loc["offset_mean", "mean"] == pytest.approx(3, abs=1)


def test_the_agency_s_layout_of_past_seasons(tmp_path):
    (tmp_path / "h.csv").write_text(
        "A "
        "RIVER,,,,\n,2022,,2023,\n,Expand,Expand,Expand,Expand\nDate,Daily,Cum,Daily,Cum\n23-Jun,5,v,,\n24-Jun,9,0,-3,s\n"
    )
    table, notices = read_history(tmp_path / "h.csv", "chinook")
    assert_allclose(table.loc[[2022, 2023]], [[5, np.nan], [np.nan, -3]])
    assert "1 past counts are void" in notices[-1]


@pytest.fixture
def banks(tmp_path):
    """The first 20 minutes of each hour on 10 to 13 July, and the true number of Chinook on each day."""
    random, truth = np.random.default_rng(4), np.zeros(4)
    for bank in "left", "right":
        starts = pd.date_range("2024-07-10", periods=96, freq="h")
        when = starts.repeat(random.poisson(2, 96)) + pd.Timedelta(minutes=7)
        chum = random.random(len(when)) > special.expit(-0.1 * (when.day_of_year - 205))
        kind = LENGTHS.iloc[2 * chum + random.integers(2, size=len(when))]
        seen = 45 + 0.87 * random.normal(kind["mean"], kind["spread"]) + random.normal(0, 55, len(when))
        truth += np.bincount(when.day[~chum & (seen >= 450)] - 10)
        fish = pd.DataFrame(
            {"Date": when.date, "StartTime": when.floor("h").time, "Time": when.time, "Length": (seen / 10).round(1)}
        )
        files = pd.DataFrame({"Date": starts.date, "StartTime": starts.time})
        rows = pd.concat([fish, files])
        rows[(rows["Date"] < starts.date[-1]) | (bank == "left")].to_csv(tmp_path / f"{bank}.csv")
    return truth


@pytest.mark.slow
def test_a_season_from_every_source(banks, command, tmp_path):
    when = pd.date_range("2024-07-01", "2024-07-20 23:00", freq="h")
    when = when[~when.day.isin([5, 11, 12, 13, 14, 15])]
    pd.DataFrame({"date": when.date, "hour": when.hour, "count": when.hour % 3 * (when.day // 6)}).to_csv(
        tmp_path / "tower.csv"
    )
    history(np.random.default_rng(5), np.linspace(14, 26, 14)).to_csv(tmp_path / "past.csv")
    LENGTHS.to_csv(tmp_path / "lengths.csv")
    LOGISTIC.to_csv(tmp_path / "logistic.csv")
    arguments = "tower.csv --species chinook --sonar left.csv --sonar right.csv --lengths . --logistic logistic.csv"
    arguments += " --history past.csv -n 500 --warmup 300 --chains 2 -o out"
    status, out, err = command("season", *arguments.split())
    assert status == 0, out + err
    daily, total = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("daily", "total"))
    assert "".join(method[0] for method in daily["method"]) == "vvvvmvvvvvssrrrvvvvv"  # One bank lacks 13 July.
    assert_allclose(daily["estimate"][10:12], 3 * banks[1:3], rtol=0.12)
    assert total["estimate"].item() == pytest.approx(daily["estimate"].sum())
    assert total["variance"].item() > daily["variance"].sum()  # The predicted days rise and fall together.
    assert pd.read_csv(tmp_path / "out" / "methods.csv")["percent"].sum() == pytest.approx(100)
    assert (tmp_path / "out" / "daily.png").exists()


@pytest.mark.slow
def test_poor_mixing_is_reported(banks, command, tmp_path):
    LENGTHS.to_csv(tmp_path / "lengths.csv")
    LOGISTIC.to_csv(tmp_path / "logistic.csv")
    arguments = ["counts", "mixture", "left.csv", "--lengths", ".", "--logistic", ".", "--method", "plan"]
    status, out, _ = command(*arguments, "-n", 20, "--warmup", 10, "--chains", 2)
    assert status == 1 and "POOR MIXING" in out and "effective sample size is down to" in out
    assert "given twice" in command(*arguments, "left.csv")[2]
    LENGTHS[:3].to_csv(tmp_path / "lengths.csv")
    assert "exactly one row for chum female" in command(*arguments)[2]


@pytest.mark.slow
def test_the_salcha_in_2024(agency):
    folder, sampler = agency("chena_salcha_2024"), rr.Sampler(warmup=400)

    def within_error(result, name, reference):
        row = result.posterior.set_index("name").loc[name]
        # Four standard errors, for two independent runs of about this length
        assert abs(row["mean"] - reference) < 4 * row["sd"] * (2 / row["ess_bulk"]) ** 0.5

    lengths = counts.length_priors(folder / "AllCarcassData_upto2024.csv", sampler=sampler)
    references = {
        "chinook male": (606.59, 136.65),
        "chinook female": (792.90, 69.17),
        "chum male": (569.55, 35.84),
        "chum female": (538.51, 31.66),
    }
    for group, (mean, spread) in references.items():
        within_error(lengths, f"mean[salcha {group}]", mean)
        within_error(lengths, f"spread[salcha {group}]", spread)
    rivers = {river: folder / f"{river}_historic_2024.csv" for river in ("Chena", "Salcha")}
    logistic = counts.species_priors(rivers, withhold={"Salcha": [2019, 2024]}, sampler=sampler)
    for river, (intercept, slope) in {"salcha": (0.2062, -0.2259), "chena": (0.3951, -0.1394)}.items():
        within_error(logistic, f"intercept[2024,{river}]", intercept)
        within_error(logistic, f"slope[2024,{river}]", slope)

    files = [folder / f"Salcha {bank} 2024.csv" for bank in ("Gravel", "Tower")]
    result = counts.mixture(files, lengths=lengths.lengths, logistic=logistic.logistic, river="Salcha", sampler=sampler)
    assert result.converged and abs(result.totals["median"][0] - 552) <= 5
    assert result.totals["sd"][0] == pytest.approx(11.8, rel=0.2)
    days = result.daily.query("species == 'chinook' and date.dt.day in [6, 7, 8, 9, 10, 12, 15, 16]")
    assert days[["estimate", "variance"]].sum().tolist() == pytest.approx([655.03, 2608.32], rel=0.02)
