"""Running the sections that come before the fit, and keeping what they leave."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from runrecon.admb.dat import Dat, DatError
from runrecon.admb.library import doubts
from runrecon.admb.library.arrays import ARRAYS
from runrecon.admb.library.copying import copied_declarations
from runrecon.admb.library.files import Files
from runrecon.admb.library.history import examine
from runrecon.admb.library.objects import Objects, Run
from runrecon.admb.library.places import Code
from runrecon.admb.library.replay import Sections
from runrecon.admb.library.running import Frozen, Section, plainly
from runrecon.errors import InputError, listing
from runrecon.lru import LruCache
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.controls import Control
from runrecon.model.observations import Observations
from runrecon.model.recording.arrays import MOST_ELEMENTS
from runrecon.model.values import Values

MOST_KEPT = 8
LARGE_ARRAY = 1000


class Data(eqx.Module):
    """A ported model's data. Each of its objects, as the set-up leaves it, is an attribute."""

    _observed: dict[str, Observations]
    _frozen: Frozen = eqx.field(static=True)
    _passes: tuple[int, int] = eqx.field(static=True)
    _warnings: tuple[str, ...] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._objects(0), name)

    def _objects(self, phase: int | None) -> Objects:
        m = self._frozen.thawed(self._observed)
        m._run.phase = phase
        return m


class Reading(NamedTuple):
    """A set-up's result, with the fields of `Files` that say where it came from."""

    data: Data
    path: Path
    asked: list[tuple[str, bytes | None]]
    controls: dict[str, Control]
    layout: list[tuple[str, int]]
    notices: list[str]


_kept: LruCache[Any, Reading] = LruCache(MOST_KEPT)


def controls(reading: Any) -> dict[str, Control]:
    return reading.controls


@dataclass(frozen=True, eq=False)
class Setup:
    name: str
    options: str
    sections: tuple[Section, ...]
    fitting: Sections
    numbered: tuple[str, ...]
    warnings: tuple[str, ...]

    def read(self, dat: Dat) -> Reading:
        reading = self._reading(dat, {})
        dat.notices = [*reading.notices]
        for _, content in reading.asked:
            dat._hash.update(content or b"")
        return reading

    def prepare(self, reading: Reading, c: Values) -> Data:
        """With other controls than the files give, the sections are run again."""
        given = dict(zip((name for name, _ in c._layout), map(np.asarray, c._arrays), strict=True))
        changes = {name: x for name, x in given.items() if not np.array_equal(x, reading.controls[name].default)}
        if not changes:
            return reading.data
        again = self._reading(Dat(reading.path, strict=False), changes)
        if again.layout != reading.layout:
            raise DatError(f"[controls] {listing(changes)} would change how the files are read. Edit those instead.")
        return again.data

    def _reading(self, dat: Dat, changes: dict[str, np.ndarray]) -> Reading:
        """An earlier one serves while the functions and the files are the same."""
        template = self.fitting.procedure.__globals__.get("__file__")
        files = Files(dat, Path(template).parent if template else None, changes)
        closure = ClosureDigest((self.sections, tuple(self.fitting), self.numbered, self.warnings, changes))
        key = closure.digest, self.name, self.options, dat.path, dat._hash.hexdigest()
        reading = _kept.get(key)
        if not (reading and closure.pure and files.repeats(reading.asked)):
            reading = Reading(self._run(files), dat.path, files.asked, files.controls, files.layout, dat.notices)
            _kept.put(key, reading)
        return reading

    def _run(self, files: Files) -> Data:
        argv, notices = [self.name, "-ind", files.main.path.name, *shlex.split(self.options)], files.main.notices
        m = _Declaring(Run(argv, files, numbered=self.numbered))
        m.global_parfile = files.open(f"{self.name}.pin")
        told = list(self.warnings)
        for section in self.sections:
            with doubts.collected(told), plainly(section):
                section(m)
        if m.global_parfile:
            notices.append(f"As in ADMB, the starts and fixed values are from {m.global_parfile.opened().path}.")
        files.close()
        m._run.files = None
        observed = {name: item for name, item in vars(m).items() if isinstance(item, Observations)}
        others = {name: item for name, item in vars(m).items() if name not in observed}
        with doubts.collected(told):
            # A grid comes here for each of its controls, after the files' own have been tried in full.
            found = examine(Frozen(others).thawed(observed), self.fitting, far_too=not files.changes)
        m._run.assigned, m._run.carried = found.assigned, found.carried
        warnings = (*told, *found.warnings, *copied_declarations(m._run, Code(*self.sections, *self.fitting)))
        notices += [*found.notices, *warnings]
        return Data(observed, Frozen(others), found.passes, warnings)


class _Declaring(Objects):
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
