"""Parameters: their declaration, the settings that change it, and the space the solver searches."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped

from runrecon.errors import InputError, listing, suggestion
from runrecon.model.array_types import AnyArray
from runrecon.model.priors import Prior, prior_fault, resolve_priors
from runrecon.model.settings import Settings, is_number, place_of
from runrecon.model.ties import resolve_ties
from runrecon.model.values import Layout, PerElement, as_axes, element_names, shape_of, size_of, spread
from runrecon.tables import limits
from runrecon.tables.layout import number

FIELDS = ("start", "lower", "upper", "phase", "fixed")  # What settings may change
ROWS = (*FIELDS, "at_least")
START_MARGIN = 0.01  # How far inside its bound a start is moved, as a share of the range or of the bound's size
_NUMBERS = {int, float, np.float64}
_FLAG = (bool, np.bool_)

Vector = Float[np.ndarray, " parameter"]
Mask = Bool[np.ndarray, " parameter"]


class Parameter:
    """A number, vector or matrix to estimate.

    Each keyword takes one number, one for each element, or a mapping from label to number.

    Args:
        axes: The labels of each axis; none for a single number.
        start: The starting value.
        lower: The lower bound.
        upper: The upper bound.
        phase: The phase, from 1, in which estimation begins. As in ADMB, 0 or less fixes the start.
        fixed: Hold the parameter at this value. NaN leaves an element free.
        at_least: What it is known to exceed. Unlike `lower` this only checks: a smaller `upper` is refused.
        about: What it is. Messages quote it.
        log_of: It is the log of a number of these, such as "metres". Messages give that number.
        random: Integrate the whole block out, by the Laplace approximation. Its bounds then only check its modes.
    """

    def __init__(
        self,
        *axes: Iterable[Any],
        start: PerElement,
        lower: PerElement = -math.inf,
        upper: PerElement = math.inf,
        phase: PerElement = 1,
        fixed: PerElement = math.nan,
        at_least: PerElement = -math.inf,
        about: str = "",
        log_of: str = "",
        random: bool = False,
    ) -> None:
        if not isinstance(random, _FLAG):
            raise InputError(f"random={random!r} must be True or False. It applies to the whole block.")
        self.axes = as_axes(axes)
        self.about = about
        self.log_of = log_of
        self.random = bool(random)
        # `table` has a row for each of ROWS, and a column for each element.
        given: tuple[Any, ...] = start, lower, upper, phase, fixed, at_least
        if _NUMBERS.issuperset(map(type, given)):  # Leave-out declares every block again for each scenario.
            self.table = np.array(given, float).repeat(size_of(self.axes)).reshape(len(ROWS), -1)
        else:
            self.table = np.empty((len(ROWS), size_of(self.axes)))
            for i, value in enumerate(given):
                self.table[i] = value if type(value) in _NUMBERS else spread(value, self.axes, ROWS[i]).ravel()
        if type(phase) is not int and np.any(self.table[FIELDS.index("phase")] % 1 != 0):
            raise InputError(f"phase={phase!r} must be 1, 2, 3 and so on, or negative to fix the parameter.")

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ROWS:
            raise AttributeError(name)
        return self.table[ROWS.index(name)].reshape(shape_of(self.axes))


def with_fields(parameter: Parameter, fields: Mapping[str, PerElement]) -> Parameter:
    """Return a copy of a parameter with some of its start, bounds, phase and fixed value replaced."""
    given = {name: getattr(parameter, name) for name in ROWS} | dict(fields)
    return Parameter(*parameter.axes, about=parameter.about, log_of=parameter.log_of, random=parameter.random, **given)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """All parameters as flat vectors. A fixed one has phase 0 and its value as its start.

    One that follows another in a tie also has phase 0, but its own entry in a vector means nothing: see `tied`.
    """

    layout: Layout = field(metadata={"static": True})
    start: Float[AnyArray, " parameter"]
    lower: Float[AnyArray, " parameter"]
    upper: Float[AnyArray, " parameter"]
    phase: Real[AnyArray, " parameter"]
    random: tuple[str, ...] = field(default=(), metadata={"static": True})  # The blocks that are integrated out
    # With ties, the element whose value each one takes. Without them it is None.
    leader: Int[AnyArray, " parameter"] = None
    priors: tuple[Prior, ...] = ()

    def tied(self, x: Float[AnyArray, "... parameter"]) -> Float[AnyArray, "... parameter"]:
        """Return x with each follower's entry, or row, replaced by its leader's."""
        return x if self.leader is None else x[self.leader]

    @property
    def follows(self) -> Mask:
        """The mask of the elements that follow another in a tie."""
        own = np.arange(self.start.size)
        return self.tied(own) != own

    @property
    def names(self) -> tuple[str, ...]:
        return element_names(self.layout)

    @property
    def blocks(self) -> Shaped[np.ndarray, " parameter"]:
        """The name of each element's block."""
        return np.array([name for name, _ in self.layout], object).repeat([size_of(axes) for _, axes in self.layout])

    @property
    def is_random(self) -> Mask:
        """The mask of the random effects."""
        flags = np.array([name in self.random for name, _ in self.layout], bool)
        return np.repeat(flags, [size_of(axes) for _, axes in self.layout])


