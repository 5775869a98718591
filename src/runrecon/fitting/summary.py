"""A fit's tables as text for a terminal or notebook."""

import math

import pandas as pd

from runrecon.tables.layout import aligned, number
from runrecon.tables.shortening import shortened

LAST_ROWS = 10
MOST_ROWS = 30


def count_estimated(parameters: pd.DataFrame) -> int:
    return int((~parameters["status"].isin(["fixed", "tied", "unused", "random"])).sum())


def span(lower: float, upper: float) -> str:
    return "-" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"


def by_row(estimates: pd.DataFrame) -> str:
    """Return the last rows of the yearly quantities that have intervals, or "" if none has."""
    table = estimates.tail(LAST_ROWS)
    index = str(table.columns[0])
    shown = [name for name in table.columns if f"{name}_lower" in table]
    if not shown:
        return ""
    header = [index]
    for name in shown:
        header += [name, "SE", "95% interval"]
    rows = []
    for row in table.to_dict("records"):
        cells = [str(row[index])]
        for name in shown:
            cells += [number(row[name]), number(row[f"{name}_se"]), span(row[f"{name}_lower"], row[f"{name}_upper"])]
        rows.append(cells)
    text = aligned(header, rows)
    if len(table) < len(estimates):
        text += _footnote(f"the last {len(table)} of {len(estimates)} rows", "estimates")
    return text


def one_by_one(parameters: pd.DataFrame, reported: pd.DataFrame) -> str:
    """Return the parameters and then what is reported, for a model without yearly quantities."""
    effect = parameters["status"] == "random"
    parameters = pd.concat([parameters[~effect], parameters[effect]])
    parameters, which = shortened(parameters, MOST_ROWS)
    reported, others = shortened(reported, MOST_ROWS)
    parameter_rows = [
        [row["parameter"], number(row["estimate"]), number(row["se"]), row["status"]]
        for row in parameters.to_dict("records")
    ]
    reported_rows = [
        [
            row["quantity"] + (f"[{row['label']}]" if row["label"] else ""),
            number(row["estimate"]),
            number(row["se"]),
            span(row["lower"], row["upper"]),
        ]
        for row in reported.to_dict("records")
    ]
    tables = [
        (["parameter", "estimate", "SE", "status"], parameter_rows, which, "parameters"),
        (["quantity", "estimate", "SE", "95% interval"], reported_rows, others, "reported"),
    ]
    return "\n\n".join(aligned(header, rows) + _footnote(shown, name) for header, rows, shown, name in tables if rows)


def _footnote(shown: str, table: str) -> str:
    """Return the line that says which rows are shown, or "" if all are."""
    return f"\n({shown}; the {table} table has all)" if shown else ""
