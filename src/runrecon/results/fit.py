"""The result of a fit, and its folder."""

import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb.export import admb_files
from runrecon.errors import InputError
from runrecon.fitting.result import Optimum
from runrecon.fitting.summary import by_row, count_estimated, one_by_one
from runrecon.fitting.tabulation import Frame
from runrecon.model.assembly import Assembly
from runrecon.results import aic, exhibits
from runrecon.results.exhibits import Exhibit
from runrecon.stock.goal import goal_verdict
from runrecon.tables.folders import Output, save
from runrecon.tables.layout import aligned, remarks, wrapped
from runrecon.tables.sources import Sources, fit_key, sources_of
from runrecon.tables.strict_json import from_json, reading_record, to_json
from runrecon.tables.writing import Files, csv_parts

FORMAT = 1
FILES = ("estimates.csv", "parameters.csv", "reported.csv", "residuals.csv", "covariance.csv", "correlation.csv")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """What `fit` and `load` return.

    Attributes:
        converged: The search reached a minimum that determines every parameter in use.
        components: Each component's share of `objective`.
        max_gradient: The largest gradient among the parameters that no bound holds.
        reasons: Why the fit did not converge; empty if it did.
        warnings: The reasons, and any parameter on a bound.
        notices: How the data and settings were taken, and the parameters set aside.
        settings: The settings in force. Passing them to `fit` repeats the fit.
        titles: Readable names for projects and components.
        roles: What each component's observations are, as the template states it.
        exhibits: The template's own tables and figures, by name.
        helpers_sha256: For each file that the template imports.
    """

    model: str
    title: str
    converged: bool
    objective: float
    components: dict[str, float]
    max_gradient: float
    iterations: int
    reasons: list[str]
    warnings: list[str]
    notices: list[str]
    settings: dict[str, Any]
    titles: dict[str, str]
    roles: dict[str, str]
    input: str | None
    input_sha256: str | None
    template_sha256: str | None
    versions: dict[str, str]
    device: str
    helpers_sha256: dict[str, str] = field(default_factory=dict)
    exhibits: dict[str, Exhibit] = field(default_factory=dict)
    _integrated: list[str] = field(default_factory=list)  # The components that integrate the random effects out
    _flat_effects: int = 0  # How many of those have no distribution, like the first of a random walk
    _tables: dict[str, Frame]
    _origin: tuple[Assembly, Optimum] | None = None  # Not saved

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}  # A template need not survive pickling.

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """One row for each year: the reported quantities with their SEs and 95% intervals."""
        return self._frame("estimates")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """One row for each parameter: estimate, SE, bounds, gradient and status."""
        return self._frame("parameters")

    @cached_property
    def reported(self) -> pd.DataFrame:
        """One row for each element of every reported quantity, with its SE and 95% interval."""
        return self._frame("reported")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """One row for each observation. A weight of zero marks one that was left out."""
        return self._frame("residuals")

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the parameters that are not random, with NaN for those that have no SE."""
        columns = self._tables["covariance"]
        matrix = np.array(list(columns.values())).reshape(len(columns), len(columns))
        return pd.DataFrame(matrix, index=pd.Index(list(columns), name="parameter"), columns=list(columns))

    @cached_property
    def correlation(self) -> pd.DataFrame:
        se = np.sqrt(np.diagonal(self.covariance))
        return self.covariance.div(np.outer(se, se))

    @cached_property
    def aic(self) -> float:
        """AIC, with the constants that `objective` leaves out. If there is none it is NaN, and the summary says why."""
        return np.nan if self._why_no_aic() else aic.aic(self.objective, self.parameters, self._fitted)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return self.residuals[self.residuals["weight"] > 0]

    def _why_no_aic(self, constants: bool = True) -> str:
        """Return why the fit has no AIC, or "". With `constants`, every term's omitted constants must be known."""
        if not self.converged:
            return "the fit did not converge"
        unknown = self._fitted["distribution"][~aic.is_known(self._fitted)]
        return aic.why_no_likelihood(self.components, self._fitted, self._integrated) or (
            f"the constants of {unknown.iloc[0]} are not known" if constants and len(unknown) else ""
        )

    def _aic_sentence(self) -> str:
        reason = self._why_no_aic()
        if reason:
            return f"There is no AIC: {reason}."
        return f"AIC is {self.aic:.2f}, with {aic.count_parameters(self.parameters, self._fitted)} parameters."

    def _frame(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self._tables[name]).infer_objects()

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, notices: bool = True) -> str:
        heading = (
            f"{self.title}\n{'Converged' if self.converged else 'NOT CONVERGED'}: objective {self.objective:.6f}, "
            f"largest gradient {self.max_gradient:.1e}, {count_estimated(self.parameters)} parameters estimated"
        )
        effects = int((self.parameters["status"] == "random").sum())
        if effects:
            heading += f" and {effects:,} random effects integrated out"
        components = [
            [f"{self.titles[name]} ({name})" if name in self.titles else name, f"{value:.4f}"]
            for name, value in self.components.items()
        ]
        objective = aligned(["component", "objective"], components)
        if self.converged:
            objective += f"\n{wrapped(self._aic_sentence())}"
        goal = self.settings["report"]["goal"]
        own = exhibits.printed(self.exhibits)
        parts = [
            heading,
            objective,
            by_row(self.estimates) or ("" if own else one_by_one(self.parameters, self.reported)),
            own,
            goal and wrapped(goal_verdict(self.estimates, self.converged, goal)),
            remarks(self.notices if notices else [], self.warnings),
        ]
        return "\n\n".join(filter(None, parts))

    def save(self, folder: str | os.PathLike[str], *, admb: bool = False, overwrite: bool = False) -> list[str]:
        """Write the tables as CSV files and the whole result as `fit.json`, in place of the folder's earlier result.

        Args:
            admb: Also write the .dat, .pin, .par, .std and .cor files, named after the template.
            overwrite: Also replace files that runrecon did not write, or that you have edited; but never an input.

        Returns:
            A notice for each of ADMB's files that could not be written.
        """
        output = self._output(admb)
        save(folder, output, overwrite)
        return output.notices

    @property
    def _key(self) -> str:
        return fit_key(vars(self))

    @staticmethod
    def _file_names() -> list[str]:
        return [*FILES, "fit.json"]

    def _output(self, admb: bool = False) -> Output:
        others, notices = dict[str, str](), list[str]()
        if admb:
            if self._origin is None:
                raise InputError("ADMB's files need more than a saved result holds. Fit again, and save that.")
            others, notices = admb_files(*self._origin)
        tables = {name: csv_parts(getattr(self, name.removesuffix(".csv"))) for name in FILES}
        tables |= {f"{name}.csv": csv_parts(item.table) for name, item in self.exhibits.items() if len(item.table)}
        files: Files = {**tables, "fit.json": to_json(to_record(self)), **others}
        return Output(files, Sources(sources_of(self).files, {self._key}), self._key, notices=notices)


