"""A results folder: settings.json, and a file under runs/ for each run that ended."""

import codecs
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from smdp_gym import InputError
from smdp_gym.files.source import naming, read_bytes
from smdp_gym.support import SCRATCH_FILES, atomic_write, listing, quote
from smdp_gym.support.messages import option

from ...scoring import ReferenceValues

# Each version only adds keys, which have their defaults in what an earlier one wrote.
FORMAT_VERSION = 5
_FIRST_WITH_SOURCES = 5
MOST_NAMES = 100  # of tasks, and of agents
MOST_SEEDS = 1000
LAST_INSTANCE = 10**9


# Bounded, so that no sum or axis limit of a report can overflow.
Amount = Annotated[float, Field(ge=-1e100, le=1e100)]
Count = Annotated[int, Field(ge=0, le=10**15)]
Instance = Annotated[int, Field(ge=0, le=LAST_INSTANCE)]


class Record(BaseModel):
    """An object in a results file. Its fields are the file's keys, so none may be renamed."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")


class Hardness(Record):
    """Exact measures of how hard a task is."""

    decisions: Count  # offers within reach on which one choice is better than the other
    smallest_gap: Amount | None  # the least that a wrong choice on one of those loses
    coin_chance: Amount  # that an episode of coin tosses is paid the task's largest reward


class TrainingValues(Record):
    """The reference values on the training grids on which final policies are valued."""

    random: Amount
    standard: Amount
    optimal: Amount

    @property
    def references(self) -> ReferenceValues:
        return ReferenceValues(self.random, self.standard, self.optimal)


class TaskRecord(Record):
    """What a report needs to know of a task, so that it never builds one."""

    probes: str
    checkpoints: Annotated[list[Count], Field(min_length=1, max_length=1000)]
    random: Amount
    standard: Amount
    optimal: Amount
    horizon: Annotated[int, Field(ge=1)] | None
    states: Annotated[list[str], Field(min_length=1)] | None  # None if its runs have no `losses`
    grid: tuple[Count, Count] | None  # height and width, if the states fill a rectangle
    accept_all: Amount | None = None
    reject_all: Amount | None = None
    hardness: Hardness | None = None
    sha256: str | None = None  # of the model, for a task of the user's own
    # On a network, where `standard` is first come, first served and `optimal` is the plan's value.
    bound: Amount | None = None
    training: TrainingValues | None = None  # if its runs have a `training_value`

    @property
    def references(self) -> ReferenceValues:
        return ReferenceValues(self.random, self.standard, self.optimal)

    @model_validator(mode="after")
    def _grid_fits(self) -> Self:
        if self.grid is not None:
            height, width = self.grid
            if height * width != _n_states(self):
                raise ValueError("the grid does not fit the states")
        return self


def _n_states(task: TaskRecord) -> int:
    """How many states the record names."""
    return 0 if task.states is None else len(task.states)


class Source(Record):
    """What a run was made from."""

    task: str | None  # the hash of a user's own model. One of our tasks never changes.
    agent: dict[str, Any]  # its settings, which for a user's own have the hash of its code
    libraries: dict[str, str]
    instance: Instance = 0


class Settings(Record):
    """settings.json"""

    format: Literal["smdp-gym results"] = "smdp-gym results"
    version: int = FORMAT_VERSION
    tasks: Annotated[dict[str, TaskRecord], Field(min_length=1, max_length=MOST_NAMES)]
    agents: Annotated[dict[str, dict[str, Any]], Field(min_length=1, max_length=MOST_NAMES)]
    seeds: Annotated[int, Field(ge=1, le=MOST_SEEDS)]
    libraries: dict[str, str]
    # The hashes of the runs that the folder had before runs recorded their source.
    earlier_runs: list[str] = []
    instance: Instance = 0  # of all its tasks. 0 is the reported one.

    def source(self, task: str, agent: str) -> Source:
        """What this folder's runs of `agent` on `task` must be made from."""
        model = self.tasks[task].sha256
        return Source(
            task=model, agent=self.agents[agent], libraries=self.libraries, instance=self.instance
        )


class Checkpoint(Record):
    """An agent's policy after some steps of training, and what that training cost."""

    steps: Count
    value: Amount
    regret: Amount
    score: Amount
    stderr: Amount | None = None  # of `value`, if that is sampled and not exact
    online_regret: Amount | None = None  # the sum of the gaps of all training steps so far
    episodes: Count | None = None  # training episodes that have ended so far
    training_return: Amount | None = None  # the mean of those ended since the checkpoint before
    seconds: Amount | None = None  # of training so far, without the scoring


class MistakeRecord(Record):
    """A `planners.Mistake`, with its labels as text."""

    epoch: Count
    state: str
    action: str
    next_state: str | None = None  # An unseen action has no next state and no reward.
    reward: Amount | None = None
    accepted: bool
    regret: Amount


