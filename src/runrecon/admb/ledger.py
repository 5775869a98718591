"""The values that a bridge compares, and how they are shown."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb import tolerances
from runrecon.errors import listing
from runrecon.tables.layout import aligned, wrapped
from runrecon.tables.tabled import Tabled

AT_ADMB, REFIT = "at ADMB's estimates", "after our own fit"
COLUMNS = ["stage", "check", "item", "admb", "ours", "difference", "limit", "outcome"]
OF_THE_SEARCH = ["optimality", "convergence", "estimate"]  # The checks that a right translation can miss
EXPLAINING = ["size", "component", "fixed value", "bound", "gradient", "objective"]  # Each explains the later ones.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bridge(Tabled):
    """What `bridge` returns.

    Attributes:
        checks: A row for each value: stage, check, item, admb, ours, difference, limit, and "ok" or "MISS".
            For correlations, a row for each value's worst.
        objectives: ADMB's and that of our own fit, if one was made.
        fittable: Whether that fit converged, to a minimum that determines every parameter; None if none was made.
    """

    checks: pd.DataFrame
    objectives: tuple[float, float] | None = None
    fittable: bool | None = None

    @property
    def passed(self) -> bool:
        """The translation is right, and the two fits end together as far as the data determine them."""
        return bool((self.checks["outcome"] == "ok").all())

    @property
    def faithful(self) -> bool:
        """The translation is right as far as ADMB's files can show, wherever the searches end."""
        return bool((self.checks["outcome"] == "ok")[~self.checks["check"].isin(OF_THE_SEARCH)].all())

    @property
    def lower(self) -> bool:
        """The port has ADMB's objective at ADMB's estimates, but its own fit ends elsewhere, and lower."""
        first = self.checks[self.checks["check"].isin(["objective", "size", "count"])]
        alike = bool((first["outcome"] == "ok").all()) and not self.passed
        return alike and self.objectives is not None and self.objectives[1] < self.objectives[0] - tolerances.LOWER

    def _paragraphs(self) -> Iterator[str]:
        checks = self.checks.assign(excess=(self.checks["difference"].abs() / self.checks["limit"]).fillna(np.inf))
        for stage, staged in checks.groupby("stage", sort=False):
            rows = []
            for check, values in staged.groupby("check", sort=False):
                misses = int((values["outcome"] != "ok").sum())
                worst = values if check == "component" else values.nlargest(min(misses, 3) or 1, "excess")
                for row in worst.to_dict("records"):
                    numbers = [
                        f"{row[key]:{form}}"
                        for key, form in zip(COLUMNS[3:7], (".9g", ".9g", ".1e", ".1e"), strict=True)
                    ]
                    name = str(check) if len(values) == 1 or check == "component" else f"{check} ({len(values)})"
                    rows.append([name, str(row["item"]), *numbers, row["outcome"]])
            header = ["check", "worst item", "ADMB", "ours", "difference", "limit", ""]
            yield f"{str(stage)[0].upper()}{str(stage)[1:]}\n{aligned(header, rows, left=2)}"
        missed = checks[checks["outcome"] != "ok"]
        yield "\n".join(map(wrapped, [self._on_translation(missed), *self._on_fitting(missed)]))
        if missed.empty:
            yield f"PASSED: all {len(checks):,} values agree with ADMB."
        else:
            yield f"FAILED: {len(missed):,} of {len(checks):,} values disagree."

    def _on_translation(self, missed: pd.DataFrame) -> str:
        missed = missed[~missed["check"].isin(OF_THE_SEARCH)]
        if missed.empty:
            return "The translation is RIGHT, as far as ADMB's files can show."
        first = min(missed["check"], key=lambda check: [*EXPLAINING, check].index(check))
        items = listing(missed[missed["check"] == first].nlargest(6, "excess")["item"])
        place = f"the component {items}" if first == "component" else f"the {first} of {items}"
        text = f"The translation is WRONG. Look first at {place}."
        if first == "gradient" and "objective" not in set(missed["check"]):
            text += " As the objective agrees, the cause may be a bound, a phase, or a derivative that ADMB has wrong."
        return text

    def _on_fitting(self, missed: pd.DataFrame) -> Iterator[str]:
        if self.objectives is None:
            return
        theirs, ours = self.objectives
        if self.fittable:
            yield "The model can be fitted: our own fit converges."
        elif ours > theirs + tolerances.SAME_OBJECTIVE or np.isnan(ours):
            yield "The model CANNOT BE FITTED from its own starts. The warnings say why."
        else:
            yield "The model CANNOT BE FITTED as it stands, so do not rely on its estimates. The warnings say why."
        checks = set(missed["check"])
        if np.isnan(ours) or checks & {"size", "component", "objective"} or not checks & {"gradient", *OF_THE_SEARCH}:
            return
        ends = f"The objective agrees at ADMB's estimates. Our own fit ends at {ours:.9g}, and ADMB's at {theirs:.9g}"
        if self.lower:
            yield f"{ends}: ours is LOWER, so ADMB stopped short or in a local minimum."
        elif ours > theirs + tolerances.LOWER:
            yield f"{ends}: ours is higher. To reach ADMB's, give its .par file to `fit --start`."
        elif self.faithful:
            yield f"{ends}, but their estimates differ: other values fit as well."


@dataclass
class Ledger:
    names: Mapping[str, str]
    stage: str = AT_ADMB
    parts: list[pd.DataFrame] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objectives: tuple[float, float] | None = None
    fittable: bool | None = None

    def add(self, check: str, items: Any, theirs: Any, ours: Any, limit: Any) -> bool:
        """Returns whether all of these values agree."""
        theirs, ours = np.asarray(theirs, float), np.asarray(ours, float)
        difference, limit = ours - theirs, limit + tolerances.ARITHMETIC * np.abs(theirs)
        agree = (np.abs(difference) <= limit) | (np.isnan(theirs) & np.isnan(ours))
        values = (
            self.stage,
            check,
            np.atleast_1d(items),
            theirs,
            ours,
            difference,
            limit,
            np.where(agree, "ok", "MISS"),
        )
        if np.size(items):
            self.parts.append(pd.DataFrame(dict(zip(COLUMNS, np.broadcast_arrays(*values), strict=True))))
        return bool(agree.all())

    def sized(self, name: str, theirs: int, ours: int) -> bool:
        if theirs != ours:
            self.add("size", name, theirs, ours, 0.0)
        return theirs == ours

    def blocks(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """By the template's names."""
        return {self.names.get(str(name), str(name)): rows for name, rows in table.groupby("name", sort=False)}

    def result(self) -> Bridge:
        return Bridge(
            checks=pd.concat(self.parts, ignore_index=True),
            objectives=self.objectives,
            fittable=self.fittable,
            notices=self.notices,
            warnings=self.warnings,
        )
