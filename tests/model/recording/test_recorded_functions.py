"""Recorded functions against the same code run on plain numbers."""

import math
import sys
from collections import deque
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_programs import PLAIN, SIZE, Jet, Writer, jet
from replaying import from_text
from scipy import special, stats

import runrecon as rr
from runrecon.jaxtools.xla_options import ONCE, compiled_with, for_kernel
from runrecon.model.recording import flow, gather, tape

POINTS = np.random.default_rng(1).uniform(-1, 1, (12, 4))


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@compiled_with(ONCE)
def compiled(function, *examples):
    return jax.jit(function).lower(*examples).compile(for_kernel(compiled, jax.devices("cpu")[0]))


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 10, 13, 16, 17])
@pytest.mark.slow
def test_random_programs_and_their_derivatives(seed):
    source = Writer(seed).source()
    plain = from_text(source, **PLAIN)
    recorded = rr.loops(from_text(source, zeros=rr.zeros, sin=np.sin, log=math.log, SimpleNamespace=SimpleNamespace))

    def along(x, v):
        (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(recorded), (x,), (v,))
        return value, gradient @ v, product @ v

    points = np.random.default_rng(seed).uniform(-1, 1, (20, 2, SIZE))
    along = compiled(along, *points[0])
    for x, v in points:
        expected = jet(plain(list(map(Jet, x.tolist(), v.tolist()))))
        np.testing.assert_allclose(along(x, v), [expected.value, expected.slope, expected.curve], 1e-9, 1e-10)


def roots_of_the_side_not_taken(x):
    total = np.sqrt(x[0]) if x[0] > 0 else np.log(-x[0])
    if x[1] > 0 and np.log(x[1]) > -1:
        total += np.sum(np.sqrt(x[1] * x[:2] ** 2))
    return total + (x[2] < 0 or x[2] ** 0.5)


def newton(x):
    root, passes = 1.0, 0
    while abs(root**2 - 2 - x[0]) > 1e-13:
        root -= (root**2 - 2 - x[0]) / (2 * root)
        passes += 1
    else:
        root *= 2
    return root + passes


def long_loops(x):
    total, passes = 0.0, 0
    while passes < 150 and total < 2:
        total, passes = total + 0.01 + 0.01 * x[0], passes + 1
    if x[1] > 0:
        total *= 2
        if x[2] > 0:
            return total
    passes = 0
    while passes != 120:
        passes += 1
        if x[3] * passes > 30:
            total += x[3]
    return total


def search(x):
    for i in range(4):
        if x[i] > 0.5:
            break
        if x[i] < -0.5:
            return x[i] ** 3
    else:
        return x[0] * x[1]
    return x[i] * i


