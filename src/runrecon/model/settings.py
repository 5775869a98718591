"""Settings from a TOML file or a mapping, the sections that steer a fit, and the pieces that all sections share."""

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from runrecon.errors import InputError, refuse, suggestion
from runrecon.tables.files import decode, read_bytes

SettingsSource = str | os.PathLike[str] | Mapping[str, Any] | None
FORMAT = 1
SECTIONS = ("data", "columns", "controls", "leave_out", "weights", "parameters", "random_effects", "search", "report")
RANDOM_EFFECTS_DEFAULTS = {"bias_correction": False, "one_step": False, "check": 0, "seed": 1}
LEAST_DRAWS, MOST_DRAWS = 200, 1_000_000  # Of the importance-sampling check
# From a word processor's spaces, quotes and dashes to TOML's
_TYPESET = str.maketrans("\r\u00a0\u202f\u201c\u201d\u2018\u2019\u2212\u2013", "\n  \"\"''--", "\u200b")


@dataclass
class Settings:
    """The user's sections, as given. Whoever applies one adds to `faults` and `notices`."""

    source: str
    data: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)
    controls: Mapping[str, Any] = field(default_factory=dict)
    leave_out: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    random_effects: Mapping[str, Any] = field(default_factory=dict)
    search: Mapping[str, Any] = field(default_factory=dict)
    report: Mapping[str, Any] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    shortened: bool = False  # The settings were checked against a longer table, and may name rows that are gone.

    @property
    def given(self) -> bool:
        """Whether any section has a setting."""
        return any(getattr(self, section) for section in SECTIONS)

    def unknown(self, fault: str) -> None:
        """Refuse a name or label that the model does not have."""
        if not self.shortened:
            self.faults.append(fault)


def read_settings(settings: SettingsSource) -> Settings:
    """Return the sections of a TOML file or a mapping. What is in them is checked by whoever applies them."""
    if settings is None or isinstance(settings, Mapping):
        source, content = "Settings", dict(settings or {})
    elif isinstance(settings, str | os.PathLike):
        path = Path(settings)
        try:
            source, content = str(path), _parse(decode(read_bytes(path, "settings file"), path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Write `name = value` under a [section], with quotes "
                'around text and around names such as "log_q[restricted]".'
            ) from None
    else:
        raise InputError(f"The settings must be a path or a dict, not {type(settings).__name__}.")
    faults = []
    version = content.pop("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        faults.append(f"format = {version!r} is not one this release reads ({FORMAT}). Upgrade runrecon.")
    for name, section in content.items():
        if name not in SECTIONS:
            faults.append(f"{name} is not a section, and every setting belongs in one. {suggestion(name, SECTIONS)}")
        elif not isinstance(section, Mapping):
            faults.append(f"{name} = {section!r} must be a section. Write [{name}] above its settings.")
    refuse(source, faults)
    return Settings(source, **content)


def resolve_search(settings: Settings) -> dict[str, dict[str, bool]]:
    """Return the [search] section in force, or no section if it has the default."""
    for key, value in settings.search.items():
        if key != "cross_check":
            settings.faults.append(f"[search] {key} is not a setting. {suggestion(key, ['cross_check'])}")
        elif not isinstance(value, bool):
            settings.faults.append(f"[search] cross_check = {value!r} must be true or false.")
    if settings.search.get("cross_check") is False:
        return {"search": {"cross_check": False}}
    return {}


def resolve_random_effects(settings: Settings, has_random: bool) -> dict[str, dict[str, Any]]:
    """Return the [random_effects] section in force, or no section for a model without random effects."""
    chosen = dict(RANDOM_EFFECTS_DEFAULTS)
    for key, value in settings.random_effects.items():
        place = f"[random_effects] {key}"
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        if key not in RANDOM_EFFECTS_DEFAULTS:
            settings.faults.append(f"{place} is not a setting. {suggestion(key, RANDOM_EFFECTS_DEFAULTS)}")
        elif key == "check" and not (whole and (value == 0 or LEAST_DRAWS <= value <= MOST_DRAWS)):
            settings.faults.append(
                f"{place} = {value!r} must be a number of draws from {LEAST_DRAWS} to {MOST_DRAWS:,}, or 0 for none."
            )
        elif key == "seed" and not (whole and 0 <= value < 2**32):
            settings.faults.append(f"{place} = {value!r} must be a whole number from 0 to {2**32 - 1:,}.")
        elif isinstance(RANDOM_EFFECTS_DEFAULTS[key], bool) and not isinstance(value, bool):
            settings.faults.append(f"{place} = {value!r} must be true or false.")
        else:
            chosen[key] = int(value) if whole else value
    if not has_random and any(chosen[key] for key in chosen.keys() - {"seed"}):
        settings.faults.append(
            "[random_effects] has no effect: no block is random. Remove it, or set random = true for a block."
        )
    return {"random_effects": chosen} if has_random else {}


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # Perhaps it was pasted from Word or an e-mail.
        return tomllib.loads(text.replace("\r\n", "\n").translate(_TYPESET))


def undotted(section: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the section with dotted names joined, since TOML reads an unquoted w.kwe = 1 as nested tables."""
    result: dict[str, Any] = {}
    for key, value in section.items():
        if isinstance(value, Mapping) and value:
            result |= {f"{key}.{inner}": item for inner, item in undotted(value).items()}
        else:
            result[str(key)] = value
    return result


def place_of(target: str) -> str:
    """Return the heading of a parameter's settings."""
    return f'[parameters."{target}"]' if "[" in target else f"[parameters.{target}]"


def is_number(value: object) -> bool:
    """Return whether this is a real number, and neither a bool nor NaN."""
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
