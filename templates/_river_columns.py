"""The [columns] section of a river's settings: what may be said of a column, and the rules for its cells."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

import runrecon as rr

Entry = Mapping[str, Any]
_INDEX = ("se", "cv", "change", "drift", "error", "group")
FISHERY = ("catch", "effort", "share", "gear")
OPTIONS = {
    "year": (),
    "harvest": ("above", "below"),
    "run": ("se", "cv"),
    "escapement": ("se", "cv"),
    "complete count": ("se", "cv"),
    "run index": _INDEX,
    "escapement index": _INDEX,
    "catch per effort": (*_INDEX, *FISHERY, "codes"),
    "ignore": (),
}
ESTIMATES = ("run", "escapement", "complete count")
INDICES = ("run index", "escapement index", "catch per effort")
ERRORS = ("lognormal", "negative binomial")
MOST_CV = 2  # More is a percentage.


def listed(value: Any) -> list[Any]:
    """Return a setting as a list, whether it is absent, one value or several."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def having(declared: Mapping[str, Any], *roles: str) -> dict[str, Entry]:
    """Return the entries in these roles. A role alone, as in weir = "complete count", is an entry too."""
    entries = {name: {"role": entry} if isinstance(entry, str) else entry for name, entry in declared.items()}
    return {name: entry for name, entry in entries.items() if isinstance(entry, Mapping) and entry.get("role") in roles}


def columns(declared: Mapping[str, Any]) -> list[rr.Columns]:
    """Each column has a role:
      "harvest"            fish removed; above = "weir" if the weir counted them, below = "sonar" if it did not
      "run", "escapement"  an estimate in fish, with se = "column", cv = "column" or cv = 0.1
      "complete count"     every fish of the escapement, as at a weir on the main stem
      "escapement index", "run index"  an unknown share of the fish, as from a survey or a tributary's weir
      "catch per effort"   an index of the run; with effort = "column" if this column is the catch
      "year", "ignore"
    An estimate or a complete count must set the scale. An index also takes change = 2014, drift = true,
    error = "negative binomial", and group = "name" to share one CV with others.
    """
    sites = having(declared, *ESTIMATES, *INDICES)
    faults = [f"{name}: {fault}" for name, entry in declared.items() for fault in _faults(name, entry, sites)]
    years = list(having(declared, "year"))
    if len(years) > 1:
        faults.append(f"gives the role year to {' and '.join(years)}. Keep one.")
    if not sites and not faults:
        faults.append("has no estimate, count or index of the fish. Give a column one of those roles.")
    if faults:
        raise rr.InputError("\n".join(faults))
    rules = [rr.Columns("Year", "one row for each", aliases=years, maximum=9999, whole=True, blank="refused")]
    rules += [rr.Columns(name, "harvest", count=True, blank="zero") for name in having(declared, "harvest")]
    for name, entry in sites.items():
        rules += _rules(name, entry)
    return rules


def _rules(name: str, entry: Entry) -> Iterator[rr.Columns]:
    """Yield the declarations of a site's own column, and of those that its entry names."""
    role = entry["role"]
    errors = [entry[key] for key in ("se", "cv") if isinstance(entry.get(key), str)]
    if "catch" not in entry:
        about = "catch" if "effort" in entry else role
        if role in ("run", "escapement"):
            about = f"estimate of the {role}"
        fish = role in (*ESTIMATES, "escapement index") or "effort" in entry
        takes_zeros = entry.get("error") == "negative binomial" or "effort" in entry
        yield rr.Columns(name, about, count=fish, zero="value" if takes_zeros else "missing", needs=errors)
    for column in errors:
        if "se" in entry:
            yield rr.Columns(column, f"SE of {name}", count=role in ESTIMATES)
        else:
            yield rr.Columns(column, f"CV of {name}, as 0.1 for 10%", maximum=MOST_CV)
    for key, about in zip(FISHERY, ("catch", "effort", "share of the run", "gear code"), strict=True):
        if names := [column for period in listed(entry.get(key)) for column in listed(period)]:
            yield rr.Columns(names, about, count=key == "catch", maximum=1 if key == "share" else None)


