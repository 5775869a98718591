"""What a compiled program depends on. Two programs with the same fingerprints compute the same thing."""

import hashlib
import os
import platform
from collections.abc import Iterable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

import runrecon
from runrecon.model.likelihood import Term
from runrecon.model.problem import Problem, flat_objective, flat_report


def digest(parts: Iterable[Any]) -> str:
    result = hashlib.sha256()
    for part in parts:
        result.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return result.hexdigest()


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "jaxopt", "equinox", "numpy", "pandas")}
    return {"runrecon": runrecon.__version__, "python": platform.python_version(), **libraries}


@cache
def engine() -> str:
    """This package's own code."""
    files = sorted(Path(runrecon.__file__).parent.glob("[!_]*/**/*.py"), key=Path.as_posix)
    return digest(path.read_bytes().replace(b"\r\n", b"\n") for path in files)


def machine(device: Any) -> str:
    """Machine code made for one processor can crash another, and home folders do get shared."""
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", None)
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    hardware = platform.node(), platform.machine(), features, device.device_kind, device.id
    return digest([*hardware, device.client.platform_version, flags, versions()])


def model(problem: Problem) -> str:
    """What the template computes, and the labels it gives. The numbers in the data play no part.

    It is taken from the traced functions and not from the template's text, so it also changes with
    anything the template imports or reads. Tracing them costs a small fraction of tracing the solver.
    """
    labels = []

    def everything(problem: Problem) -> Any:
        x = problem.space.start
        p = problem.unflatten(x)
        terms, quantities = list(problem.terms(p).items()), list(problem.report(p).items())
        cells = [(t.nll(), t.fitted(), t.spread(), t.residuals()) for _, t in terms if isinstance(t, Term)]
        for name, item in terms + quantities:
            labels.append((name, type(item).__name__, str(jax.tree.structure(item))))
        slopes = [jax.jvp(partial(function, problem), (x,), (x,)) for function in (flat_objective, flat_report)]
        return jax.tree.leaves((cells, slopes, [item for _, item in terms + quantities]))

    leaves, structure = jax.tree.flatten(problem)
    lowered = jax.jit(lambda leaves: everything(jax.tree.unflatten(structure, leaves)), keep_unused=True).lower(leaves)
    # Later versions of JAX keep large constants out of the text, though a stored program holds them.
    constants = [np.asarray(constant).tobytes() for constant in lowered._lowering.const_args]
    return digest([lowered.as_text().encode(), *constants, labels, problem.space.layout, problem.rows])
