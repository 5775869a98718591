"""The template: a model as its author states it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.controls import Control
from runrecon.model.observations import Table
from runrecon.model.parameters import Parameter
from runrecon.model.values import Label, Values
from runrecon.tables.columns import Columns

_ARGUMENTS = {
    "controls": ("table",),
    "prepare": ("table", "c"),
    "parameters": ("data", "c"),
    "objective": ("p", "data", "c"),
    "report": ("p", "data", "c"),
}


def _nothing(*_: Any) -> dict[str, Any]:
    return {}


def _each_column(table: Any, c: Values) -> Any:
    return {name: table.observations(name) for name in table.columns} if isinstance(table, Table) else table


@dataclass(frozen=True, kw_only=True, eq=False)
class Template:
    """A model. A template file assigns one to the name `template`.

    `controls`, `prepare` and `parameters` run once, on NumPy arrays. `objective` and `report` are compiled:
    they must be pure functions written with `jax.numpy`.

    Attributes:
        parameters: (data, controls) -> the parameters by name.
        objective: (parameters, data, controls) -> the components by name, each a likelihood term, or a
            number or array to add as it is. Their sum is minimized.
        report: (parameters, data, controls) -> the quantities by name, each a `Quantity`, number or array.
        columns: The columns of the input table. A template without any takes no data, unless its `admb`
            reads some; `controls` and `prepare` then get those in place of a table. It may also be a function
            of the settings' [columns] section, which `prepare` then finds in `table.declared`.
        draft: (cells) -> a first [columns] section for a table, from its columns as arrays by name. `init` writes it.
        read: (*data) -> a table or its path, and anything else, which `prepare` finds in `table.attached`. It lets
            the data be of another kind, or in several parts. Its keyword-only arguments are settings under [data].
        index: The column of whole numbers that labels the rows, such as "Year".
        controls: (table) -> the constants that settings may change, by name.
        prepare: (table, controls) -> the data, as any pytree. By default, `Observations` by column name.
        leave_out: The rows to leave out by default, by project.
        start_ranges: The lowest and highest start for `jitter` by block. A key is a parameter's name, or several
            with spaces between, which then move together.
        title: The model's name in summaries.
        titles: Readable names for projects and components.
        notes: Remarks that accompany every fit.
        example: The default data file, relative to the template's folder or the bundled data.
    """

    parameters: Callable[[Any, Values], Mapping[str, Parameter]]
    objective: Callable[[Values, Any, Values], Mapping[str, Any]]
    report: Callable[[Values, Any, Values], Mapping[str, Any]] = _nothing
    columns: Sequence[Columns] | Callable[[Mapping[str, Any]], Sequence[Columns]] = ()
    draft: Callable[[Mapping[str, np.ndarray]], Mapping[str, Any]] | None = None
    read: Callable[..., tuple[Any, Any]] | None = None
    index: str | None = None
    controls: Callable[[Any], Mapping[str, Control]] = _nothing
    prepare: Callable[[Any, Values], Any] = _each_column
    leave_out: Mapping[str, Sequence[Label]] = field(default_factory=dict)
    start_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    title: str = ""
    titles: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    example: str | None = None

    def columns_under(self, controls: Mapping[str, Any], declared: Mapping[str, Any] | None = None) -> list[Columns]:
        """Return the columns that are read under these settings of the controls, and this [columns] section."""
        rules = _checked_columns(self.columns(declared or {})) if callable(self.columns) else self.columns
        return [rule for rule in rules if rule.when is None or controls.get(rule.when)]

    @property
    def _read_options(self) -> list[str]:
        """The names of the settings under [data] that `read` takes."""
        arguments = inspect.signature(self.read).parameters.values() if self.read else ()
        return [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]

    def __post_init__(self) -> None:
        for name, arguments in _ARGUMENTS.items():
            try:
                inspect.signature(getattr(self, name)).bind(*arguments)
            except TypeError:
                raise InputError(f"{name} must be a function of ({', '.join(arguments)}).") from None
        if not callable(self.columns):
            _checked_columns(self.columns)


def _checked_columns(columns: Any) -> Sequence[Columns]:
    if not isinstance(columns, Sequence) or not all(isinstance(item, Columns) for item in columns):
        raise InputError("columns must be a list of runrecon.Columns.")
    return columns
