"""A problem as a surface, over its compiled kernels."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from runrecon.compiling.programs import Program, program
from runrecon.fitting import kernel
from runrecon.fitting.curvature import by_row, probe
from runrecon.fitting.kernel import Component, Reported
from runrecon.fitting.surface import submatrix
from runrecon.model.problem import LAST_PHASE, Problem

# Directions in one call: at most these for the Hessian and the report, and fewer for large data.
MOST_SEEDS, MOST_REPORT_SEEDS, SEED_ELEMENTS = 32, 256, 2**21


class Compiled:
    """It takes a Hessian as an arrow until that proves wrong, and plain derivatives until one is not finite."""

    def __init__(self, problem: Problem, device: Any) -> None:
        self.problem, self.device, self.strong = problem, device, False
        size, self._pattern = problem.space.start.size, by_row(problem.space.layout, problem.rows)
        self._own = jax.tree.leaves(problem)
        most = max(4, SEED_ELEMENTS // sum(leaf.size for leaf in self._own))
        self._arrow = np.vstack([self._pattern.seeds(), probe(size)]) if len(self._pattern.blocks) > 2 else None
        wanted = size if self._arrow is None else len(self._arrow)
        self._seeds = _even_share(wanted, min(most, MOST_SEEDS))
        self._report_seeds = _even_share(size, min(most, MOST_REPORT_SEEDS))
        self.cost = 2 + min(wanted, np.count_nonzero(problem.space.phase > 0)) / 2
        self._leaves: dict[int, list[Any]] = {}
        first = program(kernel.slope, (False,), problem, (problem, problem.space.start), device)
        self._trace, self._programs = first.trace, dict[tuple[Any, bool], Program]({(kernel.slope, False): first})
        self._calls: dict[tuple[Any, bool, int], Callable[..., Any]] = {}
        self._valid = False

    def _program(self, function: Callable[..., Any]) -> Program:
        if (key := (function, self.strong)) not in self._programs:
            x = self.problem.space.start
            last = {
                kernel.slope: (),
                kernel.products: (np.zeros((self._seeds, x.size)),),
                kernel.report: (np.zeros((self._report_seeds, x.size)),),
                kernel.describe: (x,),
            }[function]
            self._programs[key] = Program(function, (self.strong,), self._trace, (self.problem, x, *last), self.device)
        return self._programs[key]

    def prepare(self) -> None:
        """Compile or load the kernels side by side."""
        programs = [self._program(f) for f in (kernel.products, kernel.slope, kernel.describe, kernel.report)]
        if waiting := [item for item in programs if not item.ready]:
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(lambda item: item.prepare(), waiting))

    def _call(self, function: Callable[..., Any], phase: int, *arguments: np.ndarray) -> Any:
        if not jax.enable_x64.value:
            with jax.enable_x64(True):
                return self._call(function, phase, *arguments)
        if (key := (function, self.strong, phase)) not in self._calls:
            self._calls[key] = self._program(function).given(self._on_device(phase))
        return self._calls[key](*arguments)

    def _on_device(self, phase: int) -> list[Any]:
        if not self._leaves:
            self._leaves[LAST_PHASE] = jax.device_put(self._own, self.device)
        if phase not in self._leaves:
            now, pairs = (
                jax.device_put(np.array(phase), self.device),
                zip(self._own, self._leaves[LAST_PHASE], strict=True),
            )
            self._leaves[phase] = [now if own is self.problem.phase else there for own, there in pairs]
        return self._leaves[phase]

    def _strengthen(self) -> bool:
        """Turn to strong zeros, if that is yet to be tried."""
        untried, self.strong = not self.strong, True
        return untried

    def slope(self, x: np.ndarray, phase: int) -> tuple[float, np.ndarray]:
        both = np.asarray(self._call(kernel.slope, phase, x))
        if not self._valid and np.isfinite(both[0]):
            if np.isnan(both[1:][self.problem.space.phase > 0]).any() and self._strengthen():
                return self.slope(x, phase)
            self._valid = True
        return float(both[0]), both[1:]

    def hessian(self, x: np.ndarray, phase: int, free: np.ndarray) -> np.ndarray:
        if self._arrow is not None:
            seeds = self._arrow * free
            products = np.where(free, self._products(x, phase, seeds), 0.0)
            hessian = self._pattern.dense(products[:-1])
            if not np.isfinite(products).all() and self._strengthen():
                return self.hessian(x, phase, free)
            if np.all(np.abs(hessian @ seeds[-1] - products[-1]) <= 1e-9 * np.abs(products).sum(axis=0)):
                return hessian
            self._arrow, self.cost = None, 2 + np.count_nonzero(self.problem.space.phase > 0) / 2
        hessian = np.zeros((x.size, x.size))
        hessian[:, free] = self._products(x, phase, _units(free)).T
        if not np.isfinite(submatrix(hessian, free)).all() and self._strengthen():
            return self.hessian(x, phase, free)
        return hessian

    def _products(self, x: np.ndarray, phase: int, seeds: np.ndarray) -> np.ndarray:
        parts = [np.asarray(self._call(kernel.products, phase, x, block)) for block in _blocks(seeds, self._seeds)]
        return np.concatenate(parts)[: len(seeds)]

    def report(self, x: np.ndarray) -> tuple[list[Reported], np.ndarray]:
        """What is reported, and its Jacobian: zero for a fixed parameter, and NaN for a value that is not finite."""
        free = self.problem.space.phase > 0
        parts = [self._call(kernel.report, LAST_PHASE, x, block) for block in _blocks(_units(free), self._report_seeds)]
        reported, slopes = jax.tree.map(np.asarray, parts[0][0]), np.concatenate([part[1] for part in parts])
        finite = np.isfinite(np.concatenate([np.zeros(0), *(item.quantity.value.ravel() for item in reported)]))
        jacobian = np.zeros((finite.size, x.size))
        jacobian[:, free] = slopes[: free.sum()].T
        if np.isnan(jacobian[finite]).any() and self._strengthen():
            return self.report(x)
        jacobian[~finite] = np.nan
        return reported, jacobian

    def describe(self, x: np.ndarray, direction: np.ndarray) -> list[Component]:
        components = jax.tree.map(np.asarray, self._call(kernel.describe, LAST_PHASE, x, direction))
        lost = any(np.isnan(item.cells[-1][item.cells[0] != 0]).any() for item in components if item.cells is not None)
        held = direction.any() and not direction.all()
        return self.describe(x, direction) if lost and held and self._strengthen() else components


def _even_share(total: int, most: int) -> int:
    return math.ceil(total / math.ceil(total / most)) if total else 1


def _units(chosen: np.ndarray) -> np.ndarray:
    return (np.flatnonzero(chosen)[:, None] == np.arange(chosen.size)).astype(float)


def _blocks(seeds: np.ndarray, size: int) -> list[np.ndarray]:
    """At least one, and the last filled up with zeros."""
    filled = np.zeros((max(1, math.ceil(len(seeds) / size)), size, seeds.shape[1]))
    filled.reshape(filled.shape[0] * size, seeds.shape[1])[: len(seeds)] = seeds
    return list(filled)
