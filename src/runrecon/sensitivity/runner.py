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
from typing import Any

import numpy as np

from runrecon.compiling.devices import cores, find_devices, single_threaded_blas
from runrecon.compiling.tracing import refuse_change
from runrecon.errors import whole_number
from runrecon.model.loading import Model
from runrecon.sensitivity import batching, checkpoints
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
    """Every scenario's results. `fingerprint` must change with anything that changes them."""
    total = job.scenarios.count
    refits, done = job.allocate(range(total), job.scenarios.SPILLS), np.zeros(total, bool)
    folder = Path(runner.checkpoint) / f"{checkpoints.PREFIX}{fingerprint[:24]}" if runner.checkpoint else None
    report = runner.progress or (lambda done, total: None)

    def collect(chunk: Refits) -> None:
        where = slice(chunk.numbers.start, chunk.numbers.stop)
        job.put(refits, where, chunk.results)
        refits.reasons.update(chunk.reasons)
        done[where] = True

    for chunk in checkpoints.finished(folder) if folder else ():
        if job.made(chunk):
            collect(chunk)
    report(int(done.sum()), total)

    if runner.scheduler:
        chunks = _missing(done, runner.chunk or LARGEST_CHUNK)
        results = run_on_cluster(runner.scheduler, job, model, chunks, runner.device)
    else:
        devices = find_devices(runner.device)
        workers = runner.workers or max(len(devices), cores() if runner.device == "cpu" else 1)
        chunks = _missing(done, runner.chunk) if runner.chunk else _shares(done, workers, job, devices[0])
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


def _missing(done: np.ndarray, size: int) -> list[range]:
    edges = np.flatnonzero(np.diff(~done, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(first, min(first + size, stop)) for start, stop in edges for first in range(start, stop, size)]


def _shares(done: np.ndarray, workers: int, job: Job, device: Any) -> list[range]:
    """Several chunks for each worker. The last ones get smaller, so that none is left idle for long at the end."""
    capacity, left, chunks = job.capacity(device), int(np.sum(~done)), []
    most = min(capacity * math.ceil(left / (8 * workers * capacity)), max(LARGEST_CHUNK, capacity))
    least = math.ceil(capacity / (2 if job.scenarios.warm else 8))  # Less would cost more to hand over than to refit.
    least = capacity if workers == 1 or batching.side_by_side(device.platform) else least
    for rest in _missing(done, max(done.size, 1)):
        while rest:
            size = min(max(left // (2 * workers), least), most)
            chunks.append(rest[: size - size % capacity or size])
            rest, left = rest[len(chunks[-1]) :], left - len(chunks[-1])
    return chunks


def _run_here(job: Job, chunks: list[range], devices: list[Any], workers: int) -> Generator[Refits, None, None]:
    """A compiled call releases Python's lock, so threads are enough to use every core."""
    places: SimpleQueue[Any] = SimpleQueue()
    for worker in range(workers):
        places.put(devices[worker % len(devices)])

    def run(numbers: range) -> Refits:
        device = places.get()
        try:
            return job.run(numbers, device)
        finally:
            places.put(device)

    if chunks and job.batching and len(devices) == 1:
        job.batching.ready(devices[0])  # Or else each thread would begin with that.
    waiting = iter(chunks)
    running: set[Future[Refits]] = set()
    pool = ThreadPoolExecutor(workers)
    try:
        while running := running | {pool.submit(run, chunk) for chunk in islice(waiting, 2 * workers - len(running))}:
            finished, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)  # Windows needs one for Ctrl-C.
            yield from (future.result() for future in finished)
    finally:
        pool.shutdown(cancel_futures=True)
