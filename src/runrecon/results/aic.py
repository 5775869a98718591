"""Akaike's information criterion, from a fit's tables. It adds back the constants that the objective leaves out."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from runrecon.errors import listing
from runrecon.fitting.outcome import LAPLACE
from runrecon.fitting.summary import count_estimated
from runrecon.model.parameters import Space
from runrecon.model.terms.special import LOG_ROOT_2PI
from runrecon.model.values import unflatten

COUNTS = ("Poisson", "binomial", "negative binomial", "multinomial", "Dirichlet-multinomial")
_IN_FULL = (
    *COUNTS,
    *("gamma", "beta", "Student t", "AR(1)", "random walk", "multivariate normal", "multivariate lognormal"),
)
_SHORTENED = ("normal", "normal, known SD", "lognormal", "lognormal, known SD", "lognormal, concentrated")


def is_known(cells: pd.DataFrame) -> pd.Series:
    """Whether each observation's constants are known. Those of a template's own kind of term are not."""
    return cells["distribution"].isin([*_IN_FULL, *_SHORTENED])


def _left_out(cells: pd.DataFrame) -> float:
    """The constants of one component."""
    name, weights = cells["distribution"].iloc[0], cells["weight"]
    if name not in _SHORTENED:
        return 0.0
    each = LOG_ROOT_2PI + (np.log(cells["observed"]) if name.startswith("lognormal") else 0.0)
    if name.endswith("known SD"):
        each += np.log(cells["sd"])
    if name.endswith("concentrated"):
        each += (1 - math.log(weights.sum())) / 2
    return float((weights * each).sum())


def count_parameters(parameters: pd.DataFrame, cells: pd.DataFrame) -> int:
    """Those estimated, with each SD that is concentrated out. A tied group counts once, and random effects never."""
    return count_estimated(parameters) + cells["component"][cells["distribution"] == _SHORTENED[-1]].nunique()


def aic(objective: float, parameters: pd.DataFrame, cells: pd.DataFrame) -> float:
    """`cells` are the rows of `residuals` that are fitted."""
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
