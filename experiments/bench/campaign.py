"""Tasks x agents x seeds, here or on a Dask cluster, into a folder that can be resumed."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, redirect_stdout
from itertools import product
from pathlib import Path

from planners.backups.threads import usable_cores
from planners.wrappers.foreign import not_applied
from smdp_gym import InputError
from smdp_gym.envs.encodings import check_encoding
from smdp_gym.support import Progress, label_text, listing, notify, printable, quote

from ..agents.settings import DEFAULT_AGENTS, HARD_AGENTS
from ..canvas import grid_shape
from ..extras import require_extra
from ..scoring import ReferenceValues, constant_value
from .agents import find_agent
from .hardness import hardness
from .judging import has_losses
from .own_tasks import Request, find_tasks
from .results import (
    MOST_NAMES,
    Results,
    Run,
    Settings,
    TaskRecord,
    prepare_folder,
    read_results,
    write_run,
)
from .run import Job, library_versions
from .standings import reading_note
from .tasks import HARD, Task
from .workers import run_locally, run_on_cluster

# In 300ths of the budget. They crowd at the start, where learning is fastest.
_CHECKPOINTS = (3, 10, 20, 30, 60, 100, 150, 200, 250, 300)


def run_benchmark(
    folder: Path,
    tasks: Iterable[Request],
    agents: Iterable[Request] | None,
    *,
    seeds: int,
    steps: int | None,
    horizon: int | None,
    observation: str,
    workers: int | None,
    scheduler: str | None,
) -> Results:
    """Do every run that `folder` lacks, failed ones included. Tasks and agents may have names."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes, so it does not go with --scheduler")
    if scheduler is not None:
        require_extra("cluster")
    check_encoding(observation)
    with redirect_stdout(sys.stderr):  # Users' modules may print on import.
        chosen = find_tasks(tasks, horizon, observation)
        agents = [(None, each) for each in _default_agents(chosen)] if agents is None else agents
        specs = [find_agent(agent, observation, name) for name, agent in _distinct(agents)]
    if not 0 < len(chosen) <= MOST_NAMES or not 0 < len(specs) <= MOST_NAMES:
        raise InputError(f"a benchmark needs from 1 to {MOST_NAMES} tasks, and as many agents")
    fixed = [spec.name for spec in specs if spec.observation != observation]
    if fixed and observation != "indices":
        notify(f"{listing(fixed)} cannot take {observation!r} observations, and will use their own")
    names = [spec.name for spec in specs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two agents are named {quote(twice[0])}")
    settings = Settings(
        tasks={name: _describe(task, steps) for name, task in chosen.items()},
        agents={spec.name: spec.settings for spec in specs},
        seeds=seeds,
        libraries=library_versions(),
    )
    finished = {(run.task, run.agent, run.seed) for run in prepare_folder(folder, settings)}
    own = {name: task for name, task in chosen.items() if task.sha256}
    jobs = [
        Job(name, spec, seed, tuple(task.checkpoints), settings.libraries, own.get(name))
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
    results = read_results(folder)
    for message in dict.fromkeys(each for run in results.runs for each in _notices(run)):
        notify(printable(message))
    return results


def _notices(run: Run) -> Iterator[str]:
    agent = f"agent {quote(run.agent)}"
    if run.unapplied:
        yield f"for {agent}, {not_applied(run.unapplied)}"
    if run.reading is not None:
        yield (
            f"{agent} {reading_note(run.reading)}, the reading of its predict that did best on "
            f"{quote(run.task)}. To settle that, give it a method get_env() that returns the "
            "wrapped environment for which predict answers, or None for the arena's own"
        )


def _distinct(agents: Iterable[Request]) -> list[Request]:
    keyed = {(name, each if isinstance(each, str) else id(each)): each for name, each in agents}
    return [(name, each) for (name, _), each in keyed.items()]


def _default_agents(tasks: dict[str, Task]) -> list[str]:
    if any(name in HARD for name in tasks):
        return list(HARD_AGENTS)
    is_endless = any(task.sha256 and task.build().horizon is None for task in tasks.values())
    return [name for name in DEFAULT_AGENTS if not (is_endless and name == "model-based")]


def _describe(task: Task, steps: int | None) -> TaskRecord:
    model = task.models()[1]
    return TaskRecord(
        probes=task.probes,
        checkpoints=sorted({(steps or task.steps) * share // 300 for share in _CHECKPOINTS} - {0}),
        horizon=model.horizon,
        states=[label_text(state) for state in model.states] if has_losses(model) else None,
        grid=grid_shape(model) if has_losses(model) else None,
        accept_all=constant_value(model, 1.0),
        reject_all=constant_value(model, 0.0),
        hardness=hardness(model),
        sha256=task.sha256,
        **vars(ReferenceValues.of(model)),
    )


def _summary(run: Run) -> str:
    outcome = f"failed: {run.error}" if run.error else f"score {run.checkpoints[-1].score:.3f}"
    return f"{run.task}, {run.agent}, seed {run.seed}: {outcome}"
