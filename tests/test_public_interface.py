"""The names, arguments, commands and flags of each release are kept. See stored/interface.py."""

import json
import runpy
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "stored"
LISTING = runpy.run_path(str(STORED / "interface.py"))


def positional(words):
    """Return the arguments that a call may give by position."""
    stars = [i for i, word in enumerate(words) if word.startswith("*")]
    return [word.partition("=")[0] for word in words[: min(stars, default=None)] if word != "/"]


def breaks_of_call(old, new):
    """Return the ways in which a call written for the `old` arguments could fail with the `new` ones."""
    names = {word.partition("=")[0] for word in old}
    loosened = {word.partition("=")[0] for word in new}  # An argument may gain a default.
    breaks = [f"{word} is gone or has another default" for word in old if word not in {*new, *loosened, "*", "/"}]
    breaks += [f"{word} is required" for word in new if word.isidentifier() and word not in names]
    if positional(new)[: len(positional(old))] != positional(old):
        breaks.append(f"the order is {positional(new)}")
    return breaks


def breaks_of_command(old, new):
    counts = [sum(not word.startswith("-") for word in words) for words in (old, new)]
    breaks = [f"{flag} is gone" for flag in old if flag.startswith("-") and flag not in new]
    if counts[1] < counts[0]:
        breaks.append("it takes fewer arguments")
    return breaks


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("a b=1 * c=2", True),
        ("a=0 b=1 d=3 * c=2 e=4", True),
        ("a b=2 * c=2", False),
        ("a b=1", False),
        ("a d=3 b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_what_counts_as_a_break(new, compatible):
    assert (not breaks_of_call(["a", "b=1", "*", "c=2"], new.split())) == compatible


@pytest.mark.parametrize("release", ["26f44f1", "52d51d4"])
def test_a_program_written_for_a_release_can_still_make_its_calls(release):
    now, breaks = LISTING["python_interface"]() | LISTING["commands"](), {}
    for name, old in json.loads((STORED / release / "interface.json").read_text()).items():
        if name not in now:
            breaks[name] = ["it is gone"]
        elif name.startswith("runrecon.admb.library") and not old:  # It was NumPy's function, or takes nothing.
            continue
        elif "." in name:
            breaks[name] = breaks_of_call(old, now[name])
        else:
            breaks[name] = breaks_of_command(old, now[name])
    assert {name: found for name, found in breaks.items() if found} == {}
