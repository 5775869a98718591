"""The `tower`, `weir` and `season` commands, and those under `counts`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import runrecon
from runrecon.cli.options import Output, Year, named_lists, with_sampler
from runrecon.cli.output import claim_folder, default_folder, finish, tell
from runrecon.errors import InputError

if TYPE_CHECKING:
    from runrecon import Sampler

app = typer.Typer()
parts = typer.Typer(no_args_is_help=True, help="Carcass and boat surveys, and the models behind `season`.")
app.add_typer(parts, name="counts")


class MethodName(StrEnum):
    agency = "agency"
    plan = "plan"


Counts = Annotated[Path, typer.Argument(help="A day-by-shift sheet, or a table with date, time and count.")]
Clarity = Annotated[Path | None, typer.Option(help="The clarity ratings, laid out like the counts.")]
Method = Annotated[MethodName, typer.Option(help="The agency's practice, or the printed plan.")]
Species = Annotated[str | None, typer.Option(help="The column, or the rows, to take.")]
River = Annotated[str | None, typer.Option(help="The river or site whose rows to take.")]
Minutes = Annotated[int, typer.Option(help="The length of one count, where the table does not give it.")]
Worst = Annotated[float, typer.Option(help="The worst clarity rating at which a count stands.")]
First = Annotated[str | None, typer.Option(help="The first day of the total, such as 23-Jun.")]
Last = Annotated[str | None, typer.Option(help="Its last day.")]
Calibration = Annotated[Path | None, typer.Option(help="true and sonar lengths. By default, the tethered fish.")]
Other = Annotated[Path | None, typer.Option(help="A second river's daily counts, whose timing is linked.")]
Curve = Annotated[str, typer.Option(help="lognormal, extreme-value or log-logistic.")]
_LENGTHS, _LOGISTIC = "What `counts lengths` wrote.", "What `counts logistic` wrote."


def _finish(result: Any, folder: Path) -> None:
    finish(result, folder)
    raise typer.Exit(0 if getattr(result, "converged", True) else 1)


@app.command()
def tower(
    counts: Counts,
    clarity: Clarity = None,
    year: Year = None,
    species: Species = None,
    river: River = None,
    minutes: Minutes = 20,
    worst_clarity: Worst = 3,
    start: First = None,
    end: Last = None,
    method: Method = MethodName.agency,
    output: Output = None,
) -> None:
    """Expand a tower's timed counts to daily and season escapement."""
    chosen: dict[str, Any] = {"year": year, "species": species, "river": river, "start": start, "end": end}
    result = runrecon.counts.tower(
        counts, clarity, minutes=minutes, worst_clarity=worst_clarity, method=method, **chosen
    )
    _finish(result, output or default_folder("tower"))


@app.command()
def weir(
    counts: Annotated[Path, typer.Argument(help="date and count, or a column for each species or year.")],
    year: Year = None,
    species: Species = None,
    river: River = None,
    start: First = None,
    end: Last = None,
    method: Method = MethodName.agency,
    output: Output = None,
) -> None:
    """Sum a weir's daily counts, and fill the days that it missed."""
    result = runrecon.counts.weir(counts, year=year, species=species, river=river, method=method, start=start, end=end)
    _finish(result, output or default_folder("weir"))


@app.command()
@with_sampler
def season(
    counts: Annotated[Path, typer.Argument(help="A tower's timed counts, or a weir's daily ones.")],
    species: Annotated[str, typer.Option(help="Such as chinook or chum.")],
    clarity: Clarity = None,
    year: Year = None,
    minutes: Minutes = 20,
    worst_clarity: Worst = 3,
    weir: Annotated[bool, typer.Option("--weir", help="The counts are a weir's, although they have times.")] = False,
    start: First = None,
    end: Last = None,
    sonar: Annotated[list[Path] | None, typer.Option(help="One bank's sonar lengths; repeatable.")] = None,
    lengths: Annotated[Path | None, typer.Option(help=_LENGTHS)] = None,
    logistic: Annotated[Path | None, typer.Option(help=_LOGISTIC)] = None,
    river: River = None,
    calibration: Calibration = None,
    history: Annotated[Path | None, typer.Option(help="Past seasons' daily counts, for run timing.")] = None,
    other: Other = None,
    curve: Curve = "lognormal",
    method: Method = MethodName.agency,
    output: Output = None,
    *,
    sampler: "Sampler",
) -> None:
    """Join tower or weir, sonar, moving average and run timing into a season's escapement."""
    folder = claim_folder(output or default_folder("season"), runrecon.counts.Season, ["daily.png"])
    tell("Estimating the season ...")
    by_tower: dict[str, Any] = {"year": year, "minutes": minutes, "start": start, "end": end}
    by_tower |= {"worst_clarity": worst_clarity, "weir": weir}
    by_sonar: dict[str, Any] = {
        "sonar": sonar or (),
        "lengths": lengths,
        "logistic": logistic,
        "river": river,
        "calibration": calibration,
    }
    by_timing: dict[str, Any] = {"history": history, "other": other, "curve": curve}
    result = runrecon.counts.season(
        counts, clarity, species=species, method=method, sampler=sampler, **by_tower, **by_sonar, **by_timing
    )
    _finish(result, folder)


