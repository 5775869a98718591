"""Statements of a .tpl against ADMB 13.2's objective and gradient. `probes/README.md` describes them.

Every probe gives ADMB's numbers and no notice, unless it is in one of the tables below or ADMB has no numbers for it.
"""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from probing import differences, outcomes, read_probes, text_of

import runrecon as rr
from runrecon.admb.porting.predefined import HOST

PROBES = read_probes()
BATCH = 60


def by_name(table):
    return {name: text for text, names in table.items() for name in names.split()}


# ADMB's numbers, and a warning.
WARNED = by_name(
    {
        "loses its remainder": "idiv25 ct51 ct81 ot51",
        "loses its fraction": "iv20 iv21 iv26 iv28 re12 re13 re15 re16 re17 in2 nx24 nx26 nx28 "
        "fn532 fn537 fn604 fn611 fn680 fn686 fn704 fn709",
        "compilers differ": "lb24 ct22 ct23 ct24 ct25 ct26 ct34 ct84 ot8 or1 or2 or3 or4 or7 or8 or9 or10 or11 or14 "
        "or15 or16 or17 or21 or23 or24 or25 or26 or28 or34 or37 or38 or40 nx3 nx58 nx64",
        "calls ADMB's function": "ov1 ov4 ov5 ov8 ov9 ov12 nx49 nx51",
        "ends in a backslash": "ct52 mc19 mc20 mc22",
        "wraps round": "idiv27 idiv28 idiv29 ot58 in14 in15 in16 in17 in18 in19 nx32",
        "without being set": "gr5",
        f"It is translated as for {HOST}, and differs for Windows with Visual": "ct73",
    }
)
# ADMB's objective, and a warning that its gradient is wrong. Ours is checked against differences.
WRONG_IN_ADMB = by_name(
    {
        "fabs takes a vector": "lb8 fn223",
        "one of its own elements": "cp43 ot31 ot33 sr33 sr36 sr39",
        "raises 0 to a variable power": "lb15 lb16 lb18 lb87",
        "without being set": "ct30 gr6 gr13",
        "that it overlaps": "ot28 ot29 sr41",
    }
)
# ADMB leaves the result to chance, so there is only a warning.
OPEN = by_name({"rows that tie": "lb51"})
# ADMB has numbers, and we refuse.
REFUSED = by_name(
    {
        "too large for an int": "ct82",
        "colshift also moves": "sh11 sr54",
        "has no translation": "ot48 in29 dr29 dr30 sr24 sr25 sr28",
        "is not translated": "ov13 dr31 gr32",
        "is not declared": "in43",
        "is not a function": "mc12 dr33",
        "Simplify it": "nx91",
        "Correct the C++": "nx92",
        "where a string should": "in31",
        "is not a variable": "sr8 sr9 sr30 dr28 dr35 dr36 dr37 dr38",
        "not a plain variable": "sr11",
        "depends on the parameters": "sy11 sy12 sy22",
    }
)
REFUSED |= {name: "" for name, probe in PROBES.items() if "objective" not in probe}


def needs_a_model_of_its_own(probe):
    """It defines a function under one of ADMB's names, or tests a macro that such a definition could change."""
    defined = probe.get("globals", "") + probe.get("functions", "")
    return bool(defined) and probe["name"].lower() not in defined.lower()


SPECIAL = {*WARNED, *WRONG_IN_ADMB, *OPEN, *REFUSED}
PLAIN = [name for name in PROBES if name not in SPECIAL]
SHARING = [name for name in PLAIN if not needs_a_model_of_its_own(PROBES[name])]
BATCHES = [SHARING[at : at + BATCH] for at in range(0, len(SHARING), BATCH)]
BATCHES += [[name] for name in PLAIN if name not in SHARING]


def check(name, outcome):
    assert_allclose(outcome.objective, PROBES[name]["objective"], rtol=1e-9, atol=1e-11, err_msg=name)
    assert_allclose(outcome.gradient, PROBES[name]["gradient"], rtol=1e-8, atol=1e-10, err_msg=name)


def names_a_line_of(probe, message):
    """Whether the message names a line that holds some of the probe's own text."""
    own = {line.strip() for key in ("procedure", "functions", "globals") for line in probe.get(key, "").split("\n")}
    lines = text_of(probe).split("\n")
    return any(lines[int(number) - 1].strip() in own - {""} for number in re.findall(r"lines? (\d+)", message))


def warned(name, folder, expected):
    (outcome,) = outcomes(folder, [PROBES[name]])
    assert any(expected in text and names_a_line_of(PROBES[name], text) for text in outcome.told), outcome.told
    return outcome


@pytest.mark.slow
@pytest.mark.parametrize("names", BATCHES, ids=lambda names: f"{names[0]}-{names[-1]}")
def test_admbs_numbers(names, tmp_path):
    for name, outcome in zip(names, outcomes(tmp_path, [PROBES[name] for name in names]), strict=True):
        check(name, outcome)
        assert not outcome.told


@pytest.mark.slow
def test_a_compiled_program_has_the_same_numbers(tmp_path):
    names = ["lb5", "lb11", "cp35", "cp40", "ct86", "ot27", "re3"]
    for name, outcome in zip(names, outcomes(tmp_path, [PROBES[name] for name in names], compiled=True), strict=True):
        check(name, outcome)


@pytest.mark.slow
@pytest.mark.parametrize("name", WARNED)
def test_admbs_numbers_with_a_warning(name, tmp_path):
    check(name, warned(name, tmp_path, WARNED[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG_IN_ADMB)
def test_the_right_gradient_with_a_warning_where_admbs_is_wrong(name, tmp_path):
    outcome = warned(name, tmp_path, WRONG_IN_ADMB[name])
    assert_allclose(outcome.objective, PROBES[name]["objective"], rtol=1e-9)
    assert not np.allclose(outcome.gradient, PROBES[name]["gradient"])
    assert_allclose(outcome.gradient, differences(tmp_path, PROBES[name]), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", OPEN)
def test_a_warning_where_admb_leaves_it_open(name, tmp_path):
    warned(name, tmp_path, OPEN[name])


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_with_the_line(name, tmp_path):
    with pytest.raises(rr.InputError) as error:
        outcomes(tmp_path, [PROBES[name]])
    assert REFUSED[name] in str(error.value) and names_a_line_of(PROBES[name], str(error.value))