def resolve_parameters(declared: Mapping[str, Parameter], settings: Settings) -> Space:
    """Return the space of the declared parameters under the settings, with stray starts moved inside their bounds.

    What is impossible goes in `settings.faults`.
    """
    layout = tuple((name, parameter.axes) for name, parameter in declared.items())
    random = _random_blocks(declared, settings)
    names = element_names(layout)
    blocks = np.repeat(np.array(list(declared), object), [parameter.table.shape[1] for parameter in declared.values()])
    table = np.concatenate([np.empty((len(ROWS), 0)), *(parameter.table for parameter in declared.values())], axis=1)
    fields = dict(zip(ROWS, table, strict=True))
    fields["fixed"] = np.where((fields["phase"] < 1) & np.isnan(fields["fixed"]), fields["start"], fields["fixed"])
    fields["phase"] = np.maximum(fields["phase"], 1)

    targets = {}
    # Whole blocks go first, so that a setting for one element wins wherever it stands in the file.
    for target, given in sorted(settings.parameters.items(), key=lambda item: item[0] not in declared):
        if target not in declared and target in names and isinstance(given, Mapping) and "random" in given:
            block = target.partition("[")[0]
            settings.faults.append(f"random applies to a whole block, not {target}. Put it under [parameters.{block}].")
        elif target in declared or target in names:
            chosen = blocks == target if target in declared else np.array(names) == target
            faults = _apply(target, given, chosen, fields)
            settings.faults += faults
            if not faults and given.keys() & {"tie", "prior"}:
                targets[target] = chosen
        else:
            known = names if "[" in str(target) else declared
            settings.unknown(f"[parameters] {target} is not a parameter. {suggestion(target, known)}")

    leader = resolve_ties(layout, targets, np.isin(blocks, random), fields, settings) if targets else None
    priors = resolve_priors(targets, np.arange(len(names)) if leader is None else leader, fields, settings)
    free = np.isnan(fields["fixed"])
    start = np.where(free, fields["start"], fields["fixed"])
    lower, upper = fields["lower"], fields["upper"]
    inside = np.isfinite(start) & (lower <= start) & (start <= upper)
    movable = ~inside & free & np.isfinite(start) & (lower <= upper)
    least = np.where(fields["at_least"] > upper, fields["at_least"], lower)
    crossed = ~(least <= upper)
    for block in dict.fromkeys(blocks[crossed]):
        where = crossed & (blocks == block)
        settings.faults.append(
            _crossed_bounds_fault(np.array(names)[where], declared[block], least[where], upper[where])
        )
    for i in np.flatnonzero(~inside & ~movable & ~crossed):
        settings.faults.append(_start_fault(names[i], declared[blocks[i]].about, start[i], least[i], upper[i]))
    if movable.any():
        moved = moved_inside(start[movable], lower[movable], upper[movable])
        changes = zip(np.array(names)[movable], start[movable], moved, strict=True)
        settings.notices.append(
            "Starts outside their bounds were moved inside: "
            f"{listing(f'{name} from {old:.6g} to {new:.6g}' for name, old, new in changes)}."
        )
        start[movable] = moved
    searched = free if leader is None else free & (leader == np.arange(leader.size))
    phase = np.where(searched, fields["phase"], 0).astype(np.int64)
    return Space(layout, start, lower, upper, phase, random, leader, priors)


def _random_blocks(declared: Mapping[str, Parameter], settings: Settings) -> tuple[str, ...]:
    """Return the names of the random blocks. Effects cost far less than other parameters, so each has its limit."""
    random = []
    effects = others = 0
    for name, parameter in declared.items():
        given = settings.parameters.get(name)
        size = size_of(parameter.axes)
        is_random = given.get("random", parameter.random) if isinstance(given, Mapping) else parameter.random
        if size and is_random is True:
            random.append(name)
            effects += size
        else:
            others += size
    if others > limits.PARAMETERS:
        raise InputError(
            f"The model has {others:,} parameters, over the limit of {limits.PARAMETERS:,}. "
            "Blocks declared with random=True do not count toward it."
        )
    if effects > limits.RANDOM_EFFECTS:
        raise InputError(f"The model has {effects:,} random effects, over the limit of {limits.RANDOM_EFFECTS:,}.")
    return tuple(random)


