"""The command, the public names, and users' own templates."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

import runrecon as rr
from runrecon import bundled

ROOT = Path(__file__).parents[2]
INPUT = bundled.DATA / "kuskokwim_2023" / "input.csv"


def test_fit_prints_a_summary_and_writes_the_files(command, tmp_path):
    status, out, err = command("fit", "kuskokwim-2023")
    assert status == 0
    assert re.search(r"2023 +134,009 +15,471 +106,871 to 168,038 +96,632", out)
    assert "H.Sports in 1976" in err
    folder = tmp_path / "results" / "kuskokwim-2023"
    assert " ".join(pd.read_csv(folder / "estimates.csv")) == (
        "year run run_se run_lower run_upper log_trun log_trun_se "
        "escapement escapement_se escapement_lower escapement_upper harvest"
    )
    parameters = pd.read_csv(folder / "parameters.csv")
    assert " ".join(parameters) == "parameter estimate se lower_bound upper_bound gradient status"
    assert len(parameters) == 73
    record = json.loads((folder / "fit.json").read_text())
    assert (record["format"], record["converged"], record["device"]) == (1, True, "cpu")
    assert record["input_sha256"] == hashlib.sha256(INPUT.read_bytes()).hexdigest()
    assert record["versions"]["jax"] == jax.__version__
    assert pd.read_csv(folder / "residuals.csv")["nll"].sum() == pytest.approx(record["objective"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kuskokwim-2023", "absent.csv"], "absent.csv does not exist"),
        (["kuskokwim-2023", "."], "is a folder"),
        (["kuskokwim-2023", "no_column.csv"], "column H.Sub (subsistence harvest) is missing"),
        (["kuskokwim-2023", "typo.csv"], "(Year 1996), column w.geo: '75O1' is not a number"),
        (["kuskokwim-2023", "out/estimates.csv"], "would overwrite the data file"),
        (["kuskokwim-2023", "--settings", "absent.toml"], "absent.toml does not exist"),
        (["kuskokwim2023"], "Did you mean kuskokwim-2023?"),
        (["mine.py"], "mine.py does not exist"),
    ],
)
def test_bad_input_exits_2_and_keeps_earlier_results(arguments, message, command, tmp_path, fitted, kuskokwim):
    fitted("kuskokwim-2023").save(tmp_path / "out")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    kuskokwim.drop(columns="H.Sub").to_csv(tmp_path / "no_column.csv")
    (tmp_path / "typo.csv").write_text(INPUT.read_text().replace(",7501,", ",75O1,"))
    status, out, err = command("fit", *arguments, "-o", "out")
    assert (status, out) == (2, "")
    assert message in err
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_an_output_folder_that_is_a_file(command, tmp_path):
    (tmp_path / "taken").write_text("mine")
    status, _, err = command("fit", "kuskokwim-2023", "-o", "taken")
    assert (status, (tmp_path / "taken").read_text()) == (2, "mine")
    assert "Cannot write taken" in err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_asking_for_a_gpu_that_is_not_there(command):
    status, _, err = command("fit", "kuskokwim-2023", "--device", "gpu")
    assert status == 2
    assert "no GPU" in err and "jax[cuda12]" in err


def test_help_does_not_import_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "runrecon", "--help"], capture_output=True, check=True
    )
    assert b"verify" in run.stdout
    assert not re.search(rb"\| +(jax|pandas|numpy)\b", run.stderr)


def test_a_plain_fit_does_not_import_what_only_random_effects_and_loops_need():
    script = "import sys, runrecon; runrecon.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout.split()
    assert "runrecon.optimize.search" in loaded
    assert not {"runrecon.laplace", "matplotlib", "numpyro"} & set(loaded)


def test_a_copy_of_a_bundled_template_runs_by_path(command, tmp_path, fitted):
    shutil.copy(bundled.TEMPLATES / "kuskokwim_2023.py", tmp_path / "my river.py")
    assert command("fit", "my river.py")[0] == 0
    assert rr.load(tmp_path / "results" / "my river").estimates.equals(fitted("kuskokwim-2023").estimates)


def test_the_manual_s_template_runs(command, tmp_path):
    page = (ROOT / "docs" / "how-to" / "write-a-template.md").read_text(encoding="utf-8")
    (tmp_path / "creek.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    (tmp_path / "creek.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.S)[1])
    assert command("fit", "creek.py", "creek.csv")[0] == 0
    fit = rr.load(tmp_path / "results" / "creek")
    assert fit.estimates["escapement"].to_numpy() == pytest.approx([5200, 3100, 7400, 4000, 6000], rel=0.15)


TEMPLATE = """import numpy as np
import runrecon as rr
def parameters(data, c):
    return {"slope": rr.Parameter(["a", "b"], start=1)}
