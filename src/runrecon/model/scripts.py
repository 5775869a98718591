"""Running a Python file with the helper files that it imports, apart from every other folder's.

Two folders may each have a `common.py`. So the file and its helpers get private names in `sys.modules`, and an
`__import__` of their own that finds them. Neither `sys.path` nor Python's own `__import__` is changed.
"""

import builtins
import sys
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import cache_from_source
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import jax

from runrecon import bundled
from runrecon.jaxtools.digests import digest
from runrecon.jaxtools.xla_options import start_backend
from runrecon.model.closure_digest import are_pure
from runrecon.model.origins import imported_modules, is_library_file
from runrecon.tables.files import decode, read_bytes

PREFIX = "_runrecon_script_"
RUNNING = threading.RLock()
# For each helper that the user's program imported: its spec, which a reload replaces, and the content last seen
_last_seen: WeakKeyDictionary[ModuleType, tuple[ModuleSpec | None, bytes]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Script:
    """A file and, by module name, the path and content of each helper. It runs without reading any of them."""

    path: Path
    content: bytes
    helpers: Mapping[str, tuple[Path, bytes]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The name of its module, which changes with the content of any of the files."""
        contents = [self.content, *(content for _, content in self.helpers.values())]
        return PREFIX + digest([self.path, list(self.helpers), *contents])[:16]

    @property
    def repeatable(self) -> bool:
        """Whether it reads no file, variable or module that could have changed since it last ran."""
        files = tuple(_compiled(*file) for file in [(self.path, self.content), *self.helpers.values()])
        return not any(name in sys.modules for name in self.helpers) and are_pure(files, tuple(self.helpers))

    def run(self) -> dict[str, ModuleType]:
        """Run the file, and return the modules made, by their names in `sys.modules`. The first is the file's own."""
        prefix = self.name
        made: dict[str, ModuleType] = {}

        def execute(name: str, path: Path, content: bytes) -> ModuleType:
            module = ModuleType(name)
            made[name] = module
            sys.modules[name] = module  # dataclasses and pickle look it up.
            vars(module).update(__file__=str(path), __source__=decode(content, path), __builtins__=environment)
            try:
                exec(_compiled(path, content), vars(module))
            except BaseException:
                del made[name]
                raise
            return module

        def import_module(
            name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
        ) -> ModuleType:
            if level or name not in self.helpers:
                return builtins.__import__(name, globals, locals, fromlist, level)
            private_name = f"{prefix}_{name}"
            path, content = self.helpers[name]
            module = made.get(private_name) or _imported_by_user(name, path, content)
            return module or execute(private_name, path, content)

        environment = {**vars(builtins), "__import__": import_module}
        start_backend()  # The file may compute in JAX.
        with RUNNING, jax.enable_x64(True):
            execute(prefix, self.path, self.content)
        return made


def find_helpers(path: Path, content: bytes, found: dict[str, tuple[Path, bytes]]) -> None:
    """Add to `found` the files that this one imports, and theirs, from beside it or from the bundled templates."""
    waiting = [(path, content)]
    for file in waiting:
        for name in imported_modules(_compiled(*file)):
            if not name.isidentifier() or name in found or name in sys.stdlib_module_names:
                continue
            candidates = (folder / f"{name}.py" for folder in (path.parent, bundled.TEMPLATES))
            helper = next((candidate for candidate in candidates if candidate.is_file()), None)
            if helper is not None and not _is_installed(name):
                found[name] = helper, read_bytes(helper, "helper file")
                waiting.append(found[name])


def _is_installed(name: str) -> bool:
    """Return whether a library has this name. A stray numpy.py beside a template does not take its place."""
    libraries = [entry for entry in sys.path if entry and is_library_file(entry)]
    return name == "runrecon" or PathFinder.find_spec(name, libraries) is not None


@lru_cache(maxsize=128)
def _compiled(path: Path, content: bytes) -> CodeType:
    return compile(decode(content, path), str(path), "exec", dont_inherit=True)


def _imported_by_user(name: str, path: Path, content: bytes) -> ModuleType | None:
    """Return the helper as the user's own program has imported and perhaps changed it, or None if it has not.

    If its file has been edited since, it is run again in place.
    """
    module = sys.modules.get(name)
    if module is None or Path(getattr(module, "__file__", None) or "").resolve() != path.resolve():
        return None
    spec, last_content = _last_seen.get(module, (None, None))
    seen_since_import = last_content is not None and spec is module.__spec__
    edited = content != last_content if seen_since_import else _edited_since_import(path)
    if edited:
        exec(_compiled(path, content), vars(module))
    _last_seen[module] = module.__spec__, content
    return module


def _edited_since_import(path: Path) -> bool:
    """Return whether the file's time or size differs from that in the header of its .pyc (PEP 552)."""
    try:
        header = Path(cache_from_source(str(path))).read_bytes()[4:16]
        now = path.stat()
    except OSError:
        return False
    flags, time, size = (int.from_bytes(header[i : i + 4], "little") for i in (0, 4, 8))
    return not flags and (time, size) != (int(now.st_mtime) % 2**32, now.st_size)
