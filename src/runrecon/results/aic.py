"""Akaike's information criterion, from a fit's tables. It adds back the constants that the objective leaves out."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from runrecon.errors import listing
from runrecon.fitting.outcome import LAPLACE
from runrecon.fitting.summary import count_estimated
from runrecon.model.parameters import Space
from runrecon.model.terms.by_name import TERM_CLASSES
from runrecon.model.values import unflatten

COUNTS = tuple(name for name, kind in TERM_CLASSES.items() if kind._DISCRETE)


def is_known(cells: pd.DataFrame) -> pd.Series:
    """Return whether each observation's constants are known. Those of a template's own kind of term are not."""
    return cells["distribution"].isin(list(TERM_CLASSES))


def _left_out(cells: pd.DataFrame) -> float:
    """Return the weighted sum of the constants that one component leaves out of the objective."""
    name = cells["distribution"].iloc[0]
    if name not in TERM_CLASSES:
        return 0.0
    observed, sd, weights = (cells[column].to_numpy(float) for column in ("observed", "sd", "weight"))
    return float((cells["weight"] * TERM_CLASSES[name]._omitted_constants(name, observed, sd, weights)).sum())


def count_parameters(parameters: pd.DataFrame, cells: pd.DataFrame) -> int:
    """Return the number estimated, with each concentrated SD. A tied group counts once, and random effects never."""
    names = cells[is_known(cells)].drop_duplicates("component")["distribution"]
    return count_estimated(parameters) + sum(TERM_CLASSES[name]._concentrated_parameters(name) for name in names)


def aic(objective: float, parameters: pd.DataFrame, cells: pd.DataFrame) -> float:
    """Return the AIC. `cells` are the rows of `residuals` that are fitted."""
    constants = sum(_left_out(some) for _, some in cells.groupby("component", sort=False))
    return 2 * (objective + constants) + 2 * count_parameters(parameters, cells)


def why_no_likelihood(components: Mapping[str, float], cells: pd.DataFrame, integrated: Collection[str]) -> str:
    """Why the objective is not the observations' negative log likelihood, if it is not."""
    stated = {*cells["component"], *integrated}
    if others := [name for name, value in components.items() if value != 0 and name not in stated]:
        if others == [LAPLACE]:
            return "effects without a distribution are integrated out, so the objective is a restricted likelihood"
        others = [name for name in others if name != LAPLACE]
        return f"the objective holds a prior or penalty, which is not a likelihood term of data ({listing(others, 4)})"
    return "" if len(cells) else "there are no observations"


def integrating(space: Space, stated: Mapping[str, np.ndarray]) -> list[str]:
    """The components that turn the data's likelihood into a marginal one. `stated` masks each term's parameters.

    The Laplace term is one only if every block has a distribution: under a flat one, the integral has units.
    """
    if not space.random:
        return []
    covered = np.any([space.phase == 0, *stated.values()], axis=0)
    free, blocks = unflatten(space.layout, space.phase > 0), unflatten(space.layout, covered & (space.phase > 0))
    proper = all(blocks[name].any() or not free[name].any() for name in space.random)
    return [name for name, mask in stated.items() if (mask & space.is_random).any()] + [LAPLACE] * proper
