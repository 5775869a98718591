"""Operations on whole arrays of cells. What is plain is worked out, and the rest is recorded in bulk."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording.tape import current

MOST_ELEMENTS = 20_000_000


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large, before it is made."""
    if math.prod(shape) > MOST_ELEMENTS:
        raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements. This one would have the shape {shape}.")


def symbolic(cells: np.ndarray) -> bool:
    return bool(cells.size and (cells.item(-1).imag or (cells.ndim and np.count_nonzero(cells.imag))))


def by_element(operation: str, plain: Callable[..., Any], *operands: np.ndarray, tag: Any = None) -> np.ndarray:
    shape = np.broadcast(*operands).shape
    current.tape.check_limit(math.prod(shape))
    table = np.empty((*shape, len(operands)), complex)
    for column, operand in enumerate(operands):
        table[..., column] = operand
    table = table.reshape(-1, len(operands))
    return _by_row(operation, lambda rows: plain(*rows.T), table, tag).reshape(shape)


def _by_row(operation: str, plain: Callable[[np.ndarray], Any], table: np.ndarray, tag: Any = None) -> np.ndarray:
    numbers = table.imag
    if numbers.size and np.count_nonzero(numbers[:, 0 if numbers.item(0) else -1]) == len(table):
        return current.tape.record_many(operation, table, tag=tag)
    unknown = numbers.any(axis=1)
    with np.errstate(all="ignore"):
        result = np.array(plain(table.real), complex)
    if unknown.any():
        result[unknown] = current.tape.record_many(operation, table[unknown], tag=tag)
    return result


def sum_rows(cells: np.ndarray) -> np.ndarray:
    """Sums along the last axis."""
    table = np.array(cells, order="C").reshape(math.prod(cells.shape[:-1]), cells.shape[-1])
    return _by_row("sum", lambda rows: rows.sum(axis=1), table).reshape(cells.shape[:-1])


def where(condition: Any, a: np.ndarray, b: np.ndarray, tag: Any = None) -> np.ndarray:
    condition, a, b = np.broadcast_arrays(np.asarray(condition, complex), a, b)
    result = np.where(condition != 0, a, b)
    unknown = (condition.imag != 0) & (a != b)
    if unknown.any():
        table = np.stack([condition[unknown], a[unknown], b[unknown]], axis=1)
        result[unknown] = current.tape.record_many("select", table, tag=tag)
    return result


def matrix_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of vectors or matrices."""
    left, right = (a, b) if b.ndim == 1 else (a[..., None, :], b.T)
    return sum_rows(by_element("multiply", np.multiply, left, right))
