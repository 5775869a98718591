"""The commands. Each imports its work when it runs, so that help and usage errors come at once."""

import gc
import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import runrecon
from runrecon import bundled
from runrecon.cli import admb, assessment, counts, preparing, reporting, sampling, sensitivity
from runrecon.cli.help import ByJob, add_examples
from runrecon.cli.options import Data, Device, DeviceName, Model, Output, Report, Settings, Start
from runrecon.cli.output import (
    claim_folder,
    default_folder,
    finish,
    fitting_message,
    offer_overwrite,
    save_and_tell,
    tell,
)
from runrecon.errors import InputError

app = typer.Typer(
    cls=ByJob,
    rich_markup_mode=None,  # Plain text survives any console.
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="runrecon COMMAND --help gives its options and an example.\n\n"
    "Exit status: 0 done; 1 ran, but the result is not to be relied on; 2 bad input or usage.",
)
app.add_typer(preparing.app)
app.add_typer(reporting.app)
app.add_typer(admb.app)
app.add_typer(sampling.app)
app.add_typer(assessment.app)
app.add_typer(counts.app)
app.add_typer(sensitivity.app, name="sensitivity")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"runrecon {runrecon.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit salmon run-reconstruction models, and check them against the published assessments."""


@app.command()
def fit(
    model: Model,
    data: Data = None,
    settings: Settings = None,
    start: Start = None,
    device: Device = DeviceName.cpu,
    output: Output = None,
    report: Report = False,
    admb_output: Annotated[
        bool, typer.Option("--admb-output", help="Also write .dat, .pin, .par, .std and .cor.")
    ] = False,
) -> None:
    """Estimate a model's parameters and what it reports, with standard errors."""
    stem = bundled.scripts(bundled.TEMPLATES).get(model, Path(model)).stem
    also = [f"{stem}.par", f"{stem}.pin"] if admb_output else []
    folder = claim_folder(output or default_folder(model), runrecon.Fit, also, report=report)
    tell(f"{fitting_message(model, data)} ...")
    result = runrecon.fit(model, data, settings, start=start, device=device.value)
    finish(result, folder, report=report, admb=admb_output)
    raise typer.Exit(0 if result.converged else 1)


@app.command()
def verify(
    model: Annotated[
        str | None, typer.Argument(help="A bundled model, or forecast, brood or sonar. By default, all.")
    ] = None,
    data: Annotated[Path | None, typer.Argument(help="Your own copy of its data; for brood, the ages.")] = None,
    every_row: Annotated[bool, typer.Option("--all", help="Show every value, not each check's worst.")] = False,
    device: Device = DeviceName.cpu,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Also write every value here.")] = None,
) -> None:
    """Set the bundled models beside their published tables."""
    if output:
        claim_folder(output, runrecon.Verification)
    tell("Fitting from cold starts ...")
    verification = runrecon.verify(model, data, device=device.value)
    if output:
        save_and_tell(verification, output)
    print(verification.summary(every_row))
    raise typer.Exit(0 if verification.passed else 1)


offer_overwrite(app)
add_examples(app)


def main() -> None:
    # Importing and tracing make millions of objects that live to the end. Scanning them often is wasted time.
    gc.set_threshold(200_000, 50, 100)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name must not fail in a legacy code page.
    try:
        app(prog_name="runrecon", windows_expand_args=False)  # A pattern such as w.* is not about files.
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # Nor need they be scanned at exit.
