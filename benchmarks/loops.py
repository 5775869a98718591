"""A catch-at-age model written with loops, beside the same model vectorized by hand, at 50 and 500 years.

    python benchmarks/loops.py

Recruitment is either free, or follows from the spawners, which puts most of the model inside the recursion.
Times are CPU times. The program is compiled as a fit compiles it.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import runrecon as rr
from runrecon.jaxtools.xla_options import for_kernel, start_backend

AGES = 15
M = 0.2


@rr.loops
def with_loops(x, observed, weight, feedback):
    years, ages = range(len(observed)), range(AGES)
    log_recruits, log_f, log_selectivity = (x[i * len(years) :].shift(0) for i in range(3))
    F, S, N = rr.zeros(years, ages), rr.zeros(years, ages), rr.zeros(years, ages)
    for y in years:
        for a in ages:
            F[y, a] = np.exp(log_f[y] + log_selectivity[a])
            S[y, a] = np.exp(-F[y, a] - M)
    for a in ages:
        N[0, a] = np.exp(log_recruits[0] - M * a)
    for y in years[1:]:
        N[y, 0] = np.exp(log_recruits[y])
        if feedback:
            spawners = 0.0
            for a in ages:
                spawners += weight[a] * N[y - 1, a]
            N[y, 0] *= spawners / (1 + spawners)
        for a in ages[1:]:
            N[y, a] = N[y - 1, a - 1] * S[y - 1, a - 1]
        N[y, AGES - 1] += N[y - 1, AGES - 1] * S[y - 1, AGES - 1]
    f = 0.0
    for y in years:
        for a in ages:
            catch = F[y, a] / (F[y, a] + M) * (1 - S[y, a]) * N[y, a]
            f += (np.log(catch) - observed[y, a]) ** 2
    return f


def by_hand(x, observed, weight, feedback):
    log_recruits, log_f, log_selectivity = jnp.split(x, [len(observed), 2 * len(observed)])
    F = jnp.exp(log_f[:, None] + log_selectivity)
    S = jnp.exp(-F - M)

    def year(n, given):
        recruits, left, spawners = given[0], n * given[1], weight @ n
        recruits = recruits * spawners / (1 + spawners) if feedback else recruits
        n = jnp.concatenate([recruits[None], left[:-2], left[-2:].sum(keepdims=True)])
        return n, n

    first = jnp.exp(log_recruits[0] - M * np.arange(AGES))
    N = jnp.concatenate([first[None], jax.lax.scan(year, first, (jnp.exp(log_recruits[1:]), S[:-1]))[1]])
    return jnp.sum((jnp.log(F / (F + M) * (1 - S) * N) - observed) ** 2)


def measure(model, years, feedback):
    random = np.random.default_rng(1)
    x = jnp.asarray(random.normal(-1, 0.1, 2 * years + AGES))
    data = random.normal(-3, 1, (years, AGES)), np.linspace(0.5, 4, AGES), feedback
    began = time.process_time()
    lowered = jax.jit(jax.value_and_grad(lambda x: model(x, *data))).lower(x)
    traced = time.process_time()
    gradient = lowered.compile(for_kernel(measure, jax.devices("cpu")[0]))
    compiled, rounds = time.process_time(), []
    for _ in range(5):
        start = time.process_time()
        for _ in range(100):
            result = jax.block_until_ready(gradient(x))
        rounds.append((time.process_time() - start) / 100)
    return np.array([traced - began, compiled - traced, 1e6 * min(rounds)]), result[1]


def main():
    start_backend()
    jax.config.update("jax_enable_x64", True)
    for model in with_loops, by_hand:
        measure(model, 10, False)  # What is done once in a process is left out.
    print("recruits  years  written  record and trace, s  compile, s  gradient, us  gradient / by hand")
    for feedback in False, True:
        for years in 50, 500:
            (ours, gradient), (theirs, expected) = (measure(model, years, feedback) for model in (with_loops, by_hand))
            np.testing.assert_allclose(gradient, expected, 1e-8, 1e-8)
            for name, times in ("loops", ours), ("by hand", theirs):
                row = f"{'spawned' if feedback else 'free':8}  {years:5}  {name:7}  {times[0]:19.2f}  {times[1]:10.2f}"
                print(f"{row}  {times[2]:12.0f}  {times[2] / theirs[2]:18.2f}")


if __name__ == "__main__":
    main()
