"""A template's own tables and figures. They are plain data, so a saved result can draw them without the template."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from runrecon.errors import InputError
from runrecon.model.assembly import Assembly
from runrecon.model.loading import errors_located_in
from runrecon.model.parameters import Space
from runrecon.model.values import Axes, Values, shape_of, size_of
from runrecon.optimize.objective import Vector
from runrecon.tables.layout import frame_text
from runrecon.tables.strict_json import from_json

DRAWS = 10_000
MOST_VALUES = 5_000_000  # Draws times parameters
# The names of a result's other files, sheets and figures
RESERVED_NAMES = (
    *("about", "components", "correlation", "covariance", "draws", "estimates", "fitted", "implied", "parameters"),
    *("posterior", "projects", "reported", "reproduction", "residuals", "uncertainty", "yearly"),
)


class Exhibit:
    """A table that a template adds to its results, and perhaps the figure of it.

    Args:
        title: The heading in the report.
        table: A DataFrame, or columns by name.
        text: A caption.
        y: The label of the vertical axis. With it the table is drawn: the first column runs across, each other is a
            line, and NAME_lower and NAME_upper make a band around NAME. An "escapement" axis also shows the goal.
        points: Points for the figure, in columns of labels, x and y, with bars from NAME_lower and NAME_upper.
        warnings: To add to the result's own.
        reasons: Why the result is not to be relied on. With any, it counts as not converged.
    """

    def __init__(
        self,
        title: str,
        table: Any,
        *,
        text: str = "",
        y: str = "",
        points: Any = None,
        warnings: Sequence[str] = (),
        reasons: Sequence[str] = (),
    ) -> None:
        self.title, self.text, self.y, self.warnings, self.reasons = title, text, y, list(warnings), list(reasons)
        self.table, self.points = (pd.DataFrame(part).rename(columns=str).infer_objects() for part in (table, points))
        if y and (len(plain_columns(self.table)) < 2 or any(kind.kind not in "fi" for kind in self.table.dtypes)):
            raise InputError(f"To be drawn, the exhibit {title!r} needs two or more columns, all of numbers.")
        if len(self.points.columns) and len(plain_columns(self.points)) != 3:
            raise InputError(f"The points of the exhibit {title!r} need three columns: labels, x and y.")

    def __repr__(self) -> str:
        return f"{self.title}\n{frame_text(self.table)}"


def plain_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that are not the limits of another."""
    limits = {f"{name}_{end}" for name in table.columns for end in ("lower", "upper")}
    return [name for name in table.columns if name not in limits]


def printed(exhibits: Mapping[str, Exhibit]) -> str:
    """Return the exhibits that are tables, as text."""
    return "\n\n".join(repr(exhibit) for exhibit in exhibits.values() if not exhibit.y and len(exhibit.table))


def to_record(exhibit: Exhibit) -> dict[str, Any]:
    return vars(exhibit) | {name: getattr(exhibit, name).to_dict("list") for name in ("table", "points")}


def from_record(record: dict[str, Any]) -> Exhibit:
    tables = {part: {name: from_json(cells) for name, cells in record[part].items()} for part in ("table", "points")}
    fields: dict[str, Any] = record | tables
    return Exhibit(**fields)


def exhibits_of(assembly: Assembly, x: Vector, draws: Float[np.ndarray, "draw fixed"]) -> dict[str, Exhibit]:
    """Return the template's exhibits for these estimates and these draws of the parameters that are not random."""
    problem, space = assembly.problem, assembly.problem.space
    outer = tuple(block for block in space.layout if block[0] not in space.random)
    with errors_located_in(assembly.inputs.model.path):
        found = problem.template.exhibits(  # type: ignore[attr-defined]
            _values(space.layout, space.tied(x)), _values(outer, draws), problem.data, problem.controls
        )
    if not isinstance(found, Mapping) or not all(isinstance(item, Exhibit) for item in found.values()):
        raise InputError('exhibits() must return a dict such as {"name": runrecon.Exhibit(...)}.')
    for name in found:
        if not (isinstance(name, str) and name.isidentifier() and len(name) < 32) or name.lower() in RESERVED_NAMES:
            raise InputError(
                f"An exhibit cannot be named {name!r}. The name is that of its files: give up to 31 letters, digits "
                "and _, unlike the result's other files."
            )
    return dict(found)


def has_exhibits(assembly: Assembly) -> bool:
    return getattr(assembly.problem.template, "exhibits", None) is not None


def _values(layout: tuple[tuple[str, Axes], ...], flat: Float[np.ndarray, "*draw parameter"]) -> Values:
    parts = np.split(flat, np.cumsum([size_of(axes) for _, axes in layout])[:-1], axis=-1)
    shapes = (flat.shape[:-1] + shape_of(axes) for _, axes in layout)
    return Values(layout, tuple(part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)))


def normal_draws(
    space: Space, x: Vector, covariance: Float[np.ndarray, "fixed fixed"]
) -> Float[np.ndarray, "draw fixed"]:
    """Return draws from the estimates' normal approximation within the bounds. A parameter without an SE is fixed."""
    outer = ~space.is_random
    se = np.sqrt(np.nan_to_num(np.diagonal(covariance)))
    moving = se > 0
    values, vectors = np.linalg.eigh(covariance[np.ix_(moving, moving)] / np.outer(se[moving], se[moving]))
    root = se[moving, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    count = min(DRAWS, MOST_VALUES // max(se.size, 1))
    random = np.random.default_rng(0)
    kept = []
    for _ in range(100):
        draws = np.tile(space.tied(x)[outer], (count // 2 * 2, 1))
        steps = random.normal(size=(count // 2, moving.sum())) @ root.T
        draws[:, moving] += np.vstack([steps, -steps])  # In mirrored pairs, so that the median is the estimate
        kept.append(draws[np.all((space.lower[outer] <= draws) & (draws <= space.upper[outer]) | ~moving, axis=1)])
        if sum(map(len, kept)) >= count / 2:
            break
    return np.vstack(kept)
