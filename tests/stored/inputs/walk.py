"""The creek's log run as a random walk that is integrated out, with an exhibit."""

from dataclasses import replace

import creek
import numpy as np

import runrecon as rr


def parameters(data, c):
    return creek.parameters(data, c) | {"log_run": rr.Parameter(data["weir"].rows, start=8, random=True)}


def objective(p, data, c):
    return creek.objective(p, data, c) | {"walk": rr.random_walk(p.log_run, 0.4)}


def exhibits(estimates, draws, data, c):
    lower, upper = np.percentile(np.exp(draws.log_k), [5, 95], axis=0)
    table = {"project": [1, 2], "k": np.exp(estimates.log_k), "k_lower": lower, "k_upper": upper}
    return {"scaling": rr.Exhibit("Scaling factors", table, y="k")}


template = replace(creek.template, parameters=parameters, objective=objective, exhibits=exhibits)
