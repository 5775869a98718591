"""Sharing the chunks of a job among cores, devices or a cluster."""

import math
import os
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from queue import SimpleQueue

import jax
import numpy as np
from jaxtyping import Bool

from runrecon.compiling.devices import cores, find_devices, single_threaded_blas
from runrecon.compiling.tracing import refuse_change
from runrecon.errors import whole_number
from runrecon.model.loading import Model
from runrecon.sensitivity import batch_plan, checkpoints
from runrecon.sensitivity.cluster import run_on_cluster
from runrecon.sensitivity.job import Job, Refits

LARGEST_CHUNK = 512


@dataclass(frozen=True, kw_only=True)
class Runner:
    """How refits are run. None of this changes which refits are made.

    Attributes:
        device: "cpu" or "gpu". Every device of that kind is used.
        workers: Chunks to run at once. By default, one for each core or device.
        chunk: Refits in a chunk, the unit of progress and of resuming. By default, up to 512, or a GPU's batch.
        scheduler: The address of a Dask scheduler, to run the chunks there.
        checkpoint: A folder that keeps finished chunks. The same call goes on from them.
        progress: Called with the refits done and their total, first and after each chunk.
    """

    device: str = "cpu"
    workers: int | None = None
    chunk: int | None = None
    scheduler: str | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        for name in "workers", "chunk":
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)


def run_job(runner: Runner, job: Job, model: Model, fingerprint: str) -> Refits:
    """Return every scenario's results. `fingerprint` must change with anything that changes them."""
    total = job.scenarios.count
    refits = job.allocate(range(total), job.scenarios.OUT_OF_CORE)
    done = np.zeros(total, bool)
    folder = Path(runner.checkpoint) / f"{checkpoints.PREFIX}{fingerprint[:24]}" if runner.checkpoint else None
    report = runner.progress or (lambda done, total: None)

    def collect(chunk: Refits) -> None:
        where = slice(chunk.numbers.start, chunk.numbers.stop)
        job.put(refits, where, chunk.results)
        refits.reasons.update(chunk.reasons)
        done[where] = True

    if folder:
        for chunk in checkpoints.finished(folder):
            if job.matches(chunk):
                collect(chunk)
    report(int(done.sum()), total)

    if runner.scheduler:
        chunks = _missing_chunks(done, runner.chunk or LARGEST_CHUNK)
        results = run_on_cluster(runner.scheduler, job, model, chunks, runner.device)
    else:
        devices = find_devices(runner.device)
        workers = runner.workers or max(len(devices), cores() if runner.device == "cpu" else 1)
        chunks = (
            _missing_chunks(done, runner.chunk) if runner.chunk else _balanced_chunks(done, workers, job, devices[0])
        )
        results = _run_here(job, chunks, devices, workers)
    with single_threaded_blas(), closing(results):
        for chunk in results:
            if folder:
                refuse_change(job.scenarios.base, job.model)
                checkpoints.record(folder, chunk)
            collect(chunk)
            report(int(done.sum()), total)
    refuse_change(job.scenarios.base, job.model)
    return refits


def _missing_chunks(done: Bool[np.ndarray, " refit"], size: int) -> list[range]:
    """Return the refits that are not done, in chunks of at most `size`."""
    edges = np.flatnonzero(np.diff(~done, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(first, min(first + size, stop)) for start, stop in edges for first in range(start, stop, size)]


def _balanced_chunks(done: Bool[np.ndarray, " refit"], workers: int, job: Job, device: jax.Device) -> list[range]:
    """Return several chunks for each worker. The last ones get smaller, so that no worker is long idle at the end."""
    capacity = job.capacity(device)
    left = int(np.sum(~done))
    chunks = []
    most = min(capacity * math.ceil(left / (8 * workers * capacity)), max(LARGEST_CHUNK, capacity))
    least = math.ceil(capacity / (2 if job.scenarios.warm else 8))  # Less would cost more to hand over than to refit.
    if workers == 1 or batch_plan.side_by_side(device.platform):
        least = capacity
    for rest in _missing_chunks(done, max(done.size, 1)):
        while rest:
            size = min(max(left // (2 * workers), least), most)
            if size >= capacity:
                size -= size % capacity  # Whole batches
            chunk, rest = rest[:size], rest[size:]
            chunks.append(chunk)
            left -= len(chunk)
    return chunks


def _run_here(job: Job, chunks: list[range], devices: list[jax.Device], workers: int) -> Generator[Refits, None, None]:
    """Yield the chunks as they finish. A compiled call releases Python's lock, so threads can use every core."""
    idle_devices: SimpleQueue[jax.Device] = SimpleQueue()
    for worker in range(workers):
        idle_devices.put(devices[worker % len(devices)])

    def run(numbers: range) -> Refits:
        device = idle_devices.get()
        try:
            return job.run(numbers, device)
        finally:
            idle_devices.put(device)

    if chunks and job.batch_plan and len(devices) == 1:
        job.batch_plan.ready(devices[0])  # Or else each thread would begin with that.
    waiting = iter(chunks)
    running: set[Future[Refits]] = set()
    pool = ThreadPoolExecutor(workers)
    try:
        while True:
            running |= {pool.submit(run, chunk) for chunk in islice(waiting, 2 * workers - len(running))}
            if not running:
                return
            finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)  # Windows needs one for Ctrl-C.
            yield from (future.result() for future in finished)
    finally:
        pool.shutdown(cancel_futures=True)
