"""The `report` and `compare` commands."""

from pathlib import Path
from typing import Annotated

import typer

import runrecon
from runrecon.cli.options import Goal, Output, Overwrite, Report, goal_of
from runrecon.cli.output import finish, tell
from runrecon.errors import InputError

app = typer.Typer()


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(help="The results of a fit or a sensitivity analysis.")],
    goal: Goal = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default, the same folder.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the HTML page, figures and Excel workbook of saved results."""
    tell(f"The report is {runrecon.report(folder, output, goal=goal_of(goal), overwrite=overwrite)}")


@app.command()
def compare(
    a: Annotated[Path, typer.Argument(help="The results of one fit, such as last year's.")],
    b: Annotated[Path, typer.Argument(help="Those of another.")],
    output: Output = None,
    report: Report = False,
) -> None:
    """Set two fits side by side."""
    folder, comparison = output or Path("results", "comparison"), runrecon.compare(a, b)
    if folder.resolve() in (a.resolve(), b.resolve()):
        raise InputError(f"{folder} holds one of the fits. Choose another folder with -o.")
    finish(comparison, folder, report=report)
    raise typer.Exit(0 if comparison.fits["converged"].all() else 1)