_SAVED = {item.name.lstrip("_"): item.name for item in fields(Fit) if item.name != "_origin"}  # By key in the file
_NUMBERS = {  # The columns of numbers, in the tables that may have no rows
    *("estimate", "se", "lower", "upper", "lower_bound", "upper_bound", "gradient", "bias_corrected"),
    *("observed", "weight", "fitted", "sd", "residual", "nll", "influence", "one_step"),
}


def to_record(fit: Fit) -> dict[str, Any]:
    """Return the content of `fit.json`."""
    record = {"format": FORMAT, "aic": fit.aic} | {key: getattr(fit, name) for key, name in _SAVED.items()}
    return record | {"exhibits": {name: exhibits.to_record(item) for name, item in fit.exhibits.items()}}


def from_record(record: dict[str, Any]) -> Fit:
    """Returns the fit that `to_record` of this or an earlier release described."""
    tables = {
        name: {column: _column(name, column, values) for column, values in record["tables"][name].items()}
        for name in ("estimates", "parameters", "reported", "residuals", "covariance", *record["tables"])
    }
    record = record | {
        "objective": _number(record["objective"]),
        "max_gradient": _number(record["max_gradient"]),
        "components": {name: _number(value) for name, value in record["components"].items()},
        "exhibits": {name: exhibits.from_record(item) for name, item in record.get("exhibits", {}).items()},
        "tables": tables,
    }
    return Fit(**{name: record[key] for key, name in _SAVED.items() if key in record})


def _number(value: float | None) -> float:
    return np.nan if value is None else float(value)


def _column(table: str, name: str, values: list[Any]) -> np.ndarray:
    """Returns a saved column. JSON does not say what an empty one would hold."""
    if values or name in _NUMBERS:
        return from_json(values)
    return np.array([], int if table == "estimates" else object)


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a saved result. Only `fit.json` is read, so it does not matter what Excel did to the CSV files."""
    path = Path(folder)
    with reading_record(path if path.suffix == ".json" else path / "fit.json", FORMAT) as record:
        return from_record(record)
