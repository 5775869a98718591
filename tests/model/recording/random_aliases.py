"""Random programs that change and alias Python's objects under tests on their arguments."""

import random
import re
from typing import NamedTuple

MODULE = """
total = 0.0

def weighted(values):
    return sum((i + 1) * value for i, value in enumerate(values))
"""
STOCK = """
class Stock:
    def __init__(self, size):
        self._size, self.changes = size, 0

    @property
    def size(self):
        return self._size

    @size.setter
    def size(self, value):
        self._size, self.changes = 0.5 * value, self.changes + 1

    def __iadd__(self, value):
        self._size += value
        return self
"""


class Topic(NamedTuple):
    """Some variables, with statements and expressions that use them.

    In those, X and Y stand for any of the variables, V for a number, T for a test, and I for an index from 0 to 2.
    """

    setup: str
    variables: str
    statements: list[str]
    values: list[str]


TOPICS = [
    Topic(
        "m = rr.Indexed(np.arange(9.0).reshape(3, 3)); u, v, w = m[0], m[:, 1], rr.Indexed([1.0, 2.0, 3.0])",
        "u v w",
        ["X = m[I]", "X = m[:, I]", "X = Y", "X = Y if T else m[I]", "X = Y * 0.5", "X = Y.copy()", "X[I] = V",
         "X[I] += V", "X *= 0.9", "X[1:3] = V", "m[I][I] = V", "m[I, I] -= V", "m[I] = X", "m.T[I][1:][2] = V",
         "X[X > 2] = V", "if T and T: X[3] = V"],
        ["X[I]", "weighted(X)", "weighted(m[I])", "weighted(m.sum(axis=0))"],
    ),
    Topic(
        "n1, n2 = np.array([a, b, 1.0]), np.arange(3.0) * b; n3 = n1[::-1]",
        "n1 n2 n3",
        ["X = Y", "X = Y if T else X", "X = Y[::-1]", "X = np.sin(Y)", "X[I] = V", "X[-1 - I] += V", "X[1:][0] = V",
         "X[:2] = Y[1:]", "X = np.asarray(Y)", "X = np.array(Y)", "X.reshape(3, 1)[I][0] = V"],
        ["X[I]", "weighted(X)", "X[1:][1]", "X[-1]"],
    ),
    Topic(
        "p1, p2, p3 = np.zeros(3), np.ones(3), np.zeros(3)",
        "p1 p2 p3",
        ["X = Y", "X = Y if T else X", "X = Y + 1", "X[1] = 5", "X += 1", "np.put(X, 0, 2)", "X = Y.copy()"],
        ["X[1]", "weighted(X)"],
    ),
    Topic(
        "l1, l2, l3 = [1.0, 2.0], [3.0, 4.0], [5.0, 6.0]",
        "l1 l2 l3",
        ["X = Y", "X = Y if T else X", "X = list(Y)", "X = [V, V]", "X[0] = V", "X[-1] += V", "X.append(V)",
         "X.reverse()", "X[:] = Y", "X += [V]", "X.insert(0, X.pop())", "operator.setitem(X, 1, V)",
         "X[0], Y[1] = Y[1], V"],
        ["X[0]", "weighted(X)", "len(X)", "(X is Y)", "X[-1]"],
    ),
    Topic(
        "d1, d2 = {'x': 1.0, 'y': [2.0]}, {'x': 3.0, 'y': [4.0]}",
        "d1 d2",
        ["X = Y", "X = Y if T else X", "X = dict(Y)", "X = copy.deepcopy(Y)", "X['x'] = V", "X['y'][0] += V",
         "X['z'] = V", "X.pop('z', 0)", "X.update(x=V)", "X['y'] = Y['y']", "X['y'] = [V]", "X.setdefault('z', 1.0)"],
        ["X['x']", "X['y'][0]", "len(X)", "X.get('z', 0.5)", "('z' in X)"],
    ),
    Topic(
        "s1, s2 = Stock(1.0), Stock(b)",
        "s1 s2",
        ["X.size = V", "X += V", "X.size += V", "X.changes -= 1", "X.other = V", "X._size = V"],
        ["X.size", "X.changes", "getattr(X, 'other', 0.5)"],
    ),
    Topic(
        "i1 = iter(range(40)); i2, i3 = (x * 0.1 for x in range(40)), map(float, i1)",
        "i1 i2 i3",
        ["f += next(X, 0)", "X = iter(range(9))", "f += any(x > V for x in itertools.islice(X, 2))",
         "f += sum(x * y for x, y in zip((a, b), (1, 2)))"],
        ["next(X, 0)", "f"],
    ),
    Topic(
        "j, k = 1, 6",
        "j k",
        ["X = int(3 * V) % 16", "X = Y & X", "X |= I", "X ^= Y", "X = (Y << I) % 32", "X = ~Y", "X = Y // 2 - (T)",
         "X = round(2 * V)", "X = max(X, Y) >> 1", "X = bool(T) + Y % -3", "X = abs(X) if T else -Y"],
        ["X", "X / 2", "(X & 1)", "isinstance(X, float)", "(not X)", "(X and Y)", "(X or V)"],
    ),
    Topic(
        "g = h = 0.0",
        "g h total",
        ["X = V", "add(V)", "f += (X := V)", "X, Y = Y, V", "assert T or T or T", "list(map(add, [V, V]))"],
        ["X", "X * Y"],
    ),
]  # fmt: skip


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.topics = self.random.sample(TOPICS, self.random.choice([1, 1, 2]))

    def filled(self, text, topic, depth):
        def part(letter):
            if letter in "XY":
                return chosen[letter]
            if letter == "I":
                return self.random.choice(
                    ["0", "1", "2", "int(1.5 + a)", "int(1.5 - b)", f"(2 if {self.test(0)} else 0)"]
                )
            return self.value(depth - 1) if letter == "V" else self.test(depth - 1)

        chosen = {letter: self.random.choice(topic.variables.split()) for letter in "XY"}
        return re.sub(r"(?<!\.)\b[XYVTI]\b", lambda found: part(found[0]), text)

    def value(self, depth):
        if depth <= 0 or self.random.random() < 0.6:
            return self.random.choice(["a", "b", "(a * b)", f"{self.random.uniform(0, 1):.3f}"])
        topic = self.random.choice(self.topics)
        return f"math.sin({self.filled(self.random.choice(topic.values), topic, depth)})"

    def test(self, depth):
        return f"{self.value(depth)} {self.random.choice('<>')} {self.random.uniform(-0.6, 0.6):.4f}"

    def block(self, depth, in_loop):
        return [line for _ in range(self.random.randint(1, 3)) for line in self.statement(depth, in_loop)]

    def statement(self, depth, in_loop):
        def nested(head, in_loop=in_loop):
            return [head, *(f"    {line}" for line in self.block(depth - 1, in_loop))]

        kind = self.random.randrange(20 if depth else 11)
        if kind < 10:
            topic = self.random.choice(self.topics)
            return [self.filled(self.random.choice(topic.statements), topic, 2)]
        if kind == 10:
            jump = self.random.choice(["break", "continue"]) if in_loop else f"return f + {self.value(1)}"
            return [f"if {self.test(1)}: {jump}"]
        if kind < 17:
            return nested(f"if {self.test(1)}:") + (nested("else:") if kind < 14 else [])
        if kind == 17:
            return nested("for _ in range(2):", True) + (nested("else:") if self.random.random() < 0.3 else [])
        return nested("for _ in enumerate('ab'):", True) if kind == 18 else nested("with np.errstate(all='ignore'):")

    def source(self):
        lines = ["global total", "f = total = 0.0", *(topic.setup for topic in self.topics)]
        if any("add(V)" in topic.statements for topic in self.topics):
            lines += ["def add(x):", "    nonlocal g", "    global total", "    if x > 0: g += x", "    total += g"]
        lines += [line for _ in range(self.random.randint(2, 4)) for line in self.statement(2, False)]
        read = [self.filled(self.random.choice(topic.values), topic, 1) for topic in self.topics * 3]
        lines.append(f"return f + weighted([{', '.join(read)}])")
        module = MODULE + STOCK if any("Stock" in topic.setup for topic in self.topics) else MODULE
        return module + "\ndef program(a, b):\n" + "".join(f"    {line}\n" for line in lines)