def _suggestion(given: object, known: Iterable[str]) -> str:
    known = list(known)
    near = get_close_matches(str(given).lower(), known, 1, 0.75)
    return f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(known) or 'none'}."


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _faults(name: str, entry: Any, sites: Mapping[str, Entry]) -> Iterator[str]:
    """Yield what is wrong with one column's entry."""
    entry = {"role": entry} if isinstance(entry, str) else entry
    role = entry.get("role") if isinstance(entry, Mapping) else None
    if not isinstance(role, str) or role == "?":
        yield f'say what it is, as in {{ role = "harvest" }}. Choose from {", ".join(OPTIONS)}.'
    elif role not in OPTIONS:
        yield f"{role!r} is not a role. {_suggestion(role, OPTIONS)}"
    elif unknown := [key for key in entry if key not in ("role", *OPTIONS[role]) and role != "ignore"]:
        yield from (f"the role {role} takes no {key}. {_suggestion(key, OPTIONS[role])}" for key in unknown)
    elif role == "harvest":
        above, below = listed(entry.get("above")), listed(entry.get("below"))
        for site in above + below:
            if not isinstance(site, str) or site not in sites:
                yield f"{site!r} is not an estimate, count or index. {_suggestion(site, sites)}"
        yield from (f"it cannot be both above and below {site}. Remove one." for site in above if site in below)
    elif name in sites:
        yield from _site_faults(name, entry, sites)
        yield from _fishery_faults(entry)


def _site_faults(name: str, entry: Entry, sites: Mapping[str, Entry]) -> Iterator[str]:
    given = [key for key in ("se", "cv") if key in entry]
    if len(given) > 1:
        yield "give se or cv, and not both."
    if not given and entry["role"] in ("run", "escapement"):
        yield 'an estimate needs se = "column", cv = "column" or cv = 0.1. A count of every fish is a "complete count".'
    if "se" in entry and not _is_name(entry["se"]):
        yield f"se = {entry['se']!r} must name a column. For one figure in all years, give cv."
    cv = entry.get("cv", 0)
    if "cv" in entry and not _is_name(cv) and not (_is_number(cv) and 0 < cv <= MOST_CV):
        yield f"cv = {cv!r} must name a column, or be a number above 0 such as 0.1 for 10%."
    for key in given:
        if _is_name(entry[key]) and entry[key] in sites:
            yield f"its {key}, {entry[key]}, has a role of its own. Remove that line."
    error = entry.get("error", ERRORS[0])
    if error not in ERRORS:
        yield f"{error!r} is not a kind of error. {_suggestion(error, ERRORS)}"
    if error == "negative binomial" and (given or entry["role"] == "catch per effort"):
        yield "negative binomial errors are for plain counts, without se, cv or effort. Use lognormal."
    if not all(_is_number(year) and year % 1 == 0 for year in listed(entry.get("change"))):
        yield f"change = {entry['change']!r} must be the first year of the new scaling, or a list of such years."
    if not isinstance(entry.get("drift", False), bool):
        yield f"drift = {entry['drift']!r} must be true or false."
    if not _is_name(entry.get("group", name)):
        yield f'group = {entry["group"]!r} must be a name, such as "weirs".'


def _fishery_faults(entry: Entry) -> Iterator[str]:
    periods = {key: listed(entry[key]) for key in FISHERY if key in entry}
    for key, given in periods.items():
        if not given or not all(listed(period) and all(map(_is_name, listed(period))) for period in given):
            yield f"{key} = {entry[key]!r} must name a column, or one for each period."
    if periods and "effort" not in periods:
        yield f"{' and '.join(periods)} needs effort too."
    elif len({len(given) for given in periods.values()} | ({1} if "catch" not in periods else set())) > 1:
        yield "catch, effort, share and gear must each name as many periods as the others."
    if periods and ("se" in entry or "cv" in entry):
        yield "se and cv are for a column that holds the catch per effort itself. Remove them."
    if ("gear" in entry) != ("codes" in entry) or not all(map(_is_number, listed(entry.get("codes")))):
        yield 'gear names the columns of codes, and codes the ones to use, as in gear = "net", codes = [1]. Give both.'
