"""The baselines' results that ship with the package, to set beside those of a new agent.

`make reference` writes them.
"""

import math
from pathlib import Path
from typing import Any

from pydantic import Field

from smdp_gym import InputError
from smdp_gym.support import listing, notify, quote

from .folder import Checkpoint, Record, Results, Run, Settings, TaskRecord

FILE = Path(__file__).with_name("reference.json")
SUFFIX = " (ref)"


class _TaskCurves(Record):
    task: TaskRecord
    # By agent and figure: a row for each seed, with a number for each checkpoint.
    curves: dict[str, dict[str, list[list[float]]]]
    # By agent, each seed's final value on the training grids, if the task has such.
    training_values: dict[str, list[float]] = Field(default_factory=dict)


class _Reference(Record):
    libraries: dict[str, str]
    agents: dict[str, dict[str, Any]]
    tasks: dict[str, _TaskCurves]


def reference_results() -> Results:
    """All of them, as if from a folder. They have no maps of losses, and no times."""
    stored = _Reference.model_validate_json(FILE.read_bytes())
    versions = ", ".join(f"{name} {version}" for name, version in stored.libraries.items())
    agents = {
        name + SUFFIX: {**settings, "reference": versions}
        for name, settings in stored.agents.items()
    }

    tasks = {}
    runs = []
    for name, entry in stored.tasks.items():
        tasks[name] = entry.task
        for agent, figures in entry.curves.items():
            for seed in range(len(figures["regret"])):
                run = _run(name, entry.task, agent, seed, figures)
                if agent in entry.training_values:
                    value = entry.training_values[agent][seed]
                    run = run.model_copy(update={"training_value": value})
                runs.append(run)

    seeds = max(run.seed for run in runs) + 1
    return Results(Settings(tasks=tasks, agents=agents, seeds=seeds, libraries={}), runs)


def with_reference(results: Results) -> Results:
    """`results` with the baselines' runs on every task that is the same and has the same budget."""
    settings = results.settings
    if settings.instance != 0:
        notify(f"there are no reference results for instance {settings.instance}, only for 0")
        return results
    reference = reference_results()

    runs: list[Run] = []
    lacking = []
    for name, task in settings.tasks.items():
        mismatch = _mismatch(task, reference.settings.tasks.get(name))
        if mismatch is None:
            runs += [_measured_by(task, run) for run in reference.runs if run.task == name]
        else:
            lacking.append(f"{quote(name)}, {mismatch}")
    if lacking:
        notify(f"there are no reference results for {'; or for '.join(lacking)}")

    present = {run.agent for run in runs}
    agents = {name: own for name, own in reference.settings.agents.items() if name in present}
    taken = [name for name in agents if name in settings.agents]
    if taken:
        raise InputError(f"reference results need the name {listing(taken)}: rename your agent")

    settings = settings.model_copy(update={"agents": settings.agents | agents})
    return Results(settings, results.runs + runs)


def _mismatch(task: TaskRecord, known: TaskRecord | None) -> str | None:
    """Why the reference results on `known` do not hold for `task`, as words to follow its name."""
    if known is None or task.sha256:
        return "which is not one of our tasks"
    if known.checkpoints != task.checkpoints:
        return f"unless its budget is {known.checkpoints[-1]:,} steps"
    if not math.isclose(_ceiling(known), _ceiling(task), rel_tol=1e-6):
        what = "best value" if known.bound is None else "bound"
        return f"whose {what} here is not {_ceiling(known):.9g}"
    return None


def _ceiling(task: TaskRecord) -> float:
    """A figure that depends on the problem alone. A network's `optimal` depends on its plan too."""
    return task.optimal if task.bound is None else task.bound


def _measured_by(task: TaskRecord, run: Run) -> Run:
    """`run` with the same values, but on a network measured against the plan that `task` had."""
    if task.bound is None:
        return run
    checkpoints = [
        point.model_copy(update=task.references.measures(point.value)) for point in run.checkpoints
    ]
    return run.model_copy(update={"checkpoints": checkpoints})


def _run(
    name: str, task: TaskRecord, agent: str, seed: int, figures: dict[str, list[list[float]]]
) -> Run:
    """One seed's run, from the stored `figures`: each has the shape (seeds, checkpoints)."""
    checkpoints = []
    for index, steps in enumerate(task.checkpoints):
        stored: dict[str, Any] = {key: rows[seed][index] for key, rows in figures.items()}
        value = task.optimal - stored["regret"]
        fields: dict[str, Any] = task.references.measures(value) | stored
        checkpoints.append(Checkpoint(steps=steps, **fields))
    return Run(task=name, agent=agent + SUFFIX, seed=seed, checkpoints=checkpoints)
