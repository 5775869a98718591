"""Progress and notices go to stderr, which leaves stdout to the results."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import runrecon
from runrecon.errors import InputError
from runrecon.tables.layout import wrapped

if TYPE_CHECKING:
    from runrecon.tables.tabled import Tabled


def tell(*messages: str) -> None:
    for message in messages:
        print(wrapped(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal; in a log, a line for each tenth of a long run."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, tenths = Console(stderr=True), set[int]()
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


def default_folder(model: str, *kind: str) -> Path:
    return Path("results") / "-".join([Path(model).stem, *kind])


def write_report(result: Any, folder: Path, asked: bool) -> None:
    if asked:
        tell(f"The report is {runrecon.report(result, folder)}")


def finish(result: "Tabled", folder: Path | None, inputs: Iterable[Path | None] = ()) -> None:
    """Save a result, then print it."""
    tell(*(f"Note: {notice}" for notice in result.notices))
    if folder:
        protect(inputs, folder, [f"{name}.csv" for name in result._tables()])
        result.save(folder)
    print(result._summary(notices=False), flush=True)
    if folder:
        tell(f"Results are in {folder}")


def protect(inputs: Iterable[Path | None], folder: Path, files: Iterable[str]) -> None:
    from runrecon.tables.writing import derived_files

    with suppress(OSError):  # Writing will say what is wrong with the folder.
        files = [*files, *derived_files(folder)]
    written = {(folder / name).resolve() for name in files}
    for data in inputs:
        if data and data.resolve() in written:
            raise InputError(f"The results would overwrite the data file {data}. Choose another folder with -o.")
