"""A fit as text for a terminal or notebook."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from runrecon.model.goal import goal_text, standing
from runrecon.tables.layout import aligned, number, wrapped

if TYPE_CHECKING:
    from runrecon.fitting.result import Fit

LAST_ROWS = 10
MOST_ROWS = 30


def summarize(fit: "Fit", notices: bool = True) -> str:
    estimated = int((~fit.parameters["status"].isin(["fixed", "unused"])).sum())
    heading = (
        f"{fit.title}\n{'Converged' if fit.converged else 'NOT CONVERGED'}: objective {fit.objective:.6f}, "
        f"largest gradient {fit.max_gradient:.1e}, {estimated} parameters estimated"
    )
    components = [
        [f"{fit.titles[name]} ({name})" if name in fit.titles else name, f"{value:.4f}"]
        for name, value in fit.components.items()
    ]
    remarks = [f"Note: {text}" for text in fit.notices if notices] + [f"Warning: {text}" for text in fit.warnings]
    parts = [
        heading,
        aligned(["component", "objective"], components),
        _by_row(fit) or _one_by_one(fit),
        wrapped(goal_verdict(fit, fit.settings["report"]["goal"])),
        "\n".join(map(wrapped, remarks)),
    ]
    return "\n\n".join(filter(None, parts))


def goal_verdict(fit: "Fit", goal: Sequence[float]) -> str:
    """The last year's escapement against the goal. Nothing, without a goal or an escapement."""
    if not goal or "escapement" not in fit.estimates:
        return ""
    last = fit.estimates.to_dict("records")[-1]
    year, estimate = next(iter(last.values())), last["escapement"]
    ends = [last.get(f"escapement_{end}", math.nan) for end in ("lower", "upper")]
    if not fit.converged or math.isnan(estimate):
        return f"There is no verdict on the goal of {goal_text(goal)}: the fit gives no sound escapement for {year}."
    if math.isnan(ends[0]):
        certainty = "It has no interval."
    elif others := [side for end in ends if (side := standing(end, goal)) != standing(estimate, goal)]:
        certainty = f"Its 95% interval reaches {' and '.join(others).replace('within', 'into')} the goal."
    else:
        certainty = "So is the whole of its 95% interval."
    where = standing(estimate, goal)
    return f"The {year} escapement of {number(estimate)} is {where} the goal of {goal_text(goal)}. {certainty}"


def span(lower: float, upper: float) -> str:
    return "-" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"


def _by_row(fit: "Fit") -> str:
    table = fit.estimates.tail(LAST_ROWS)
    index = str(table.columns[0])
    shown = [name for name in table.columns if f"{name}_lower" in table]
    if not shown:
        return ""
    rows = [
        [str(row[index])]
        + [
            cell
            for name in shown
            for cell in (
                number(row[name]),
                number(row[f"{name}_se"]),
                span(row[f"{name}_lower"], row[f"{name}_upper"]),
            )
        ]
        for row in table.to_dict("records")
    ]
    text = aligned([index, *(cell for name in shown for cell in (name, "SE", "95% interval"))], rows)
    return text + _cut(len(table), len(fit.estimates), "last", "estimates")


def _one_by_one(fit: "Fit") -> str:
    """For a model without yearly quantities: its parameters, then what it reports."""
    parameters = [
        [row["parameter"], number(row["estimate"]), number(row["se"]), row["status"]]
        for row in fit.parameters.head(MOST_ROWS).to_dict("records")
    ]
    reported = [
        [
            row["quantity"] + (f"[{row['label']}]" if row["label"] else ""),
            number(row["estimate"]),
            number(row["se"]),
            span(row["lower"], row["upper"]),
        ]
        for row in fit.reported.head(MOST_ROWS).to_dict("records")
    ]
    tables = [
        (["parameter", "estimate", "SE", "status"], parameters, len(fit.parameters), "parameters"),
        (["quantity", "estimate", "SE", "95% interval"], reported, len(fit.reported), "reported"),
    ]
    return "\n\n".join(
        aligned(header, rows) + _cut(len(rows), count, "first", name) for header, rows, count, name in tables if rows
    )


def _cut(shown: int, count: int, end: str, table: str) -> str:
    return f"\n(the {end} {shown} of {count} rows; the {table} table has all)" if shown < count else ""
