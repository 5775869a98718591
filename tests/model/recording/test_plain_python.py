"""A recording gives what plain Python gives, or is refused at a line."""

import importlib
import re
import textwrap
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from random_aliases import Writer
from replaying import compare

import runrecon as rr

MODULES = "collections contextlib copy dataclasses functools heapq io itertools logging math numbers operator random"
NAMES = {name: importlib.import_module(name) for name in MODULES.split()}
NAMES |= {"np": np, "pd": pd, "rr": rr, "SimpleNamespace": SimpleNamespace}
POINTS = np.array([(a, b) for a in (-0.83, -0.21, 0.17, 0.62, 0.94) for b in (-0.71, -0.13, 0.38, 0.87)])

_, *PARTS = re.split(r"^== (.*)\n", Path(__file__).with_name("python_constructs.txt").read_text(), flags=re.M)
CONSTRUCTS = dict(zip(PARTS[::2], PARTS[1::2], strict=True))


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_a_construct_is_right_or_refused_at_its_line(name):
    module, _, body = CONSTRUCTS[name].rpartition("---\n")
    source = f"{module}def program(a, b):\n{textwrap.indent(body, '    ')}"
    marked = [number for number, line in enumerate(source.split("\n"), 1) if line.endswith("# refused")]
    refused = compare(source, POINTS, **NAMES)
    assert ([refused.line] if refused else []) == marked, refused


@pytest.mark.parametrize("first", [0, 50, 100])
def test_random_programs_are_right_or_refused(first):
    outcomes = [compare(Writer(seed).source(), POINTS, **NAMES) for seed in range(first, first + 50)]
    refusals = [outcome.message for outcome in outcomes if outcome]
    assert all(message.startswith("Refusal: ") for message in refusals)
    assert len(refusals) < 20
