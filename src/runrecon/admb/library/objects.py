"""The `m` of a ported model: its objects, and what it may ask of ADMB."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from runrecon.admb.conventions import Floats, bounded_start
from runrecon.admb.identifiers import attribute
from runrecon.admb.library.arrays import ARRAYS, Array, Value, column, number, refill, size_count
from runrecon.admb.library.declared import Declared, axes_of, per_element
from runrecon.admb.library.files import Files, Input
from runrecon.admb.library.source_lines import place_of_call
from runrecon.admb.library.text import Stream
from runrecon.errors import InputError
from runrecon.model.recording import phases
from runrecon.model.values import element_labels
from runrecon.tables.limits import RANDOM_EFFECTS

MOST_PHASES = 100


@dataclass
class Run:
    """The state of ADMB's run, apart from the model's own objects.

    Attributes:
        initial: The values of the INITIALIZATION_SECTION, by parameter.
        reported: The names of the sdreport_ objects.
        objective: The name of the objective_function_value.
        last: The last phase.
        phase: The phase; 0 before the first, and None while the procedure is recorded for all of them.
        phases: Outside a recording, the phase of each element by parameter, as the settings leave it.
        between_phases: The BETWEEN_PHASES_SECTION is running, where the last phase's parameters are the active ones.
        numbered: The parameters whose elements or rows are each an object of their own, as in a `_number_vector`.
        assigned: The parameters that the model itself may set once the fit has begun.
        carried: By phase, what ADMB's run changes in the objects for good.
    """

    argv: list[str]
    files: Files | None
    parameters: dict[str, Declared] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    reported: list[str] = field(default_factory=list)
    objective: str = ""
    last: int = 1
    phase: int | None = 0
    phases: Mapping[str, Floats] = field(default_factory=dict)
    sd_phase: bool = False
    between_phases: bool = False
    numbered: tuple[str, ...] = ()
    assigned: tuple[str, ...] = ()
    carried: dict[int, dict[str, Any]] = field(default_factory=dict)
    components: dict[str, Any] = field(default_factory=dict)
    streams: dict[str, Stream] = field(default_factory=dict)


class Objects:
    """A ported model's `m`, whose attributes are the objects of its sections.

    A name that Python or this class has taken gets a _ after it; see `runrecon.admb.identifiers`.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.argv = run.argv
        self.global_datafile = Input(run.files.main if run.files else None)
        self.global_parfile = Input()

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{name} is used before it is declared.")

    def _get(self, name: str) -> Any:
        return getattr(self, attribute(name))

    def _set(self, name: str, value: Any) -> None:
        setattr(self, attribute(name), value)

    def _fill(self, name: str, values: Any) -> None:
        """Set an object from a value for each element, row after row."""
        if isinstance(target := self._get(name), ARRAYS):
            refill(target, values)
        else:
            self._set(name, values[0])

    def read(self, name: str, like: Any, line: bool = False) -> None:
        """Declare an init_ object of the DATA_SECTION, and read it from the data file in the form of `like`."""
        values = self.global_datafile.take(name, like, line)
        assert self._run.files
        self._set(name, self._run.files.as_control(name, values, self.global_datafile))

    def ifstream(self, name: str | None = None) -> Input:
        """Return the file of this name, open for reading."""
        if self._run.files is None:
            raise InputError("A file can be read only before the fit begins.")
        return Input() if name is None else self._run.files.open(name)

    def ofstream(self, name: str | None = None) -> Stream:
        """Return a stream that keeps what is written in memory. Without a name, that is thrown away."""
        return Stream() if name is None else self._run.streams.setdefault(name, Stream())

    def change_datafile_name(self, name: str, position: int = 0) -> int:
        """Read the data from another file. Return the position in the file that is left."""
        left = self.global_datafile.dat
        self.global_datafile = self.ifstream(name)
        self.global_datafile.opened()._next = position
        return left._next if left else 0

    def change_pinfile_name(self, name: str, position: int = 0) -> int:
        """Read the starts from another file. Return the position in the file that is left."""
        left = self.global_parfile.dat
        self.global_parfile = self.ifstream(name)
        self.global_parfile.opened()._next = position
        return left._next if left else 0

    def option_match(self, option: str) -> int:
        """Return the option's position on the command line, or -1."""
        return self.argv.index(option) if option in self.argv else -1

    def set_initial_value(self, name: str, value: Value, at_once: bool = False) -> None:
        """Give a parameter its start, which takes effect if the parameter is declared later.

        Args:
            at_once: The parameter is a vector of objects. As in ADMB, one of bounded numbers then takes the value
                also if it has been declared.
        """
        run = self._run
        run.initial[name] = value
        if name not in run.parameters:
            return
        declared, target = run.parameters[name], self._get(name)
        if at_once and target.ndim == 1 and np.isfinite(declared.upper - declared.lower).all():
            self._fill(name, per_element(value, target))
        elif run.files:
            run.files.main.notices.append(
                f"As in ADMB, set_initial_value has no effect at {place_of_call()}, since {name} is already declared. "
                f"Assign to {name} in the PRELIMINARY_CALCS_SECTION instead."
            )

    def parameter(
        self,
        name: str,
        like: Value,
        *,
        lower: Value = -math.inf,
        upper: Value = math.inf,
        phase: Value = 1,
        limits: Array | None = None,
        dev: bool = False,
        random: bool = False,
    ) -> None:
        """Declare an init_ or random_effects_ object, in the form of `like`. As in ADMB, phase 0 is phase 1.

        Args:
            limits: The lower bound, upper bound and phase in one vector, or in each row of a matrix.
            dev: While it is estimated, centre it, and penalize its mean.
        """
        run = self._run
        _refuse_too_many(size_count(like) + sum(item.phase.size for item in run.parameters.values()), "parameters")
        if limits is not None:
            lower, upper, phase = (limits[i] if limits.ndim == 1 else column(limits, i) for i in (1, 2, 3))
        lows, highs, first = (per_element(given, like) for given in (lower, upper, phase))
        first = np.where(np.trunc(first) == 0, 1, np.trunc(first))
        bounded = isinstance(lower, ARRAYS) or lower > -math.inf
        latest = _latest_phase(like, phase, bounded, name in run.numbered)
        if name in run.parameters or latest > MOST_PHASES:
            raise InputError(f"{name} is declared twice, or with a phase over {MOST_PHASES}.")
        run.parameters[name] = Declared(axes_of(like), lows, highs, first, dev, random)
        run.last = max(run.last, latest)
        self._set(name, like)
        if self.global_parfile:
            self._set(name, self.global_parfile.take(name, like))
            return
        given = per_element(run.initial.get(name, math.nan), like)
        finite = np.isfinite(highs - lows)
        inside = bounded_start(np.where(finite, lows, 0), np.where(finite, highs, 0), given)
        self._fill(name, np.where(finite, inside, given if name in run.initial else 0.0))

    def sdreport(self, name: str, like: Value) -> None:
        """Declare an object that is reported with its standard errors."""
        earlier = sum(size_count(self._get(other)) for other in self._run.reported)
        _refuse_too_many(size_count(like) + earlier, "values to report with SEs")
        self._run.reported.append(name)
        self._set(name, like)

    def objective_function_value(self, name: str) -> None:
        """Declare the objective."""
        self._run.objective = name
        self._set(name, number())

    def add(self, **components: Any) -> None:
        """In the procedure, add components to the objective by name, each a likelihood term or a number."""
        self._run.components = self._run.components | components

    @property
    def max_number_phases(self) -> int:
        return self._run.last

    def current_phase(self) -> Any:
        """Return the phase. The last is the last declared, even if the settings leave nothing new in it."""
        if self._run.phase is not None:
            return max(self._run.phase, 1)
        now = phases.current_phase()
        return (now if now > self._run.last else self._run.last) if phases.last_phase() else now

    def last_phase(self) -> Any:
        return phases.last_phase() if self._run.phase is None else self.current_phase() >= self._run.last

    def active(self, name: str, *indices: int) -> Any:
        """Return whether a parameter, or the element or row with these indices, is being estimated."""
        run = self._run
        place = run.parameters[name].position_of(indices) if name in run.parameters else None
        if place is None:
            return False
        if run.phase is None:
            return phases.active(f"{name}[{element_labels(run.parameters[name].axes)[place]}]" if indices else name)
        first = run.phases.get(name, run.parameters[name].phase)
        now = run.phase - 1 if run.between_phases else run.phase
        return any(0 < phase <= now for phase in (first[place : place + 1] if indices else first))

    def nvarcalc(self) -> int:
        """Return the number of parameters that are being estimated, without the random effects."""
        run = self._run
        firsts = [run.phases.get(name, item.phase) for name, item in run.parameters.items() if not item.random]
        return sum(int(((first > 0) & (first <= (run.phase or run.last))).sum()) for first in firsts)

    def sd_phase(self) -> bool:
        return self._run.sd_phase

    def mceval_phase(self) -> bool:
        """Return False: `sample` gives the draws of every reported object by itself."""
        return False

    mc_phase = mceval_phase


def _latest_phase(like: Any, phase: Value, bounded: bool, numbered: bool = False) -> int:
    """Return the phase to which a declaration takes ADMB's run. Some kinds do so although they have no elements."""
    if numbered or isinstance(phase, ARRAYS):
        rows = enumerate(like, like.first)
        return max(
            (_latest_phase(row, phase[i] if isinstance(phase, ARRAYS) else phase, bounded) for i, row in rows),
            default=1,
        )
    if isinstance(like, ARRAYS) and not len(like) and like.ndim < 3 and not bounded:
        return 1
    return int(phase)


def _refuse_too_many(count: int, what: str) -> None:
    if count > RANDOM_EFFECTS:
        raise InputError(
            f"With this object the model has {count:,} {what}, which is more than can be fitted. Check its bounds."
        )
