"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from runrecon import bundled


class DeviceName(StrEnum):
    cpu = "cpu"
    gpu = "gpu"


Model = Annotated[
    str, typer.Argument(help=f"{', '.join(bundled.scripts(bundled.TEMPLATES))}, or the path of a template.")
]
Data = Annotated[Path | None, typer.Argument(help="A CSV file. By default, the model's published data.")]
Settings = Annotated[Path | None, typer.Option(help="A TOML file: controls, observations to leave out, parameters.")]
Device = Annotated[DeviceName, typer.Option(help="Where to compute.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The folder for the results. By default, under results/."),
]