@parts.command()
def carcass(
    samples: Annotated[Path, typer.Argument(help="A row for each fish: sex, length, age.")],
    escapement: Annotated[float | None, typer.Option(help="The total to share out by sex and age.")] = None,
    se: Annotated[float | None, typer.Option(help="Its standard error.")] = None,
    correction: Annotated[
        tuple[float, float] | None, typer.Option(help="The factor for the share of females, and its variance.")
    ] = None,
    river: River = None,
    species: Species = None,
    year: Annotated[int | None, typer.Option(help="The year whose rows to take.")] = None,
    output: Output = None,
) -> None:
    """Estimate sex, age and length composition from carcasses."""
    result = runrecon.counts.composition(
        samples, escapement=escapement, se=se, correction=correction, river=river, species=species, year=year
    )
    _finish(result, output or default_folder("carcass"))


@parts.command()
def boat(
    sections: Annotated[Path, typer.Argument(help="section and count.")], year: Year = None, output: Output = None
) -> None:
    """Sum a boat survey's sections to a minimum escapement."""
    _finish(runrecon.counts.boat(sections, year=year), output or default_folder("boat"))


@parts.command()
@with_sampler
def lengths(
    carcasses: Annotated[Path, typer.Argument(help="A row for each fish: river, species, sex, year, length.")],
    year: Annotated[int | None, typer.Option(help="The year to estimate. By default, the last.")] = None,
    output: Output = None,
    *,
    sampler: "Sampler",
) -> None:
    """Estimate mean lengths by river, species and sex: the sonar mixture's priors."""
    folder = claim_folder(output or default_folder("lengths"), runrecon.counts.LengthPriors)
    tell("Sampling ...")
    _finish(runrecon.counts.length_priors(carcasses, year=year, sampler=sampler), folder)


@parts.command()
@with_sampler
def logistic(
    rivers: Annotated[list[str], typer.Argument(help="RIVER=FILE for each river: daily chinook and chum.")],
    withhold: Annotated[
        list[str] | None, typer.Option(help="RIVER=YEAR,YEAR to predict and not fit; repeatable.")
    ] = None,
    output: Output = None,
    *,
    sampler: "Sampler",
) -> None:
    """Estimate the share of Chinook by date: the sonar mixture's other prior."""
    files = {name: Path(",".join(path)) for name, path in named_lists("The river", rivers, "salcha=salcha.csv").items()}
    held = named_lists("--withhold", withhold, "salcha=2019,2024")
    if not all(year.isdecimal() for years in held.values() for year in years):
        raise InputError("--withhold takes years, as in --withhold salcha=2019,2024.")
    folder = claim_folder(output or default_folder("logistic"), runrecon.counts.SpeciesPriors)
    tell("Sampling ...")
    result = runrecon.counts.species_priors(
        files, withhold={name: list(map(int, years)) for name, years in held.items()}, sampler=sampler
    )
    _finish(result, folder)


@parts.command()
@with_sampler
def mixture(
    banks: Annotated[list[Path], typer.Argument(help="Each bank's sonar lengths.")],
    lengths: Annotated[Path, typer.Option(help=_LENGTHS)],
    logistic: Annotated[Path, typer.Option(help=_LOGISTIC)],
    river: River = None,
    year: Year = None,
    calibration: Calibration = None,
    method: Method = MethodName.agency,
    output: Output = None,
    *,
    sampler: "Sampler",
) -> None:
    """Apportion sonar fish to Chinook and chum, and expand them to days."""
    folder = claim_folder(output or default_folder("mixture"), runrecon.counts.Mixture)
    tell("Sampling ...")
    result = runrecon.counts.mixture(
        banks,
        lengths=lengths,
        logistic=logistic,
        river=river,
        year=year,
        calibration=calibration,
        method=method,
        sampler=sampler,
    )
    _finish(result, folder)


@parts.command()
@with_sampler
def timing(
    history: Annotated[Path, typer.Argument(help="Daily counts of several years.")],
    year: Annotated[int | None, typer.Option(help="The year to predict. By default, the last.")] = None,
    species: Species = None,
    river: River = None,
    other: Other = None,
    curve: Curve = "lognormal",
    method: Method = MethodName.agency,
    output: Output = None,
    *,
    sampler: "Sampler",
) -> None:
    """Predict a year's missing days from run timing."""
    folder = claim_folder(output or default_folder("timing"), runrecon.counts.Timing)
    tell("Sampling ...")
    result = runrecon.counts.timing(
        history, year=year, species=species, river=river, other=other, curve=curve, method=method, sampler=sampler
    )
    _finish(result, folder)
