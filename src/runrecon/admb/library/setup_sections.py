"""The set-up of a ported model: running the sections that come before the fit, and caching what they leave."""

import shlex
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from runrecon.admb.conventions import Floats
from runrecon.admb.dat import Dat, DatError
from runrecon.admb.identifiers import attribute
from runrecon.admb.library.arrays import ARRAYS
from runrecon.admb.library.evaluation import FrozenObjects, Section, unrecorded
from runrecon.admb.library.files import Files
from runrecon.admb.library.history import examine
from runrecon.admb.library.objects import Objects, Run
from runrecon.admb.library.replay import FitSections
from runrecon.admb.library.source_lines import ModelCode, collect_warnings
from runrecon.errors import InputError, listing
from runrecon.lru import LruCache
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.controls import Control
from runrecon.model.observations import Observations
from runrecon.model.recording.arrays import MOST_ELEMENTS
from runrecon.model.values import Values

CACHED_SETUPS = 8
LARGE_ARRAY = 1000  # Elements. Only a larger array sets off a count of them all.


class Data(eqx.Module):
    """A ported model's data. Each of its objects, as the set-up leaves it, is an attribute."""

    _observed: dict[str, Observations]
    _frozen: FrozenObjects = eqx.field(static=True)
    _passes: tuple[int, int] = eqx.field(static=True)
    _warnings: tuple[str, ...] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._objects(0), name)

    def _objects(self, phase: int | None) -> Objects:
        m = self._frozen.thaw(self._observed)
        m._run.phase = phase
        return m


class SetupResult(NamedTuple):
    """A set-up's result, with the fields of `Files` that say where it came from."""

    data: Data
    path: Path
    requested: list[tuple[str, bytes | None]]
    controls: dict[str, Control]
    layout: list[tuple[str, int]]
    notices: list[str]


_cache: LruCache[Hashable, SetupResult] = LruCache(CACHED_SETUPS)


def controls(result: Any) -> dict[str, Control]:
    return result.controls


@dataclass(frozen=True, eq=False)
class Setup:
    """A ported model's set-up, with the arguments of `program`. `sections` are those that come before the fit."""

    name: str
    options: str
    sections: tuple[Section, ...]
    fitting: FitSections
    numbered: tuple[str, ...]
    warnings: tuple[str, ...]

    def read(self, dat: Dat) -> SetupResult:
        """Return the set-up's result for this data file. It is the template's `Layout.read`."""
        result = self._result(dat, {})
        dat.notices = [*result.notices]
        for _, content in result.requested:
            dat._hash.update(content or b"")
        return result

    def prepare(self, result: SetupResult, c: Values) -> Data:
        """Return the template's data. With other controls than the files give, the sections are run again."""
        given = dict(zip((name for name, _ in c._layout), map(np.asarray, c._arrays), strict=True))
        changes = {name: x for name, x in given.items() if not np.array_equal(x, result.controls[name].default)}
        if not changes:
            return result.data
        again = self._result(Dat(result.path, strict=False), changes)
        if again.layout != result.layout:
            raise DatError(f"[controls] {listing(changes)} would change how the files are read. Edit those instead.")
        return again.data

    def _result(self, dat: Dat, changes: dict[str, Floats]) -> SetupResult:
        """Return the set-up's result: from the cache, while the functions and the files are the same."""
        template = self.fitting.procedure.__globals__.get("__file__")
        files = Files(dat, Path(template).parent if template else None, changes)
        closure = ClosureDigest((self.sections, tuple(self.fitting), self.numbered, self.warnings, changes))
        key = closure.digest, self.name, self.options, dat.path, dat._hash.hexdigest()
        result = _cache.get(key)
        if not (result and closure.pure and files.unchanged(result.requested)):
            result = SetupResult(self._run(files), dat.path, files.requested, files.controls, files.layout, dat.notices)
            _cache.put(key, result)
        return result

    def _run(self, files: Files) -> Data:
        """Run the sections, examine how evaluations depend on earlier ones, and return the frozen objects."""
        argv = [self.name, "-ind", files.main.path.name, *shlex.split(self.options)]
        notices = files.main.notices
        m = _SizeCheckedObjects(Run(argv, files, numbered=self.numbered))
        m.global_parfile = files.open(f"{self.name}.pin")
        line_warnings = list(self.warnings)
        for section in self.sections:
            with collect_warnings(line_warnings), unrecorded(section):
                section(m)
        if m.global_parfile:
            notices.append(f"As in ADMB, the starts and fixed values are from {m.global_parfile.opened().path}.")
        files.close()
        m._run.files = None
        observed = {name: item for name, item in vars(m).items() if isinstance(item, Observations)}
        others = {name: item for name, item in vars(m).items() if name not in observed}
        with collect_warnings(line_warnings):
            # A grid comes here for each of its controls, after the files' own have been tried in full.
            history = examine(FrozenObjects(others).thaw(observed), self.fitting, try_far_points=not files.changes)
        m._run.assigned, m._run.carried = history.assigned, history.carried
        warnings = (
            *line_warnings,
            *history.warnings,
            *_warn_of_copied_declarations(m._run, ModelCode(*self.sections, *self.fitting)),
        )
        notices += [*history.notices, *warnings]
        return Data(observed, FrozenObjects(others), history.passes, warnings)


class _SizeCheckedObjects(Objects):
    """The objects during the set-up, which stops at the line where they outgrow the limit."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if isinstance(value, ARRAYS) and value.size > LARGE_ARRAY:
            total = sum(item.size for item in vars(self).values() if isinstance(item, ARRAYS))
            if total > MOST_ELEMENTS:
                raise InputError(
                    f"With {name} the model's arrays hold {total:,} elements, over the limit of {MOST_ELEMENTS:,}. "
                    "Check their bounds."
                )


def _warn_of_copied_declarations(run: Run, code: ModelCode) -> Iterator[str]:
    """Yield a warning for each `b = a` between parameters that changes what ADMB estimates.

    Between parameters of one type, ADMB's assignment gives b the phase and bounds of a as well as its value.
    """
    names = {attribute(name): name for name in run.parameters}
    for (target, source), indices, place in code.copies():
        if target not in names or source not in names:
            continue
        pair = names[target], names[source]
        kinds = [_cxx_type(run, name, count) for name, count in zip(pair, indices, strict=True)]
        if kinds[0] is None or kinds[0] != kinds[1]:
            continue
        both = [run.parameters[name] for name in pair]
        estimated = np.concatenate([item.phase > 0 for item in both])
        bounds = {bound for item in both for bound in zip(item.lower, item.upper, strict=True)}
        if estimated.any() and (not estimated.all() or len(bounds) > 1):
            yield (
                f"In ADMB the assignment at {place} gives {pair[0]} the phase, bounds and name of {pair[1]}, which "
                f"changes what is estimated. Here it gives only the value. Write value({pair[1]}) for a start, or "
                f"1.0 * {pair[1]} in the procedure, and ADMB does the same."
            )


def _cxx_type(run: Run, name: str, indices: int) -> tuple[int, bool, bool] | None:
    """Return what tells the C++ type of a parameter with so many indices, or None if it is a mere part of one."""
    declared = run.parameters[name]
    if indices != (name in run.numbered) or declared.random:
        return None
    return len(declared.axes) - indices, bool(np.isfinite(declared.upper - declared.lower).all()), declared.dev
