"""Runs in child processes, here or on the workers of a Dask cluster."""

import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from functools import partial
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, cast

from loky import ProcessPoolExecutor
from typing_extensions import override

from planners.wrappers.layers import swapped
from smdp_gym import InputError
from smdp_gym.support import printable

from ...loading.local_imports import import_from
from ..results.folder import Run
from .run import LONGEST_ERROR, Job, perform

_CONNECT_SECONDS = 10
_LOOK_SECONDS = 2  # between counts of a cluster's workers
_POLL_SECONDS = 0.05  # between looks for a run that has ended
_IDLE_SECONDS = 1  # until a Dask worker's child leaves

_thread = threading.local()
_starting = threading.Lock()


class _Worker:
    """One child process, which is replaced if a run kills it.

    A pool fails every run in flight when one of its processes dies, so each has a pool of its own.
    """

    def __init__(self, idle_seconds: float | None = None) -> None:
        # loky replaces a worker whose memory has grown, as it does when torch loads.
        warnings.filterwarnings("ignore", "A worker (stopped|was restarted) while some jobs")
        # An agent's subprocesses would inherit loky's own start method, and not know it.
        options = {"context": _Context(), "timeout": idle_seconds, "initializer": _prepare_worker}
        self._new_pool = partial(ProcessPoolExecutor, 1, **options)
        self.pool = self._new_pool()

    def submit(self, job: Job) -> Future[Run]:
        """Start the job, in a new process if the last one has died."""
        while True:
            with suppress(BrokenExecutor):
                return cast(Future[Run], self.pool.submit(_perform_as_recorded, job))
            self.pool = self._new_pool()


def run_locally(jobs: Sequence[Job], count: int) -> Generator[Run]:
    """Do the jobs in `count` processes, and yield each run as it ends."""
    waiting = deque(jobs)
    workers = [_Worker() for _ in jobs[:count]]
    idle = list(workers)
    busy: dict[Future[Run], tuple[Job, _Worker]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                job = waiting.popleft()
                worker = idle.pop()
                busy[worker.submit(job)] = job, worker
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                job, worker = busy.pop(future)
                idle.append(worker)
                yield _outcome(job, future)
    finally:
        for worker in workers:
            worker.pool.shutdown(kill_workers=True)


def _perform_as_recorded(job: Job) -> Run:
    """Do the run with the local modules that were hashed, even if they are edited meanwhile."""
    import_from(job.agent.imports)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(printable(f"note: {job.task}, {job.agent.name}: {message}"), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        return perform(job)


class _Process(SpawnProcess):
    """Does not run the caller's script again, which then needs no `if __name__` guard."""

    @override
    def start(self) -> None:
        with _starting, swapped([(sys.modules, "__main__", ModuleType("__main__"))]):
            super().start()


class _Context(SpawnContext):
    Process = _Process


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides what Ctrl-C means.
    os.dup2(2, 1)  # What an agent prints must not end up in the caller's JSON.
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


def _outcome(job: Job, future: Future[Run]) -> Run:
    """The run that `future` gave, or a failed one that says why it gave none."""
    error = future.exception()
    if error is None:
        return future.result()
    # loky names a dead worker's exit code only in its message.
    if code := re.search(r"exit codes of the workers are \{\w+\((-?\d+)\)", str(error)):
        return job.record(error=f"its process died with exit code {code[1]}")
    return job.record(error=f"{type(error).__name__}: {error}"[:LONGEST_ERROR])


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[Run]:
    """Yield each run as it ends. Dask repeats the runs of a worker that is lost."""
    from distributed import Client, as_completed

    for logger in ("distributed", "distributed.client"):  # Dask gives each a level of its own.
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {client.submit(_perform_in_child, job, pure=False): job for job in jobs}
        for future in _watch(as_completed(futures, loop=client.loop), client, address):
            if future.cancelled():
                raise InputError(
                    f"lost the scheduler at {address}; the same command goes on from here"
                )
            yield _outcome(futures[future], future)


def _watch(completed: Any, client: Any, address: str) -> Generator[Future[Run]]:
    """Yield from `completed`, and say so whenever the cluster is left without workers."""
    was_empty = False
    next_look = 0.0
    while not completed.is_empty():
        if completed.has_ready():
            yield next(completed)
            continue
        if time.monotonic() >= next_look:
            next_look = time.monotonic() + _LOOK_SECONDS
            with suppress(Exception):  # A lost scheduler shows as cancelled futures.
                is_empty = not client.nthreads()
                # No refusal: an adaptive or queued cluster gets its workers later.
                if is_empty and not was_empty:
                    message = (
                        f"the cluster at {address} has no workers; waiting for one "
                        f"(start it with: dask worker {address})"
                    )
                    print(printable(message), file=sys.stderr)
                was_empty = is_empty
        time.sleep(_POLL_SECONDS)


def _perform_in_child(job: Job) -> Run:
    """On a Dask worker, each thread has a process of its own, so that a crash ends one run."""
    # A daemon may have no children, lest they outlive it. Ours die with their parent.
    multiprocessing.current_process().daemon = False
    if not hasattr(_thread, "worker"):
        _thread.worker = _Worker(_IDLE_SECONDS)
    return _outcome(job, _thread.worker.submit(job))