def long_memory(x):
    level = rr.zeros(range(61))
    level[0] = x[0]
    for year in range(60):
        level[year + 1] = np.sin(x[1] * level[year] + x[2] * level[year // 25 * 2] + level[year - year % 20])
    return level.sum()


counter = 0


class Stock:
    def __init__(self, level):
        self.__level, self.history = level if level > 0 else 1.0, {"a": deque([0.0, 0.0], 2)}

    def take(self, amount):
        self.__level *= amount
        self.history["a"][1] += amount
        self.history["a"].append(amount)

    def level(self):
        return self.__level + sum(self.history["a"])


def shared_state(x):
    global counter
    counter, calls, stock = 0, 0.0, Stock(x[0])

    def count(by):
        global counter
        nonlocal calls
        calls, counter = calls + by, counter + 1

    for value in x:
        if -0.5 < value * 1.1 < 0.6:
            count(value)
            stock.take(value)
    result, counter = calls * counter + stock.level(), 0
    return result


def choosing_arrays(x):
    a, b = x * 2, np.exp(x)
    chosen = a if x[0] > 0 else b
    if x[1] > 0:
        chosen = chosen**2
        b = b.copy()
    if x[2] > 0:
        if x[3] > 0:
            chosen = chosen + 1
        chosen[1] = x[2]
    chosen[2] = 5
    ragged = rr.Ragged([x[:1].copy(), x[1:].copy()])
    if x[2] > 0:
        ragged[2] *= x[3]
    return chosen @ x + ragged.sum() + min(x) * max(x[0], 0.1, x[1]) + any(value > 0.8 for value in x)


def unknown_index(x):
    table, k = rr.Indexed(np.outer(x, x)), int(2 + 2 * x[0])
    table[k, 1] = x[3]
    return table[k].sum() + table[1, k] + table[3 - k, k]


def shared_rows(x):
    table, total = rr.Indexed(np.outer(x, x)), 0.0
    for i in range(4):
        k = int(2 + 2 * x[i])
        row, column = table[k], table[:, (k << 1 | 1) & 3]
        chosen = row if x[i] > 0 else column
        chosen[i] *= np.exp(x[3 - i])
        if x[i] > 5:
            row[i + 1] = 0
        total += row @ column
    return total + table.sum()


def algebra(x):
    matrix = np.outer(x, x) + np.eye(4) * 2
    total = 0.0
    for _ in range(6):
        matrix = np.linalg.inv(matrix) + np.eye(4)
        total += rr.apply(jnp.linalg.cholesky, matrix)[2, 1]
    return total + np.linalg.slogdet(matrix)[1] + (matrix @ matrix).max(axis=0).prod() + x.cumsum()[2]


def functions(x):
    y = 0.5 + 0.4 * x
    scalars = math.lgamma(y[0]) + math.erf(y[1]) + math.atan2(y[0], y[1]) + math.log(y[2], 3) + 2 ** y[3] + y[0] % 0.3
    arrays = special.digamma(y) + special.ndtri(y) + special.logit(y) + np.where(x > 0, y, -y) + np.clip(x, 0, 0.5)
    arrays[arrays < 0] = 0.5
    scalars += stats.norm.logpdf(y[0], y[1], 2) + special.logsumexp(x) + np.max(np.exp([y[0], y[1]])) + y.std()
    return scalars + arrays.mean() + jnp.tanh(y[1]) + np.sqrt(np.array([0.0, y[0]])).sum() + round(y[0], 1)


@pytest.mark.parametrize(
    "function",
    [
        roots_of_the_side_not_taken,
        newton,
        long_loops,
        long_memory,
        search,
        shared_state,
        choosing_arrays,
        unknown_index,
        shared_rows,
        algebra,
        functions,
    ],
)
@pytest.mark.slow
def test_values_and_gradients_are_those_of_plain_python(function):
    recorded = compiled(jax.value_and_grad(rr.loops(function)), POINTS[0])
    for x in POINTS:
        value, gradient = recorded(x)
        differences = [function(rr.Indexed(x + h)) - function(rr.Indexed(x - h)) for h in 1e-6 * np.eye(4)]
        np.testing.assert_allclose(value, function(rr.Indexed(x)), 1e-11)
        np.testing.assert_allclose(gradient, np.array(differences) / 2e-6, 1e-5, 1e-6)


def test_what_fails_at_some_parameters_is_nan_there():
    @rr.loops
    def function(x):
        if x[0] < 0:
            raise ValueError("negative")
        while x[1] > 1:
            x[1] *= 0.5
        return x[0] + x[1] + x[int(x[2])]

    run = compiled(function, np.zeros(3))
    assert run(np.array([1.0, 3.0, 0.0])) == 2.75
    assert np.isnan([run(np.array(x)) for x in ([-1.0, 3, 0], [1.0, 1e40, 0], [1.0, 3, 3])]).all()


def test_stop_gradient_cuts_the_gradient_but_not_its_derivative():
    gradient = jax.grad(rr.loops(lambda x: x**2 * rr.stop_gradient(x)))
    assert compiled(jax.value_and_grad(gradient), 3.0)(3.0) == (18, 12)


def test_the_program_does_not_grow_with_the_years():
    @rr.loops
    def cohorts(x, years):
        numbers, total = rr.zeros(range(years), range(1, 9)), 0.0
        numbers[0] = 1.0
        for year in range(1, years):
            spawners = 0.0
            for age in range(2, 9):
                numbers[year, age] = numbers[year - 1, age - 1] * np.exp(-x[0] * age)
                spawners += numbers[max(year - 3, 0), age]
            numbers[year, 1] = x[1] * spawners / (1 + spawners)
            if numbers[year, 1] < 0.1:
                total += numbers[year, 1] ** 2
        return total + numbers.sum()

    short, long = (str(jax.make_jaxpr(lambda x, n=n: cohorts(x, n))(np.ones(2))).count("=") for n in (30, 300))
    assert long < 1.1 * short


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("for i in range(int(x[0])): pass", "cannot bound a range"),
        ("np.zeros(3)[0] = x[0]", "from runrecon.zeros"),
        ("return sum(y for y in x if y > 0)", "cannot be tested here"),
        ("y = 'a' if x[0] > 0 else 'b'; return 1.0 * (y == 'a')", "line 2, the result would be one of two things"),
        ("y = None if x[0] > 0 else 1; return 1.0 * (y is None)", "cannot be merged"),
        ("y = []; x[0] > 0 and y.append(1); return sum(y)", "list's length depends on the branch"),
        ("y = np.zeros(2); x[0] > 0 and y.fill(1)", "changes a NumPy array"),
        ("a, b = [1], [2]; y = a if x[0] > 0 else b; y[0] = 0; return a[0]", "line 2 leaves a variable standing"),
        ("np.outer(rr.zeros(range(10**4)), np.ones(10**4))", "up to 20,000,000 elements"),
        ("return rr.apply(lambda y: y * len(x), x)", "Pass them as its arguments"),
        ("if x[0] > 0: raise rr.InputError('unfinished')", "unfinished"),
        ("while True: pass", "has not ended after 1,000 passes"),
        ("for i in range(10**12): pass", "more than 10,000,000 passes"),
        ("for i in range(10**6): x[0] += 1", "more than 5,000 operations"),
        ("rr.zeros(range(10**6), range(10**6))", "up to 20,000,000 elements"),
        ("return rr.current_phase()", "known only in an objective"),
    ],
)
def test_what_cannot_be_recorded_is_refused(body, message, monkeypatch):
    monkeypatch.setattr(flow, "MOST_WHILE_PASSES", 1000)
    monkeypatch.setattr(tape, "MOST_OPERATIONS", 5000)
    with pytest.raises(rr.InputError, match=message):
        jax.eval_shape(rr.loops(from_text(f"def program(x):\n    {body}", np=np, rr=rr)), np.ones(3))