def moved_inside(start: Vector, lower: Vector, upper: Vector) -> Vector:
    """Return starts a little way in from the bound that they crossed, since an objective is often singular on it."""
    nearest = np.clip(start, lower, upper)
    margin = START_MARGIN * np.minimum(upper - lower, np.maximum(1.0, np.abs(nearest)))
    return nearest + margin * np.sign(nearest - start)


def _apply(target: str, given: object, chosen: Mask, fields: dict[str, Vector]) -> list[str]:
    """Write one entry of [parameters] into `fields`, at the chosen elements, and return its faults."""
    place = place_of(target)
    if not isinstance(given, Mapping):
        return [f"{target} = {given!r} does not say what to set. Under {place}, give {listing(FIELDS)}."]
    faults = [fault for key, value in given.items() if (fault := _setting_fault(place, key, value))]
    if faults:
        return faults
    for key in given.keys() & {"start", "lower", "upper"}:
        fields[key][chosen] = given[key]
    phase, fixed = given.get("phase", 0), given.get("fixed")
    if phase and fixed is not None and (phase > 0) != (fixed is False):
        return [f"{place} phase = {phase} contradicts fixed = {str(fixed).lower()}. Remove one of them."]
    if phase > 0:
        fields["phase"][chosen] = phase
    if is_number(fixed):
        fields["fixed"][chosen] = fixed
    elif fixed is True or phase < 0:
        anew = chosen if "start" in given else chosen & np.isnan(fields["fixed"])
        fields["fixed"][anew] = fields["start"][anew]
    elif fixed is False or phase > 0:
        fields["fixed"][chosen] = np.nan
    elif "start" in given and chosen.any() and not np.isnan(fields["fixed"][chosen]).any():
        return [f"{place} start has no effect: {target} is fixed. Add fixed = false, or give fixed = a value."]
    return []


def _setting_fault(place: str, key: str, value: Any) -> str | None:
    """Return what is wrong with one setting of a parameter, or None."""
    if key == "random":
        return None if isinstance(value, bool) else f"{place} random = {value!r} must be true or false."
    if key == "prior":
        fault = prior_fault(value)
        return f"{place} prior {fault}" if fault else None
    if key == "tie":
        valid = isinstance(value, str | bool)
        return None if valid else f"{place} tie = {value!r} must be a parameter's name in quotes, true or false."
    if key not in FIELDS:
        return f"{place} {key} is not a setting. {suggestion(key, (*FIELDS, 'random', 'prior', 'tie'))}"
    if key == "fixed":
        valid = is_number(value) or isinstance(value, bool)
        return None if valid else f"{place} fixed = {value!r} must be a number, true or false."
    if not is_number(value):
        return f"{place} {key} = {value!r} must be a number."
    if key == "phase" and (value % 1 != 0 or value == 0 or value > 1000):
        return f"{place} phase = {value!r} must be a whole number from 1 to 1000, or negative to fix it."
    return None


def _crossed_bounds_fault(names: np.ndarray, parameter: Parameter, least: Vector, upper: Vector) -> str:
    """Return one message for all of a block's elements that have no room between their bounds."""
    worst = np.argmax(least - upper)
    unit = parameter.log_of
    with np.errstate(over="ignore"):
        low, high = (f"{number(np.exp(x))} {unit}" if unit else f"{x:.6g}" for x in (least[worst], upper[worst]))
    about = f" ({parameter.about})" if parameter.about else ""
    others = f" The same holds for {listing(np.delete(names, worst), 4)}." if len(names) > 1 else ""
    advice = f", say to {np.ceil(least.max() + 1.5):g}" if unit else ""
    return (
        f"{names[worst]}{about} must be at least {low}, which is above its upper bound of {high}.{others} "
        f"Check the data, or raise `upper` under [parameters.{names[0].partition('[')[0]}] in the settings{advice}."
    )


def _start_fault(name: str, about: str, value: float, lower: float, upper: float) -> str:
    """Return the message for a start that is not finite, or for a fixed value outside its bounds."""
    described = f"{name} ({about})" if about else name
    place = f"[parameters.{name.partition('[')[0]}]"
    if not math.isfinite(value):
        return f"{described} starts at {value}. Give a finite `start` under {place}."
    return (
        f"{described} is fixed at {value:.6g}, outside its bounds of {lower:.6g} to {upper:.6g}. "
        f"Change `fixed`, or change `lower` or `upper` under {place}."
    )
