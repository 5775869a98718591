"""Scenarios that leave observations out. Only weights change, and whatever `parameters` derives from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from runrecon.model.assembly import Assembly, declared_parameters
from runrecon.model.observations import find_observations
from runrecon.model.parameters import ROWS
from runrecon.model.problem import Problem, changed
from runrecon.model.values import Label
from runrecon.sensitivity.scenarios import OneByOne, repeated

Omission = dict[str, list[Label]]  # The rows of each project
_ParameterTable = Float[np.ndarray, "field parameter"]  # What `parameters` declares, with a row for each of ROWS
_Block = tuple[str, object, bool]  # A block's name and axes, and whether it is random
_LIMITS = [ROWS.index(name) for name in ("lower", "upper", "at_least")]


class _ReadDetector:
    """A stand-in for weights that raises when it is used, to find out whether `parameters` reads them."""

    def _refuse(self, *arguments: object, **options: object) -> Any:
        raise LookupError

    __getattr__ = __array__ = __eq__ = __ne__ = __bool__ = _refuse


@dataclass(frozen=True)
class LeaveOutScenarios(OneByOne):
    """Scenarios made by zeroing weights in the stack. Where more than a bound changes, `make` builds one in full."""

    assembly: Assembly
    omissions: list[Omission]

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        if self.base.recordings:
            return super().stacked(numbers, capacity)
        originals, structure = jax.tree.flatten(self.base.data)
        problems = repeated(self.base, capacity)
        stacks = jax.tree.leaves(problems.data)
        tables = np.repeat([self._base_declaration[1]], capacity, axis=0)
        in_full = {}  # By position, the numbers of the scenarios that `make` must build
        for position, number in enumerate(numbers):
            leaves = list(originals)
            is_read = False
            for project, rows in self.omissions[number].items():
                for leaf, column, places in self._weight_columns[project]:
                    if not stacks[leaf].flags.writeable:
                        stacks[leaf] = np.array(stacks[leaf], order="C")
                    leaves[leaf] = stacks[leaf][position]
                    leaves[leaf].reshape(len(places), -1)[[places[row] for row in rows if row in places], column] = 0
                    is_read = is_read or leaf in self._leaves_read
            if is_read:
                table = self._table(jax.tree.unflatten(structure, leaves))
                if table is None:
                    in_full[position] = number
                else:
                    tables[position] = table
        moved, only_bounds = self._moved_bounds(tables)
        in_full |= {position: numbers[position] for position in np.flatnonzero(~only_bounds).tolist()}
        space = self.base.space
        lower, upper = np.where(moved, tables.swapaxes(0, 1)[_LIMITS[:2]], [[space.lower], [space.upper]])
        bounded = replace(problems.space, lower=lower, upper=upper)
        return self.with_scenarios(
            changed(problems, data=jax.tree.unflatten(structure, stacks), space=bounded), in_full
        )

    @cached_property
    def _weight_columns(self) -> dict[str, list[tuple[int, int, dict[Label, int]]]]:
        """For each project's columns: the leaf of the data with the weights, the column, and each row's place."""
        result: dict[str, list[tuple[int, int, dict[Label, int]]]] = {}
        for block in find_observations(self._leaf_numbers):
            places = {row: i for i, row in enumerate(block.rows)}
            for column, project in enumerate(block.projects):
                result.setdefault(project, []).append((block.weights, column, places))
        return result

    @cached_property
    def _leaf_numbers(self) -> PyTree:
        """The data with each leaf replaced by its number."""
        leaves, structure = jax.tree.flatten(self.base.data)
        return jax.tree.unflatten(structure, range(len(leaves)))

    @cached_property
    def _leaves_read(self) -> set[int]:
        """The leaves of weights that `parameters` reads."""
        leaves, structure = jax.tree.flatten(self.base.data)

        def is_read(leaf: int) -> bool:
            table = self._table(jax.tree.unflatten(structure, [*leaves[:leaf], _ReadDetector(), *leaves[leaf + 1 :]]))
            return table is None or not np.array_equal(table, self._base_declaration[1], equal_nan=True)

        return set(filter(is_read, (block.weights for block in find_observations(self._leaf_numbers))))

    def _declare(self, data: PyTree) -> tuple[list[_Block], _ParameterTable]:
        """Return the blocks and the table of parameters that the template declares for these data."""
        declared = declared_parameters(self.assembly.inputs, data, self.base.controls)
        tables = [np.empty((len(ROWS), 0)), *(item.table for item in declared.values())]
        return [(name, item.axes, item.random) for name, item in declared.items()], np.concatenate(tables, axis=1)

    @cached_property
    def _base_declaration(self) -> tuple[list[_Block], _ParameterTable]:
        return self._declare(self.base.data)

    def _table(self, data: PyTree) -> _ParameterTable | None:
        """Return the table of parameters for these data, or None if declaring them fails or gives other blocks."""
        try:
            blocks, table = self._declare(data)
        except Exception:  # Building the scenario in full will meet it again, and explain it.
            return None
        return table if blocks == self._base_declaration[0] else None

    @cached_property
    def _must_not_change(self) -> Bool[np.ndarray, "field parameter"]:
        """The entries of the table that may not change: all but the limits that no setting has a say in."""
        space, table = self.base.space, self._base_declaration[1]
        set_blocks = {str(target).partition("[")[0] for target in self.assembly.inputs.settings.parameters}
        own = ~np.isin(space.blocks, list(set_blocks))
        result = np.ones(table.shape, bool)
        result[_LIMITS] = ~(own & (space.start == table[ROWS.index("start")]) & (space.leader is None))
        return result

    def _moved_bounds(
        self, tables: Float[np.ndarray, "scenario field parameter"]
    ) -> tuple[Bool[np.ndarray, "scenario parameter"], Bool[np.ndarray, " scenario"]]:
        """Return masks of the parameters whose bounds have moved, and of the tables with no other change."""
        differs = tables.view(np.int64) != self._base_declaration[1].view(np.int64)
        lower, upper, least = tables.swapaxes(0, 1)[_LIMITS]
        start = self.base.space.start
        moved = differs.any(axis=1)
        harmless = (lower <= start) & (start <= upper) & (least <= upper)
        only_bounds = ~(differs & self._must_not_change).any(axis=(1, 2)) & (harmless | ~moved).all(axis=1)
        return moved & only_bounds[:, None], only_bounds
