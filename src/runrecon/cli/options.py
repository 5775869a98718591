"""Arguments and options that several commands share."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from runrecon import bundled
from runrecon.errors import InputError


class DeviceName(StrEnum):
    cpu = "cpu"
    gpu = "gpu"


Model = Annotated[
    str, typer.Argument(help=f"{', '.join(bundled.scripts(bundled.TEMPLATES))}, or the path of a template.")
]
Data = Annotated[Path | None, typer.Argument(help="A CSV, TSV or .xlsx file. By default, the model's published data.")]
Settings = Annotated[Path | None, typer.Option(help="A TOML file: controls, observations to leave out, parameters.")]
Device = Annotated[DeviceName, typer.Option(help="Where to compute.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html, its figures and an Excel workbook.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The folder for the results. By default, under results/."),
]
Goal = Annotated[
    str | None, typer.Option(metavar="LOWER-UPPER", help="The escapement goal, such as 65000-120000, or `none`.")
]


def goal_of(text: str | None) -> list[float] | None:
    """A comma before exactly three digits marks thousands; any other parts the two ends."""
    if text is None or text.casefold() == "none":
        return None if text is None else []
    ends = re.split("[-\u2013, ]+", re.sub(r",(?=\d{3}\b)", "", text).strip())
    try:
        return [float(end) for end in ends]
    except ValueError:
        raise InputError(f"--goal {text} must be two numbers, as in --goal 65000-120000, or one.") from None
