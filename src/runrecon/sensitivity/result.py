"""The result of a sensitivity analysis, and its folder."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from runrecon.errors import InputError
from runrecon.results.fit import Fit, from_record, to_record
from runrecon.sensitivity.out_of_core import Deferred, TableField
from runrecon.tables.folders import Output, save
from runrecon.tables.layout import aligned, number, wrapped
from runrecon.tables.shortening import shortened
from runrecon.tables.sources import Sources, sources_of
from runrecon.tables.strict_json import from_json, reading_record, to_json
from runrecon.tables.writing import csv_parts

FORMAT = 1
LARGE_TABLES = ("scenarios", "runs", "refits")
MOST_ROWS = 40
# Before 3.1, pandas reads the last digit of a float exactly only when it is asked to.
PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if PANDAS < (3, 1) else {}
FORMULA_GUARD = re.compile(r"^'(?=[=+\-@\t\r])")  # What a CSV file has before text that Excel would run


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sensitivity:
    """What each analysis returns.

    Attributes:
        analysis: Its name, such as "jitter".
        options: What it was asked for.
        base: The fit that the scenarios vary.
        summary: The analysis's own table. Failed refits are in none of its averages.
        scenarios: Each refit's verdict, objective, largest gradient, parameters on a bound, and reason for failing.
        runs: Each refit's yearly quantities. A value that it did not determine is NaN.
        refits: Each refit's components, and its parameters and quantities that are not by year.

    Where a jitter's or a bootstrap's results are large, they wait on disk until one of those three is asked for.
    """

    analysis: str
    options: dict[str, Any]
    base: Fit
    summary: pd.DataFrame
    scenarios: TableField = TableField()  # noqa: RUF009
    runs: TableField = TableField()  # noqa: RUF009
    refits: TableField = TableField()  # noqa: RUF009
    warnings: list[str]
    notices: list[str]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: getattr(self, name) for name in LARGE_TABLES}

    @property
    def _verdicts(self) -> Bool[np.ndarray, " refit"]:
        table = vars(self)["scenarios"]
        return table.converged if isinstance(table, Deferred) else table["converged"].to_numpy(bool)

    @property
    def converged(self) -> bool:
        """The base fit and every refit converged."""
        return self.base.converged and bool(self._verdicts.all())

    def __repr__(self) -> str:
        heading = (
            f"{self.base.title}: {self.analysis}\nBase fit {'converged' if self.base.converged else 'NOT CONVERGED'}, "
            f"objective {self.base.objective:.6f}; {self._verdicts.sum():,} of "
            f"{len(self._verdicts):,} refits converged"
        )
        remarks = [f"Note: {text}" for text in self.notices]
        remarks += [f"Warning: {text}" for text in self.warnings]
        remarks += [f"Warning (base fit): {text}" for text in self.base.warnings]
        return "\n\n".join(filter(None, [heading, self._table(), "\n".join(map(wrapped, remarks))]))

    def _table(self) -> str:
        if self.summary.empty:
            return ""
        shown, which = shortened(self.summary, MOST_ROWS)
        header = ["change %" if name.endswith(" change_percent") else name for name in shown.columns]
        rows = [[_cell(name, value) for name, value in row.items()] for row in shown.to_dict("records")]
        text = aligned(header, rows)
        return f"{text}\n({which}; the summary table has all)" if which else text

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the four tables as CSV files and the rest as `sensitivity.json`, in place of the earlier result.

        Args:
            overwrite: Also replace files that runrecon did not write, or that you have edited; but never an input.
        """
        save(folder, self._output(), overwrite)

    @staticmethod
    def _file_names() -> list[str]:
        return [*(f"{name}.csv" for name in (*LARGE_TABLES, "summary")), "sensitivity.json"]

    def _output(self) -> Output:
        record = {
            "format": FORMAT,
            **{name: getattr(self, name) for name in ("analysis", "options", "warnings", "notices")},
            "refits": len(self._verdicts),
            "failed": int((~self._verdicts).sum()),
            "summary": {name: column.tolist() for name, column in self.summary.items()},
            "base": to_record(self.base),
        }
        held = {f"{name}.csv": vars(self)[name] for name in (*LARGE_TABLES, "summary")}
        tables = {
            name: item.csv_parts() if isinstance(item, Deferred) else csv_parts(item) for name, item in held.items()
        }
        sources = Sources(sources_of(self).files, {self.base._key})
        return Output({**tables, "sensitivity.json": to_json(record)}, sources, self.base._key)


def _cell(name: Any, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if pd.isna(value):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if name.endswith("percent"):
        return f"{value:+.2f}"
    return f"{value:.4f}" if name == "objective" else number(value)


def load(folder: str | os.PathLike[str]) -> Sensitivity:
    """Open a saved analysis. The tables of refits are too large for JSON, and are read from the CSV files."""
    folder = Path(folder)
    with reading_record(folder / "sensitivity.json", FORMAT) as record:
        summary = pd.DataFrame({name: from_json(values) for name, values in record["summary"].items()})
        tables = {name: _read_table(folder / f"{name}.csv") for name in LARGE_TABLES}
        base = from_record(record["base"])
        for name, count in _row_counts(record, base).items():
            if len(tables[name]) != count:  # Excel saves no more than 1,048,576.
                raise InputError(
                    f"{folder / name}.csv has lost or gained rows: it has {len(tables[name]):,}, and was saved with "
                    f"{count:,}. Restore it, or run the analysis again."
                )
        return Sensitivity(
            **{name: record[name] for name in ("analysis", "options", "warnings", "notices")},
            base=base,
            summary=summary.infer_objects(),
            scenarios=tables["scenarios"].fillna({"on_bound": "", "reason": ""}),
            runs=tables["runs"],
            refits=tables["refits"],
        )


def _row_counts(record: dict[str, Any], base: Fit) -> dict[str, int]:
    """Returns the number of rows that each of the large tables was saved with."""
    refits, estimates = record["refits"], base.estimates
    has_intervals = any(f"{name}_lower" in estimates for name in estimates.columns)
    runs = refits * len(estimates) if has_intervals else 0
    if runs and record["analysis"] == "retro":
        runs -= refits * (refits + 1) // 2  # The peels lack 1, 2, ... years.
    return {"scenarios": refits, "runs": runs, "refits": refits}


def _read_table(path: Path) -> pd.DataFrame:
    texts = ("scenario", "on_bound", "reason") if path.stem == "scenarios" else ("scenario",)
    try:
        table = pd.read_csv(
            path, dtype=dict.fromkeys(texts, "str"), keep_default_na=False, na_values=[""], **EXACT_FLOATS
        )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Restore it, or run the analysis again.") from None
    table = table.assign(**{name: table[name].str.replace(FORMULA_GUARD, "", regex=True) for name in texts})
    return table.rename(columns=lambda name: FORMULA_GUARD.sub("", name))
