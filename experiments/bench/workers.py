"""Do jobs in local processes or on a Dask cluster. Results come back; only the caller writes."""

import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from smdp_gym import InputError

from .records import Run
from .trial import Job, perform

_CONNECT_SECONDS = 10


def run_locally(jobs: Sequence[Job], workers: int) -> Generator[Run]:
    """Yield each run as it ends.

    A process pool would fail every run in flight when one agent kills its process; here each
    worker has a pipe of its own, so only that run fails.
    """
    context = multiprocessing.get_context("spawn")
    waiting = deque(jobs)
    processes: dict[Any, Any] = {}
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe = next((pipe for pipe in processes if pipe not in busy), None)
                if pipe is None:
                    pipe, theirs = context.Pipe()
                    process = context.Process(target=_serve, args=(theirs,))
                    process.start()
                    processes[pipe] = process
                    theirs.close()
                busy[pipe] = waiting.popleft()
                with suppress(OSError):  # A dead worker shows when its answer is due.
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                job = busy.pop(pipe)
                try:
                    run = pipe.recv()
                except (EOFError, OSError):
                    process = processes.pop(pipe)
                    process.join()
                    run = job.record(error=f"its process died with exit code {process.exitcode}")
                yield run
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides what Ctrl-C means.
    os.dup2(2, 1)  # What an agent prints must not end up in the caller's JSON.
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            pipe.send(perform(pipe.recv()))


def _die_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[Run]:
    """Yield each run as it ends. Dask repeats the runs of a worker that is lost."""
    from distributed import Client, as_completed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {client.submit(perform, job, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            if future.cancelled():
                raise InputError(
                    f"lost the scheduler at {address}; the same command goes on from here"
                )
            try:
                run = future.result()
            except Exception as error:  # Such as a run that killed every worker it was sent to.
                run = futures[future].record(error=f"{type(error).__name__}: {error}"[:500])
            yield run
