"""NIST's 27 nonlinear regression problems, from both of their starts.

python benchmarks/nist.py FOLDER [--units] [--all]

FOLDER holds the .dat files of NIST's Statistical Reference Datasets. Each is fitted by least squares, and by
minimizing n/2 log(RSS). The exit status is 1 if under 48 of either 54 fits reach the certified values, if one that
does is denied (but for an RSS that is rounding error), or if a fit is called converged where there is no minimum.
"""

import argparse
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import runrecon as rr
from runrecon.tables.layout import aligned

DIGITS = 6  # Every estimate must agree with its certified value to these.
LEAST_RIGHT = 48
ROUNDING_ERROR = 1e-20  # An RSS this small


def _ratio(b, x, order):
    return jnp.polyval(b[order::-1], x) / (1 + x * jnp.polyval(b[:order:-1], x))


def _waves(b, x):
    periods = zip((12, b[3], b[6]), b[1::3], b[2::3], strict=True)
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in periods)


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _waves,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: (
        b[0] * exp(-b[1] * x) + b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    ),
    "Hahn1 Thurber": lambda b, x: _ratio(b, x, 3),
    "Kirby2": lambda b, x: _ratio(b, x, 2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
CURVE = {name: curve for names, curve in CURVES.items() for name in names.split()}


class Dataset(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    rss: float
    columns: np.ndarray  # The response, then the predictors


def read(path: Path) -> Dataset:
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float).T
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    if path.stem == "Nelson":
        columns[0] = np.log(columns[0])
    return Dataset(path.stem, table[:2], table[2], float(re.findall(r"Sum of Squares:(.*)", text)[0]), columns)


def template(dataset: Dataset, start: np.ndarray, logged: bool, units: np.ndarray, factor: float) -> rr.Template:
    """The parameters are the curve's times `units`, and the objective is multiplied by `factor`."""

    def objective(p, data, c):
        columns, logged, units, factor = data
        rss = jnp.sum((columns[0] - curve(p.b / units, *columns[1:])) ** 2)
        return {"fit": factor * jnp.where(logged, columns.shape[1] / 2 * jnp.log(jnp.where(logged, rss, 1.0)), rss)}

    curve = CURVE[dataset.name]
    return rr.Template(
        prepare=lambda table, c: (dataset.columns, logged, units, factor),
        parameters=lambda data, c: {"b": rr.Parameter(range(1, start.size + 1), start=start * units)},
        objective=objective,
    )


def is_minimum(dataset: Dataset, b: np.ndarray) -> bool:
    """A check of its own: the residuals are at right angles to the curve, and no nearby point is lower."""
    y, *x = dataset.columns
    with jax.enable_x64(True):
        curve = jax.jit(lambda b: CURVE[dataset.name](b, *x))
        residuals, slopes = y - np.asarray(curve(b)), np.asarray(jax.jit(jax.jacfwd(curve))(b))
        basis, triangle = np.linalg.qr(slopes)
        steps = 1e-3 * np.linalg.norm(residuals) * np.random.default_rng(1).normal(size=(100, b.size))
        nearby = [np.sum((y - np.asarray(curve(b + np.linalg.solve(triangle, step)))) ** 2) for step in steps]
    square = np.linalg.norm(basis.T @ residuals) < 1e-6 * np.linalg.norm(residuals)
    return bool(residuals @ residuals < ROUNDING_ERROR or (square and not np.nanmin(nearby) < residuals @ residuals))


def run(datasets: list[Dataset], logged: bool, rescaled: bool, every_row: bool) -> bool:
    random, rows, right, denied, wrong, others = np.random.default_rng(1), [], 0, [], 0, 0
    for dataset in datasets:
        for number, start in enumerate(dataset.starts, 1):
            *units, factor = 10.0 ** (random.uniform(-9, 9, start.size + 1) * rescaled)
            fit = rr.fit(template(dataset, start, logged, np.array(units), factor))
            b = fit.parameters["estimate"].to_numpy() / units
            digits = -np.log10(max(np.max(np.abs(b / dataset.certified - 1)), 1e-11))
            outcome = "converged" if fit.converged else "not converged"
            if digits >= DIGITS:
                right += 1
                if not fit.converged:
                    denied.append(dataset)
            elif fit.converged:
                found = is_minimum(dataset, b)
                outcome, others, wrong = "another minimum" if found else "NO MINIMUM", others + found, wrong + 1 - found
            if every_row or outcome != "converged":
                rows.append([dataset.name, outcome, str(number), f"{digits:.1f}", str(fit.iterations)])
    print(f"\n{'n/2 log(RSS)' if logged else 'Least squares'}{', in random units' * rescaled}")
    print(aligned(["problem", "verdict", "start", "digits", "steps"], rows, left=2) if rows else "")
    print(
        f"{right} of {2 * len(datasets)} reach the certified values, and {len(denied)} of those are denied. "
        f"{others} converge to another minimum, and {wrong} where there is none."
    )
    return right >= LEAST_RIGHT and not wrong and all(dataset.rss < ROUNDING_ERROR for dataset in denied)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--units", action="store_true", help="also with each parameter and the objective rescaled")
    parser.add_argument("--all", action="store_true", help="print every fit")
    arguments = parser.parse_args()
    paths = [arguments.folder / f"{name}.dat" for name in sorted(CURVE)]
    if missing := [path.name for path in paths if not path.is_file()]:
        parser.error(f"{arguments.folder} lacks {', '.join(missing)}")
    datasets = [read(path) for path in paths]
    kinds = [(logged, rescaled) for rescaled in {False, arguments.units} for logged in (False, True)]
    passed = [run(datasets, *kind, arguments.all) for kind in kinds]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
