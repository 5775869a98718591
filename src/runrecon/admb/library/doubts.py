"""Notices about a line of a ported model that only its numbers can reveal. They are gathered on plain runs."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_notices: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@contextmanager
def collected(notices: list[str]) -> Iterator[None]:
    """Within it, each doubt is appended to `notices`, once."""
    token = _notices.set(notices)
    try:
        yield
    finally:
        _notices.reset(token)


def doubt(text: str) -> None:
    """Leave a notice that names the line of the model which is being run."""
    notices = _notices.get()
    frame = inspect.currentframe()
    while frame and "__source__" not in frame.f_globals:  # Only a template's module has it.
        frame = frame.f_back
    if notices is None or frame is None:
        return
    if "__lines__" in frame.f_globals:
        place = f"line {frame.f_globals['__lines__'][frame.f_lineno - 1]} of the .tpl"
    else:
        place = f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"
    notice = f"At {place}, {text}"
    if notice not in notices:
        notices.append(notice)
