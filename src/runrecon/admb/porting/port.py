"""Porting a .tpl file: to a template of the user's own, or on the way to a fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from runrecon.admb.porting.translation import Translation, translate
from runrecon.cxx import limits
from runrecon.cxx.ir import ONLY_PRINTS
from runrecon.cxx.writer import format_module
from runrecon.errors import InputError, listing
from runrecon.lru import LruCache
from runrecon.model.scripts import Script
from runrecon.tables.files import read_bytes
from runrecon.tables.layout import remarks, wrapped
from runrecon.tables.writing import write_files

_MOST_UNUSED_SHOWN = 10
_LONGEST_TEXT_SHOWN = 90
_translations: LruCache[tuple[Path, bytes], Translation] = LruCache(8)  # By the path and the content of the .tpl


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
        parts = [f"Wrote {self.path}: {self._counts}."]
        carried = [f"{row['section']} (line {row['line']})" for row in self.carried.to_dict("records")]
        if carried:
            parts.append(wrapped(f"Carried over as comments: {', '.join(carried)}."))
        rows = self.untranslated
        prints = rows["reason"] == ONLY_PRINTS
        if prints.any():
            lines = listing(rows[prints]["line"].drop_duplicates())
            parts.append(wrapped(f"Printing is left as comments, at lines {lines}."))
        unused = rows[~rows["blocks"] & ~prints]
        parts.append(_table("Not translated, and the fit does not use them:", unused, _MOST_UNUSED_SHOWN))
        blocking = rows[rows["blocks"]]
        parts.append(_table("Not translated. A fit whose data lead to one of these stops there:", blocking, len(rows)))
        parts.append(remarks([], list(self.warnings)))
        return "\n".join(part for part in parts if part)


def _table(heading: str, rows: pd.DataFrame, most: int) -> str:
    """Return up to `most` of the statements under the heading, or "" if there are none."""
    if rows.empty:
        return ""
    lines = [_entry(f"line {row['line']}", row["text"], row["reason"]) for row in rows.head(most).to_dict("records")]
    if len(rows) > most:
        lines.append(f"  ... and {len(rows) - most} more, each marked in the template.")
    return "\n".join([heading, *lines])


def _entry(place: str, text: str, reason: str) -> str:
    shown = "".join(filter(str.isprintable, " ".join(text.split())))
    return f"  {place}: {shown[:_LONGEST_TEXT_SHOWN]}\n    {reason}."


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
    source = Path(tpl)
    path = Path(output or "")
    if path.suffix != ".py":
        path = path / f"{source.stem}.py"
    translation = translate(source) if partial else _translate_for_fit(source)
    write_files(path.parent, {path.name: format_module(translation.text)}, overwrite=overwrite, sources=[source])
    rows = [(item.place.line, item.text, item.reason, item.blocks) for item in translation.untranslated]
    untranslated = pd.DataFrame(rows, columns=["line", "text", "reason", "blocks"]).astype({"blocks": bool})
    carried = pd.DataFrame(translation.carried, columns=["line", "section"])
    return Port(path, untranslated, carried, translation.counts, tuple(translation.warnings))


def as_script(source: Path) -> Script:
    """Return the translation under the name of the .tpl file, and with its lines, so that errors name those."""
    path = source.resolve()
    key = (path, read_bytes(source, ".tpl file", limits.BYTES))
    translation = _translations.get(key)
    if translation is None or _includes_have_changed(translation):
        translation = _translate_for_fit(source)
        _translations.put(key, translation)
    return Script(path, f"{translation.text}__lines__ = {tuple(translation.lines)}\n".encode())


def _includes_have_changed(translation: Translation) -> bool:
    return any(read_bytes(path, "included file") != content for path, content in translation.tpl.included.items())


def _translate_for_fit(source: Path) -> Translation:
    """Return the translation, or refuse it if it lacks something that every fit needs."""
    translation = translate(source)
    if translation.blocking:
        entries = [_entry(str(item.place), item.text, item.reason) for item in translation.untranslated if item.blocks]
        noun = "statements" if len(entries) > 1 else "statement"
        heading = f"{source} has {len(entries)} {noun} that cannot be translated:"
        closing = "Change the .tpl, or write the rest with `port --partial` and finish it in Python."
        raise InputError("\n".join([heading, *entries, closing]))
    return translation