class Losses(Record):
    """The regret of a run's final policy."""

    by_epoch_and_state: list[list[Amount]]
    wrong_accepts_by_phase: list[Amount]
    wrong_rejects_by_phase: list[Amount]
    mistakes: list[MistakeRecord]


class Run(Record):
    """One file under runs/. It has an `error` if it failed, and `checkpoints` if not."""

    version: int = FORMAT_VERSION
    task: str
    agent: str
    seed: Count
    checkpoints: list[Checkpoint] = []
    losses: Losses | None = None
    error: str | None = None
    traceback: str | None = None
    unapplied: list[str] = []  # other libraries' layers, which scoring left out
    # If we had to choose: the wrappers for which `predict` was taken to answer, perhaps none.
    reading: list[str] | None = None
    source: Source | None = None
    training_value: Amount | None = None  # of the final policy, on a transfer task's training grids

    @model_validator(mode="after")
    def _ended_one_way(self) -> Self:
        has_results = self.losses is not None or bool(self.checkpoints)
        has_error = self.error is not None
        if has_results == has_error:
            raise ValueError("a run has either results or an error")
        return self

    @property
    def sampled(self) -> bool:
        """Whether the final value comes from Monte Carlo, as for an agent with memory."""
        return bool(self.checkpoints) and self.checkpoints[-1].stderr is not None


_R = TypeVar("_R", bound=Record)
_MAX_BYTES = 2**26
_LONGEST_IN_FILE_NAME = 40  # characters of a task's or an agent's name


@dataclass(frozen=True)
class Results:
    """A folder's contents."""

    settings: Settings
    runs: list[Run]

    @property
    def missing(self) -> int:
        """How many of the folder's own runs have not ended."""
        own = [name for name, each in self.settings.agents.items() if "reference" not in each]
        ended = sum(run.agent in own for run in self.runs)
        return len(self.settings.tasks) * len(own) * self.settings.seeds - ended

    def of(self, task: str, agent: str, failed: bool = False) -> list[Run]:
        """The runs that finished, or those that failed, by seed."""
        runs = [run for run in self.runs if run.task == task and run.agent == agent]
        if failed:
            return [run for run in runs if run.error is not None]
        return [run for run in runs if run.error is None]

    def losses(self, task: str) -> dict[str, list[Losses]]:
        """By agent, where its runs on `task` lose. An agent with no exact run is left out."""
        by_agent = {}
        for agent in self.settings.agents:
            losses = [run.losses for run in self.of(task, agent) if run.losses is not None]
            if losses:
                by_agent[agent] = losses
        return by_agent


def assumed_wrappers_note(wrappers: Sequence[str]) -> str:
    """What follows an agent's name, to say for which wrappers its `predict` was taken to answer."""
    if wrappers:
        return f"was taken to answer through {listing(wrappers, 3)}"
    return "was taken to answer for the arena's own environment"


def file_name_part(name: str) -> str:
    """A task's or an agent's name, cut down to what is safe on any file system."""
    return re.sub("[^A-Za-z0-9]+", "-", name)[:_LONGEST_IN_FILE_NAME]


def read_results(folder: Path) -> Results:
    """Read and check a results folder, complete or not."""
    if not (folder / "settings.json").exists():
        raise InputError(f"{folder} is not a results folder: it has no settings.json")
    # The settings come last, as a benchmark that starts meanwhile writes them before its runs.
    found = {path: _read(path, Run) for path in sorted(folder.glob("runs/[!.]*.json"))}
    settings = _read(folder / "settings.json", Settings)
    runs = []
    for path, run in found.items():
        if path.name != _file_name(run) or not _belongs(run, settings):
            raise InputError(f"{path} does not match this folder's settings.json; remove it")
        mismatch = _source_mismatch(run, settings)
        if mismatch is None:
            runs.append(run)
        elif run.error is None:  # An agent that failed may be mended, and its run is then due.
            raise InputError(
                f"{path} {mismatch}; remove it, and the benchmark will do that run again"
            )
    return Results(settings, sorted(runs, key=lambda run: run.seed))


def prepare_folder(folder: Path, settings: Settings) -> list[Run]:
    """Give a claimed folder these settings, if its own allow that. Gives its finished runs."""
    finished = []
    if (folder / "settings.json").exists():
        old = read_results(folder)
        finished = [run for run in old.runs if run.error is None]
        if difference := next(_differences(old.settings, settings, finished), None):
            raise InputError(
                f"{folder} was made with other settings ({difference}); choose another "
                + option("out")
            )

    earlier = [_fingerprint(run) for run in finished if run.source is None]
    settings = settings.model_copy(update={"earlier_runs": earlier})
    _write(folder / "settings.json", settings, indent=1)
    (folder / "runs").mkdir(exist_ok=True)
    for scratch in (*folder.glob(SCRATCH_FILES), *folder.glob(f"runs/{SCRATCH_FILES}")):
        scratch.unlink(missing_ok=True)  # Left by a process that was killed while it wrote.
    return finished


