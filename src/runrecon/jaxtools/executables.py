"""Saving and loading compiled programs, and the other parts of compiling that differ between versions of JAX.

JAX has a persistent cache of its own, but its key is the lowered program, so each process would still trace,
differentiate and lower every kernel. A saved executable is found by the digest of the model's own, small jaxpr.
"""

import pickle
from functools import cache

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

# A freshly compiled program may use a large NumPy constant in place, and so see later changes to it.
# One that was saved and loaded has its own copy.
SHARES_CONSTANTS = jax.__version_info__ >= (0, 11)

# JAX remembers the trace of a jitted function or a loop's body by the function alone, old constants and all, but
# separately for each value of this context: `with trace_namespace(number): ...`
trace_namespace = jax.make_user_context()


def placeholder(shape: tuple[int, ...], dtype: np.dtype, device: jax.Device | None) -> jax.ShapeDtypeStruct:
    """Return a stand-in for an array, on a given device or on any."""
    if device is None:
        return jax.ShapeDtypeStruct(shape, dtype)
    on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return jax.ShapeDtypeStruct(shape, dtype, sharding=on_device(device))


def serialize(executable: Compiled) -> bytes:
    """Return the program as bytes. This raises for one that cannot be saved, such as one with a callback."""
    code, inputs, outputs = serialize_executable.serialize(executable)
    # The structure of an equinox module does not survive pickling, but an example of it does.
    example = jax.tree.unflatten(outputs, [0] * outputs.num_leaves)
    return pickle.dumps((code, inputs, example))


def deserialize(content: bytes, device: jax.Device) -> Compiled:
    """Return the program that `serialize` saved for this device."""
    link_linear_algebra(device)
    code, inputs, example = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        code, inputs, jax.tree.structure(example), backend=device.client, execution_devices=[device]
    )


@cache
def link_linear_algebra(device: jax.Device) -> None:
    """Load LAPACK and BLAS, which JAX does only as it lowers a call of them. A loaded program crashes without."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def runtime_version(device: jax.Device) -> str:
    """Return the version of the XLA runtime behind the device, which on a GPU includes CUDA's."""
    return device.client.platform_version
