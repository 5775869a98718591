"""Saves a small result of each kind with the runrecon that is installed: python tests/stored/make.py COMMIT

Run it once for each release, with that release, and add the commit to RELEASES in tests/test_stored.py. What it wrote
is never made again or edited. Figures are left out for their size.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import runrecon as rr
from runrecon import assessment, counts, sensitivity

HERE = Path(__file__).resolve().parent
CREEK = "creek.py", "creek.csv", "plain.toml"
PRIORS = "creek.py", "creek.csv", "priors.toml"
WALK = "walk.py", "creek.csv", "effects.toml"
SAMPLER = rr.Sampler(draws=10, warmup=50, chains=2)

AGES = pd.DataFrame({"Year": range(2018, 2024), "1.1": 40, "1.2": 60})
DAYS = pd.DataFrame({"date": pd.date_range("2024-07-01", periods=3), "count": [12, 30, 18]})
HOURS = pd.DataFrame({"date": "2024-07-01", "hour": range(24), "count": np.arange(24) % 5})
FISH = pd.DataFrame({"sex": ["M", "F"] * 6, "age": ["1.2", "1.3", "1.3"] * 4, "length": 600 + 17 * np.arange(12)})
SPECIES = pd.DataFrame(
    {
        "date": [f"{year}-07-{day}" for year in (2022, 2023, 2024) for day in (15, 20, 25, 30)],
        "chinook": [90, 70, 35, 10] * 3,
        "chum": [10, 30, 65, 90] * 3,
    }
)

RESULTS = {
    "fit": lambda: rr.fit(*CREEK),
    "fit-failed": lambda: rr.fit(*CREEK[:2], {"leave_out": {"tagging": "all"}}),
    "jitter": lambda: sensitivity.jitter(*CREEK, n=3),
    "jitter-by-block": lambda: sensitivity.jitter(*CREEK, n=2, by_block=True),
    "leave-out": lambda: sensitivity.leave_out(*CREEK, se=True),
    "retro-2": lambda: sensitivity.retro(*CREEK, peels=2),
    "retro-4": lambda: sensitivity.retro(*CREEK, peels=4, se=True),
    "profile": lambda: sensitivity.profile(*CREEK, n=2),
    "bootstrap": lambda: sensitivity.bootstrap(*CREEK, n=5),
    "grid": lambda: sensitivity.grid(*CREEK, controls={"aerial_sd": [0.2, 0.4]}, weights={"weir": [0.5]}),
    "posterior": lambda: rr.sample(*CREEK, sampler=SAMPLER),
    "comparison": lambda: rr.compare(rr.fit(*CREEK), rr.fit(*CREEK[:2])),
    "check": lambda: rr.check(*CREEK),
    "forecast": lambda: assessment.forecast(rr.fit(*CREEK), window=3),
    "brood": lambda: assessment.brood(rr.fit(*CREEK), AGES),
    "tower": lambda: counts.tower(HOURS, minutes=20),
    "carcass": lambda: counts.composition(FISH, escapement=1000, se=100),
    "lengths": lambda: counts.length_priors(
        FISH.assign(year=np.repeat([2022, 2023, 2024], 4), river="creek", species="chinook"), sampler=SAMPLER
    ),
    "logistic": lambda: counts.species_priors({"creek": SPECIES}, sampler=SAMPLER),
}
if hasattr(rr, "random_walk"):  # The first release had none of these.
    RESULTS |= {
        "fit-priors-ties": lambda: rr.fit(*PRIORS),
        "fit-effects-exhibits": lambda: rr.fit(*WALK),
        "bootstrap-effects": lambda: sensitivity.bootstrap(*WALK[:2], n=3),
        "weir": lambda: counts.weir(DAYS),
    }


def main(target):
    answers = {}
    for name, make in RESULTS.items():
        result = make()
        result.save(target / name)
        if isinstance(result, rr.Fit) and np.isfinite(getattr(result, "aic", np.nan)):
            answers[f"AIC of {name}"] = result.aic
    for model in "kuskokwim-2023", "nushagak":
        rr.init(model, model)
        shutil.copytree(model, target / f"init-{model}", ignore=shutil.ignore_patterns("*.csv", "__pycache__"))
        with jax.enable_x64(True):
            problem = rr.build(model)
            answers[f"starting objective of {model}"] = float(problem.objective(problem.parameters()))
    rr.admb.port("decay.tpl", "decay.py")
    shutil.copy("decay.py", target)
    if hasattr(rr, "loops"):  # The first release left the procedure to port by hand.
        ported = rr.fit("decay.py", "decay.dat")
        answers["objective of decay"] = ported.objective
        answers["reported of decay"] = ported.reported["estimate"].tolist()
        library = importlib.import_module("runrecon.admb.library")
        names = [name for name, item in vars(library).items() if name[0] != "_" and not inspect.ismodule(item)]
        answers["names of the library"] = " ".join(sorted(names))
        answers["methods of m"] = " ".join(name for name in dir(library.objects.Objects) if name[0] != "_")
    (target / "answers.json").write_text(json.dumps(answers, indent=2) + "\n")
    for figure in target.rglob("*.png"):
        figure.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(HERE / "inputs", folder, dirs_exist_ok=True)
        with contextlib.chdir(folder):  # So that no path of this machine is saved
            main(HERE / sys.argv[1])
