"""Random programs with loops and branches, and a way to run them that shares nothing with the recorder."""

import math
import random
from collections import defaultdict
from types import SimpleNamespace

SIZE = 6  # Of the argument


class Jet:
    """A value with its first two derivatives along one direction."""

    def __init__(self, value, slope=0.0, curve=0.0):
        self.value, self.slope, self.curve = value, slope, curve

    def through(self, f, df, ddf):
        return Jet(f, df * self.slope, df * self.curve + ddf * self.slope**2)

    def __add__(self, other):
        other = jet(other)
        return Jet(self.value + other.value, self.slope + other.slope, self.curve + other.curve)

    def __mul__(self, other):
        a, b = self, jet(other)
        curve = a.curve * b.value + 2 * a.slope * b.slope + a.value * b.curve
        return Jet(a.value * b.value, a.slope * b.value + a.value * b.slope, curve)

    __radd__, __rmul__ = __add__, __mul__
    __neg__ = lambda self: self * -1  # noqa: E731
    __sub__ = lambda self, other: self + -other  # noqa: E731
    __rsub__ = lambda self, other: -self + other  # noqa: E731
    __lt__ = lambda self, other: self.value < jet(other).value  # noqa: E731
    __gt__ = lambda self, other: self.value > jet(other).value  # noqa: E731


def jet(x):
    return x if isinstance(x, Jet) else Jet(x)


PLAIN = {
    "zeros": lambda *axes: defaultdict(float),
    "sin": lambda x: jet(x).through(math.sin(v := jet(x).value), math.cos(v), -math.sin(v)),
    "log": lambda x: jet(x).through(math.log(v := jet(x).value), 1 / v, -1 / v**2),
    "SimpleNamespace": SimpleNamespace,
}


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.length = self.random.choice([3, 7, 12])

    def index(self, loops):
        if not loops or self.random.random() < 0.1:
            return str(self.random.randint(1, self.length))
        i = self.random.choice(loops)
        return self.random.choice([i, i, i, f"{i} - 1", f"{i} - 1", f"max({i} - 3, 0)"])

    def place(self, loops):
        i, j = self.index(loops), self.index(loops)
        return self.random.choice(["a", "b", "m.s", f"u[{i}]", f"u[{i}]", f"m.v[{i}]", f"w[{i}, {j}]"])

    def value(self, loops, depth=2):
        kind = self.random.randrange(9) if depth else self.random.randrange(3)
        if kind < 2:
            return self.place(loops) if self.random.random() < 0.9 else f"{self.random.uniform(-1, 1):.3f}"
        if kind == 2:
            return f"x[({self.index(loops)}) % {SIZE}]"
        a, b = self.value(loops, depth - 1), self.value(loops, depth - 1)
        return self.random.choice([
            f"sin({a} + {b})", f"sin({a} * {b})", f"({a} - {b}) * 0.5", f"sin({a}) * {b}", f"helper(m, {a})",
            f"({a} if {self.test(loops, 0)} else {b})", f"max({a}, {b} + 0.0123)",
        ])  # fmt: skip

    def test(self, loops, depth=1):
        kind, limit = self.random.randrange(7 if depth else 3), f"{self.random.uniform(-0.7, 0.7):.4f}"
        if kind == 0 and loops:
            return f"{self.random.choice(loops)} % 3 > 0"
        if kind < 3:
            return f"{self.value(loops, 0)} {self.random.choice('<>')} {limit}"
        a, b = self.test(loops, 0), self.test(loops, 0)
        return self.random.choice(
            [f"{a} and {b}", f"{a} or {b}", f"not {a}", f"-0.8 < {self.value(loops, 0)} < {limit}"]
        )

    def block(self, loops, depth):
        return [line for _ in range(self.random.randint(1, 3)) for line in self.statement(loops, depth)]

    def statement(self, loops, depth):
        def nested(head, loops=loops):
            return [head, *(f"    {line}" for line in self.block(loops, depth - 1))]

        kind = self.random.randrange(12 if depth else 7)
        if kind < 4:
            return [f"{self.place(loops)} = {self.value(loops)}"]
        if kind < 6:
            return [f"f {self.random.choice('+-')}= {self.value(loops)}"]
        if kind == 6:
            y = self.value(loops, 0)
            jump = self.random.choice(["continue", "continue", "break"]) if loops else "return f + a"
            return self.random.choice(
                [[f"if {y} > 0.05:", f"    f += log({y})"], [f"if {self.test(loops)}:", f"    {jump}"]]
            )
        if kind < 10 and len(loops) < 2:
            i = "ij"[len(loops)]
            return nested(f"for {i} in range(1, {self.length + 1}):", [*loops, i])
        sides = [nested(f"if {self.test(loops)}:"), nested(f"elif {self.test(loops)}:"), nested("else:")]
        return [line for side in self.random.choice([sides[:1], sides[::2], sides]) for line in side]

    def source(self):
        body = [line for _ in range(3) for line in self.statement([], 3)]
        return f"""
def helper(m, y):
    if y < -0.2:
        m.s += 0.1 * y
        return sin(y)
    return 0.7 * y

def program(x):
    axis = range({self.length + 1})
    a, b, f, u, w, m = x[0], x[1], 0.0, zeros(axis), zeros(axis, axis), SimpleNamespace(s=x[2], v=zeros(axis))
    for i in axis:
        u[i] = sin(x[i % {SIZE}] + i)
    for i in range(1, {self.length + 1}):
        {(chr(10) + 8 * " ").join(self.block(["i"], 2))}
    {(chr(10) + 4 * " ").join(body)}
    for i in axis:
        f += sin(u[i] + m.v[i] * w[i, i]) + w[i, max(i - 1, 0)]
    return f + a * b + m.s
"""
