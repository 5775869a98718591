"""Lists the public interface of the runrecon that is installed: python tests/stored/interface.py COMMIT

Run it once for each release, with that release. tests/test_public_interface.py holds later releases to what it wrote.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import typer

from runrecon.cli.app import app

PACKAGES = [
    "runrecon",
    *(f"runrecon.{name}" for name in ("admb", "admb.library", "assessment", "counts", "sensitivity")),
]
PLAIN = (bool, int, float, str, type(None))


def arguments(function):
    """Return each argument as it is written in a signature, with `...` for a default that is no plain value."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    bare = []
    for parameter in parameters:
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, PLAIN):
            default = ...
        bare.append(parameter.replace(annotation=parameter.empty, default=default))
    text = str(inspect.Signature(bare)).replace("Ellipsis", "...")
    return [word for word in text[1:-1].split(", ") if word and word.lstrip("_") == word]


def members(name, cls):
    """Return the arguments of each public method of a class, and an empty list for each attribute."""
    found = {}
    if dataclasses.is_dataclass(cls):
        found = {f"{name}.{field.name}": [] for field in dataclasses.fields(cls) if not field.name.startswith("_")}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith("runrecon"):
            for key in vars(owner):
                if not key.startswith("_"):
                    member = getattr(cls, key, None)
                    found[f"{name}.{key}"] = arguments(member) if inspect.isroutine(member) else []
    return found


def python_interface():
    """Return the arguments of every public function, class and method, by dotted name."""
    found = {}
    for package in PACKAGES:
        try:
            module = importlib.import_module(package)
        except ModuleNotFoundError:  # The first release had no library.
            continue
        for key in getattr(module, "__all__", None) or vars(module):
            item, name = getattr(module, key), f"{package}.{key}"
            if key.startswith("_") or inspect.ismodule(item):
                continue
            # Some of the library's functions are NumPy's, whose other arguments no ported file uses.
            is_ours = callable(item) and getattr(item, "__module__", "").startswith("runrecon")
            found[name] = arguments(item) if is_ours else []
            if is_ours and inspect.isclass(item):
                found |= members(name, item)
    return found


def commands(command=None, path="runrecon"):
    """Return the positional arguments, in order, and then the flags of every command, by what a user types."""
    command = command or typer.main.get_command(app)
    positional = [parameter.name for parameter in command.params if parameter.param_type_name == "argument"]
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    found = {path: [*positional, *sorted(flag for option in options for flag in option.opts + option.secondary_opts)]}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in (python_interface() | commands()).items()]
    (Path(__file__).parent / sys.argv[1] / "interface.json").write_text("{\n" + ",\n".join(sorted(lines)) + "\n}\n")
