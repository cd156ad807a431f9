"""Tasks x agents x seeds, into a folder that can be resumed."""

import sys
from collections.abc import Sequence
from contextlib import closing, redirect_stdout
from itertools import product
from pathlib import Path

from planners.internal import usable_cores
from smdp_gym import InputError
from smdp_gym.internal import layout_of
from smdp_gym.support import Progress, printable, quote

from ..extras import require_extra
from ..scoring import Yardstick
from .agents import enter
from .folder import Results, prepare_folder, read_results, write_run
from .records import Run, Settings, TaskRecord, library_versions
from .tasks import TASKS, select
from .trial import Job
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
        entrants = [enter(agent) for agent in dict.fromkeys(agents)]
    names = [entrant.name for entrant in entrants]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two agents are named {quote(twice[0])}")
    settings = Settings(
        tasks={name: _describe(name, steps) for name in select(tasks)},
        agents={entrant.name: entrant.settings for entrant in entrants},
        seeds=seeds,
        libraries=library_versions(),
    )
    finished = {(run.task, run.agent, run.seed) for run in prepare_folder(folder, settings)}
    jobs = [
        Job(name, entrant, seed, tuple(task.checkpoints), settings.libraries)
        for (name, task), entrant, seed in product(settings.tasks.items(), entrants, range(seeds))
        if (name, entrant.name, seed) not in finished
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
        states=[str(state) for state in model.states],
        grid=None
        if layout_of(model) is None
        else (layout_of(model).shape[0], layout_of(model).shape[1]),
        **vars(Yardstick.of(model)),
    )


def _summary(run: Run) -> str:
    outcome = f"failed: {run.error}" if run.error else f"score {run.checkpoints[-1].score:.3f}"
    return f"{run.task}, {run.agent}, seed {run.seed}: {outcome}"