def write_run(folder: Path, run: Run) -> None:
    _write(folder / "runs" / _file_name(run), run)


def _differences(old: Settings, new: Settings, finished: list[Run]) -> Iterator[str]:
    """In words, each reason why runs under `new` cannot join the `finished` ones under `old`."""
    if old.version == 1:  # Its runs lack the figures of training.
        yield f"format version {old.version}, which can be reported but not added to"
    if old.instance != new.instance:
        yield f"instance {old.instance}, not {new.instance}"
    if old.seeds > new.seeds:
        yield f"{old.seeds} seeds, not {new.seeds}"

    # A new task, or an agent that is new or has only ever failed, has no results to be mixed with.
    free_to_differ = {
        "tasks": set(new.tasks) - set(old.tasks),
        "agents": set(new.agents) - {run.agent for run in finished},
        "libraries": set(),
    }
    descriptions = {"tasks": {"__all__": {"probes"}}}  # These may be reworded.
    old_parts = old.model_dump(exclude=descriptions)
    new_parts = new.model_dump(exclude=descriptions)
    for part, free_names in free_to_differ.items():
        before = old_parts[part]
        after = new_parts[part]
        for name in before | after:
            if name in free_names or before.get(name) == after.get(name):
                continue
            if name not in before or name not in after:
                how = "is in only one"
            elif part == "agents" and "unhashed" in after[name]:
                how = "is a function, whose source is unknown; module:function can be resumed"
            else:
                how = "has changed"
            yield f"among the {part}, {quote(name)} {how}"


def _belongs(run: Run, settings: Settings) -> bool:
    """Whether the settings call for this run, and its results have the shape that they imply."""
    task = settings.tasks.get(run.task)
    if task is None or run.agent not in settings.agents or run.seed >= settings.seeds:
        return False
    if run.error is None and [point.steps for point in run.checkpoints] != task.checkpoints:
        return False
    if run.error is None and (run.training_value is None) != (task.training is None):
        return False
    if run.losses is None:
        return run.error is not None or run.sampled or task.states is None
    rows = run.losses.by_epoch_and_state
    return len(rows) == task.horizon and all(len(row) == _n_states(task) for row in rows)


def _source_mismatch(run: Run, settings: Settings) -> str | None:
    """Why the run cannot be shown under these settings, as words that follow its file's name."""
    if run.source is None:
        if settings.version < _FIRST_WITH_SOURCES or _fingerprint(run) in settings.earlier_runs:
            return None
        return "does not record its source, and is not one of this folder's earlier runs"
    expected = settings.source(run.task, run.agent)
    if run.source.instance != expected.instance:
        return f"was made on instance {run.source.instance}, not this folder's {expected.instance}"
    if run.source.agent != expected.agent:
        return f"was made by another version of agent {quote(run.agent)} than this folder's"
    if run.source.task != expected.task:
        return f"was made on another version of task {quote(run.task)} than this folder's"
    if run.source.libraries != expected.libraries:
        return "was made with other versions of the libraries than this folder's"
    return None


def _fingerprint(run: Run) -> str:
    """A hash that neither the file's layout nor the keys of a later format change."""
    text = json.dumps(run.model_dump(exclude_defaults=True, exclude={"version"}), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _file_name(run: Run) -> str:
    """Readable and safe on any file system; the hash keeps apart names that lose characters."""
    digest = hashlib.sha256(json.dumps([run.task, run.agent]).encode()).hexdigest()[:8]
    return f"{file_name_part(run.task)}_{file_name_part(run.agent)}_{digest}_seed{run.seed}.json"


def _write(path: Path, record: Record, indent: int | None = None) -> None:
    with atomic_write(path) as file:
        file.write(record.model_dump_json(indent=indent).encode() + b"\n")


def _read(path: Path, kind: type[_R]) -> _R:
    with naming(path):
        data = read_bytes(path, _MAX_BYTES).removeprefix(codecs.BOM_UTF8)
        version = FORMAT_VERSION
        with suppress(ValueError, TypeError, LookupError, RecursionError):  # Reported below.
            version = json.loads(data)["version"]
        if isinstance(version, int) and not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"this has format version {quote(version)}, and this release reads versions "
                f"1 to {FORMAT_VERSION}: upgrade smdp-gym"
            )
        try:
            return kind.model_validate_json(data)
        except ValidationError as error:
            first = error.errors()[0]
            keys = ".".join(map(str, first["loc"]))
            place = keys if keys else "the file"
            raise InputError(f"damaged at {quote(place)}: {first['msg']}") from None
