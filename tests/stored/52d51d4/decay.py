"""Translated from decay.tpl.

The objects of the sections are on `m`. Arrays keep ADMB's indices, and span(a, b) includes b.
"""

import runrecon as rr
from runrecon.admb.library import (
    exp,
    fill_seqadd,
    log,
    matrix,
    mfexp,
    norm2,
    number,
    posfun,
    program,
    span,
    square,
    vector,
)

HALF = 0.5


# Counts decay with age, about yearly deviations.
def globals_section(m):
    pass


def data_section(m):
    m.read("n", int)
    m.read("ages", int)
    m.read("counts", matrix(1, m.n, 1, m.ages))
    m.read("sd", float)
    m.age = vector(1, m.ages)
    m.logs = matrix(1, m.n, 1, m.ages)


def parameter_section(m):
    m.parameter("level", number())
    m.parameter("z", number(), lower=0.01, upper=2, phase=2)
    m.parameter("dev", vector(1, m.n), lower=-3, upper=3, phase=2, dev=True)
    m.fitted = matrix(1, m.n, 1, m.ages)
    m.sdreport("survival", number())
    m.sdreport("first", vector(1, m.n))
    m.objective_function_value("f")


def initialization_section(m):
    m.set_initial_value("level", 5)
    m.set_initial_value("z", 0.3)


def preliminary_calcs_section(m):
    fill_seqadd(m.age, 0.0, 1.0)
    m.logs[:] = log(m.counts)


def procedure_section(m):
    predict(m)
    penalty = 0.0
    m.survival, penalty = posfun(mfexp(-m.z), 0.01, penalty)
    m.f = HALF * norm2(m.logs - m.fitted) / square(m.sd) + penalty
    if m.active("dev"):
        m.f += HALF * norm2(m.dev)


def predict(m):
    for i in span(1, m.n):
        m.fitted[i] = m.level + m.dev[i] - m.z * m.age
        m.first[i] = exp(m.fitted[i, 1])


def report_section(m, report):
    report.write("survival", "\n", m.survival, "\n")


template = rr.Template(
    title="decay",
    **program(
        "decay",
        globals_section=globals_section,
        data_section=data_section,
        initialization_section=initialization_section,
        parameter_section=parameter_section,
        preliminary_calcs_section=preliminary_calcs_section,
        procedure_section=procedure_section,
        report_section=report_section,
    ),
)
