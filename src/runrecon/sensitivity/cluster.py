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
from typing import TYPE_CHECKING

from runrecon.compiling import fingerprint
from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.compiling.tracing import refuse_change, traced
from runrecon.errors import InputError
from runrecon.model.closure_digest import ClosureDigest
from runrecon.model.loading import Model, run_script
from runrecon.model.scripts import PREFIX
from runrecon.sensitivity.job import Job, Refits

if TYPE_CHECKING:
    from distributed import Client, Future

PATIENCE = 60.0  # Seconds without an answer from the scheduler, or without any worker
FIRST_WAIT = 2.0  # Seconds for a finished chunk to arrive. Each further try waits twice as long, up to PATIENCE.
POLL_INTERVAL = 0.5  # Seconds between counts of the workers
QUEUED_PER_THREAD = 3  # Chunks

_unpacking = threading.Lock()


def run_on_cluster(
    address: str, job: Job, model: Model, chunks: Iterable[range], device: str
) -> Generator[Refits, None, None]:
    """Yield the chunks as they finish. Dask gives a lost worker's chunks to the others, finished or not."""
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
    """Return the pickled job, with the user's modules by value: a worker's own copy may be missing or out of date."""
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


def _feed(client: "Client", submit: Callable[[range], "Future"], waiting: Iterator[range]) -> Iterator[Refits]:
    """Yield the finished chunks, keeping a few queued for each worker as workers come and go."""
    running: dict[Future, float] = {}  # How long to wait for each result, once it is said to be ready
    threads, polled, last_seen = 0, -PATIENCE, time.monotonic()
    while True:
        if time.monotonic() - polled > POLL_INTERVAL:
            threads, polled = _worker_threads(client), time.monotonic()
            if threads:
                last_seen = polled
            elif polled - last_seen > PATIENCE:
                raise InputError(
                    "The scheduler has no workers, or all have paused for lack of memory. "
                    "Start some with `dask worker ADDRESS`."
                )
        room = max(0, QUEUED_PER_THREAD * max(threads, 1) - len(running))
        for numbers in islice(waiting, room):
            running[submit(numbers)] = FIRST_WAIT
        if not running:
            return
        future = next((future for future in running if future.done()), None)
        if future is None:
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


def _worker_threads(client: "Client") -> int:
    """Return the number of threads on the workers that are taking tasks."""
    scheduler = client.scheduler
    if scheduler is None:
        raise ConnectionError("the scheduler has closed")
    return sum(client.sync(scheduler.ncores_running, callback_timeout=PATIENCE).values())


def _run_chunk(payload: bytes, device: str, numbers: range) -> Refits:
    """Return the refits of one chunk. This runs on a worker."""
    with _unpacking:
        job = _unpack(payload)
    with single_threaded_blas():
        refits = job.run(numbers, find_devices(device)[0])
    refuse_change(job.scenarios.base, job.model)
    return refits


@lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Job:
    """Return the job, checked against this worker's code.

    Each run has a payload of its own, since what a template reads may have changed since the last.
    """
    engine, _, pickled_script, packed = pickle.loads(payload)
    if engine != fingerprint.engine():
        raise InputError(
            "A worker has another version of runrecon. Install the same one on every machine, and restart the workers."
        )
    script = pickle.loads(pickled_script)
    if script:
        run_script(script)
    job = pickle.loads(packed)
    if traced(job.scenarios.base).portable != job.model:
        raise InputError(
            "On a worker the template computes another model than here. Give every machine the same version of JAX "
            "and of each file and module that the template reads, and restart the workers."
        )
    return job
