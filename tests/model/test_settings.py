import pytest

import runrecon as rr
from runrecon.model.settings import read_settings


@pytest.fixture
def build(tmp_path):
    def build(text):
        (tmp_path / "settings.toml").write_text(text, encoding="utf-8-sig")
        return rr.build("nushagak", settings=tmp_path / "settings.toml")

    return build


def element(problem, name):
    space, i = problem.space, problem.space.names.index(name)
    return space.start[i], space.lower[i], space.upper[i], space.phase[i]


def test_every_kind_of_setting(build):
    problem = build("""
        [controls]
        cvh = 0.2
        cvesc = { a.koktuli = 0.3, "t.nuyakuk" = 0.1 }
        [leave_out]
        a.iowithla = [1968, 1969]
        didson = "all"
        [parameters."log_escs[a.koktuli]"]
        fixed = 4
        [parameters."log_trun[2020]"]
        start = 11
        [parameters.log_trun]
        start = 13
        upper = 15
        [parameters.rbd]
        phase = 3
        [parameters.rescs]
        phase = -1
    """)
    assert list(problem.controls.cvh) == [0.2, 0.2]
    assert list(problem.controls.cvesc) == [0.5] * 5 + [0.3, 0.5, 0.1]
    assert list(problem.data.surveys.used[:3, 1]) == [False, False, True]
    assert list(problem.data.sonar.used.sum(axis=0)) == [0, 23]
    assert element(problem, "log_escs[a.koktuli]") == (4, 1, 8, 0)
    assert element(problem, "log_trun[2019]") == (13, 10, 15, 1)
    assert element(problem, "log_trun[2020]") == (11, 10, 15, 1)
    assert element(problem, "rbd[bendix]") == (0.1, 0, 6, 3)
    assert element(problem, "rescs[a.koktuli]") == (0.1, 0, 6, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[control]\ncvh = 1", "Did you mean controls"),
        ("cvh = 1", "cvh is not a section"),
        ("controls = 1", "must be a section"),
        ("format = 2", "Upgrade runrecon"),
        ("[controls\n", "not valid TOML.*line 1"),
        ("[controls]\ncvsec = 1", "Did you mean cvesc"),
        ("[controls]\ncvh = 0", "cvh = 0 must be above 0"),
        ("[controls]\nelike = -1", "must be at least 0"),
        ('[controls]\ncvh = "0.1"', "must be a number"),
        ("[controls]\ncvh = true", "must be a number"),
        ("[controls]\ncvh = nan", "must be a number"),
        ("[controls]\ncvbd = [0.2, 0.3]", "numbers by label.*didson, bendix"),
        ("[controls]\ncvbd.didsen = 1", "Did you mean didson"),
        ("[leave_out]\nbendx = [1990]", "Did you mean bendix"),
        ("[leave_out]\nbendix = [2010]", "no observation in 2010"),
        ('[leave_out]\nbendix = "some"', "must be a list"),
        ("[weights]\nbendx = 2", "Did you mean bendix"),
        ("[weights]\nbendix = -1", "0 or more"),
        ("[parameters.log_turn]\nstart = 1", "Did you mean log_trun"),
        ('[parameters."log_bd[didsen]"]\nstart = 1', r"Did you mean log_bd\[didson\]"),
        ("[parameters]\nlog_bd = 1", "does not say what to set"),
        ("[parameters.log_bd]\nuper = 1", "Did you mean upper"),
        ("[parameters.log_bd]\nphase = 0", "must be a whole number"),
        ("[parameters.log_bd]\nphase = 2\nfixed = 1", "contradicts"),
        ("[parameters.log_bd]\nlower = 4", "above its upper bound"),
        ("[parameters.log_bd]\nstart = inf", "finite `start`"),
        ("[parameters.rbd]\nstart = 1", "has no effect: rbd is fixed"),
    ],
)
def test_a_wrong_setting_is_never_ignored(text, message, build):
    with pytest.raises(rr.InputError, match=f"(?s)settings.toml.*{message}"):
        build(text)


def test_settings_pasted_from_a_word_processor(tmp_path):
    text = "[weights]\r\u201ca.*\u201d\u00a0= 0.5\r[parameters.log_q]\rlower = \u201313\r"
    (tmp_path / "s.toml").write_bytes(text.encode("cp1252"))
    settings = read_settings(tmp_path / "s.toml")
    assert (settings.weights, settings.parameters) == ({"a.*": 0.5}, {"log_q": {"lower": -13}})
