"""Finding and running template files, and tracing their errors to a line."""

import hashlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import ModuleType

import jax
import pandas as pd

from runrecon import bundled
from runrecon.errors import InputError, suggestion
from runrecon.model.template import Template
from runrecon.tables.files import decode, read_bytes
from runrecon.tables.validation import read_table

ModelSource = str | os.PathLike[str] | Template


@dataclass(frozen=True)
class Model:
    """A template and where it came from. One made in Python has no path."""

    name: str
    template: Template
    path: Path | None = None
    source: bytes | None = None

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
    """A bundled template by name, a template file by path, or a `Template` as it is."""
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
            f"{model} is neither a bundled model nor a template file, which ends in .py. {suggestion(model, known)}"
        )
    content = read_bytes(path, "template")
    template = getattr(run_script(str(path.resolve()), content), "template", None)
    if not isinstance(template, Template):
        raise InputError(f"{path} defines no template. End it with `template = runrecon.Template(...)`.")
    return Model(name, template, path.resolve(), content)


def example_data(model: ModelSource) -> pd.DataFrame:
    """The data that a model is fitted to by default, to look at or to change."""
    loaded = load_model(model)
    path = loaded.example()
    if not loaded.template.columns:
        raise InputError(f"{loaded.name} declares no columns, so its data are not a table. They are in {path}.")
    if path.is_relative_to(bundled.DATA):
        return pd.read_csv(path)
    table = read_table(path, loaded.template.columns_under({}), loaded.template.index)
    return pd.DataFrame(({table.index: table.rows} if table.index else {}) | table.columns)


@lru_cache(maxsize=32)
def run_script(path: str, content: bytes) -> ModuleType:
    """Run a file once for each content, so that what was compiled for it is found again."""
    module = ModuleType("_runrecon_script_" + hashlib.sha256(ascii(path).encode() + content).hexdigest()[:16])
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    with blaming(path), jax.enable_x64(True):
        exec(compile(decode(content, Path(path)), path, "exec"), vars(module))
    return module


@contextmanager
def blaming(path: str | Path | None) -> Iterator[None]:
    """Turn an exception that passed through the file into an InputError that names the line."""
    try:
        yield
    except Exception as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(path)
        ]
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines.append(error.lineno or 1)
        if not lines or getattr(error, "blameless", False):
            raise
        raise InputError(f"{path}, line {lines[-1]}: {_explain(error)}") from error


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "NumPy was given a value that is being compiled. In objective() and report(), use jax.numpy."
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.NonConcreteBooleanIndexError):
        return (
            "objective() and report() are compiled, so they cannot use `if`, `math` functions or a boolean "
            "index on parameters, data or controls. Use jnp.where and other jax.numpy functions."
        )
    message = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {message}"
