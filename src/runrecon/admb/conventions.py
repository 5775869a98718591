"""What a template needs to match its ADMB original: the layout of its files, and ADMB's conventions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from runrecon.admb.dat import Dat
from runrecon.fitting.outcome import Outcome
from runrecon.model.observations import Table
from runrecon.model.parameters import Parameter
from runrecon.model.problem import Problem
from runrecon.model.values import Values
from runrecon.optimize.search import Restart

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]  # Indices into a flat vector

DEV_PENALTY = "dev_vector penalty"  # The component that ADMB minimizes but leaves out of the objective that it prints
DEV_WEIGHT = 10_000  # Of the square of the mean, in that penalty
OFF_CENTRE = 1e-6  # The mean of a dev_vector, beyond which a bound is what holds it there


class Printed(NamedTuple):
    """A ported model's parameters as ADMB's .par file would have them, and what the user must know of that.

    Attributes:
        values: A dev_vector is centred, and what the procedure assigns to has the value that it leaves.
        assigned: A mask of the elements that the procedure has changed.
        centred: The positions of each dev_vector that is estimated.
    """

    values: Floats
    assigned: Mask
    centred: list[Positions]
    notices: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A template's `admb`: how it corresponds to the files of an ADMB program.

    Attributes:
        read: (dat) -> what the .dat file holds. For a template with `columns`, those columns by name; for one
            without, its data.
        write: (table, data, controls, parameters) -> the fields of the .dat file by name, in order. `parameters`
            are declared as the settings leave them: each has `start`, `lower`, `upper` and `phase`.
        names: The template's name for each of ADMB's that differs. "objective" is the objective.
        sdreport: ADMB's names of the quantities in the .std file. By default, all that have an SE.
        numbered: The parameters that ADMB prints element by element, as it does a `_number_vector`.
        strict: Refuse a file with values left over, or whose labels or rows disagree with `read`. If not, only say so.
        rep: (problem, flat parameters) -> the text of the reports by the end of their files' names, and any notices.
    """

    read: Callable[[Dat], Any] | None = None
    write: Callable[[Table, Any, Values, Mapping[str, Parameter]], Mapping[str, ArrayLike]] | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    sdreport: Sequence[str] | None = None
    numbered: Sequence[str] = ()
    strict: bool = True
    rep: Callable[[Problem, Floats], tuple[dict[str, str], list[str]]] | None = None
    _printed: Callable[[Problem, Floats], Printed] | None = None
    _restart: Callable[[Problem], Restart | None] | None = None


def span(first: float, last: float) -> range:
    """Return an ADMB index range, which includes its last index: `span(1, 3)` is 1, 2, 3."""
    return range(int(first), int(last) + 1)


def bounded_start(lower: ArrayLike, upper: ArrayLike, given: ArrayLike = np.nan) -> Floats:
    """Return where ADMB starts a bounded parameter.

    Args:
        lower: The lower bound. Each argument is a number, or an array with a value for each element.
        upper: The upper bound.
        given: The value in the INITIALIZATION_SECTION, if there is one.

    Returns:
        `given` where that is strictly inside the bounds, and the midpoint elsewhere.
    """
    return np.where(np.less(lower, given) & np.less(given, upper), given, np.add(lower, upper) / 2)


def how_to_state(template: object) -> str:
    """Return advice to end a refusal of an analysis that needs distributions, or "" if the model is no port."""
    advice = (
        " A ported objective is a plain sum. In the file that `port` writes, hold the data as `m.y = "
        "rr.Observations(...)`, and call `m.add(y=rr.lognormal(m.y, meanlog, sdlog))` in place of their share of it. "
        "See Stating distributions in docs/tutorials/porting.md."
    )
    return "" if layout_of(template).strict else advice


def layout_of(template: object) -> Layout:
    """Return the template's `Layout`, or the default one if it has none."""
    return getattr(template, "admb", None) or Layout()


def printed_at(problem: Problem, x: Floats) -> Printed:
    """Return what ADMB would print for these values of the parameters. Only a ported model's can differ from them."""
    printed = layout_of(problem.template)._printed
    if printed:
        return printed(problem, x)
    return Printed(x, assigned=np.zeros(x.size, bool), centred=[], notices=[], warnings=[])


def printed_objective(outcome: Outcome) -> float:
    """Return the objective as ADMB prints it."""
    return float(outcome.value - sum(item.value for item in outcome.components if item.name == DEV_PENALTY))


def restart_of(problem: Problem) -> Restart | None:
    """Return (x, phase) -> the x from which that phase starts, for a ported model that sets its own starts."""
    restart = layout_of(problem.template)._restart
    return restart(problem) if restart else None
