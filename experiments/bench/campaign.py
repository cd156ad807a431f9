"""Tasks x agents x seeds, here or on a Dask cluster, into a folder that can be resumed."""

import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import closing, redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any, cast

from loky import ProcessPoolExecutor

from planners.internal import usable_cores
from smdp_gym import InputError
from smdp_gym.support import Progress, label_text, printable, quote

from ..extras import require_extra
from ..figures.plans import grid_shape
from ..scoring import ReferenceValues
from .agents import find_agent
from .results import Results, Run, Settings, TaskRecord, prepare_folder, read_results, write_run
from .run import Job, library_versions, perform
from .tasks import TASKS, select

# In 300ths of the budget. They crowd at the start, where learning is fastest.
_CHECKPOINTS = (3, 10, 20, 30, 60, 100, 150, 200, 250, 300)


def run_benchmark(
    folder: Path,
    tasks: Sequence[str],
    agents: Sequence[str],
    seeds: int,
    steps: int | None,
    workers: int | None,
    scheduler: str | None,
) -> Results:
    """Do every run that `folder` lacks, failed ones included."""
    if scheduler is not None:
        require_extra("cluster")
    with redirect_stdout(sys.stderr):  # Users' modules may print on import.
        specs = [find_agent(agent) for agent in dict.fromkeys(agents)]
    names = [spec.name for spec in specs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two agents are named {quote(twice[0])}")
    settings = Settings(
        tasks={name: _describe(name, steps) for name in select(tasks)},
        agents={spec.name: spec.settings for spec in specs},
        seeds=seeds,
        libraries=library_versions(),
    )
    finished = {(run.task, run.agent, run.seed) for run in prepare_folder(folder, settings)}
    jobs = [
        Job(name, spec, seed, tuple(task.checkpoints), settings.libraries)
        for (name, task), spec, seed in product(settings.tasks.items(), specs, range(seeds))
        if (name, spec.name, seed) not in finished
    ]
    total = len(finished) + len(jobs)
    if finished:
        print(f"{len(finished)} of {total} runs are finished already", file=sys.stderr)
    if scheduler is None:
        runs = run_locally(jobs, workers or usable_cores())
    else:
        runs = run_on_cluster(jobs, scheduler)
    with closing(runs), Progress("Benchmarking", total) as progress:
        for done, run in enumerate(runs, len(finished) + 1):
            write_run(folder, run)
            print(f"[{done}/{total}] {printable(_summary(run))}", file=sys.stderr)
            progress.update(done)
    return read_results(folder)


def _describe(name: str, steps: int | None) -> TaskRecord:
    task = TASKS[name]
    model = task.build()
    return TaskRecord(
        probes=task.probes,
        checkpoints=sorted({(steps or task.steps) * share // 300 for share in _CHECKPOINTS} - {0}),
        horizon=model.horizon or 0,
        states=[label_text(state) for state in model.states],
        grid=grid_shape(model),
        **vars(ReferenceValues.of(model)),
    )


def _summary(run: Run) -> str:
    outcome = f"failed: {run.error}" if run.error else f"score {run.checkpoints[-1].score:.3f}"
    return f"{run.task}, {run.agent}, seed {run.seed}: {outcome}"


_CONNECT_SECONDS = 10


def run_locally(jobs: Sequence[Job], workers: int) -> Generator[Run]:
    """Yield each run as it ends.

    A pool fails every run in flight when an agent kills one of its processes, so each worker is a
    pool of its own.
    """
    # loky replaces a worker whose memory has grown, as it does when torch loads.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    waiting, pools = deque(jobs), [_new_pool() for _ in jobs[:workers]]
    idle, busy = list(pools), dict[Any, tuple[Job, Any]]()
    try:
        while waiting or busy:
            while waiting and idle:
                try:
                    future = (pool := idle.pop()).submit(perform, waiting[0])
                    busy[future] = waiting.popleft(), pool
                except BrokenExecutor:
                    pools.append(_new_pool())
                    idle.append(pools[-1])
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                job, pool = busy.pop(future)
                idle.append(pool)
                yield _outcome(job, future)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _new_pool() -> Any:
    # An agent's subprocesses would inherit loky's own start method, and not know it.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context=context, initializer=_prepare_worker)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides what Ctrl-C means.
    os.dup2(2, 1)  # What an agent prints must not end up in the caller's JSON.
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _outcome(job: Job, future: Any) -> Run:
    if (error := future.exception()) is None:
        return cast(Run, future.result())
    # loky names a dead worker's exit code only in its message.
    if code := re.search(r"exit codes of the workers are \{\w+\((-?\d+)\)", str(error)):
        return job.record(error=f"its process died with exit code {code[1]}")
    return job.record(error=f"{type(error).__name__}: {error}"[:500])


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
            yield _outcome(futures[future], future)
