"""Compiled programs on disk. Whatever goes wrong here only costs a compilation."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

from platformdirs import user_cache_path

from runrecon.tables.writing import move

MOST_ENTRIES = 200
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Return the folder of the programs, or None. RUNRECON_CACHE names another than the usual one, or is "off"."""
    chosen = os.environ.get("RUNRECON_CACHE", "")
    if chosen.lower() == "off":
        return None
    return Path(chosen) if chosen else user_cache_path("runrecon", appauthor=False)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def fetch(key: str) -> bytes | None:
    """Return what was stored under this key, or None if it is missing or damaged."""
    home = folder()
    if home is None:
        return None
    path = home / f"{key}.program"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # Its time says when it was last used.
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(key, content) else None


def keep(key: str, content: bytes) -> None:
    """Store an entry, and drop the least recently used beyond MOST_ENTRIES."""
    home = folder()
    if home is None:
        return
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = home / f"{uuid.uuid4().hex}.program"
        partial.write_bytes(_checksum(key, content) + content)
        move(partial, home / f"{key}.program")
        oldest_first = sorted(home.glob("*.program"), key=lambda path: path.stat().st_mtime)
        for old in oldest_first[:-MOST_ENTRIES]:
            old.unlink()
