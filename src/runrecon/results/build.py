"""From the arguments of `fit` to a problem. Every command that takes a model comes through here."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from runrecon.admb.inputs import read_inputs, with_starts
from runrecon.model.assembly import Assembly, assemble
from runrecon.model.loading import ModelSource
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource
from runrecon.stock.origin import for_this_river
from runrecon.tables.reading import TableSource

DataSource = TableSource | Sequence[Any] | None  # A table, or the parts that a template reads
StartSource = str | os.PathLike[str] | None


def open_model(
    model: ModelSource, data: DataSource = None, settings: SettingsSource = None, start: StartSource = None
) -> Assembly:
    """Return the model assembled with its data, settings and starts. The arguments are those of `fit`."""
    inputs = for_this_river(read_inputs(model, data, settings))
    assembly = assemble(inputs)
    if start is None:
        return assembly
    return assemble(replace(inputs, settings=with_starts(inputs.settings, assembly.problem, Path(start))))


def build(
    model: ModelSource, data: DataSource = None, settings: SettingsSource = None, *, start: StartSource = None
) -> Problem:
    """The model as pure JAX functions, without fitting it. The arguments are those of `fit`."""
    return open_model(model, data, settings, start).problem
