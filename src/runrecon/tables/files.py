"""Reading a user's file as bytes and as text."""

import codecs
import re
from pathlib import Path

from runrecon.errors import InputError, nearest
from runrecon.tables import limits
from runrecon.tables.sources import note_file


def read_bytes(path: Path, what: str, most: int = limits.FILE_BYTES) -> bytes:
    """Return a file's content, of at most `most` bytes. `what` says in messages which of the user's files it is."""
    note_file(path)
    if path.is_dir():
        raise InputError(f"The {what} {path} is a folder. Give the path of a file.")
    try:
        with path.open("rb") as file:
            content = file.read(min(most + 1, path.stat().st_size or limits.FILE_BYTES + 1))
    except FileNotFoundError:
        match = nearest(path.name, (other.name for other in path.parent.glob("*")), cutoff=0.8)
        remedy = f"Did you mean {path.with_name(match)}?" if match else "Check the path."
        raise InputError(f"The {what} {path} does not exist. {remedy}") from None
    except OSError as error:
        raise InputError(
            f"The {what} {path} cannot be read: {error.strerror}. Close it in other programs and check its permissions."
        ) from None
    if len(content) > most:
        raise InputError(f"The {what} {path} is over the limit of {most // 2**20} MB. Check that it is the right file.")
    return content


def decode(content: bytes, path: Path) -> str:
    """Return the text as Windows programs save it: by its byte-order mark, else as UTF-8, else as Windows-1252."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif content[:200].count(0) > 0.4 * len(content[:200]):
        encodings = ["utf-16-le" if content[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.rstrip("\0")
        if "\0" not in text:
            return re.sub(r"\x1a+\s*\Z", "", text)
    raise InputError(
        f"{path} is not a text file in a known encoding. Save it as UTF-8 text "
        "(for a table in Excel: Save As, CSV UTF-8)."
    )
