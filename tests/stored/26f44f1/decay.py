"""Ported from decay.tpl. Arrays count from 0 here: x(i) in ADMB is x[i - first index]."""

import equinox as eqx
import numpy as np

import runrecon as rr
from runrecon.admb import span


class Data(eqx.Module):
    n: int = eqx.field(static=True)
    ages: int = eqx.field(static=True)
    counts: np.ndarray  # (1..n, 1..ages)
    sd: float
    age: np.ndarray  # (1..ages)
    logs: np.ndarray  # (1..n, 1..ages)


def read(dat: rr.admb.Dat) -> Data:
    n = dat.integer("n")
    ages = dat.integer("ages")
    counts = dat.array("counts", span(1, n), span(1, ages))
    sd = dat.number("sd")
    age = np.zeros(len(span(1, ages)))
    logs = np.zeros((len(span(1, n)), len(span(1, ages))))
    # To port here, with NumPy:
    # ---- line 26 ----
    # PRELIMINARY_CALCS_SECTION
    #   age.fill_seqadd(0,1);
    #   logs = log(counts);
    return Data(
        n=n,
        ages=ages,
        counts=counts,
        sd=sd,
        age=age,
        logs=logs,
    )


def parameters(data: Data, c: rr.Values) -> dict:
    return {
        "level": rr.Parameter(start=5),
        "z": rr.Parameter(start=0.3, lower=0.01, upper=2, phase=2),
        # NOT TRANSLATED, line 16: ADMB makes a dev_vector sum to zero; add 10000 * mean**2 to the objective, and subtract the mean
        #   init_bounded_dev_vector dev(1,n,-3,3,2)
        "dev": rr.Parameter(span(1, data.n), start=0.0, lower=-3, upper=3, phase=2),
    }


def procedure(p: rr.Values, data: Data) -> dict:
    # To port here, with jax.numpy. The PARAMETER_SECTION also declares:
    #   matrix fitted(1,n,1,ages)
    #   sdreport_number survival
    #   sdreport_vector first(1,n)
    # ---- line 30 ----
    # PROCEDURE_SECTION
    #   predict();
    #   dvariable penalty = 0;
    #   survival = posfun(mfexp(-z), 0.01, penalty);
    #   f = HALF * norm2(logs - fitted) / square(sd) + penalty;
    #   if (active(dev)) f += HALF * norm2(dev);
    # ---- line 37 ----
    # FUNCTION predict
    #   for (int i = 1; i <= n; i++) {
    #     fitted(i) = level + dev(i) - z * age;
    #     first(i) = exp(fitted(i,1));
    #   }
    raise rr.InputError(
        "The procedure of decay.tpl is not ported yet. Port the comments in read() and procedure()."
    )
    # return {"f": f, "survival": survival, "first": first}


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict:
    # Return each component under its label in the .rep file, and `bridge` will check it on its own.
    return {"f": procedure(p, data)["f"]}


def report(p: rr.Values, data: Data, c: rr.Values) -> dict:
    # ---- line 43 ----
    # REPORT_SECTION
    #   report << "survival" << endl << survival << endl;
    values = procedure(p, data)
    return {
        "survival": rr.Quantity(values["survival"]),
        "first": rr.Quantity(values["first"], span(1, data.n)),
    }


template = rr.Template(
    title="decay",
    admb=rr.admb.Layout(read=read),
    parameters=parameters,
    objective=objective,
    report=report,
)

# These sections usually need no port:
# ---- line 2 ----
# GLOBALS_SECTION
#   #define HALF 0.5
