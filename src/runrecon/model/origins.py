"""Telling the user's code from a library's, and listing what a piece of code defines and imports."""

import site
import sys
import sysconfig
from dis import get_instructions
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType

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
    """Return whether a file is part of Python or of an installed package. A bundled template counts as the user's."""
    path = Path(name).resolve()
    if path.is_relative_to(bundled.TEMPLATES):
        return False
    # On Windows, Python's own folder is listed too, and a project may lie in it.
    roots = (root.resolve() for root in _INSTALLED if str(root) != sys.prefix)
    return name.startswith("<frozen ") or any(map(path.is_relative_to, roots))


def is_library(module: object) -> bool:
    """Return whether a module is part of Python or of an installed package. A notebook or a script is not."""
    found = vars(module) if hasattr(module, "__dict__") else {}
    name = str(found.get("__name__"))
    file = found.get("__file__")
    if name == "__main__":
        return False
    if isinstance(file, str):
        return is_library_file(file)
    return name.partition(".")[0] in sys.stdlib_module_names


def nested_code(code: CodeType) -> list[CodeType]:
    """Return the code, and that of every function and class defined in it."""
    return [code, *(inner for item in code.co_consts if isinstance(item, CodeType) for inner in nested_code(item))]


@lru_cache(maxsize=4096)
def imported_modules(code: CodeType) -> tuple[str, ...]:
    """Return the names of the modules that the code imports anywhere."""
    instructions = (each for part in nested_code(code) for each in get_instructions(part))
    return tuple(dict.fromkeys(each.argval for each in instructions if each.opname == "IMPORT_NAME"))
