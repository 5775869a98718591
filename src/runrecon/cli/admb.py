"""The `port` and `bridge` commands."""

from pathlib import Path
from typing import Annotated

import typer

import runrecon
from runrecon.cli.options import Data, Device, DeviceName, Model, Overwrite, Settings
from runrecon.cli.output import claim_folder, finish, tell

app = typer.Typer()


@app.command()
def port(
    tpl: Annotated[Path, typer.Argument(help="An ADMB .tpl file.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .py file or a folder. By default, here.")
    ] = None,
    overwrite: Overwrite = False,
    partial: Annotated[
        bool, typer.Option("--partial", help="Write it even with lines missing, each marked to finish by hand.")
    ] = False,
) -> None:
    """Translate an ADMB model into a template, statement for statement."""
    result = runrecon.admb.port(tpl, output, overwrite=overwrite, partial=partial)
    print(result)
    raise typer.Exit(1 if partial and result.untranslated["blocks"].any() else 0)


@app.command()
def bridge(
    model: Model,
    admb: Annotated[Path, typer.Option(help="ADMB's .par file, with its .std, .cor and .rep beside it.")],
    data: Data = None,
    settings: Settings = None,
    device: Device = DeviceName.cpu,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Also write every value here.")] = None,
) -> None:
    """Check a template against the output of the ADMB program that it ports."""
    if output:
        claim_folder(output, runrecon.admb.Bridge)
    tell(f"Comparing {model} with {admb} ...")
    result = runrecon.admb.bridge(model, data, settings, admb=admb, device=device.value)
    finish(result, output)
    raise typer.Exit(0 if result.passed else 1)
