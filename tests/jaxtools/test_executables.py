"""A saved program runs in another process."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from runrecon.jaxtools.executables import placeholder, serialize

LOAD = """
import sys, jax, numpy as np
from runrecon.jaxtools.executables import deserialize

program = deserialize(sys.stdin.buffer.read(), jax.devices("cpu")[0])
print(program(np.diag([4, 9]).astype("f4"))["factor"].trace())
"""


@pytest.mark.slow
def test_a_program_with_linear_algebra_runs_in_a_process_that_has_lowered_none():
    matrix = placeholder((2, 2), np.dtype("f4"), jax.devices("cpu")[0])
    compiled = jax.jit(lambda a: {"factor": jax.lax.linalg.cholesky(a)}).lower(matrix).compile()
    run = subprocess.run([sys.executable, "-c", LOAD], input=serialize(compiled), capture_output=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == 5
