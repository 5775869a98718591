"""The three tables that have rows for each refit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from runrecon.results.naming import column_name
from runrecon.sensitivity.job import Refits
from runrecon.sensitivity.spilling import Deferred, Spilled

Columns = Mapping[str, tuple[Any, np.ndarray]]  # Each is a matrix with a row for each refit, and its columns by year.


@dataclass(frozen=True)
class Numbered(Sequence[str]):
    """The labels "1", "2" and so on, within each group, without keeping them."""

    each: int
    groups: Sequence[str] = ("",)

    def __len__(self) -> int:
        return self.each * len(self.groups)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(numbers := range(len(self))[index], range):
            return [f"{self.groups[i // self.each]} {i % self.each + 1}".strip() for i in numbers]
        return self[numbers : numbers + 1][0]


@dataclass(frozen=True)
class Layout:
    """Each method lays out a run of the refits.

    Attributes:
        names: Of the values.
        columns: What describes each scenario in `refits`.
        yearly: The columns of `runs`.
        hidden: The values that no table shows.
    """

    labels: Sequence[str]
    found: Refits
    names: Sequence[str]
    components: Sequence[str]
    row_name: str
    rows: Sequence[int]
    columns: Mapping[str, Any]
    yearly: Columns
    hidden: frozenset[int]

    def tables(self) -> dict[str, pd.DataFrame | Deferred]:
        makers: dict[str, Callable[[slice], pd.DataFrame]] = {
            "scenarios": self._scenarios,
            "runs": self._runs,
            "refits": self._refits,
        }
        results = self.found.results
        if not isinstance(results.values, Spilled):
            return {name: make(slice(0, len(self.labels))) for name, make in makers.items()}
        plain = all(map(str.isascii, [*self.names, *self.components, self.row_name, *self.found.reasons.values()]))
        return {name: Deferred(make, results.converged, len(self.names), plain) for name, make in makers.items()}

    def _scenarios(self, some: slice) -> pd.DataFrame:
        results, numbers = self.found.results, self.found.numbers[some]
        on_bound = [""] * len(numbers)
        for number, i in zip(*np.nonzero(results.on_bound[some]), strict=True):
            on_bound[number] = f"{on_bound[number]} {self.names[i]}".lstrip()
        return pd.DataFrame(
            {
                "scenario": pd.array(self.labels[some], dtype="str"),
                "converged": results.converged[some],
                "objective": results.objective[some],
                "max_gradient": results.max_gradient[some],
                "on_bound": pd.array(on_bound, dtype="str"),
                "reason": pd.array([self.found.reasons.get(i, "") for i in numbers], dtype="str"),
            }
        )

    def _runs(self, some: slice) -> pd.DataFrame:
        labels = pd.Index(self.labels[some])
        table: dict[str, Any] = {
            "scenario": pd.Categorical.from_codes(np.repeat(np.arange(len(labels)), len(self.rows)), labels),
            self.row_name: np.tile(np.array(self.rows, dtype=int), len(labels)),
        }
        table |= {name: values[some, where].ravel() for name, (values, where) in self.yearly.items()}
        return pd.DataFrame(table, copy=False)

    def _refits(self, some: slice) -> pd.DataFrame:
        results, by_year = self.found.results, {f"{row}]" for row in self.rows}
        table = {"scenario": pd.array(self.labels[some], dtype="str")}
        table |= {name: column[some] for name, column in self.columns.items()}
        table |= {f"objective[{name}]": results.components[some, i] for i, name in enumerate(self.components)}
        shown = {
            name: i
            for i, name in enumerate(self.names)
            if name.partition("[")[2] not in by_year and i not in self.hidden
        }
        table |= {column_name(name, table): results.values[some, i] for name, i in shown.items()}
        if results.se is not None:
            table |= {f"{name}_se": results.se[some, i] for name, i in shown.items() if f"{name}_se" not in table}
        return pd.DataFrame(table)
