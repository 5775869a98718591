"""Small ADMB models, written from their parts."""

import jax
import numpy as np

import runrecon as rr


def tpl(procedure="f = a * a;", data="", parameters="", rest=""):
    """Every model has the parameter `a`, which starts at 2, and the objective `f`."""
    sections = {
        "DATA_SECTION": data,
        "PARAMETER_SECTION": f"init_number a\n{parameters}\nobjective_function_value f",
        "INITIALIZATION_SECTION": "a 2",
        "PROCEDURE_SECTION": procedure,
    }
    text = "".join(
        f"{name}\n" + "".join(f"  {line}\n" for line in body.splitlines()) for name, body in sections.items()
    )
    return text + rest


def write(folder, text, dat="", **files):
    for name, content in {"model.tpl": text, "model.dat": dat, **files}.items():
        (folder / name).write_text(content, encoding="utf-8")
    return folder / "model.tpl"


def line_of(text, part):
    return next(i for i, line in enumerate(text.splitlines(), 1) if part in line)


def reports(problem, x=None):
    """What the REPORT_SECTION writes. Nothing is compiled."""
    with jax.enable_x64(True):
        return problem.template.admb.rep(problem, problem.space.start if x is None else np.array(x, float))[0]


def printed(path, x=None):
    return [float(word) for word in reports(rr.build(path), x)["rep"].split()]
