"""Running the verification suites."""

import math
import os
from dataclasses import dataclass

import pandas as pd

from runrecon import bundled
from runrecon.compiling.devices import find_devices
from runrecon.errors import InputError, suggestion
from runrecon.model.loading import read_script, run_script
from runrecon.optimize.tolerances import PUBLISHED_GRADIENT
from runrecon.results.build import open_model
from runrecon.results.fit import Fit
from runrecon.results.single_fit import fit, fit_assembly
from runrecon.tables.folders import Output, save
from runrecon.tables.layout import aligned, number, wrapped
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources, sources_of
from runrecon.tables.writing import csv_parts
from runrecon.verification.checks import at_most


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """Fits beside their published tables.

    Attributes:
        checks: One row for each value: model, check, item, published, ours, difference, limit, whether
            the difference is relative, and the outcome: "ok", "MISS", or "known" for a documented disagreement.
        notes: The known disagreements and inferred settings, by model.
    """

    checks: pd.DataFrame
    notes: dict[str, list[str]]

    @property
    def passed(self) -> bool:
        """Whether no value is a miss."""
        return bool((self.checks["outcome"] != "MISS").all())

    def summary(self, every_row: bool = False) -> str:
        """Return a table of each check's value nearest its limit and all those beyond it, or of `every_row`."""
        parts = []
        for model, notes in self.notes.items():
            rows = []
            for check, values in self.checks[self.checks["model"] == model].groupby("check", sort=False):
                worst = (values["difference"].abs() / values["limit"]).fillna(float("inf")).idxmax()
                shown = values[every_row | (values["outcome"] != "ok") | (values.index == worst)]
                name = str(check) if every_row or len(values) == 1 else f"{check} ({len(values)})"
                rows += [[name, *_cells(row)] for _, row in shown.iterrows()]
            item = "item" if every_row else "worst item"
            header = ["check", item, "published", "ours", "difference", "limit", ""]
            parts += [
                f"{model}\n{aligned(header, rows, left=2)}",
                "\n".join(wrapped(f"* {note}") for note in notes),
            ]
        counts = self.checks["outcome"].value_counts()
        verdict = (
            f"{'PASSED' if self.passed else 'FAILED'}: {counts.get('ok', 0):,} values within their limits, "
            f"{counts.get('known', 0)} known disagreements, {counts.get('MISS', 0):,} misses."
        )
        return "\n\n".join([*parts, verdict])

    def __repr__(self) -> str:
        return self.summary()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every row as `verification.csv`, and with the notes as `verification.txt`.

        Args:
            overwrite: Also replace files that runrecon did not write, or that you have edited; but never an input.
        """
        save(folder, self._output(), overwrite)

    @staticmethod
    def _file_names() -> list[str]:
        return ["verification.csv", "verification.txt"]

    def _output(self) -> Output:
        table, text = self._file_names()
        return Output({table: csv_parts(self.checks), text: self.summary(True) + "\n"}, sources_of(self))


def _cells(row: pd.Series) -> list[str]:
    """Return a row of `checks` as text. Its values get one digit more than it takes to see the limit."""
    limit = row["limit"] * (abs(row["published"]) if row["relative"] else 1)
    digits = 1 - math.floor(math.log10(limit)) if 0 < limit < 10 else 0

    def value(x: float) -> str:
        return "-" if pd.isna(row["published"]) or pd.isna(x) else f"{x:,.{digits}f}"

    def gap(x: float) -> str:
        if pd.isna(x):
            return "-"
        return f"{100 * x:.3g}%" if row["relative"] else number(float(f"{x:.3g}"))

    values = [value(row["published"]), value(row["ours"])]
    return [row["item"], *values, gap(row["difference"]), gap(row["limit"]), row["outcome"]]


@noting_sources
def verify(model: str | None = None, data: TableSource | None = None, *, device: str = "cpu") -> Verification:
    """Fit bundled templates from their cold starts, and compare them and the other methods with the published tables.

    Args:
        model: One bundled template's name, or "forecast", "brood" or "sonar". By default, all of them.
        data: Your own copy of that model's data, in place of the bundled one. For "brood", the age compositions.
        device: "cpu" or "gpu".
    """
    templates = bundled.scripts(bundled.TEMPLATES)
    suites = bundled.scripts(bundled.VERIFICATION)
    if model is None and data is not None:
        raise InputError(f"Name the model that the data belong to. {suggestion('', suites)}")
    if model is not None and model not in suites:
        raise InputError(f"There are no published tables for {model}. {suggestion(model, suites)}")
    tables = []
    notes = {}
    fits: dict[str, Fit] = {}
    # The templates go first, since the other methods use their fits.
    for name in [model] if model else sorted(suites, key=lambda name: name not in templates):
        suite = run_script(read_script(suites[name]))
        if name in templates:
            assembly = open_model(name, data)
            result = fits[name] = fit_assembly(assembly, find_devices(device)[0])[0]
            findings = suite.check(result, assembly.inputs.table)
            gradient = at_most("Convergence", "largest gradient", result.max_gradient, PUBLISHED_GRADIENT)
            checks = [gradient.assign(outcome="ok" if result.converged else "MISS"), *findings.checks]
            notes[name] = [*findings.notes, *result.notices, *result.warnings]
        else:
            findings = suite.check(fits.get(suite.MODEL) or fit(suite.MODEL, device=device), data)
            checks = list(findings.checks)
            notes[name] = list(findings.notes)
        tables.append(pd.concat(checks).assign(model=name))
    table = pd.concat(tables, ignore_index=True)
    return Verification(table[["model", *table.columns[:-1]]], notes)
