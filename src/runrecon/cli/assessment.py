"""The `forecast`, `brood` and `sonar` commands."""

from pathlib import Path
from typing import Annotated

import typer

import runrecon
from runrecon.cli.options import Goal, Output, Year, goal_of
from runrecon.cli.output import default_folder, finish

app = typer.Typer()
sonar = typer.Typer(no_args_is_help=True, help="Put Bendix and DIDSON sonar counts on one scale.")
app.add_typer(sonar, name="sonar")

Column = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=NAME", help="Your table's name for a column, such as run=N or year=Season; repeatable."
    ),
]


def _columns(items: list[str] | None, usual: str) -> dict[str, str]:
    """Return the user's name for each column in --column. A name by itself is that of the `usual` column."""
    pairs = [item.split("=", 1) if "=" in item else [usual, item] for item in items or ()]
    return {column.strip(): name.strip() for column, name in pairs}


@app.command()
def forecast(
    runs: Annotated[Path, typer.Argument(help="A fit's folder, or a table with year and run.")],
    goal: Goal = None,
    exceed: Annotated[
        list[float] | None, typer.Option(help="A run size to give the chance of exceeding; repeatable.")
    ] = None,
    window: Annotated[int, typer.Option(help="The years over which the range's error is averaged.")] = 7,
    column: Column = None,
    output: Output = None,
) -> None:
    """Forecast next year's run: the range, its quantiles, and the harvestable surplus."""
    result = runrecon.assessment.forecast(
        runs, goal=goal_of(goal), exceed=exceed or (), window=window, columns=_columns(column, "run")
    )
    finish(result, output or default_folder("forecast"))


@app.command()
def brood(
    runs: Annotated[Path, typer.Argument(help="A fit's folder, or a table with year, run and escapement.")],
    ages: Annotated[Path, typer.Argument(help="Shares or numbers by age: 1.3 or age5, or H.1.3 and E.1.3.")],
    column: Column = None,
    age_notation: Annotated[
        str | None, typer.Option(help="european, gilbert-rich or total. By default the columns' names tell.")
    ] = None,
    output: Output = None,
) -> None:
    """Make the brood table: returns by age, recruits, and recruits per spawner."""
    result = runrecon.assessment.brood(runs, ages, columns=_columns(column, "run"), age_notation=age_notation)
    finish(result, output or default_folder("brood"))


@sonar.command()
def daily(
    counts: Annotated[Path, typer.Argument(help="date, stratum, bendix, and each species' CPUE.")],
    regressions: Annotated[
        Path | None, typer.Option(help="stratum, slope, intercept. By default, the Nushagak's.")
    ] = None,
    fit: Annotated[bool, typer.Option("--fit", help="Fit the regressions to the days with a didson count.")] = False,
    year: Year = None,
    column: Column = None,
    output: Output = None,
) -> None:
    """Convert daily Bendix counts, and apportion them to species."""
    result = runrecon.assessment.sonar_daily(
        counts, regressions=regressions, fit=fit, year=year, columns=_columns(column, "bendix")
    )
    finish(result, output or default_folder("sonar", "daily"))


@sonar.command()
def ratios(
    strata: Annotated[
        Path | None, typer.Argument(help="Passage by year, stratum and species. By default, the Nushagak's.")
    ] = None,
    column: Column = None,
    output: Output = None,
) -> None:
    """Give the ratios of DIDSON to Bendix for each stratum and for the river."""
    result = runrecon.assessment.sonar_ratios(strata, columns=_columns(column, "bendix"))
    finish(result, output or default_folder("sonar", "ratios"))


@sonar.command()
def runs(
    passage: Annotated[
        Path | None, typer.Argument(help="Passage and harvest by year. By default, the Nushagak's.")
    ] = None,
    species: Annotated[str, typer.Option(help="chinook, sockeye or chum.")] = "chinook",
    strata: Annotated[Path | None, typer.Option(help="What `sonar ratios` takes.")] = None,
    factor: Annotated[float | None, typer.Option(help="Multiply Bendix passage by this instead.")] = None,
    model: Annotated[Path | None, typer.Option(help="A fit's folder, or a table of runs, to compare with.")] = None,
    column: Column = None,
    output: Output = None,
) -> None:
    """Revise passage, escapement, run and exploitation rate."""
    result = runrecon.assessment.sonar_runs(
        passage, species=species, strata=strata, factor=factor, model=model, columns=_columns(column, "bendix")
    )
    finish(result, output or default_folder("sonar", result.species))
