"""A first guess at each column's role, from its name. What the name does not tell is left as "?" for the user."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# Words that make a column something other than fish that were removed or counted, whatever else its name has
NOT_FISH = (
    "total (harvest|catch)|(harvest|catch) total|sub ?total|cum|cumulative|var|variance|lower|upper|min|max|lcl|ucl",
    "rates?|percent|pct|prop|proportion|share|fraction|ratio|per|exploitation|catchability|efficiency|expansion",
    "dates?|days?|hours?|hrs|start|end|timing|effort|anglers?|permits?|boats|households?|licen[sc]es?|openings?",
    "goals?|quota|limit|cap|guideline|ghl|target|forecast|projected|allocation|surplus|harvestable|ans|[bso]eg",
    "ages?|length|weight|lbs?|pounds|kg|price|value|rating|quality|visibility|code|flag|temp|samples?|sampled",
    r"releas\w*|rel|rels|rlsd?|discard\w*|c r|cnr|c and r|non ?retention|(not|non|un) ?(kept|retained)|encounter\w*",
    "tags?|tagged|marked|recaptures|recaptured",
)
# The first that matches is taken. A weir or a sonar is an index until the user says that it sees every fish.
GUESSES = {
    "catch per effort": r"\bcpue\b|per (unit )?effort",
    "?": rf"\b({'|'.join(NOT_FISH)})\b|andrelease",
    "harvest": r"harv|catch|^h\b|\b(comm?|commercial|sport|sports|subsistence|subs?|personal use|brood ?stock)\b",
    "run index": r"test ?fish|\brun index|fish ?wheel",
    "escapement index": r"weir|aerial|survey|tower|\b(foot|boat|peak|redds?|index|air|carcass(es)?)\b|^[wa] ",
    "escapement": r"\besc|spawner",
    "run": r"\brun\b|recap|\b(mr|m r|in ?river|abundance)\b",
}
UNSURE = r"sonar|didson|aris|video"
# In a sport fishery, and wherever the harvest has a column of its own, the catch includes the fish released.
ANGLING = r"\b(sports?|rec|recreational|angl\w+|guided)\b"
ERRORS = {"se": r"\b(se|sd|s e|std ?(err(or)?|dev)|standard (error|deviation))\b", "cv": r"\b(cv|c v)\b"}


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _year(cells: Mapping[str, np.ndarray]) -> str | None:
    """Return the column of years: by its name, or else by its values."""

    def holds_years(values: np.ndarray) -> bool:
        years = values[np.isfinite(values)]
        return bool(years.size and np.all((years > 1800) & (years < 2200)) and np.all(np.abs(np.diff(years)) >= 1))

    named = [name for name in cells if re.search(r"\b(year|yr|season)\b", _words(name))]
    return next(iter(named or [name for name in cells if holds_years(cells[name])]), None)


def _doubtful_harvests(harvests: Mapping[str, np.ndarray]) -> list[str]:
    """Return the names of those that may be rates, sums of the others, or catches with released fish among them."""
    known = set(map(_words, harvests))
    doubtful = []
    fish = {name: np.nan_to_num(values) for name, values in harvests.items()}
    for name, values in fish.items():
        words = _words(name)
        kept = {re.sub(r"catch|caught", word, words) for word in ("harvest", "harv", "kept", "retained")} - {words}
        with_released = bool(kept) and bool(re.search(ANGLING, words) or kept & known)
        with_released |= bool(re.search(ANGLING, words)) and words.endswith(" cr")
        is_rate = "%" in name or (values.max() <= 1 and (values % 1 > 0).any())
        if with_released or is_rate or _is_sum(values, [fish[other] for other in fish if other != name]):
            doubtful.append(name)
    return doubtful


def _is_sum(total: np.ndarray, others: list[np.ndarray]) -> bool:
    """Return whether some neighbouring columns add up to `total`, as they do to a subtotal."""
    running = np.cumsum([np.zeros_like(total), *others], axis=0)
    sums = running[:, None] - running
    return bool(np.count_nonzero(total) > 2 and np.isclose(sums, total, rtol=0.002).all(axis=-1).any())


def draft(cells: Mapping[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """Return an entry of [columns] for each column. One of SEs or CVs goes into the entry of its estimate."""
    year = _year(cells)
    by_words = {_words(name): name for name in cells}
    entries: dict[str, dict[str, Any]] = {}
    errors: dict[str, dict[str, str]] = {}
    previous = ""
    for name, values in cells.items():
        words = _words(name)
        if name == year:
            if words != "year":
                entries[name] = {"role": "year"}
        elif not np.isfinite(values).any():
            entries[name] = {"role": "ignore"}
        elif kind := next((kind for kind, pattern in ERRORS.items() if re.search(pattern, words)), None):
            stem = " ".join(re.sub(rf"{ERRORS[kind]}|\bof\b", "", words).split())
            owner = by_words.get(stem, previous if _words(previous).startswith(stem) else "")
            if owner and owner not in errors:
                errors[owner] = {kind: name}
            else:
                entries[name] = {"role": "ignore" if owner else "?"}
        else:
            role = next((role for role, pattern in GUESSES.items() if re.search(pattern, words)), "?")
            entries[name] = {"role": "?" if re.search(UNSURE, words) else role}
            previous = name
    harvests = {name: cells[name] for name, entry in entries.items() if entry["role"] == "harvest"}
    for name in _doubtful_harvests(harvests):
        entries[name]["role"] = "?"
    for name, entry in entries.items():
        if entry["role"] in ("run", "escapement") and name not in errors:
            entry["role"] = "?"  # It may be a total that the spreadsheet derives from the other columns.
        elif entry["role"] not in ("harvest", "ignore", "year"):
            entry |= errors.get(name, {})
    return entries
