"""Tasks x agents x seeds, here or on a Dask cluster, into a folder that can be resumed."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, redirect_stdout
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from planners.backups.threads import usable_cores
from planners.wrappers.foreign import not_applied
from smdp_gym import InputError, ResourceNetwork
from smdp_gym.envs.encodings import check_encoding
from smdp_gym.support import label_text, listing, notify, printable, quote
from smdp_gym.support.messages import option

from ...agents.settings import (
    DEFAULT_AGENTS,
    HARD_AGENTS,
    NEED_A_HORIZON,
    SETTINGS,
    TRANSFER_AGENTS,
)
from ...scoring import constant_value
from ...support.canvas import grid_shape
from ...support.extras import require_extra
from ..results.folder import (
    MOST_NAMES,
    Results,
    Run,
    Settings,
    TaskRecord,
    TrainingValues,
    assumed_wrappers_note,
    prepare_folder,
    read_results,
    write_run,
)
from ..results.locking import claim_folder
from ..tasks.hardness import hardness
from ..tasks.own import Request, find_tasks
from ..tasks.suites import HARD, TRANSFER, Task, TaskProblem
from .agents import TABULAR, AgentSpec, find_agent
from .judging import has_losses, references_of
from .network_values import constant_network_value, reference_plan
from .progress import showing_progress
from .run import Job, library_versions
from .workers import run_locally, run_on_cluster

# In 300ths of the budget. They crowd at the start, where learning is fastest.
_CHECKPOINTS = (3, 10, 20, 30, 60, 100, 150, 200, 250, 300)
_WHOLE_BUDGET = _CHECKPOINTS[-1]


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
    instance: int,
) -> Results:
    """Do every run that `folder` lacks, failed ones included. Tasks and agents may have names."""
    if workers is not None and scheduler is not None:
        raise InputError(
            option("workers")
            + " counts local processes, so it does not go with "
            + option("scheduler")
        )
    if scheduler is not None:
        require_extra("cluster")
    check_encoding(observation)

    with redirect_stdout(sys.stderr):  # Users' modules may print on import.
        chosen = find_tasks(tasks, horizon, observation, instance)
        problems = {name: task.models()[1] for name, task in chosen.items()}
        if agents is None:
            agents = [(None, each) for each in _default_agents(problems)]
        specs = [find_agent(agent, observation, name) for name, agent in _distinct(agents)]
    _check_choices(problems, specs, observation)

    settings = Settings(
        tasks={name: _describe(task, problems[name], steps) for name, task in chosen.items()},
        agents={spec.name: spec.settings for spec in specs},
        seeds=seeds,
        libraries=library_versions(),
        instance=instance,
    )
    jobs = _all_jobs(settings, chosen, specs)
    with claim_folder(folder):
        _do_missing(folder, settings, jobs, workers, scheduler)
        results = read_results(folder)

    notices = [notice for run in results.runs for notice in _notices(run)]
    for notice in dict.fromkeys(notices):
        notify(printable(notice))
    return results


def _check_choices(
    problems: dict[str, TaskProblem], specs: list[AgentSpec], observation: str
) -> None:
    """Refuse tasks and agents that do not go together. Say if an agent sees something else."""
    if not 0 < len(problems) <= MOST_NAMES or not 0 < len(specs) <= MOST_NAMES:
        raise InputError(f"a benchmark needs from 1 to {MOST_NAMES} tasks, and as many agents")

    fixed = [spec.name for spec in specs if spec.observation != observation]
    if fixed and observation != "indices":
        notify(f"{listing(fixed)} cannot take {observation!r} observations, and will use their own")
    _check_transfer(list(problems), specs)
    _check_networks(problems, specs)

    names = [spec.name for spec in specs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two agents are named {quote(name)}")


def _all_jobs(settings: Settings, tasks: dict[str, Task], specs: list[AgentSpec]) -> list[Job]:
    """One for each task, agent and seed."""
    jobs = []
    for name, spec, seed in product(tasks, specs, range(settings.seeds)):
        checkpoints = tuple(settings.tasks[name].checkpoints)
        # A worker builds our tasks from their names, but a user's own must travel with the job.
        own = tasks[name] if tasks[name].sha256 else None
        jobs.append(Job(name, spec, seed, checkpoints, settings.libraries, own, settings.instance))
    return jobs


def _do_missing(
    folder: Path, settings: Settings, every: list[Job], workers: int | None, scheduler: str | None
) -> None:
    """Do those of `every` job that the claimed `folder` has not finished, and write their runs."""
    finished = {(run.task, run.agent, run.seed) for run in prepare_folder(folder, settings)}
    jobs = [job for job in every if _key(job) not in finished]
    total = len(every)
    if finished:
        print(f"{len(finished)} of {total} runs are finished already", file=sys.stderr)

    with showing_progress(total, len(finished), is_local=scheduler is None) as counter:
        jobs = [
            replace(job, tally=counter.tally_for(_key(job), job.checkpoints[-1])) for job in jobs
        ]
        if scheduler is None:
            runs = run_locally(jobs, workers if workers else usable_cores())
        else:
            runs = run_on_cluster(jobs, scheduler)
        with closing(runs):
            for done, run in enumerate(runs, len(finished) + 1):
                write_run(folder, run)
                print(f"[{done}/{total}] {printable(_summary(run))}", file=sys.stderr)
                counter.end((run.task, run.agent, run.seed))


def _key(job: Job) -> tuple[str, str, int]:
    """The task, the agent and the seed, which tell a folder's runs apart."""
    return job.task, job.agent.name, job.seed


