"""Running chunks on a Dask distributed cluster. Nothing here waits without a limit on a cluster that has stopped."""

import contextlib
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from runrecon.compiling import fingerprint
from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.compiling.tracing import refuse_change, traced
from runrecon.errors import InputError
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.loading import Model, run_script
from runrecon.model.scripts import PREFIX
from runrecon.sensitivity.job import Job, Refits

PATIENCE = 60.0  # Seconds without an answer from the scheduler, or without any worker
FIRST_WAIT = 2.0  # Seconds for a finished chunk to arrive. Each further try waits twice as long, up to PATIENCE.

_unpacking = threading.Lock()


def run_on_cluster(
    address: str, job: Job, model: Model, chunks: Iterable[range], device: str
) -> Generator[Refits, None, None]:
    """The chunks as they finish. Dask gives a lost worker's chunks to the others, finished or not."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise InputError('A scheduler needs Dask. In the runrecon folder, run: pip install ".[cluster]"') from None
    # The template and its helpers travel as their source, so the workers need neither their files nor the data.
    payload = pickle.dumps((fingerprint.engine(), uuid.uuid4().hex, pickle.dumps(model.script), _pack(job, model)))
    try:
        client = Client(address, timeout=min(10, PATIENCE), set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    try:
        yield from _feed(client, partial(client.submit, _run_chunk, payload, device, pure=False), iter(chunks))
    except (KilledWorker, OSError, CancelledError, ClosedClientError) as error:
        raise InputError(f"The cluster at {address} failed ({error!r}). Check its logs and memory.") from None
    except ImportError as error:
        raise InputError(f"A worker lacks a module ({error}). Install it on every machine.") from None
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=min(10, PATIENCE))


def _pack(job: Job, model: Model) -> bytes:
    """The user's modules go as they are here: a worker's own copy may be missing, or out of date."""
    import cloudpickle

    skipped = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = ClosureDigest(model.template).modules
    with contextlib.suppress(Exception), contextlib.ExitStack() as registered:
        for name in modules.keys() - skipped:
            if not name.startswith(PREFIX):
                cloudpickle.register_pickle_by_value(modules[name])
                registered.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        return cloudpickle.dumps(job)
    return cloudpickle.dumps(job)


def _feed(client: Any, submit: Callable[[range], Any], waiting: Iterator[range]) -> Iterator[Refits]:
    """Keep a few chunks queued for each worker, as workers come and go."""
    running: dict[Any, float] = {}  # How long to wait for each result, once it is said to be ready
    threads, asked, last_seen = 0, -PATIENCE, time.monotonic()
    while True:
        if time.monotonic() - asked > 0.5:
            threads, asked = _threads(client), time.monotonic()
            if threads:
                last_seen = asked
            elif asked - last_seen > PATIENCE:
                raise InputError(
                    "The scheduler has no workers, or all have paused for lack of memory. "
                    "Start some with `dask worker ADDRESS`."
                )
        running |= {submit(part): FIRST_WAIT for part in islice(waiting, max(0, 3 * max(threads, 1) - len(running)))}
        if not running:
            return
        if (future := next((future for future in running if future.done()), None)) is None:
            time.sleep(0.01)
            continue
        try:
            chunk = future.result(timeout=running[future])
        except TimeoutError:  # If its worker is gone, it is no longer done, and Dask will run it again.
            if future.done():
                if running[future] >= PATIENCE:
                    raise TimeoutError("a worker does not hand over its results") from None
                running[future] = min(2 * running[future], PATIENCE)
            continue
        del running[future]
        yield chunk


def _threads(client: Any) -> int:
    """Those of the workers that are taking tasks."""
    if (scheduler := client.scheduler) is None:
        raise ConnectionError("the scheduler has closed")
    return sum(client.sync(scheduler.ncores_running, callback_timeout=PATIENCE).values())


def _run_chunk(payload: bytes, device: str, numbers: range) -> Refits:
    with _unpacking:
        job = _unpack(payload)
    with single_threaded_blas():
        refits = job.run(numbers, find_devices(device)[0])
    refuse_change(job.scenarios.base, job.model)
    return refits


@lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Job:
    """Once for each run, since what a template reads may have changed since the last."""
    engine, _, script, packed = pickle.loads(payload)
    if engine != fingerprint.engine():
        raise InputError(
            "A worker has another version of runrecon. Install the same one on every machine, and restart the workers."
        )
    if script := pickle.loads(script):
        run_script(script)
    job = pickle.loads(packed)
    if traced(job.scenarios.base).portable != job.model:
        raise InputError(
            "On a worker the template computes another model than here. Give every machine the same version of JAX "
            "and of each file and module that the template reads, and restart the workers."
        )
    return job
