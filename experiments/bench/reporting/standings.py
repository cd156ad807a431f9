"""The leaderboard: each agent's final policies, with intervals over seeds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from smdp_gym.support import Floats, listing
from smdp_gym.support.output import write_rows

from ..results.folder import Results, TaskRecord, assumed_wrappers_note
from .intervals import FEWEST_SEEDS, SAME, Scale, estimate, interquartile_mean

OVERALL = "all"
# What a baseline assumes about the tasks, if that is more than any learner would.
_ASSUMPTIONS = {
    "model-based": "has a list of reward structures written in that match the suite's tasks",
    "afterstate": "knows how the features are laid out, and takes offers to be alike in all states "
    "and epochs unless they are seen to differ",
}
NO_INTERVAL = f"An interval needs {FEWEST_SEEDS} finished seeds on each task, whose results differ."
_ON_NETWORKS = (
    "On a network, the share runs from first come, first served to the plan. Up to sampling error, "
    "the true regret lies between the regret to the plan and that to the bound."
)

Measure = Literal["value", "regret", "score", "gain_share", "online_regret"]


class Standing(NamedTuple):
    """One agent's final policies on one task, or on all. None stands for what is not known."""

    task: str
    agent: str
    runs: int  # that finished
    failed: int
    steps: int | None = None
    score: float | None = None
    score_low: float | None = None
    score_high: float | None = None
    median_score: float | None = None
    value: float | None = None
    regret: float | None = None
    gain_share: float | None = None
    gain_share_low: float | None = None
    gain_share_high: float | None = None
    online_regret: float | None = None
    online_regret_low: float | None = None
    online_regret_high: float | None = None
    sampled: int = 0  # runs whose value comes from Monte Carlo
    note: str | None = None
    regret_low: float | None = None
    regret_high: float | None = None
    regret_to_bound: float | None = None  # on a network, where `regret` is to the plan
    mean_score: float | None = None  # Every task weighs the same.
    worst_score: float | None = None  # the least of the tasks' interquartile means
    worst_score_task: str | None = None
    mean_gain_share: float | None = None
    worst_gain_share: float | None = None
    worst_gain_share_task: str | None = None
    reference: str | None = None  # the versions that made a reference result
    training_gain_share: float | None = None  # on a transfer task's training grids


def has_gain(task: TaskRecord) -> bool:
    """Whether looking at the offers is worth anything."""
    return abs(task.optimal - task.standard) > SAME * max(abs(task.optimal), abs(task.standard))


def scale_of(results: Results, task: str, measure: Measure) -> Scale:
    """The limits of a measure on `task`, or on all. An agent can beat a network's plan."""
    records = [each for name, each in results.settings.tasks.items() if task in (name, OVERALL)]
    has_optimum = all(record.bound is None for record in records)
    if measure in ("score", "gain_share"):
        return Scale(most=1.0) if has_optimum else Scale()
    (record,) = records  # The other measures are in one task's own units.
    unit = max(abs(record.optimal), abs(record.random))
    if not has_optimum:
        return Scale(unit=unit)
    if measure == "value":
        return Scale(most=record.optimal, unit=unit)
    return Scale(least=0.0, unit=unit)


def measurements(results: Results, task: str, agent: str, measure: Measure) -> dict[str, Floats]:
    """By task, a (seeds, checkpoints) array: for `task`, or for each task that has the measure.

    Empty if the agent lacks one of them: an agent that crashes on the hard tasks must not lead
    by its scores on the easy ones.
    """
    found = {}
    for name, record in results.settings.tasks.items():
        if task not in (name, OVERALL) or (measure == "gain_share" and not has_gain(record)):
            continue
        field = "value" if measure == "gain_share" else measure
        runs = results.of(name, agent)
        rows = [[getattr(point, field) for point in run.checkpoints] for run in runs]
        if not rows or any(None in row for row in rows):
            return {}
        if measure == "gain_share":
            rows = [list(map(record.references.gain_share, row)) for row in rows]
        found[name] = np.array(rows)
    return found


def finals(results: Results, task: str, agent: str, measure: Measure) -> list[Floats]:
    """The last checkpoint of `measurements`: for each task, a (seeds,) array."""
    return [each[:, -1] for each in measurements(results, task, agent, measure).values()]


def standings(results: Results, task: str) -> list[Standing]:
    """Every agent on `task`, or on all tasks together, best first."""
    rows = [_standing(results, task, agent) for agent in results.settings.agents]
    rows = [row for row in rows if row.runs or not row.reference]
    return sorted(rows, key=lambda row: np.inf if row.score is None else -row.score)


def all_standings(results: Results) -> list[Standing]:
    return [row for task in (*results.settings.tasks, OVERALL) for row in standings(results, task)]


def shown_standings(results: Results) -> list[Standing]:
    """For people, who do not need a single task's rows twice."""
    several = len(results.settings.tasks) > 1
    return [row for row in all_standings(results) if several or row.task != OVERALL]


def write_standings(path: Path, results: Results) -> None:
    labels = (*results.settings.tasks, *results.settings.agents)
    write_rows(path, Standing._fields, all_standings(results), labels)


def own_agents(results: Results) -> list[str]:
    """The user's agents, if they stand beside reference results. Otherwise none needs a mark."""
    agents = results.settings.agents
    own = [agent for agent, settings in agents.items() if not settings.get("reference")]
    return own if len(own) < len(agents) else []


