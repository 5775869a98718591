"""Where ADMB copies more than was meant: `b = a` between parameters of one type gives b the phase and bounds of a."""

from collections.abc import Iterator

import numpy as np

from runrecon.admb.library.objects import Run
from runrecon.admb.library.places import Code
from runrecon.admb.naming import attribute


def copied_declarations(run: Run, code: Code) -> Iterator[str]:
    """Yield a warning for each such statement that changes what ADMB estimates."""
    names = {attribute(name): name for name in run.parameters}
    for (target, source), indices, place in code.copies():
        if target not in names or source not in names:
            continue
        pair = names[target], names[source]
        kinds = [_kind(run, name, count) for name, count in zip(pair, indices, strict=True)]
        if kinds[0] is None or kinds[0] != kinds[1]:
            continue
        both = [run.parameters[name] for name in pair]
        estimated = np.concatenate([item.phase > 0 for item in both])
        bounds = {bound for item in both for bound in zip(item.lower, item.upper, strict=True)}
        if estimated.any() and (not estimated.all() or len(bounds) > 1):
            yield (
                f"In ADMB the assignment at {place} gives {pair[0]} the phase, bounds and name of {pair[1]}, which "
                f"changes what is estimated. Here it gives only the value. Write value({pair[1]}) for a start, or "
                f"1.0 * {pair[1]} in the procedure, and ADMB does the same."
            )


def _kind(run: Run, name: str, indices: int) -> tuple[int, bool, bool] | None:
    """Return what tells the C++ type of a parameter with so many indices, or None if it is a mere part of one."""
    declared = run.parameters[name]
    if indices != (name in run.numbered) or declared.random:
        return None
    return len(declared.axes) - indices, bool(np.isfinite(declared.upper - declared.lower).all()), declared.dev
