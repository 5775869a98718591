"""How every command saves and prints its result.

A folder is refused early, and then written all at once. Progress and notices go to stderr, which leaves stdout to
the results.
"""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from runrecon.cli.options import Overwrite
from runrecon.tables.layout import wrapped
from runrecon.tables.sources import Sources, collecting, note_file

# The files that the running command reads, and its --overwrite
_running: ContextVar[tuple[Sources, bool]] = ContextVar("running")


def offer_overwrite(app: typer.Typer) -> None:
    """Give --overwrite to each command with an `output` that does not pass the flag on by itself."""
    for group in app.registered_groups:
        if group.typer_instance:
            offer_overwrite(group.typer_instance)
    for command in app.registered_commands:
        names = inspect.signature(command.callback).parameters if command.callback else ()
        if command.callback and "output" in names and "overwrite" not in names:
            command.callback = _with_overwrite(command.callback)


def _with_overwrite(command: Callable[..., None]) -> Callable[..., None]:
    def run(overwrite: bool, **given: Any) -> None:
        with collecting() as sources:
            # The files that it is about to read count as read, so that a refusal need not wait for them.
            for name, value in given.items():
                for item in value if isinstance(value, list) else [value]:
                    if isinstance(item, Path) and name != "output":
                        note_file(item)
            _running.set((sources, overwrite))
            command(**given)

    flag = inspect.Parameter("overwrite", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Overwrite)
    run.__signature__ = inspect.Signature([*inspect.signature(command).parameters.values(), flag])  # type: ignore[attr-defined]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run


def claim_folder(folder: Path, kind: Any, also: Iterable[str] = (), *, report: bool = False) -> Path:
    """Before a long computation, refuse a folder in which a result of this class could not be saved."""
    from runrecon.tables.folders import Output, check_folder

    sources, overwrite = _running.get()
    pages = {"report.html": "", "report.xlsx": ""} if report else {}
    check_folder(folder, Output(dict.fromkeys([*kind._file_names(), *also], ""), sources, report=pages), overwrite)
    return folder


def save_result(result: Any, folder: Path, *, report: bool = False, **options: Any) -> list[str]:
    """Write the result and its report, all or nothing. Returns the notices."""
    from runrecon.tables.folders import save

    sources, overwrite = _running.get()
    output = result._output(**options)
    output = replace(output, sources=Sources(sources.files | output.sources.files, sources.fits | output.sources.fits))
    if report:
        from runrecon.reporting.report import report_files

        output = replace(output, report=report_files(result))
    return save(folder, output, overwrite)


def tell(*messages: str) -> None:
    for message in messages:
        print(wrapped(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows progress: a bar in a terminal, and in a log a line for each tenth of a long run."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    tenths: set[int] = set()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Refits", total=None)

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if done and not tenths:
                tell(f"Going on from {done:,} refits that were already finished.")
            elif done and total >= 100 and not console.is_terminal and 10 * done // total not in tenths:
                tell(f"{done:,} of {total:,} refits")
            tenths.add(10 * done // total)

        yield show


def fitting_message(model: str, data: list[Path] | None) -> str:
    return f"Fitting {model} to {' and '.join(map(str, data or ())) or 'its own data'}"


def default_folder(model: str, *kind: str) -> Path:
    return Path("results") / "-".join([Path(model).stem, *kind])


def save_and_tell(result: Any, folder: Path, *, report: bool = False, **options: Any) -> None:
    """Save a result, and say where."""
    tell(*(f"Note: {notice}" for notice in save_result(result, folder, report=report, **options)))
    tell(f"Results are in {folder}")
    if report:
        tell(f"The report is {folder / 'report.html'}")


def finish(result: Any, folder: Path | None, *, report: bool = False, **options: Any) -> None:
    """Save a result, then print it."""
    tell(*(f"Note: {notice}" for notice in result.notices))
    if folder:
        save_and_tell(result, folder, report=report, **options)
    print(result._summary(notices=False), flush=True)
