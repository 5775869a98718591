"""Arguments and options that several commands share."""

import inspect
import re
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import runrecon
from runrecon import bundled
from runrecon.errors import InputError


class DeviceName(StrEnum):
    cpu = "cpu"
    gpu = "gpu"


Model = Annotated[
    str, typer.Argument(help=f"{', '.join(bundled.scripts(bundled.TEMPLATES))}, a template, or an ADMB .tpl file.")
]
Data = Annotated[
    list[Path] | None,
    typer.Argument(
        help="A CSV, TSV, .xlsx or ADMB .dat file, or the several that a model takes. By default, the model's own data."
    ),
]
Settings = Annotated[Path | None, typer.Option(help="A TOML file: controls, observations to leave out, parameters.")]
Device = Annotated[DeviceName, typer.Option(help="Where to compute.")]
Start = Annotated[Path | None, typer.Option(help="An ADMB .pin or .par file of starting values.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html, its figures and an Excel workbook.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The folder for the results. By default, under results/."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Also replace files that are yours, or that you edited. Never an input.")
]
Year = Annotated[int | None, typer.Option(help="The year of dates such as 23-Jun.")]
Goal = Annotated[
    str | None, typer.Option(metavar="LOWER-UPPER", help="The escapement goal, such as 65000-120000, or `none`.")
]


def goal_of(text: str | None) -> list[float] | None:
    """Return the ends in --goal. A comma before exactly three digits marks thousands; any other parts the ends."""
    if text is None:
        return None
    if text.casefold() == "none":
        return []
    ends = re.split("[-\u2013, ]+", re.sub(r",(?=\d{3}\b)", "", text).strip())
    try:
        return [float(end) for end in ends]
    except ValueError:
        raise InputError(f"--goal {text} must be two numbers, as in --goal 65000-120000, or one.") from None


def named_lists(option: str, items: list[str] | None, example: str) -> dict[str, list[str]]:
    """Return the lists by name from an option of the form NAME=A,B,C, which is given any number of times."""
    result = {}
    for item in items or ():
        name, _, values = (part.strip() for part in item.partition("="))
        if not name or not values or name in result:
            raise InputError(f"{option} {item} needs a name of its own and a list, as in {option} {example}.")
        result[name] = [value.strip() for value in values.split(",")]
    return result


def with_sampler(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of a `Sampler` in place of its last parameter, `sampler`."""

    def options(
        draws: Annotated[int, typer.Option("-n", "--draws", help="Kept in each chain.")] = 1000,
        warmup: Annotated[int, typer.Option(help="Tuning steps in each chain.")] = 1000,
        chains: Annotated[int, typer.Option(help="Independent chains.")] = 4,
        seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 1,
        acceptance: Annotated[float, typer.Option(help="Nearer to 1 diverges less, and is slower.")] = 0.9,
    ) -> None: ...

    added = [item.replace(kind=item.KEYWORD_ONLY) for item in inspect.signature(options).parameters.values()]

    def run(**given: Any) -> None:
        sampler = runrecon.Sampler(**{item.name: given.pop(item.name) for item in added})
        command(**given, sampler=sampler)

    *own, _ = inspect.signature(command).parameters.values()
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run
