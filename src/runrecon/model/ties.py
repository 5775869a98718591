"""Parameters that the settings tie to one value, as TMB's `map` does.

Each group has a leader, which is estimated. The others follow it: the search holds them, and the model never
sees their own entries.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from runrecon.errors import listing, suggestion
from runrecon.model.settings import Settings, place_of
from runrecon.model.values import Layout, element_names

MOST_GROUPS_SHOWN = 8

Mask = Bool[np.ndarray, " parameter"]


def resolve_ties(
    layout: Layout,
    targets: Mapping[str, Mask],
    random: Mask,
    fields: dict[str, Float[np.ndarray, " parameter"]],
    settings: Settings,
) -> Int[np.ndarray, " parameter"] | None:
    """Return each element's leader, the element whose value it takes; or None if the settings have no ties.

    In `fields`, a group gets its leader's start, phase and fixed value, and the bounds that all its members allow.

    Args:
        targets: The elements that each sound entry of the settings names, with whole blocks first.
        random: Marks the random effects.
    """
    stated = {target: chosen for target, chosen in targets.items() if "tie" in settings.parameters[target]}
    if not stated:
        return None
    names = np.array(element_names(layout), object)
    own = np.arange(random.size)
    links = _links(layout, stated, np.isnan(fields["fixed"]), settings)
    leader = links
    for _ in range(random.size.bit_length()):  # Each pass doubles the length of chain that is followed.
        leader = leader[leader]
    circular = links[leader] != leader
    if circular.any():
        settings.faults.append(f"The ties of {listing(names[circular])} go in a circle. Remove one of them.")
        return None
    mixed = random != random[leader]
    if mixed.any():
        i = np.argmax(mixed)
        settings.faults.append(
            f"{names[i]} is tied to {names[leader[i]]}, but only one is random. Make both so, or neither."
        )
        return None

    for key, tightest in ("lower", np.maximum), ("upper", np.minimum), ("at_least", np.maximum):
        tightest.at(fields[key], leader, fields[key].copy())
    heads = np.unique(leader[leader != own])
    for head in heads[fields["lower"][heads] > fields["upper"][heads]]:
        settings.faults.append(
            f"{listing(names[leader == head])} are tied, but no value is within the bounds of all. Widen them."
        )
        fields["lower"][head], fields["upper"][head] = -np.inf, np.inf  # One fault is enough.
    for values in fields.values():
        values[:] = values[leader]
    if heads.size:
        shown = heads[:MOST_GROUPS_SHOWN]
        groups = [f"{listing(names[(leader == head) & (own != head)], 4)} to {names[head]}" for head in shown]
        if heads.size > shown.size:
            groups.append(f"and {heads.size - shown.size} more")
        settings.notices.append(f"Tied: {'; '.join(groups)}.")
    return leader


def _links(layout: Layout, stated: Mapping[str, Mask], free: Mask, settings: Settings) -> Int[np.ndarray, " parameter"]:
    """Return the element that each is tied to, which may be tied to another in turn. Fixed elements are not tied."""
    axes = dict(layout)
    links = np.arange(free.size)
    index = {name: i for i, name in enumerate(element_names(layout))}
    for target, chosen in stated.items():
        other = settings.parameters[target]["tie"]
        where = np.flatnonzero(chosen & free)
        place = f"{place_of(target)} tie = {str(other).lower() if isinstance(other, bool) else repr(other)}"
        if other is False:
            links[where] = where
        elif other is True and not axes.get(target):
            settings.faults.append(f'{place} is for a block. Name what {target} is tied to, as in tie = "name[label]".')
        elif not where.size:
            settings.unknown(f"{place} has no effect: {target} is fixed. Add fixed = false.")
        elif other is True:
            links[where] = where[0]
        elif other in index or (settings.shortened and other not in axes):
            links[where] = index.setdefault(other, where[0])  # Those whose leader's year is gone stay together.
        elif other not in axes:
            settings.faults.append(f"{place} is not a parameter. {suggestion(other, index if '[' in other else axes)}")
        elif other == target:
            settings.faults.append(f"{place} ties each element to itself. For one value in all, write tie = true.")
        elif axes[other] != axes.get(target):
            settings.faults.append(
                f"{place} names a block with other labels. Name one of its elements, such as "
                f"{listing(element_names(((other, axes[other]),))[:1])}."
            )
        else:
            links[where] = [index[other + name.removeprefix(target)] for name in np.array(element_names(layout))[where]]
    return links
