"""The manual's examples and tutorials, run as they are written."""

import ast
import doctest
import functools
import inspect
import os
import re
import shlex
import shutil
import textwrap

import jax
import numpy as np
import pandas as pd
import pytest
from manual_pages import DOCS, PAGES, blocks, missing_lines, read
from scipy import optimize, stats

import runrecon as rr

COSTLY = ("bootstrap", "profile", "retro")  # Each compiles a program that no other tutorial needs.
EVERY_COMMAND = bool(os.environ.get("RUNRECON_ALL_TUTORIALS"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds the files of the ADMB tutorial."""
    shutil.copytree(DOCS / "ricker", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_doctest(page, names):
    text = "\n".join(text for _, text in blocks(page, "pycon"))
    test = doctest.DocTestParser().get_doctest(text, names, page, page, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test, out=report.append)
    assert attempted and not failed, "".join(report)


def follow(page, command):
    """Run a page's commands, and find each excerpt in the output of the command before it."""
    output, checked = None, 0
    for language, text in blocks(page, "sh", "text"):
        if language == "sh":
            output = None
            arguments = shlex.split(text)[1:]
            if not EVERY_COMMAND:
                if arguments[1] in COSTLY:
                    continue
                arguments = [argument for argument in arguments if argument != "--report"]
            status, output, errors = command(*arguments)
            assert status == 0, output + errors
        elif output is not None:
            assert missing_lines(text, output) == [], output
            checked += 1
    assert checked >= 2


def template_of(page, folder):
    path = folder / "model.py"
    path.write_text(blocks(page, "python")[0][1], encoding="utf-8")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if page.startswith("api/") and blocks(page, "pycon")])
def test_the_api_examples(page):
    run_doctest(page, {"rr": rr, "np": np, "pd": pd})


@pytest.mark.parametrize("page", [page for page in [*PAGES, "../README.md"] if blocks(page, "python")])
def test_each_call_fits_its_function_s_signature(page):
    for _, text in blocks(page, "python"):
        for node in ast.walk(ast.parse(textwrap.dedent(text))):
            if isinstance(node, ast.Call) and re.fullmatch(r"rr(\.\w+)+", ast.unparse(node.func)):
                function = functools.reduce(getattr, ast.unparse(node.func).split(".")[1:], rr)
                inspect.signature(function).bind(*node.args, **{item.arg: item for item in node.keywords})


@pytest.mark.slow
def test_a_year_s_assessment(command, folder):
    rr.example_data("kuskokwim-2023")[:-1].to_csv(folder / "last-year.csv", index=False)
    follow("tutorials/assessment.md", command)


@pytest.mark.slow
def test_a_sensitivity_analysis(command):
    follow("tutorials/sensitivity.md", command)


@pytest.mark.slow
def test_porting_a_model(command, folder):
    page = "tutorials/porting.md"
    follow(page, command)
    assert blocks(page, "cpp")[0][1] in (folder / "ricker.tpl").read_text(encoding="utf-8")


def test_expanding_counts(command, folder):
    page = "how-to/expand-counts.md"
    for name, text in re.findall(r"Save this as `(.*?)`.*?```csv\n(.*?)```", read(page), re.S):
        (folder / name).write_text(text, encoding="utf-8")
    follow(page, command)


@pytest.mark.slow
def test_writing_a_term(folder):
    page = "how-to/write-a-term.md"
    path, names = template_of(page, folder), {}
    exec(path.read_text(encoding="utf-8"), names)
    run_doctest(page, names)

    table = pd.DataFrame({"Year": [1, 2, 3], "weir": [5200, 3100, 7400], "aerial": [1250, np.nan, 1500]})
    fit = rr.fit(path, table)

    def objective(x):
        weir = np.log(0.1) + 0.5 * ((np.log(table["weir"]) - x[:3]) / 0.1) ** 2
        return weir.sum() - np.nansum(stats.fisk.logpdf(table["aerial"], 1 / 0.15, scale=np.exp(x[:3] - x[3])))

    assert fit.converged and np.isnan(fit.aic)
    assert fit.objective == pytest.approx(optimize.minimize(objective, [8.5, 8, 9, 1.5]).fun, abs=1e-6)
    assert set(fit.residuals["distribution"]) == {"lognormal", "log-logistic"}


def test_the_tmb_example_lacks_only_the_constants_that_the_page_names(folder, x64):
    index, state = np.array([3.0, 3.4, 3.5, 4.1]), np.array([3.1, 3.3, 3.7, 4.0])
    problem = rr.build(template_of("how-to/from-tmb.md", folder), pd.DataFrame({"Year": range(4), "index": index}))
    values = {f"state[{year}]": value for year, value in enumerate(state)}
    values |= {"log_variance[process]": -2.0, "log_variance[index]": -1.0}
    ours = jax.jit(problem.objective)(problem.parameters(values))
    expected = state[:-1] + 1 - np.exp(state[:-1] - 6)
    joint = stats.norm.logpdf(state[1:], expected, np.exp(-1)).sum()
    joint += stats.norm.logpdf(index, state, np.exp(-0.5)).sum()
    assert float(ours) == pytest.approx(-joint - 4 * np.log(2 * np.pi) / 2)
