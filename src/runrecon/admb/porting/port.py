"""Porting a .tpl file: to a template of the user's own, or on the way to a fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from runrecon.admb.porting.translation import Left, Translation, translate
from runrecon.admb.porting.writing import formatted
from runrecon.cxx import limits
from runrecon.errors import InputError, listing
from runrecon.model.scripts import Script
from runrecon.tables.files import read_bytes
from runrecon.tables.layout import remarks, wrapped
from runrecon.tables.writing import write_files

_PRINTS = "it only prints"
MOST_KEPT = 8
_kept: dict[tuple[Path, bytes], Translation] = {}


@dataclass(frozen=True, repr=False, eq=False)
class Port:
    """What `port` returns.

    Attributes:
        path: The template.
        untranslated: The statements that are only comments in it: `line`, `text`, `reason`, and whether it `blocks`
            a fit whose data lead there.
        carried: The sections that are in the template as comments: `line`, `section`.
        warnings: Where the model may not do what its author meant. Every fit repeats them.
    """

    path: Path
    untranslated: pd.DataFrame
    carried: pd.DataFrame
    _counts: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        carried = ", ".join(f"{row['section']} (line {row['line']})" for row in self.carried.to_dict("records"))
        left = self.untranslated
        prints = left[left["reason"] == _PRINTS]["line"].drop_duplicates()
        parts = [
            f"Wrote {self.path}: {self._counts}.",
            carried and wrapped(f"Carried over as comments: {carried}."),
            len(prints) and wrapped(f"Printing is left as comments, at lines {listing(prints)}."),
            _table(
                "Not translated, and the fit does not use them:",
                left[~left["blocks"] & (left["reason"] != _PRINTS)],
                10,
            ),
            _table(
                "Not translated. A fit whose data lead to one of these stops there:", left[left["blocks"]], len(left)
            ),
            remarks([], list(self.warnings)),
        ]
        return "\n".join(part for part in parts if part)


def _table(heading: str, rows: pd.DataFrame, most: int) -> str:
    lines = [_entry(f"line {row['line']}", row["text"], row["reason"]) for row in rows.head(most).to_dict("records")]
    more = [f"  ... and {len(rows) - most} more, each marked in the template."] * (len(rows) > most)
    return "\n".join([heading, *lines, *more]) if lines else ""


def _entry(place: str, text: str, reason: str) -> str:
    shown = "".join(filter(str.isprintable, " ".join(text.split())))
    return f"  {place}: {shown[:90]}\n    {reason}."


def port(
    tpl: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    partial: bool = False,
) -> Port:
    """Write a template from an ADMB .tpl file: a statement of Python for each of its own.

    Args:
        output: A .py file or a folder. By default, the current folder.
        overwrite: Replace a file of that name; but never the .tpl file.
        partial: Write it also if lines that the fit needs have no translation, with a mark at each to finish by hand.

    Raises:
        InputError: Such lines, all of them, each with what to do.
    """
    source, path = Path(tpl), Path(output or "")
    path = path if path.suffix == ".py" else path / f"{source.stem}.py"
    found = translate(source) if partial else complete(source)
    write_files(path.parent, {path.name: formatted(found.text)}, overwrite=overwrite, sources=[source])
    rows = [(item.place.line, *item[1:]) for item in found.left]
    left = pd.DataFrame(rows, columns=["line", *Left._fields[1:]]).astype({"blocks": bool})
    return Port(
        path, left, pd.DataFrame(found.carried, columns=["line", "section"]), found.counts, tuple(found.warnings)
    )


def as_script(source: Path) -> Script:
    """The translation under the name of the .tpl file, and with its lines, so that errors name those."""
    key = source.resolve(), read_bytes(source, ".tpl file", limits.BYTES)
    found = _kept.pop(key, None)
    if found is None or any(
        read_bytes(path, "included file") != content for path, content in found.tpl.included.items()
    ):
        found = complete(source)
    _kept[key] = found
    if len(_kept) > MOST_KEPT:
        del _kept[next(iter(_kept))]
    return Script(key[0], f"{found.text}__lines__ = {tuple(found.lines)}\n".encode())


def complete(source: Path) -> Translation:
    """The translation, unless it lacks something that every fit needs."""
    found = translate(source)
    if found.blocking:
        needed = [_entry(str(item.place), item.text, item.reason) for item in found.left if item.blocks]
        heading = f"{source} has {len(needed)} {'statements' if needed[1:] else 'statement'} that cannot be translated:"
        closing = "Change the .tpl, or write the rest with `port --partial` and finish it in Python."
        raise InputError("\n".join([heading, *needed, closing]))
    return found
