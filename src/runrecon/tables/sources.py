"""What a result was made from, so that saving it replaces none of that."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass
class Sources:
    """The files that were read, and a key for each fit that the result is or rests on."""

    files: set[Path] = field(default_factory=set)
    fits: set[str] = field(default_factory=set)


_collectors: ContextVar[tuple[Sources, ...]] = ContextVar("sources", default=())


@contextmanager
def collecting() -> Iterator[Sources]:
    """Yield the `Sources` that gathers every file and fit that is noted within the block."""
    sources = Sources()
    token = _collectors.set((*_collectors.get(), sources))
    try:
        yield sources
    finally:
        _collectors.reset(token)


def note_file(path: Path) -> None:
    for sources in _collectors.get():
        sources.files.add(path.absolute())


def fit_key(record: Mapping[str, Any]) -> str:
    """Return a key that is the same for two fits of the same data that reached the same optimum."""
    return f"{record['input_sha256']} {record['objective'] or 0:.4f}"


def note_fit(key: str) -> None:
    for sources in _collectors.get():
        sources.fits.add(key)


def noting_sources(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function whose result can be saved, so that the result remembers what the call read."""

    @functools.wraps(function)
    def noting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with collecting() as sources:
            result = function(*args, **kwargs)
        vars(result)["_sources"] = sources
        return result

    return noting


def sources_of(result: object) -> Sources:
    return vars(result).get("_sources") or Sources()
