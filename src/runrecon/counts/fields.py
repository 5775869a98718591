"""The columns, options and names that several of these methods share."""

from collections.abc import Mapping

import pandas as pd

from runrecon.errors import InputError, listing, suggestion
from runrecon.tables.columns import Field

SHIFTS = 3  # In a day
HOURS = 8  # In a shift
SPECIES = ("chinook", "chum")  # Those that the sonar's mixture tells apart
SEXES = ("male", "female")
# How a day's estimate was made. A day that adds several banks is given the latest of their methods in this order.
METHODS = ("visual", "weir", "single shift", "sonar", "moving average", "run timing", "partial day", "missing")
VISUAL, WEIR, SINGLE, SONAR, AVERAGE, TIMING, PARTIAL, MISSING = METHODS
SALMON = {name: name for name in ("chinook", "chum", "sockeye", "coho", "pink", "steelhead")}
SALMON |= {"king": "chinook", "dog": "chum", "red": "sockeye", "silver": "coho", "humpy": "pink"}

DATE = Field(
    "date",
    "day of the count",
    "date",
    aliases=["day", "datetime", "date_time", "date/time", "timestamp"],
    required=True,
)
YEAR = Field("year", "year", rule={"whole": True, "minimum": 1800, "maximum": 2200}, required=True)
RIVER = Field("river", "river", "text", required=True)
SPECIES_FIELD = Field("species", "species", "text", required=True)
SEX = Field(
    "sex",
    "sex",
    "text",
    choices={"male": "male", "m": "male", "female": "female", "f": "female"}
    | dict.fromkeys(("unknown", "unk", "u", "undetermined", "?")),
)
LENGTH = Field("length", "length in mm", aliases=["length_mm"], rule={"count": True, "maximum": 2000})


def count_field(name: str) -> Field:
    """Return the field of a net count, which may be negative."""
    return Field(name, "fish up less fish down", rule={"minimum": None, "count": True}, marks=True, net=True)


def usual_name(species: str) -> str:
    """Return a species' usual name, such as "chinook" for "King salmon". An unknown name is only lowercased."""
    name = species.casefold().removesuffix(" salmon")
    return SALMON.get(name, SALMON.get(name.removesuffix("s"), name))


def follows_plan(method: str) -> bool:
    """Return True for the method "plan", and False for "agency"."""
    if method not in ("agency", "plan"):
        raise InputError(f"The method {method!r} is unknown. Choose agency or plan.")
    return method == "plan"


def select_rows(table: pd.DataFrame, source: str, choices: Mapping[str, str | int | None]) -> pd.DataFrame:
    """Return the rows with these values. A choice of None, or of a column that the table lacks, selects all."""
    for column, value in choices.items():
        if value is not None and column in table:
            known = table[column].dropna().map(lambda item: int(item) if isinstance(item, float) else item).unique()
            if column == "species":
                table = table[table[column].map(usual_name, na_action="ignore") == usual_name(str(value))]
            else:
                table = table[table[column] == (value.casefold() if isinstance(value, str) else value)]
            if table.empty:
                raise InputError(f"{source} has no rows with the {column} {value}. {suggestion(value, known)}")
    return table


def require_single(table: pd.DataFrame, source: str, *columns: str) -> None:
    """Refuse a table that has more than one value in any of these columns."""
    for column in columns:
        if column in table and table[column].nunique() > 1:
            values = (f"{value:.0f}" if isinstance(value, float) else value for value in table[column].unique())
            raise InputError(f"{source} has more than one {column} ({listing(values)}). Choose one with --{column}.")
