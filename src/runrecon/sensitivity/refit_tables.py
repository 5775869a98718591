"""The three tables that have rows for each refit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.results.value_names import column_name
from runrecon.sensitivity.job import Refits
from runrecon.sensitivity.out_of_core import Deferred, DiskMatrix, RefitMatrix

# By heading: a matrix with a row for each refit, and which of its columns holds each year
YearlyColumns = Mapping[str, tuple[RefitMatrix, NDArray[np.intp]]]


@dataclass(frozen=True)
class NumberedLabels(Sequence[str]):
    """The labels "1", "2" and so on, within each group, without keeping them."""

    each: int
    groups: Sequence[str] = ("",)

    def __len__(self) -> int:
        return self.each * len(self.groups)

    def __getitem__(self, index: Any) -> Any:
        numbers = range(len(self))[index]
        if isinstance(numbers, range):
            return [f"{self.groups[i // self.each]} {i % self.each + 1}".strip() for i in numbers]
        return self[numbers : numbers + 1][0]


@dataclass(frozen=True)
class RefitTables:
    """The `scenarios`, `runs` and `refits` tables, each of which can be made for any span of the refits.

    Attributes:
        names: The name of each value.
        columns: What describes each scenario in `refits`.
        yearly: The columns of `runs`.
        hidden: The values that no table shows.
    """

    labels: Sequence[str]
    refits: Refits
    names: Sequence[str]
    components: Sequence[str]
    row_name: str
    rows: Sequence[int]
    columns: Mapping[str, Any]
    yearly: YearlyColumns
    hidden: frozenset[int]

    def tables(self) -> dict[str, pd.DataFrame | Deferred]:
        """Return the three tables by name. They are deferred if the results are on disk."""
        makers: dict[str, Callable[[slice], pd.DataFrame]] = {
            "scenarios": self._scenarios,
            "runs": self._runs,
            "refits": self._refits,
        }
        results = self.refits.results
        if not isinstance(results.values, DiskMatrix):
            return {name: make(slice(0, len(self.labels))) for name, make in makers.items()}
        is_ascii = all(map(str.isascii, [*self.names, *self.components, self.row_name, *self.refits.reasons.values()]))
        return {name: Deferred(make, results.converged, len(self.names), is_ascii) for name, make in makers.items()}

    def _scenarios(self, span: slice) -> pd.DataFrame:
        results, numbers = self.refits.results, self.refits.numbers[span]
        on_bound = [""] * len(numbers)
        for number, i in zip(*np.nonzero(results.on_bound[span]), strict=True):
            on_bound[number] = f"{on_bound[number]} {self.names[i]}".lstrip()
        return pd.DataFrame(
            {
                "scenario": pd.array(self.labels[span], dtype="str"),
                "converged": results.converged[span],
                "objective": results.objective[span],
                "max_gradient": results.max_gradient[span],
                "on_bound": pd.array(on_bound, dtype="str"),
                "reason": pd.array([self.refits.reasons.get(i, "") for i in numbers], dtype="str"),
            }
        )

    def _runs(self, span: slice) -> pd.DataFrame:
        labels = pd.Index(self.labels[span])
        table: dict[str, Any] = {
            "scenario": pd.Categorical.from_codes(np.repeat(np.arange(len(labels)), len(self.rows)), labels),
            self.row_name: np.tile(np.array(self.rows, dtype=int), len(labels)),
        }
        table |= {name: values[span, where].ravel() for name, (values, where) in self.yearly.items()}
        return pd.DataFrame(table, copy=False)

    def _refits(self, span: slice) -> pd.DataFrame:
        results, by_year = self.refits.results, {f"{row}]" for row in self.rows}
        table = {"scenario": pd.array(self.labels[span], dtype="str")}
        table |= {name: column[span] for name, column in self.columns.items()}
        table |= {f"objective[{name}]": results.components[span, i] for i, name in enumerate(self.components)}
        shown = {
            name: i
            for i, name in enumerate(self.names)
            if name.partition("[")[2] not in by_year and i not in self.hidden
        }
        table |= {column_name(name, table): results.values[span, i] for name, i in shown.items()}
        if results.se is not None:
            table |= {f"{name}_se": results.se[span, i] for name, i in shown.items() if f"{name}_se" not in table}
        return pd.DataFrame(table)
