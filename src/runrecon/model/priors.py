"""Priors that the settings put on parameters. Each is a term on a block or an element."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from runrecon.errors import listing, suggestion
from runrecon.model.likelihood import Term
from runrecon.model.settings import Settings, is_number, place_of
from runrecon.model.terms.continuous import beta, gamma, student_t
from runrecon.model.terms.gaussian import lognormal, normal
from runrecon.model.values import Values


class _Family(NamedTuple):
    """A family of priors, with its support from `low` to `high`.

    `forms` has each set of arguments that it may be given by, with the function that converts those to the term's own.
    """

    forms: dict[tuple[str, ...], Callable[..., tuple[float, ...]] | None]
    low: float
    high: float


_FAMILIES = {
    "normal": _Family({("mean", "sd"): None}, -math.inf, math.inf),
    "lognormal": _Family({("meanlog", "sdlog"): None}, 0, math.inf),
    "student_t": _Family({("mean", "scale", "df"): None}, -math.inf, math.inf),
    "gamma": _Family(
        {("mean", "shape"): None, ("shape", "rate"): lambda shape, rate: (shape / rate, shape)}, 0, math.inf
    ),
    "beta": _Family({("mean", "precision"): None, ("shape1", "shape2"): lambda a, b: (a / (a + b), a + b)}, 0, 1),
    "uniform": _Family({(): None}, -math.inf, math.inf),
}
_TERMS: dict[str, Callable[..., Term]] = {term.__name__: term for term in (normal, lognormal, student_t, gamma, beta)}
EXAMPLE = 'prior = { distribution = "normal", mean = 0, sd = 1 }'


class Prior(eqx.Module):
    """A prior on a block or an element.

    Attributes:
        arguments: The term's own arguments.
        weight: 1 for each element of the target that the prior holds for, and otherwise 0.
        covered: The mask of those elements among all parameters, with any that are tied to them.
    """

    target: str = eqx.field(static=True)
    distribution: str = eqx.field(static=True)
    arguments: Float[np.ndarray, " argument"]
    weight: Float[np.ndarray, " element"]
    covered: Bool[np.ndarray, " parameter"]


def prior_names(priors: tuple[Prior, ...]) -> dict[str, Prior]:
    """Return the priors that are components of the objective, by name. A uniform one adds nothing to its bounds."""
    return {f"prior on {prior.target}": prior for prior in priors if prior.distribution in _TERMS}


def prior_terms(priors: tuple[Prior, ...], p: Values) -> dict[str, Term]:
    """Return each prior's term, by the name of its component."""
    terms = {}
    for name, prior in prior_names(priors).items():
        value = p[prior.target]
        terms[name] = _TERMS[prior.distribution](value, *prior.arguments, weight=prior.weight.reshape(value.shape))
    return terms


def prior_fault(given: object) -> str | None:
    """Return what is wrong with the value of a `prior` setting, as words to follow "prior", or None."""
    if given is False:
        return None
    if not isinstance(given, Mapping) or "distribution" not in given:
        return f"must name a distribution and its arguments, as in {EXAMPLE}, or be false for none."
    name = given["distribution"]
    if not isinstance(name, str) or name not in _FAMILIES:
        return f"has the distribution {name!r}, which is not known. {suggestion(name, _FAMILIES)}"
    forms, low, high = _FAMILIES[name]
    form = _form(given)
    if form is None:
        wanted = (
            "; or ".join(" and ".join(form) for form in forms) or "nothing, and takes `lower` and `upper` as its ends"
        )
        return (
            f"gives {listing(key for key in given if key != 'distribution') or 'nothing'}, but {name} needs {wanted}."
        )
    for key in form:
        least, most = {"mean": (low, high), "meanlog": (-math.inf, math.inf)}.get(key, (0, math.inf))
        if not is_number(given[key]) or not least < given[key] < most:
            return f"has {key} = {given[key]!r}, which must be a finite number{_between(least, most)}."
    return None


def _between(low: float, high: float) -> str:
    above = f" above {low:g}" if math.isfinite(low) else ""
    below = f" and below {high:g}" if math.isfinite(high) else ""
    return above + below


def _form(given: Mapping[str, Any]) -> tuple[str, ...] | None:
    """Return the names of the arguments that a prior is given by, or None if they are no form of its family."""
    return next(
        (form for form in _FAMILIES[given["distribution"]].forms if {*form, "distribution"} == set(given)), None
    )


def _arguments(given: Mapping[str, Any]) -> tuple[float, ...]:
    """Return the term's own arguments for a prior as it was given."""
    form = _form(given) or ()
    numbers = [float(given[key]) for key in form]
    convert = _FAMILIES[given["distribution"]].forms[form]
    return tuple(convert(*numbers) if convert else numbers)


def resolve_priors(
    targets: Mapping[str, Bool[np.ndarray, " parameter"]],
    leader: Int[np.ndarray, " parameter"],
    fields: dict[str, Float[np.ndarray, " parameter"]],
    settings: Settings,
) -> tuple[Prior, ...]:
    """Return the priors, and narrow the bounds in `fields` to their supports. Tied elements count once.

    Args:
        targets: The elements that each sound entry of the settings names, with whole blocks first.
        leader: For each element, the one whose value it takes.
    """
    stated = {
        target: settings.parameters[target]["prior"] for target in targets if "prior" in settings.parameters[target]
    }
    free = np.isnan(fields["fixed"])
    owner = np.full(leader.size, -1)  # The number of the last entry that gives each element a prior
    for number, target in enumerate(stated):
        owner[targets[target]] = number
    priors, described = [], []
    taken: dict[
        int, tuple[str, tuple[str, tuple[float, ...]]]
    ] = {}  # By leader, the target and the prior that its group has
    for number, (target, given) in enumerate(stated.items()):
        if given is False:
            continue
        name, arguments = given["distribution"], _arguments(given)
        own = np.zeros(leader.size, bool)
        for i in np.flatnonzero((owner == number) & free).tolist():
            own[i] = leader[i] not in taken
            other, theirs = taken.setdefault(leader[i], (target, (name, arguments)))
            if theirs != (name, arguments):
                settings.faults.append(f"{target} and {other} are tied, but have different priors. Remove one prior.")
                break
        _, low, high = _FAMILIES[name]
        covered = np.isin(leader, leader[own])
        fields["lower"][covered] = np.maximum(fields["lower"][covered], low)
        fields["upper"][covered] = np.minimum(fields["upper"][covered], high)
        edge = covered & np.isin(fields["start"], [low, high])
        if (covered & ((fields["lower"] >= high) | (fields["upper"] <= low))).any() and math.isfinite(low):
            settings.faults.append(
                f"{place_of(target)} a {name} prior needs values{_between(low, high)}, which the bounds do not allow. "
                "The prior is on the parameter as it stands: for one that is a log, use normal."
            )
        elif edge.any() and math.isfinite(low):
            settings.faults.append(
                f"{place_of(target)} starts at {fields['start'][edge][0]:g}, where a {name} prior has no density. "
                f"Give a `start`{_between(low, high)}."
            )
        if not free[targets[target]].any():
            settings.notices.append(f"The prior on {target} has no effect, since it is fixed.")
        elif name in _TERMS:
            described.append(
                f"{target} is {name} with {' and '.join(f'{key} {given[key]:g}' for key in _form(given) or ())}"
            )
        priors.append(Prior(target, name, np.array(arguments), 1.0 * own[targets[target]], covered))
    if described:
        settings.notices.append(f"Priors are part of the objective: {listing(described)}.")
    return tuple(priors)
