"""Finding a function's source, and with it the rewritten form of its code."""

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType

from runrecon.model.recording.rewrite_statements import NONLOCAL_READER, rewritten
from runrecon.model.recording.tape import is_ours

remembered: dict[str, str] = {}  # Sources that came with a function from another process, by file name


def source_of(function: FunctionType) -> str:
    """Return the text of the file that defines a function, or "" if it cannot be read."""
    name, namespace = function.__code__.co_filename, function.__globals__
    if "__source__" in namespace:  # A template, as it was when it was loaded
        return namespace["__source__"]
    return "".join(linecache.getlines(name, namespace))


def rewritten_code(function: FunctionType, checked: bool) -> CodeType | None:
    """Return a function's rewritten code, or None if no source compiles to its code, as after an edit of the file."""
    code, ours = function.__code__, is_ours(function.__globals__)
    for source in _candidates(function):
        for apart in False, True:
            codes = _codes(source, code.co_filename, apart, ours, checked and not ours)
            for original, changed in codes.get(_code_key(code), ()):
                if code is changed or _comparable(original) == _comparable(code):
                    return changed
    return None


def _candidates(function: FunctionType) -> Iterator[str]:
    """Yield the texts that a function may have come from, the cheapest first."""
    yield source_of(function)
    linecache.checkcache(function.__code__.co_filename)
    yield source_of(function)
    yield remembered.get(function.__code__.co_filename, "")


@lru_cache(maxsize=64)
def _codes(
    source: str, name: str, apart: bool, ours: bool, checked: bool
) -> dict[tuple[str, int], list[tuple[CodeType, CodeType]]]:
    """Return each function's code as written and as rewritten, by name and first line.

    With `apart`, each statement is compiled by itself, as in a notebook.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            module = ast.parse(source)
            parts = [ast.Module([statement], []) for statement in module.body] if apart else [module]
            originals = _index_codes([compile(part, name, "exec", dont_inherit=True) for part in parts])
        except (SyntaxError, ValueError):
            return {}
        changed = _index_codes([compile(rewritten(module, ours, checked), name, "exec", dont_inherit=True)])
    return {
        place: list(zip(codes, changed[place], strict=True))
        for place, codes in originals.items()
        if len(codes) == len(changed.get(place, ()))
    }


def _index_codes(codes: list[CodeType]) -> dict[tuple[str, int], list[CodeType]]:
    """Return these code objects and all those nested in them, by name and first line."""
    found: dict[tuple[str, int], list[CodeType]] = {}
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        if NONLOCAL_READER not in code.co_varnames:
            found.setdefault(_code_key(code), []).append(code)
    for alike in found.values():
        if len(alike) > 1:  # Lambdas on one line, whose order among the constants the rewriting may change
            alike.sort(key=lambda code: max((line or 0, column or 0) for line, _, column, _ in code.co_positions()))
    return found


def _code_key(code: CodeType) -> tuple[str, int]:
    return code.co_qualname, code.co_firstlineno


def _comparable(code: CodeType) -> object:
    """Return what must be equal for two code objects to do the same."""
    constants = [_comparable(item) if isinstance(item, CodeType) else (type(item), item) for item in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants
