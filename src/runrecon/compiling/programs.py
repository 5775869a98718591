"""Getting the program for a kernel, and the conditions to run it in."""

from collections.abc import Callable
from typing import Any

from runrecon.compiling.devices import single_threaded_blas as single_threaded_blas
from runrecon.compiling.executables import Program as Program
from runrecon.compiling.indices import OutOfRange as OutOfRange
from runrecon.compiling.indices import check_indices as check_indices
from runrecon.compiling.tracing import traced
from runrecon.model.problem import Problem


def program(
    kernel: Callable[..., Any], static: tuple[Any, ...], problem: Problem, arguments: tuple[Any, ...], device: Any
) -> Program:
    """`kernel(*static, *arguments)`, for any arguments of this shape that hold problems like `problem`.

    A mistake in the template is met here, before anything is compiled.
    """
    trace = traced(problem)
    check_indices(trace, problem, None, device)
    return Program(kernel, static, trace, arguments, device)