def test_a_symbol_from_another_recording_is_refused():
    kept = []
    jax.eval_shape(rr.loops(lambda x: kept.append(x * 2)), 1.0)
    with pytest.raises(rr.InputError, match="another run"):
        jax.eval_shape(rr.loops(lambda x: x + kept[0]), 1.0)


def test_a_file_that_was_edited_after_its_import_is_not_trusted(tmp_path, monkeypatch):
    path = tmp_path / "edited_loops.py"
    path.write_text("def f(x):\n    return x + 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    function = __import__("edited_loops").f
    del sys.modules["edited_loops"]
    path.write_text("def f(x):\n    return x - 1\n")
    assert rr.loops(function)(jnp.array(1.0)) == 2


def test_slices_and_broadcasts_take_what_a_gather_would():
    random, grid, kinds = np.random.default_rng(1), np.arange(60).reshape(3, 4, 5), set()
    for _ in range(60):
        part = grid[tuple(slice(*sorted(random.choice(n + 1, 2, replace=False))) for n in grid.shape)]
        indices = np.repeat(part, random.integers(1, 4), random.integers(3))
        indices = np.tile(indices.ravel()[:: random.choice([1, 1, 1, 2, -1])], random.integers(1, 3))
        kinds.add(type(take := gather.pattern(indices, 60)))
        np.testing.assert_array_equal(compiled(lambda x, take=take: take(x), grid.ravel())(grid.ravel()), indices)
    assert len(kinds) == 4