def objective(p, data, c):
    return {"f": p.slope ** 2}
template = rr.Template(parameters=parameters, objective=objective)
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(data, c):", "(data, c)", "mine.py, line 3: SyntaxError"),
        ("start=1", "start=[1, 2, 3]", "line 4: start must be one number, or one for each label"),
        ("p.slope", "p.slop", "line 6: AttributeError: slop is not declared. Did you mean slope?"),
        ("p.slope", "np.exp(p.slope)", "line 6: NumPy was given a value that is being compiled"),
        ("p.slope ** 2", "1 if p.slope[0] > 0 else 0", "line 6: objective() and report() are compiled"),
        ('{"f": p.slope ** 2}', "p.slope", "objective() must return a dict"),
        ("p.slope ** 2", "None", "returns NoneType for f"),
        ('rr.Parameter(["a", "b"], start=1)', "1", "parameters() must return a dict"),
        ("objective(p, data, c)", "objective(p)", "objective must be a function of (p, data, c)"),
        ("template =", "model =", "defines no template"),
    ],
)
def test_a_mistake_in_a_template_names_its_line(old, new, message, command, tmp_path):
    (tmp_path / "mine.py").write_text(TEMPLATE.replace(old, new))
    status, _, err = command("fit", "mine.py")
    assert status == 2
    assert message in err


def test_the_public_names():
    assert " ".join(rr.__all__) == (
        "Check Columns Comparison Control Exhibit Fit Indexed InputError Observations Parameter Posterior Problem "
        "Quantity Ragged Sampler Table Template Term Values Verification active apply ar1 beta binomial build check "
        "compare concentrated_lognormal current_phase dirichlet_multinomial example_data figures fit gamma init "
        "last_phase load lognormal loops multinomial multivariate_lognormal multivariate_normal negative_binomial "
        "normal poisson random_walk report safe_log sample stop_gradient student_t verify zeros"
    )
    assert " ".join(rr.sensitivity.__all__) == "Runner Sensitivity bootstrap grid jitter leave_out load profile retro"
    assert " ".join(rr.admb.__all__) == (
        "Bridge Dat Layout Port bounded_start bridge port read_cor read_par read_rep read_std span"
    )
    assert " ".join(rr.assessment.__all__) == (
        "Brood Forecast SonarDaily SonarRatios SonarRuns brood forecast sonar_daily sonar_ratios sonar_runs total_ages"
    )
    assert " ".join(rr.counts.__all__) == (
        "Boat Composition LengthPriors Mixture Season SpeciesPriors Timing Tower Weir boat composition "
        "length_priors mixture season species_priors timing tower weir"
    )
    packages = rr, rr.sensitivity, rr.admb, rr.assessment, rr.counts
    assert all(getattr(package, name).__doc__ for package in packages for name in package.__all__)


def test_bundled_templates_use_the_public_names_only():
    for path in bundled.scripts(bundled.TEMPLATES).values():
        text = path.read_text()
        assert re.findall(r".*import.*runrecon.*|from runrecon.*", text) == ["import runrecon as rr"]
        assert set(re.findall(r"\brr\.(\w+)", text)) <= set(dir(rr))


def test_no_module_has_the_name_of_a_public_function():
    """Importing it would put the module in the function's place."""
    for package in rr, rr.admb, rr.assessment, rr.counts, rr.sensitivity:
        assert not {path.stem for path in Path(package.__file__).parent.iterdir()} & set(package.__all__)
