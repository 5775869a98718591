"""Operations on whole arrays of cells. Plain elements are computed at once, and the rest are recorded in bulk."""

import math
from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Complex

from runrecon.errors import InputError
from runrecon.model.recording.tape import Cells, current
from runrecon.model.recording.user_values import UserValue

MOST_ELEMENTS = 20_000_000


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large, before it is made."""
    if math.prod(shape) > MOST_ELEMENTS:
        raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements. This one would have the shape {shape}.")


def symbolic(cells: Cells) -> bool:
    """Return whether any of the cells is a symbol."""
    return bool(cells.size and (cells.item(-1).imag or (cells.ndim and np.count_nonzero(cells.imag))))


def by_element(operation: str, plain: Callable[..., UserValue], *operands: Cells, tag: Hashable = None) -> Cells:
    """Return an elementwise operation on the broadcast operands. `plain` computes it on plain numbers."""
    shape = np.broadcast(*operands).shape
    current.tape.check_limit(math.prod(shape))
    table = np.empty((*shape, len(operands)), complex)
    for column, operand in enumerate(operands):
        table[..., column] = operand
    table = table.reshape(-1, len(operands))
    return _by_row(operation, lambda rows: plain(*rows.T), table, tag).reshape(shape)


def _by_row(
    operation: str,
    plain: Callable[[np.ndarray], UserValue],
    table: Complex[np.ndarray, "row operand"],
    tag: Hashable = None,
) -> Complex[np.ndarray, " row"]:
    """Return the operation's result for each row. Only the rows that hold a symbol are recorded."""
    numbers = table.imag
    # Most often one whole column is symbols, and it is the first or the last.
    if numbers.size and np.count_nonzero(numbers[:, 0 if numbers.item(0) else -1]) == len(table):
        return current.tape.record_many(operation, table, tag=tag)
    unknown = numbers.any(axis=1)
    with np.errstate(all="ignore"):
        result = np.array(plain(table.real), complex)
    if unknown.any():
        result[unknown] = current.tape.record_many(operation, table[unknown], tag=tag)
    return result


def sum_rows(cells: Complex[np.ndarray, "*row term"]) -> Complex[np.ndarray, "*row"]:
    """Return the sums along the last axis."""
    table = np.array(cells, order="C").reshape(math.prod(cells.shape[:-1]), cells.shape[-1])
    return _by_row("sum", lambda rows: rows.sum(axis=1), table).reshape(cells.shape[:-1])


def where(condition: Cells | complex, a: Cells, b: Cells, tag: Hashable = None) -> Cells:
    """Return `np.where` of cells. A selection is recorded only where the condition is a symbol and the sides differ."""
    condition, a, b = np.broadcast_arrays(np.asarray(condition, complex), a, b)
    result = np.where(condition != 0, a, b)
    unknown = (condition.imag != 0) & (a != b)
    if unknown.any():
        table = np.stack([condition[unknown], a[unknown], b[unknown]], axis=1)
        result[unknown] = current.tape.record_many("select", table, tag=tag)
    return result


def matrix_product(a: Cells, b: Cells) -> Cells:
    """Return `a @ b`, where each is a vector or a matrix."""
    left, right = (a, b) if b.ndim == 1 else (a[..., None, :], b.T)
    return sum_rows(by_element("multiply", np.multiply, left, right))
