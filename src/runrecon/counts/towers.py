"""Escapement from a counting tower alone."""

from dataclasses import dataclass

from runrecon.counts.days import Day, Days, best_of, day_warnings, tables, within
from runrecon.counts.expansion import expand
from runrecon.counts.fields import follows_plan
from runrecon.counts.sheets import read_periods
from runrecon.tables.reading import TableSource


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tower(Days):
    """What `tower` returns: `daily`, `total` and `methods`."""


def tower(
    counts: TableSource,
    clarity: TableSource | None = None,
    *,
    year: int | None = None,
    species: str | None = None,
    minutes: int = 20,
    method: str = "agency",
    start: Day = None,
    end: Day = None,
) -> Tower:
    """Expand timed counts to days, fill short gaps, and sum the season (equations 1 to 15).

    Args:
        counts: A sheet with `Day`, `Shift` and periods 1 to 8; or a table with `date`, `time`, `count`, and
            perhaps `clarity`.
        clarity: The ratings, laid out in either way.
        year: For dates that have none, or to choose among several.
        species: In a table, the column or the rows to take.
        minutes: The length of one count.
        method: "agency" for its practice, or "plan" for the printed equations.
        start: The first day of the total. By default, that of the counts; likewise `end`.
    """
    plan, periods = follows_plan(method), read_periods(counts, clarity, year, species, minutes)
    days = within(best_of(expand(periods.counts, periods.dates, plan), None, plan), start, end)
    return Tower(**tables(days, {}), warnings=day_warnings(days), notices=periods.notices)