def _notices(run: Run) -> Iterator[str]:
    """What the user should know about how this run was scored."""
    agent = f"agent {quote(run.agent)}"
    if run.unapplied:
        yield f"for {agent}, {not_applied(run.unapplied)}"
    if run.reading is not None:
        yield (
            f"{agent} {assumed_wrappers_note(run.reading)}, the reading of its predict that did "
            f"best on {quote(run.task)}. To settle that, give it a method get_env() that returns "
            "the wrapped environment for which predict answers, or None for the arena's own"
        )


def _distinct(agents: Iterable[Request]) -> list[Request]:
    """Each request once. Texts are compared by value, and functions by identity."""
    requests = {}
    for name, agent in agents:
        identity = agent if isinstance(agent, str) else id(agent)
        requests[name, identity] = (name, agent)
    return list(requests.values())


def _default_agents(problems: dict[str, TaskProblem]) -> list[str]:
    """The baselines that can take all of these."""
    transfer = [name for name in problems if name in TRANSFER]
    if transfer:
        if len(transfer) < len(problems):
            raise InputError(
                f"no default agent takes both {quote(transfer[0])} and tasks of other suites: run "
                "the suite transfer on its own, or name an agent that takes any observation"
            )
        return list(TRANSFER_AGENTS)

    has_network = any(isinstance(each, ResourceNetwork) for each in problems.values())
    is_endless = any(each.horizon is None for each in problems.values())
    has_hard_task = any(name in HARD for name in problems)

    unfit: set[str] = set()
    if has_network:
        unfit.update(TABULAR)
    if is_endless:
        unfit.update(NEED_A_HORIZON)
    agents = HARD_AGENTS if has_network or has_hard_task else DEFAULT_AGENTS
    return [name for name in agents if name not in unfit]


def _check_transfer(tasks: list[str], specs: list[AgentSpec]) -> None:
    """The benchmark shows a transfer task only as a "view"."""
    transfer = [name for name in tasks if name in TRANSFER]
    others = [name for name in tasks if name not in TRANSFER]
    for spec in specs:
        baseline = spec.settings.get("baseline", "")
        made_for = SETTINGS.get(baseline, {}).get("observation")
        if baseline in TABULAR:
            made_for = "indices"

        if others and made_for == "view":
            raise InputError(
                f"{quote(spec.name)} is made for the views of the suite transfer, and "
                f"{quote(others[0])} is not in it: leave out one or the other"
            )
        if transfer and made_for not in (None, "view"):
            raise InputError(
                f"{quote(spec.name)} is made for {made_for!r}, and the benchmark shows "
                f"{quote(transfer[0])} only as 'view': leave out one or the other"
            )
        if transfer and others and spec.observation != "view":
            notify(
                f"{quote(spec.name)} sees 'view' on {listing(transfer, 3)}, and only there, as "
                "the benchmark shows a transfer task in no other way"
            )


def _check_networks(problems: dict[str, TaskProblem], specs: list[AgentSpec]) -> None:
    """The benchmark shows a network only as "features"."""
    networks = [name for name, each in problems.items() if isinstance(each, ResourceNetwork)]
    if not networks:
        return
    for spec in specs:
        if spec.settings.get("baseline") in TABULAR:
            raise InputError(
                f"{quote(spec.name)} keeps a table of states, and those of the network "
                f"{quote(networks[0])} cannot be listed: leave out one or the other"
            )
        if spec.observation != "features" and len(networks) < len(problems):
            notify(
                f"{quote(spec.name)} sees {spec.observation!r} on listed tasks, but 'features' on "
                f"{listing(networks, 3)}, as the benchmark shows a network in no other way"
            )


def _describe(task: Task, problem: TaskProblem, steps: int | None) -> TaskRecord:
    """The task's entry in settings.json. `steps`, if given, replaces its budget."""
    budget = steps if steps else task.steps
    checkpoints = {budget * share // _WHOLE_BUDGET for share in _CHECKPOINTS} - {0}

    fields: dict[str, Any] = {"states": None, "grid": None, **vars(references_of(problem))}
    if isinstance(problem, ResourceNetwork):
        constant = partial(constant_network_value, problem)
        fields.update(bound=reference_plan(problem).bound)
    else:
        constant = partial(constant_value, problem)
        fields.update(hardness=hardness(problem))
        if task.keeps_losses and has_losses(problem):
            fields.update(states=list(map(label_text, problem.states)), grid=grid_shape(problem))
    if task.training_sample is not None:
        fields.update(training=TrainingValues(**vars(references_of(task.training_sample()))))
    return TaskRecord(
        probes=task.probes,
        checkpoints=sorted(checkpoints),
        horizon=problem.horizon,
        accept_all=constant(1.0),
        reject_all=constant(0.0),
        sha256=task.sha256,
        **fields,
    )


def _summary(run: Run) -> str:
    outcome = f"failed: {run.error}" if run.error else f"score {run.checkpoints[-1].score:.3f}"
    return f"{run.task}, {run.agent}, seed {run.seed}: {outcome}"
