"""What a brood table's other columns say of its recruits: that they are partial, or are no recruits at all."""

import re
from collections.abc import Mapping
from itertools import product

import numpy as np

import runrecon as rr

NEGLIGIBLE = 0.001  # A brood is complete if the ages that it lacks usually make up less than this share.
NEGLIGIBLE_IF_MARKED = 0.02  # The same, in a table whose author has set other broods aside as incomplete
COMMON = 0.1  # An age with this share is not absent by chance.
TOLERANCE = 0.01  # For sums of numbers that were rounded
LOOSE_TOLERANCE = 0.05  # For sums that lack a small part
MOST_HARVESTS = 12
RUN = re.compile(r"(total[ ._]?)?run([ ._]?size)?", re.IGNORECASE)
# Recruits less spawners, under its usual names. In a true brood table it adds up just as a harvest would.
YIELD = re.compile(r"yield|surplus|excess|gain|diff|minus|^net$|^y$|r ?- ?s\b", re.IGNORECASE)


def named_ages(table: rr.Table, notation: str | None) -> dict[str, int]:
    """Return the total age of each column of returns, or nothing if their names do not tell."""
    try:
        return rr.assessment.total_ages(table.unused, notation)
    except rr.InputError:
        if notation:
            raise
        return {}


def parts_of_total(table: rr.Table) -> dict[str, int]:
    """Return the neighbouring columns that add up to the recruits, numbered as if they were successive ages."""
    unused = table.unused
    names = [name for name, values in unused.items() if (values >= 0).any()]
    running = np.cumsum([np.zeros(len(table.rows)), *(np.nan_to_num(unused[name]) for name in names)], axis=0)
    for start in range(len(names)):
        ends = start + 2 + np.flatnonzero(_matches(table["recruits"], running[start + 2 :] - running[start]))
        if ends.size and not any(_matches(table["recruits"], unused[name]) for name in names[start : ends[0]]):
            return {name: place for place, name in enumerate(names[start : ends[0]])}
    return {}


def incomplete(table: rr.Table, by_age: Mapping[str, int], marked: np.ndarray) -> np.ndarray:
    """Return a mask of the broods whose recruits are the sum of only some of their ages.

    Args:
        by_age: The total age of each column of returns.
        marked: The broods that the table itself gives as incomplete.
    """
    unused, recruits = table.unused, table["recruits"]
    returns = np.column_stack([unused[name] for name in by_age])
    blank, some = np.isnan(returns), returns > 0
    if not some.any():
        return np.zeros(len(recruits), bool)
    return_year = np.add.outer(table.rows, list(by_age.values()))
    sampled = np.isin(return_year, return_year[some])
    years_sampled = np.maximum(sampled.sum(axis=0), 1)
    usual = np.nansum(returns, axis=0) / years_sampled
    usual /= usual.sum()

    # Some tables leave a rare age blank for no fish, and a formula gives zero for a year that has not come.
    blank_is_zero = (blank & sampled).any(axis=0) & ~((returns == 0) & sampled).any(axis=0) & (usual < COMMON)
    expected = (some.sum(axis=0) > 0.85 * years_sampled) | (usual >= COMMON)
    unsampled = np.isin(return_year, return_year[~sampled & expected])
    lacking = (blank & ~blank_is_zero) | unsampled
    least = NEGLIGIBLE_IF_MARKED if (marked & some.any(axis=1)).any() else NEGLIGIBLE
    short = lacking @ usual >= least

    # A total that exceeds its ages has been estimated in some other way, and stands.
    sums = np.nansum(returns, axis=1)
    adds_up = np.abs(recruits - sums) <= len(by_age) * (sums > 1000) + 0.001 * sums
    expanded = ~some.any(axis=1)
    if adds_up[~short].sum() > 0.5 * np.sum(~short & (recruits > 0)):
        expanded |= (recruits > sums) & ~adds_up
    where = short & expanded & ~marked & (recruits > 0)
    table.note(where, "The total of the brood", "more than the sum of the ages given, and is taken as complete")
    return short & ~expanded & ~marked & (recruits > 0)


