"""Scenarios that leave observations out. Only weights change, and whatever `parameters` derives from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from runrecon.model.assembly import Assembly, declared_parameters
from runrecon.model.observations import find_observations
from runrecon.model.parameters import ROWS
from runrecon.model.problem import Problem, changed
from runrecon.model.values import Label
from runrecon.sensitivity.scenarios import OneByOne, repeated

Omission = dict[str, list[Label]]  # The rows of each project
_LIMITS = [ROWS.index(name) for name in ("lower", "upper", "at_least")]


class _Unreadable:
    """Stands for weights, to find out whether `parameters` looks at them."""

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise LookupError

    __getattr__ = __array__ = __eq__ = __ne__ = __bool__ = _refuse


@dataclass(frozen=True)
class Omitting(OneByOne):
    """`make` builds a scenario in full. That is needed only where more than a bound changes."""

    assembly: Assembly
    omissions: list[Omission]

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        if self.base.recordings:
            return super().stacked(numbers, capacity)
        (originals, structure), problems = jax.tree.flatten(self.base.data), repeated(self.base, capacity)
        stacks, space = jax.tree.leaves(problems.data), self.base.space
        tables, others = np.repeat([self._declared[1]], capacity, axis=0), {}
        for position, number in enumerate(numbers):
            leaves, read = list(originals), False
            for project, rows in self.omissions[number].items():
                for leaf, column, places in self._columns[project]:
                    stacks[leaf] = stacks[leaf] if stacks[leaf].flags.writeable else np.array(stacks[leaf], order="C")
                    leaves[leaf], read = stacks[leaf][position], read or leaf in self._read
                    leaves[leaf].reshape(len(places), -1)[[places[row] for row in rows if row in places], column] = 0
            if read and (table := self._table(jax.tree.unflatten(structure, leaves))) is not None:
                tables[position] = table
            elif read:
                others[position] = number
        moved, enough = self._moved_bounds(tables)
        others |= {position: numbers[position] for position in np.flatnonzero(~enough).tolist()}
        lower, upper = np.where(moved, tables.swapaxes(0, 1)[_LIMITS[:2]], [[space.lower], [space.upper]])
        bounded = replace(problems.space, lower=lower, upper=upper)
        return self.with_made(changed(problems, data=jax.tree.unflatten(structure, stacks), space=bounded), others)

    @cached_property
    def _columns(self) -> dict[str, list[tuple[int, int, dict[Label, int]]]]:
        """For each project's columns: the leaf of the data with the weights, the column, and each row's place."""
        result = dict[str, list[tuple[int, int, dict[Label, int]]]]()
        for block in find_observations(self._numbered):
            places = {row: i for i, row in enumerate(block.rows)}
            for column, project in enumerate(block.projects):
                result.setdefault(project, []).append((block.weights, column, places))
        return result

    @cached_property
    def _numbered(self) -> Any:
        leaves, structure = jax.tree.flatten(self.base.data)
        return jax.tree.unflatten(structure, range(len(leaves)))

    @cached_property
    def _read(self) -> set[int]:
        """The leaves of weights that `parameters` reads."""
        leaves, structure = jax.tree.flatten(self.base.data)

        def is_read(leaf: int) -> bool:
            table = self._table(jax.tree.unflatten(structure, [*leaves[:leaf], _Unreadable(), *leaves[leaf + 1 :]]))
            return table is None or not np.array_equal(table, self._declared[1], equal_nan=True)

        return set(filter(is_read, (block.weights for block in find_observations(self._numbered))))

    def _declare(self, data: Any) -> tuple[list[Any], np.ndarray]:
        declared = declared_parameters(self.assembly.inputs, data, self.base.controls)
        tables = [np.empty((len(ROWS), 0)), *(item.table for item in declared.values())]
        return [(name, item.axes, item.random) for name, item in declared.items()], np.concatenate(tables, axis=1)

    @cached_property
    def _declared(self) -> tuple[list[Any], np.ndarray]:
        return self._declare(self.base.data)

    def _table(self, data: Any) -> np.ndarray | None:
        """What the template declares for these data; None if that fails or has other blocks."""
        try:
            blocks, table = self._declare(data)
        except Exception:  # Building the scenario in full will meet it again, and explain it.
            return None
        return table if blocks == self._declared[0] else None

    @cached_property
    def _settled(self) -> np.ndarray:
        """The entries of the table that may not change: all but the limits that no setting has a say in."""
        space, table = self.base.space, self._declared[1]
        set_blocks = {str(target).partition("[")[0] for target in self.assembly.inputs.settings.parameters}
        own = ~np.isin(space.blocks, list(set_blocks))
        result = np.ones(table.shape, bool)
        result[_LIMITS] = ~(own & (space.start == table[ROWS.index("start")]) & (space.leader is None))
        return result

    def _moved_bounds(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each table: the parameters whose limits differ from the base's, and whether that is all that changes."""
        differs = tables.view(np.int64) != self._declared[1].view(np.int64)
        (lower, upper, least), start = tables.swapaxes(0, 1)[_LIMITS], self.base.space.start
        moved, harmless = differs.any(axis=1), (lower <= start) & (start <= upper) & (least <= upper)
        enough = ~(differs & self._settled).any(axis=(1, 2)) & (harmless | ~moved).all(axis=1)
        return moved & enough[:, None], enough