def marks(row: Standing) -> str:
    """What follows the agent's name, and `footnotes` explains."""
    note_mark = "*" if row.note else ""
    sampled_mark = "~" if row.sampled else ""
    return note_mark + sampled_mark


def footnotes(rows: Sequence[Standing]) -> list[str]:
    """The lines to put under a table or a figure of these rows, each once."""
    notes = [f"* {row.agent} {row.note}." for row in rows if row.note]
    notes += ["~ Sampled by Monte Carlo, not exact." for row in rows if row.sampled]
    notes += [f"(ref) Reference results, from {row.reference}." for row in rows if row.reference]
    notes += [_ON_NETWORKS for row in rows if row.regret_to_bound is not None]
    return list(dict.fromkeys(notes))


def interval_notes(rows: Sequence[Standing]) -> list[str]:
    """For a table of scores: why some have no interval, if any has none."""
    is_missing = any(row.score is not None and row.score_low is None for row in rows)
    return [NO_INTERVAL] if is_missing else []


def standing_without_scores(results: Results, task: str, agent: str) -> Standing:
    """A standing with only its counts and its note."""
    tasks = list(results.settings.tasks) if task == OVERALL else [task]
    runs = [run for each in tasks for run in results.of(each, agent)]
    settings = results.settings.agents[agent]

    notes = [note for name, note in _ASSUMPTIONS.items() if name == settings.get("baseline")]
    unapplied = sorted({name for run in runs for name in run.unapplied})
    if unapplied:
        notes.append(f"was scored without {listing(unapplied, 3)}, which could not be applied")
    notes += _notes_on_assumed_wrappers(results, tasks, agent)

    versions = str(settings.get("reference", ""))
    return Standing(
        task,
        agent,
        runs=len(runs),
        failed=sum(len(results.of(each, agent, failed=True)) for each in tasks),
        sampled=sum(run.sampled for run in runs),
        note="; ".join(notes) if notes else None,
        reference=versions if versions else None,
    )


def _notes_on_assumed_wrappers(results: Results, tasks: list[str], agent: str) -> list[str]:
    """Which wrappers were assumed on `tasks`. If that varies by task, each note says where."""
    tasks_by_note: dict[str, set[str]] = {}
    for run in results.runs:
        if run.agent == agent and run.error is None and run.reading is not None:
            tasks_by_note.setdefault(assumed_wrappers_note(run.reading), set()).add(run.task)

    notes = []
    for note, where in sorted(tasks_by_note.items()):
        if where.isdisjoint(tasks):
            continue
        if len(tasks_by_note) == 1:
            notes.append(note)
        else:
            names = [name for name in results.settings.tasks if name in where]
            notes.append(f"{note} on {listing(names, 3)}")
    return notes


def _standing(results: Results, task: str, agent: str) -> Standing:
    row = standing_without_scores(results, task, agent)
    scores = finals(results, task, agent, "score")
    if not scores:
        return row

    fields: dict[str, Any] = {"median_score": float(np.median(np.concatenate(scores)))}
    measures: list[Measure] = ["score", "gain_share"]
    for measure in measures:
        fields |= _mean_and_worst(results, task, agent, measure)

    if task != OVERALL:  # These are in the task's own units.
        measures += ["regret", "online_regret"]
        record = results.settings.tasks[task]
        (values,) = finals(results, task, agent, "value")
        fields["steps"] = record.checkpoints[-1]
        fields["value"] = interquartile_mean(values)
        if record.bound is not None:
            fields["regret_to_bound"] = record.bound - fields["value"]

    fields["training_gain_share"] = _training_gain_share(results, task, agent)
    for measure in measures:
        groups = finals(results, task, agent, measure)
        statistic = estimate(groups, scale_of(results, task, measure))
        fields[measure] = statistic.middle
        fields[f"{measure}_low"] = statistic.low
        fields[f"{measure}_high"] = statistic.high
    return row._replace(**fields)


def _training_gain_share(results: Results, task: str, agent: str) -> float | None:
    """The interquartile mean on the training grids of `task`, or of all if every task has some."""
    shares = []
    for name, record in results.settings.tasks.items():
        if task not in (name, OVERALL):
            continue
        if record.training is None:
            return None
        share_of = record.training.references.gain_share
        values = [run.training_value for run in results.of(name, agent)]
        shares += [share_of(value) for value in values if value is not None]
    return interquartile_mean(np.array(shares, float)) if shares else None


def _mean_and_worst(results: Results, task: str, agent: str, measure: Measure) -> dict[str, object]:
    """A standing's fields for the mean of `measure` and, over all tasks, for the worst task."""
    curves = measurements(results, task, agent, measure)
    if not curves:
        return {}
    finals_by_task = {name: each[:, -1] for name, each in curves.items()}

    task_means = [each.mean() for each in finals_by_task.values()]
    fields: dict[str, object] = {f"mean_{measure}": float(np.mean(task_means))}
    if task == OVERALL:
        worst, name = min((interquartile_mean(each), name) for name, each in finals_by_task.items())
        fields[f"worst_{measure}"] = worst
        fields[f"worst_{measure}_task"] = name
    return fields
