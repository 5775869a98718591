"""What each of a single fit's two searches costs, on models that are compiled already.

    python benchmarks/search.py [MODEL ...]

A model is a bundled one, or a template's path and its data's, with a comma between. The three ways take turns, and each
time is the median of whole fits with SEs, in CPU seconds.
"""

import argparse
import statistics
import time

import jax

from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.fitting.optimum import find_optimum, fit_from_start
from runrecon.results.build import open_model
from runrecon.tables.layout import aligned

MODELS = ["kuskokwim-2023", "kuskokwim-2014", "nushagak", "river", "spawner-recruit"]
TURNS = 7


def measure(model: str) -> list[str]:
    """Return a row: the time of the Newton search alone, and those of a fit without and with it as multiples."""
    problem, device = open_model(*model.split(",")).problem, find_devices("cpu")[0]
    ways = [
        lambda: find_optimum(problem, device),
        lambda: fit_from_start(problem, device, cross_check=False),
        lambda: fit_from_start(problem, device),
    ]
    times: list[list[float]] = [[] for _ in ways]
    with jax.enable_x64(True), single_threaded_blas():
        objectives = [way().outcome.value for way in ways]
        for _ in range(TURNS):
            for way, own in zip(ways, times, strict=True):
                start = time.process_time()
                way().standard_errors()
                own.append(time.process_time() - start)
    newton, alone, both = map(statistics.median, times)
    row = [f"{1000 * newton:.0f}", f"{alone / newton:.1f}", f"{both / newton:.1f}"]
    return [model, *row, f"{objectives[0] - objectives[1]:.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=MODELS)
    header = ["model", "Newton alone, ms", "L-BFGS-B / Newton", "both / Newton", "Newton's objective less L-BFGS-B's"]
    print(aligned(header, [measure(model) for model in parser.parse_args().models]))


if __name__ == "__main__":
    main()
