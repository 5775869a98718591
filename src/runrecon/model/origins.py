"""Telling the user's code from a library's."""

import site
import sys
import sysconfig
from dis import get_instructions
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from runrecon import bundled

PACKAGE = Path(bundled.__file__).resolve().parent
_INSTALLED = [
    PACKAGE,
    Path(sysconfig.get_path("stdlib")),
    Path(sys.base_exec_prefix, "DLLs"),  # On Windows, the standard library's compiled modules lie apart from the rest.
    *map(Path, (site.getusersitepackages(), *site.getsitepackages())),
]


@cache
def is_library_file(name: str) -> bool:
    path = Path(name).resolve()
    if path.is_relative_to(bundled.TEMPLATES):
        return False
    # On Windows, Python's own folder is listed too, and a project may lie in it.
    roots = (root.resolve() for root in _INSTALLED if str(root) != sys.prefix)
    return name.startswith("<frozen ") or any(map(path.is_relative_to, roots))


def is_library(module: Any) -> bool:
    """Whether a module is part of Python or of an installed package. A notebook or a script is not."""
    found = vars(module) if hasattr(module, "__dict__") else {}
    name, file = str(found.get("__name__")), found.get("__file__")
    if name == "__main__":
        return False
    return is_library_file(file) if isinstance(file, str) else name.partition(".")[0] in sys.stdlib_module_names


def nested(code: CodeType) -> list[CodeType]:
    """The code, and that of every function and class defined in it."""
    return [code, *(inner for item in code.co_consts if isinstance(item, CodeType) for inner in nested(item))]


@lru_cache(maxsize=4096)
def imported(code: CodeType) -> tuple[str, ...]:
    """The modules that the code imports anywhere."""
    steps = (step for part in nested(code) for step in get_instructions(part))
    return tuple(dict.fromkeys(step.argval for step in steps if step.opname == "IMPORT_NAME"))
