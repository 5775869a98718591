"""Settings from a TOML file or a mapping, and the pieces that their sections share."""

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from runrecon.errors import InputError, refuse, suggestion
from runrecon.tables.files import decode, read_bytes

SettingsSource = str | os.PathLike[str] | Mapping[str, Any] | None
FORMAT = 1
SECTIONS = ("data", "columns", "controls", "leave_out", "weights", "parameters", "random_effects", "search", "report")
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
        return any(getattr(self, section) for section in SECTIONS)

    def unknown(self, fault: str) -> None:
        """Refuse a name or label that the model does not have."""
        if not self.shortened:
            self.faults.append(fault)


def read_settings(settings: SettingsSource) -> Settings:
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
    if (version := content.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
        faults.append(f"format = {version!r} is not one this release reads ({FORMAT}). Upgrade runrecon.")
    for name, section in content.items():
        if name not in SECTIONS:
            faults.append(f"{name} is not a section, and every setting belongs in one. {suggestion(name, SECTIONS)}")
        elif not isinstance(section, Mapping):
            faults.append(f"{name} = {section!r} must be a section. Write [{name}] above its settings.")
    refuse(source, faults)
    return Settings(source, **content)


def resolve_search(settings: Settings) -> dict[str, dict[str, bool]]:
    """The [search] section in force, or no section if it has the default."""
    for key, value in settings.search.items():
        if key != "cross_check":
            settings.faults.append(f"[search] {key} is not a setting. {suggestion(key, ['cross_check'])}")
        elif not isinstance(value, bool):
            settings.faults.append(f"[search] cross_check = {value!r} must be true or false.")
    if settings.search.get("cross_check") is False:
        return {"search": {"cross_check": False}}
    return {}


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # Perhaps it was pasted from Word or an e-mail.
        return tomllib.loads(text.replace("\r\n", "\n").translate(_TYPESET))


def undotted(section: Mapping[Any, Any]) -> dict[str, Any]:
    """TOML reads an unquoted w.kwe = 1 as a table inside a table. Join such names again."""
    result: dict[str, Any] = {}
    for key, value in section.items():
        if isinstance(value, Mapping) and value:
            result |= {f"{key}.{inner}": item for inner, item in undotted(value).items()}
        else:
            result[str(key)] = value
    return result


def place_of(target: str) -> str:
    """The heading of a parameter's settings."""
    return f'[parameters."{target}"]' if "[" in target else f"[parameters.{target}]"


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
