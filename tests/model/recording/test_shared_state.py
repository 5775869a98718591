"""State that a branch on a parameter leaves different on its two sides, and that cannot be merged, is refused."""

import datetime
import hashlib
import queue
import re
import struct
import textwrap

import numpy as np
import pytest
from replaying import compare

POINTS = np.array([(-0.8, 0.3), (0.6, -0.7)])
NAMES = {"datetime": datetime, "hashlib": hashlib, "queue": queue, "re": re, "struct": struct}


def check(body):
    """Assert that the body is refused at its marked line, or else is plain Python's number. Return any message."""
    source = "def program(a, b):" + textwrap.indent(textwrap.dedent(body), "    ")
    marked = [number for number, line in enumerate(source.split("\n"), 1) if line.endswith("# refused")]
    refused = compare(source, POINTS, **NAMES)
    assert ([refused.line] if refused else []) == marked, refused
    return refused.message if refused else ""


@pytest.mark.parametrize("value", ["2", "2.0", "b"])
def test_a_global_that_one_side_sets_is_refused_where_it_is_read(value):
    message = check(f"""
        global k
        if a < 0:
            k = {value}
        return k * b  # refused
    """)
    assert "in line 3 sets k" in message


@pytest.mark.parametrize("setting", ["k = 2", "set_k()"])
def test_a_nonlocal_that_one_side_sets_is_refused_where_it_is_read(setting):
    message = check(f"""
        def set_k():
            nonlocal k
            k = 2
        if a < 0:
            {setting}
        return k * b  # refused
        k = 0
    """)
    assert "Only one side of the branch on a parameter in line 5" in message


def test_a_local_that_one_side_sets_is_refused_where_a_closure_reads_it():
    check("""
        def scaled():
            return k * b  # refused
        if a < 0:
            k = 2
        return scaled()
    """)


def test_a_shared_variable_may_be_set_on_both_sides_or_used_on_its_own_side():
    check("""
        global both, one
        if a < 0:
            one = 3 * b
            own = 2
            both = one + (lambda: own)()
        else:
            both = a
        return both * b
    """)


@pytest.mark.parametrize(
    ("made", "change", "read"),
    [
        ("queue.SimpleQueue()", "x.put(1)", "x.qsize()"),
        ("queue.SimpleQueue()", "queue.SimpleQueue.put(x, 1)", "x.qsize()"),
        ("type('Own', (queue.SimpleQueue,), {})()", "x.put(1)", "x.qsize()"),
        ("hashlib.sha256()", "x.update(b'1')", "x.digest()[0]"),
    ],
)
def test_a_c_object_that_one_side_changes_is_refused_at_its_next_use(made, change, read):
    message = check(f"""
        x = {made}
        if a < 0:
            {change}
        return {read} * b  # refused
    """)
    assert "was used in line 4 under a test on a parameter" in message


@pytest.mark.parametrize(
    ("made", "read"),
    [
        ("re.match('a+', 'aab')", "x.end()"),
        ("datetime.date(2020, 6, 1)", "x.weekday()"),
        ("struct.Struct('b')", "x.unpack(b'1')[0]"),
        ("queue.Queue()", "x.qsize()"),
    ],
)
def test_an_object_that_a_branch_only_reads_stays_usable(made, read):
    check(f"""
        x = {made}
        if a < 0:
            b += {read}
        return {read} + b
    """)
