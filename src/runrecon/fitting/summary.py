"""A fit as text for a terminal or notebook."""

import math
from typing import TYPE_CHECKING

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
        "\n".join(map(wrapped, remarks)),
    ]
    return "\n\n".join(filter(None, parts))


def _span(lower: float, upper: float) -> str:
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
                _span(row[f"{name}_lower"], row[f"{name}_upper"]),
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
            _span(row["lower"], row["upper"]),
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
