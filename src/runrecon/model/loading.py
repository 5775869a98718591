"""Finding and running template files, and tracing their errors to a line."""

import hashlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType, ModuleType

import jax
import pandas as pd

from runrecon import bundled
from runrecon.errors import InputError, suggestion
from runrecon.jaxtools.xla_options import start_backend
from runrecon.lru import LruCache
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.scripts import RUNNING, Script, find_helpers
from runrecon.model.template import Template
from runrecon.tables.files import read_bytes
from runrecon.tables.validation import read_table

ModelSource = str | os.PathLike[str] | Template
MOST_SCRIPTS = 32

loads = 0  # Each call of the package begins with one, so what was true at an earlier count may have changed.
_helpers: dict[str, dict[str, tuple[Path, bytes]]] = {}  # The latest of each file


def _unregister(modules: dict[str, ModuleType]) -> None:
    for name in modules:
        sys.modules.pop(name, None)


_modules_by_script: LruCache[str, dict[str, ModuleType]] = LruCache(MOST_SCRIPTS, on_evict=_unregister)


@dataclass(frozen=True)
class Model:
    """A template and where it came from. One made in Python has no path."""

    name: str
    template: Template
    script: Script | None = None

    @property
    def path(self) -> Path | None:
        return self.script.path if self.script else None

    @property
    def source(self) -> bytes | None:
        return self.script.content if self.script else None

    @property
    def helpers(self) -> dict[str, bytes]:
        """The Python files that the template imports, by file name."""
        return {path.name: content for path, content in self.script.helpers.values()} if self.script else {}

    @property
    def sha256(self) -> str | None:
        return None if self.source is None else hashlib.sha256(self.source).hexdigest()

    def example(self) -> Path:
        if self.template.example is None:
            raise InputError(f"{self.name} has no data of its own. Give a data file.")
        beside = (self.path.parent if self.path else Path()) / self.template.example
        included = bundled.DATA / self.template.example
        return included if included.exists() and not beside.exists() else beside


def load_model(model: ModelSource) -> Model:
    """Return a model, given a bundled template's name, a template file's path or a `Template`."""
    global loads
    loads += 1
    start_backend()  # From here on, the template's functions may compute in JAX.
    if isinstance(model, Template):
        return Model(model.title or "template", model)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"The model must be a name, a path or a Template, not {type(model).__name__}.")
    known, path = bundled.scripts(bundled.TEMPLATES), Path(model)
    name = path.stem
    if isinstance(model, str) and model in known:
        name, path = model, known[model]
    elif path.suffix.lower() != ".py":
        raise InputError(
            f"{model} is neither a bundled model nor a file that ends in .py or .tpl. {suggestion(model, known)}"
        )
    return load_script(name, read_script(path))


def load_script(name: str, script: Script) -> Model:
    template = getattr(run_script(script), "template", None)
    if not isinstance(template, Template):
        raise InputError(f"{script.path} defines no template. End it with `template = runrecon.Template(...)`.")
    return Model(name, template, script)


def example_data(model: ModelSource) -> pd.DataFrame:
    """Return the data that a model is fitted to by default, to look at or to change."""
    loaded = load_model(model)
    path = loaded.example()
    if not loaded.template.columns:
        raise InputError(f"{loaded.name} declares no columns, so its data are not a table. They are in {path}.")
    if path.is_relative_to(bundled.DATA):
        return pd.read_csv(path)
    table = read_table(path, loaded.template.columns_under({}), loaded.template.index)
    return pd.DataFrame(({table.index: table.rows} if table.index else {}) | table.columns)


def read_script(path: Path) -> Script:
    """Return a template's file with the helper files that it imports, read but not run."""
    content = read_bytes(path, "template")
    path = path.resolve()
    found: dict[str, tuple[Path, bytes]] = {}
    _helpers[str(path)] = found
    with errors_located_in(path):
        find_helpers(path, content, found)
    return Script(path, content, found)


def run_script(script: Script) -> ModuleType:
    """Run a file, and run it again each time if it reads anything that may have changed.

    If it comes out as it did before, the earlier module is returned, so that problems built from one file
    have one structure.
    """
    global loads
    loads += 1
    name = script.name
    _helpers[str(script.path)] = dict(script.helpers)
    with RUNNING, errors_located_in(script.path):
        modules = _modules_by_script.get(name)
        shared = modules is not None and len(modules) <= len(script.helpers)  # A helper was the user's own module.
        if modules is None or shared or not script.repeatable:
            made = script.run()
            if modules is None or not _alike(modules[name], made[name]):
                modules = made
                _modules_by_script.put(name, modules)
        sys.modules.update(modules)
        return modules[name]


def _alike(*modules: ModuleType) -> bool:
    """Return whether two runs of a file are known to have made the same template."""
    first, second = (ClosureDigest(vars(module).get("template", module)) for module in modules)
    return first.complete and second.complete and first.digest == second.digest and hasattr(modules[0], "template")


@contextmanager
def errors_located_in(path: str | Path | None) -> Iterator[None]:
    """Turn an exception that passed through the file, or a helper of it, into an InputError that names the line."""
    try:
        yield
    except Exception as error:
        files = {str(path), *(str(helper) for helper, _ in _helpers.get(str(path), {}).values())}
        places = [place_of(frame, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno or 1))
        places = [place for place in places if place[0] in files]
        if not places or getattr(error, "blameless", False):
            raise
        raise InputError("{}, line {}: {}".format(*places[-1], _explain(error))) from error


def place_of(frame: FrameType, line: int) -> tuple[str, int]:
    """Return the file and line to show for a line of a frame.

    A script that was translated from another file has in `__lines__` the line there for each of its own.
    """
    lines = frame.f_globals.get("__lines__", ())
    return frame.f_code.co_filename, lines[line - 1] if line and line <= len(lines) else line


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "NumPy was given a value that is being compiled. In objective() and report(), use jax.numpy."
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.NonConcreteBooleanIndexError):
        return (
            "objective() and report() are compiled, so they cannot use `if`, `math` functions or a boolean "
            "index on parameters, data or controls. Use jnp.where and other jax.numpy functions, or mark "
            "them with @rr.loops."
        )
    message = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {message}"