def _matches(recruits: np.ndarray, runs: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """Return whether the recruits equal the runs in nearly every year with both, for each row of `runs`."""
    both = (recruits > 0) & (runs > 0)
    equal = np.abs(runs - recruits) <= tolerance * recruits
    return (both.sum(axis=-1) >= 6) & (equal.sum(axis=-1) >= 0.8 * both.sum(axis=-1))


def _as_run(table: rr.Table, recruits: np.ndarray, tolerance: float = TOLERANCE) -> str | None:
    """Return how `recruits` follows from the run of the year in the same row, or None if it does not."""
    escapement = table["escapement"]
    others = {name: values for name, values in table.unused.items() if (values > 0).any() and not YIELD.search(name)}
    for name, values in others.items():
        if RUN.fullmatch(name) and _matches(recruits, values, tolerance):
            return name
        for rate in values, values / 100:
            if np.nanmax(rate) < 1 and _matches(recruits, escapement / (1 - rate), tolerance):
                return f"the escapement before the harvest rate, {name},"
    room = (1 + tolerance) * recruits - escapement
    harvests = [name for name, values in others.items() if np.mean(values > room) < 0.2 and not (values < 0).any()]
    harvests = sorted(harvests, key=lambda name: -np.nansum(others[name]))[:MOST_HARVESTS]
    fish = np.array([others[name] for name in harvests]).reshape(len(harvests), len(room))
    choices = np.array(sorted(product([0, 1], repeat=len(harvests)), key=sum))
    sums = escapement + choices @ np.nan_to_num(fish)
    sums[choices.any(axis=1, keepdims=True) & (choices @ np.isfinite(fish) == 0)] = np.nan  # No harvest is known.
    found = choices[_matches(recruits, sums, tolerance)]
    if not len(found):
        return None
    return " + ".join(["escapement", *(name for name, taken in zip(harvests, found[0], strict=True) if taken)])


def check_calendar_returns(table: rr.Table, by_age: Mapping[str, int]) -> None:
    """Refuse recruits that are the run of the row's own year, or say so if they could be."""
    recruits = table["recruits"]
    if formula := _as_run(table, recruits):
        table.faults.append(
            f"The recruits equal {formula} of the same year, so they are that year's run, and not the fish that its "
            "spawners produced. Sharing runs among broods takes ages: give this table and then a table of ages, as "
            "in `runrecon fit spawner-recruit RUNS AGES`. If that column is the brood's yield, name it yield."
        )
    elif formula := _as_run(table, recruits, LOOSE_TOLERANCE):
        table.warnings.append(
            f"The recruits are within {LOOSE_TOLERANCE:.0%} of {formula} of the same year, as that year's run would "
            "be. They must be the fish that the year's spawners produced. For runs, also give their ages."
        )
    elif not by_age and not (recruits < table["escapement"]).any() and np.isfinite(recruits[-2:]).all():
        table.notices.append(
            "Every brood replaces itself and the last is complete, which is also how each year's own run would look. "
            "The recruits must be the fish that the year's spawners produced. For runs, also give their ages."
        )


def separate_lines(table: rr.Table, by_age: Mapping[str, int]) -> list[str]:
    """Return a warning if the table seems to hold lines that do not mix, as odd and even years of pink salmon do."""
    years, unused = np.array(table.rows), table.unused
    advice = "One curve for them all may suit none. To fit a line alone, give a table of only its years."
    ages = sorted(set(by_age.values()))
    fish = np.array([sum(np.nansum(unused[name]) for name in by_age if by_age[name] == age) for age in ages])
    if fish.any():
        age = ages[fish.argmax()]
        if fish.max() < 0.99 * fish.sum() or np.unique(years % age).size == 1:
            return []
        return [f"The fish all return at age {age}, so the years form {age} separate lines that do not mix. {advice}"]

    logs = np.log(table["escapement"])
    odd, even = (logs[np.isfinite(logs) & (years % 2 == parity)] for parity in (1, 0))
    if min(odd.size, even.size) < 4:
        return []
    lines = "as with pink salmon, whose odd and even years are separate lines that do not mix"
    recruits = dict(zip(years, table["recruits"], strict=True))
    earlier = np.array([recruits.get(year - 2, np.nan) for year in years])
    if _as_run(table, earlier):
        return [f"Each brood's recruits are the run of two years later, {lines}. {advice}"]
    se = np.sqrt(odd.var(ddof=1) / odd.size + even.var(ddof=1) / even.size)
    if abs(odd.mean() - even.mean()) > 4 * se:
        return [f"The escapements of odd and even years differ far more than by chance, {lines}. {advice}"]
    return []
