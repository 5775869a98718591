"""Starting values from an ADMB .pin or .par file."""

import math
from dataclasses import replace
from pathlib import Path

from runrecon.admb.inputs import read_pin
from runrecon.errors import listing
from runrecon.model.problem import Problem
from runrecon.model.settings import Settings


def with_starts(settings: Settings, problem: Problem, path: Path) -> Settings:
    """The settings with an entry for each parameter, so that those in force repeat the fit without the file.

    As in ADMB the file also gives the values of fixed parameters, but not of those that the settings fix.
    """
    space, layout = problem.space, problem.template.admb
    values, notices = read_pin(path, space.layout, layout.names if layout else {})
    entries, moved = {name: dict(given) for name, given in settings.parameters.items()}, []
    for name, value, start, phase in zip(space.names, values.tolist(), space.start, space.phase, strict=True):
        own = {*entries.get(name, ()), *entries.get(name.partition("[")[0], ())}
        if phase > 0:
            entries.setdefault(name, {})["start"] = value
        elif not own & {"fixed", "phase"} and not math.isclose(value, start, rel_tol=1e-9, abs_tol=1e-12):
            entries.setdefault(name, {})["fixed"] = value
            moved.append(f"{name} at {value:.6g}")
    notices += [f"The starts are from {path}."] + [f"It also fixes {listing(moved)}."] * bool(moved)
    return replace(settings, parameters=entries, notices=[*settings.notices, " ".join(notices)])
