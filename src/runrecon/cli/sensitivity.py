"""The `sensitivity` commands."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from runrecon.cli.options import Data, Device, DeviceName, Model, Output, Report, Settings, named_lists
from runrecon.cli.output import claim_folder, default_folder, fitting_message, progress_bar, save_and_tell, tell
from runrecon.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Refit a model many times over, in one batch.")

Workers = Annotated[int | None, typer.Option(help="Chunks at once. By default, one per core.")]
Chunk = Annotated[int | None, typer.Option(help="Refits in a chunk. By default, up to 512.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")]
Count = Annotated[int, typer.Option("-n", "--refits", help="The number of refits.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same results.")]
WithSE = Annotated[bool, typer.Option("--se", help="Add standard errors to runs.csv and refits.csv.")]


def _analysis(name: str) -> Callable[[Callable[..., dict[str, Any]]], None]:
    """Make a command of a function that declares an analysis's own options and returns them as keywords."""

    def register(options: Callable[..., dict[str, Any]]) -> None:
        def command(
            model: Model,
            data: Data = None,
            *,
            settings: Settings = None,
            output: Output = None,
            report: Report = False,
            device: Device = DeviceName.cpu,
            workers: Workers = None,
            chunk: Chunk = None,
            scheduler: Scheduler = None,
            **own: Any,
        ) -> None:
            running = {"device": device.value, "workers": workers, "chunk": chunk, "scheduler": scheduler}
            _run(name, model, data, settings, output or default_folder(model, name), options(**own), running, report)

        *shared, _ = inspect.signature(command).parameters.values()
        own = [item.replace(kind=item.KEYWORD_ONLY) for item in inspect.signature(options).parameters.values()]
        command.__signature__ = inspect.Signature([*shared[:2], *own, *shared[2:]])  # type: ignore[attr-defined]
        app.command(name, help=options.__doc__)(command)

    return register


def _run(
    name: str,
    model: str,
    data: list[Path] | None,
    settings: Path | None,
    folder: Path,
    options: dict[str, Any],
    running: dict[str, Any],
    report: bool,
) -> None:
    from runrecon import sensitivity
    from runrecon.sensitivity.checkpoints import discard

    claim_folder(folder, sensitivity.Sensitivity, report=report)
    tell(f"{fitting_message(model, data)}, then the {name} refits ...")
    try:
        with progress_bar() as progress:
            runner = sensitivity.Runner(checkpoint=folder, progress=progress, **running)
            result = getattr(sensitivity, name.replace("-", "_"))(model, data, settings, runner=runner, **options)
        tell(*(f"Note: {notice}" for notice in result.base.notices))
        save_and_tell(result, folder, report=report)
    except KeyboardInterrupt:
        tell(f"Interrupted. The finished chunks are kept in {folder}; the same command goes on from them.")
        raise typer.Exit(130) from None
    discard(folder)
    print(result, flush=True)
    raise typer.Exit(0 if result.base.converged and result._verdicts.any() else 1)


def _numbers(option: str, items: list[str] | None, example: str) -> dict[str, list[float]]:
    lists = named_lists(option, items, example)
    try:
        return {name: [float(value) for value in values] for name, values in lists.items()}
    except ValueError as error:
        raise InputError(f"{option}: {error}. Give numbers, as in {option} {example}.") from None


@_analysis("jitter")
def jitter(
    n: Count = 100,
    seed: Seed = 1,
    spread: Annotated[float, typer.Option(help="The middle share of the bounds that starts are drawn from.")] = 0.8,
    by_block: Annotated[bool, typer.Option("--by-block", help="-n starts for one block at a time.")] = False,
) -> dict[str, Any]:
    """Refit from random starts, and list the optima reached."""
    return {"n": n, "seed": seed, "spread": spread, "by_block": by_block}


@_analysis("leave-out")
def leave_out(
    group: Annotated[list[str] | None, typer.Option(help="NAME=PROJECT,PROJECT or NAME=w.*; repeatable.")] = None,
    year: Annotated[str | None, typer.Option(help="Only in this year, or `each` for one at a time.")] = None,
    se: WithSE = False,
) -> dict[str, Any]:
    """Refit without each project, or without named groups."""
    groups = named_lists("--group", group, "headwaters=w.tak,a.slp")
    return {"groups": groups, "year": int(year) if year and year.isdecimal() else year, "se": se}


@_analysis("retro")
def retro(
    peels: Annotated[int, typer.Option(help="The most years to remove.")] = 5, se: WithSE = False
) -> dict[str, Any]:
    """Refit without the last years, and give Mohn's rho."""
    return {"peels": peels, "se": se}


@_analysis("profile")
def profile(
    of: Annotated[
        str | None, typer.Option(help="A parameter or reported value. By default, the first quantity's last.")
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    n: Annotated[int, typer.Option("-n", "--refits", help="The points of the first scan.")] = 20,
) -> dict[str, Any]:
    """Give a likelihood profile and its interval."""
    return {"of": of, "level": level, "n": n}


@_analysis("bootstrap")
def bootstrap(n: Count = 1000, seed: Seed = 1, se: WithSE = False) -> dict[str, Any]:
    """Simulate from the fit and refit: intervals, bias and coverage."""
    return {"n": n, "seed": seed, "se": se}


@_analysis("grid")
def grid(
    control: Annotated[list[str] | None, typer.Option(help="CONTROL=VALUE,VALUE; repeatable.")] = None,
    weight: Annotated[list[str] | None, typer.Option(help="PROJECT=WEIGHT,WEIGHT; repeatable.")] = None,
    multiply: Annotated[list[str] | None, typer.Option(help="COLUMN=FACTOR,FACTOR; repeatable.")] = None,
    se: WithSE = False,
) -> dict[str, Any]:
    """Refit over every combination of controls, weights and data multipliers."""
    return {
        "controls": _numbers("--control", control, "cvesc=0.25,0.5"),
        "weights": _numbers("--weight", weight, "a.*=0.5,1"),
        "multipliers": _numbers("--multiply", multiply, "H.Sub=0.8,1.2"),
        "se": se,
    }
