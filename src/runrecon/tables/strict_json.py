"""JSON that R and other strict parsers accept, and that gives back every float exactly.

NaN is written as null. Infinity is written as 1e999, a valid number that parsers round to infinity.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.tables.files import read_bytes

_STRING_OR_SPECIAL = re.compile(r'"(?:[^"\\]|\\.)*"|NaN|Infinity')
_SPELLINGS = {"NaN": "null", "Infinity": "1e999"}


def to_json(value: Any, indent: str = "") -> str:
    """Return a value as JSON, with a line for each key of a mapping, and with each list on one line."""
    if isinstance(value, Mapping) and value:
        inner = indent + "  "
        lines = (f"{inner}{json.dumps(str(key))}: {to_json(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}" + ("" if indent else "\n")
    text = json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)
    if "NaN" in text or "Infinity" in text:
        return _STRING_OR_SPECIAL.sub(lambda match: _SPELLINGS.get(match[0], match[0]), text)
    return text


def from_json(values: list[Any]) -> np.ndarray:
    """Return a table's column as an array: of floats, with NaN for null, if it holds nothing else."""
    if all(isinstance(value, float) or value is None for value in values):
        return np.array(values, dtype=float)
    return np.array(values, dtype=object)


@contextmanager
def reading_record(path: Path, version: int) -> Iterator[dict[str, Any]]:
    """Yield a saved result's JSON. Whatever is amiss in it, found here or by the caller, gets one clear error."""
    content = read_bytes(path, "saved result", most=2**32)
    try:
        record = json.loads(content)
        if record["format"] != version:
            raise InputError(f"{path} has format {record['format']!r}; this release reads {version}. Upgrade runrecon.")
        yield record
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a saved result ({type(error).__name__}: {error}). Make it again."
        ) from None
