"""The table of the values that a bridge compares, and how it is printed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from runrecon.admb import tolerances
from runrecon.admb.conventions import Floats
from runrecon.errors import listing
from runrecon.tables.layout import aligned, wrapped
from runrecon.tables.table_result import TableResult

AT_ADMB = "at ADMB's estimates"
REFIT = "after our own fit"
COLUMNS = ["stage", "check", "item", "admb", "ours", "difference", "limit", "outcome"]
FORMATS = {"admb": ".9g", "ours": ".9g", "difference": ".1e", "limit": ".1e"}
SEARCH_CHECKS = ["optimality", "convergence", "estimate"]  # The checks that a right translation can miss
CAUSAL_ORDER = ["size", "component", "fixed value", "bound", "gradient", "objective"]  # Each explains the later ones.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bridge(TableResult):
    """The result of `bridge`: each value compared with ADMB's, and the verdicts.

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
        """Whether the translation is right, and the two fits agree as far as the data determine them."""
        return bool((self.checks["outcome"] == "ok").all())

    @property
    def faithful(self) -> bool:
        """Whether the translation is right as far as ADMB's files can show, wherever the searches end."""
        return bool((self.checks["outcome"] == "ok")[~self.checks["check"].isin(SEARCH_CHECKS)].all())

    @property
    def lower(self) -> bool:
        """Whether the port has ADMB's objective at ADMB's estimates, but its own fit ends elsewhere, and lower."""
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
                    numbers = [format(row[column], form) for column, form in FORMATS.items()]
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
        """Return the verdict on the translation, with the miss that is likeliest to be the cause."""
        missed = missed[~missed["check"].isin(SEARCH_CHECKS)]
        if missed.empty:
            return "The translation is RIGHT, as far as ADMB's files can show."
        first = min(missed["check"], key=lambda check: [*CAUSAL_ORDER, check].index(check))
        items = listing(missed[missed["check"] == first].nlargest(6, "excess")["item"])
        place = f"the component {items}" if first == "component" else f"the {first} of {items}"
        text = f"The translation is WRONG. Look first at {place}."
        if first == "gradient" and "objective" not in set(missed["check"]):
            text += " As the objective agrees, the cause may be a bound, a phase, or a derivative that ADMB has wrong."
        return text

    def _on_fitting(self, missed: pd.DataFrame) -> Iterator[str]:
        """Yield the verdict on our own fit, and where it ends beside ADMB's."""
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
        if np.isnan(ours) or checks & {"size", "component", "objective"} or not checks & {"gradient", *SEARCH_CHECKS}:
            return
        ends = f"The objective agrees at ADMB's estimates. Our own fit ends at {ours:.9g}, and ADMB's at {theirs:.9g}"
        if self.lower:
            yield f"{ends}: ours is LOWER, so ADMB stopped short or in a local minimum."
        elif ours > theirs + tolerances.LOWER:
            yield f"{ends}: ours is higher. To reach ADMB's, give its .par file to `fit --start`."
        elif self.faithful:
            yield f"{ends}, but their estimates differ: other values fit as well."


@dataclass
class CheckLog:
    """The checks of a bridge as they are made, from which `result` makes the `Bridge`.

    Attributes:
        names: The template's name for each of ADMB's that differs.
        stage: The stage under which further checks are entered.
    """

    names: Mapping[str, str]
    stage: str = AT_ADMB
    parts: list[pd.DataFrame] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objectives: tuple[float, float] | None = None
    fittable: bool | None = None

    def add(self, check: str, items: ArrayLike, theirs: ArrayLike, ours: ArrayLike, limit: float | Floats) -> bool:
        """Enter a row for each item, with ADMB's value and ours. Return whether all agree within their limits."""
        theirs, ours = np.asarray(theirs, float), np.asarray(ours, float)
        difference = ours - theirs
        limit = limit + tolerances.ARITHMETIC * np.abs(theirs)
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

    def check_size(self, name: str, theirs: int, ours: int) -> bool:
        """Return whether an object has as many elements as ADMB's, and enter a miss if not."""
        if theirs != ours:
            self.add("size", name, theirs, ours, 0.0)
        return theirs == ours

    def blocks(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return the rows of one of ADMB's files for each object, under the template's name for it."""
        return {self.names.get(str(name), str(name)): rows for name, rows in table.groupby("name", sort=False)}

    def result(self) -> Bridge:
        return Bridge(
            checks=pd.concat(self.parts, ignore_index=True),
            objectives=self.objectives,
            fittable=self.fittable,
            notices=self.notices,
            warnings=self.warnings,
        )
