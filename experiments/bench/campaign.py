"""Tasks x agents x seeds, here or on a Dask cluster, into a folder that can be resumed."""

import sys
from collections.abc import Sequence
from contextlib import closing, redirect_stdout
from itertools import product
from pathlib import Path

import planners
from planners.internal import usable_cores
from smdp_gym import InputError
from smdp_gym.support import Progress, label_text, printable, quote

from ..extras import require_extra
from ..figures.plans import grid_shape
from ..scoring import ReferenceValues
from .agents import find_agent
from .results import Results, Run, Settings, TaskRecord, prepare_folder, read_results, write_run
from .run import Job, library_versions
from .tasks import TASKS, select
from .workers import run_locally, run_on_cluster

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
        accept_all=planners.evaluate(model, lambda _: 1.0).value,
        reject_all=planners.evaluate(model, lambda _: 0.0).value,
        **vars(ReferenceValues.of(model)),
    )


def _summary(run: Run) -> str:
    outcome = f"failed: {run.error}" if run.error else f"score {run.checkpoints[-1].score:.3f}"
    return f"{run.task}, {run.agent}, seed {run.seed}: {outcome}"
