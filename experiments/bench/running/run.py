"""One run: an agent on a task with a seed, scored at each checkpoint."""

import platform
import random
import sys
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import planners
from planners.wrappers.chain import WrapperChain
from planners.wrappers.layers import SteppedObjects
from smdp_gym import InputError, Notice
from smdp_gym.support import Progress, label_text, quote

from ..results.folder import Checkpoint, Losses, MistakeRecord, Run, Source
from ..tasks.suites import NAMED, Task, TaskProblem
from .agents import AgentSpec, encoder_for, open_arena
from .judging import Scoring, judge, references_of
from .meter import ELSEWHERE, Meter

_LIBRARIES = ("smdp-gym", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one run."""

    task: str
    agent: AgentSpec
    seed: int
    checkpoints: tuple[int, ...]
    libraries: dict[str, str]
    own: Task | None = None  # if the task is the user's

    def record(self, **outcome: Any) -> Run:
        model = None if self.own is None else self.own.sha256
        source = Source(task=model, agent=self.agent.settings, libraries=self.libraries)
        return Run(task=self.task, agent=self.agent.name, seed=self.seed, source=source, **outcome)


class _BudgetSpent(BaseException):
    """Ends `learn` from inside a step. An agent's `except Exception` does not catch it."""


class _StepCounter:
    """Counts steps, and scores the agent just before a step would pass a checkpoint."""

    def __init__(
        self, trained_on: TaskProblem, scored_on: TaskProblem, job: Job, alarm: Path
    ) -> None:
        self._task = WrapperChain(encoder_for(scored_on, job.agent.observation))
        self._references = references_of(scored_on)
        self._seed = job.seed
        self._due = list(job.checkpoints)
        self._taken = 0
        self.meter = Meter(trained_on, self.spend, alarm)
        self._agent: object = None
        self._began = 0.0
        self._stepped = SteppedObjects()
        self._scored: list[tuple[Scoring, dict[str, Any]]] = []  # with the figures of training

    def start(self, agent: object) -> None:
        self._agent = agent
        self._began = time.perf_counter()

    def spend(self, steps: float) -> None:
        self._stepped.note()
        while self._due and self._taken + steps > self._due[0]:
            if self._agent is None:
                raise InputError("make_agent must return before training starts: train in learn")
            self._score()
        if not self._due:
            raise _BudgetSpent
        self._taken += int(steps)

    def _score(self) -> None:
        seconds = time.perf_counter() - self._began
        stepped = self._stepped.mostly_used_first()
        with warnings.catch_warnings():
            if not (is_final := len(self._due) == 1):  # One notice is enough.
                warnings.simplefilter("ignore", Notice)
            verdict = judge(self._task, self._agent, stepped, self._seed, is_final)
        figures = {**self.meter.reading(), "steps": self._due.pop(0), "seconds": seconds}
        self._scored.append((verdict, figures))
        self._began = time.perf_counter() - seconds

    def outcome(self) -> dict[str, Any]:
        """The fields of the finished run.

        All checkpoints take the final policy's reading: the best of each would flatter the curve.
        """
        verdicts = [verdict for verdict, _ in self._scored]
        reading = verdicts[-1].best
        checkpoints = []
        for verdict, figures in self._scored:
            value, stderr, regret = verdict.values.get(reading, verdict.values[verdict.best])
            fields = {**figures, **self._references.measures(value), "stderr": stderr}
            checkpoints.append(Checkpoint(**fields))
        return {
            "checkpoints": checkpoints,
            "losses": None if regret is None else _losses(regret),
            "unapplied": sorted({name for each in verdicts for name in each.unapplied}),
            "reading": list(reading) if any(each.is_chosen for each in verdicts) else None,
        }


def perform(job: Job) -> Run:
    """Do the run. Whatever the agent raises becomes the run's error."""
    # An outer progress bar that never shows keeps the planners' bars off the caller's terminal.
    with Progress(""), TemporaryDirectory() as folder:
        alarm = Path(folder, "alarm")
        try:
            try:
                return _train(job, alarm)
            finally:
                # Whatever the agent made of its subprocess's failure, this is the cause.
                if alarm.exists():
                    raise InputError(ELSEWHERE)
        except (Exception, SystemExit) as error:
            texts = f"{type(error).__name__}: {error}"[:500], traceback.format_exc()
            summary, trace = (text.encode(errors="replace").decode() for text in texts)
            return job.record(error=summary, traceback=trace)


def _train(job: Job, alarm: Path) -> Run:
    for name, version in library_versions().items():
        if job.libraries.get(name, version) != version:
            raise InputError(f"the worker has {name} {version}, not {job.libraries[name]}")
    model, scored_on = (job.own or NAMED[job.task]).models()
    counter = _StepCounter(model, scored_on, job, alarm)
    make_agent = job.agent.factory()
    _seed_globals(job)
    arena = open_arena(model, job.seed, counter.meter, job.agent.observation)
    agent: Any = make_agent(arena, job.seed)
    if not hasattr(agent, "learn") or not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"make_agent must return an agent with learn and predict, not {quote(agent)}"
        )
    counter.start(agent)
    with suppress(_BudgetSpent):
        agent.learn(job.checkpoints[-1])
        counter.spend(float("inf"))
    return job.record(**counter.outcome())


def _seed_globals(job: Job) -> None:
    random.seed(job.seed)
    np.random.seed(job.seed)
    if "torch" in sys.modules or "algorithm" in job.agent.settings:
        import torch

        torch.manual_seed(job.seed)
        torch.set_num_threads(1)


def _losses(regret: planners.Regret) -> Losses:
    by_place = (regret.wrong_accepts + regret.wrong_rejects).sum(axis=2)
    return Losses(
        by_epoch_and_state=by_place.tolist(),
        wrong_accepts_by_phase=regret.wrong_accepts.sum(axis=(0, 1)).tolist(),
        wrong_rejects_by_phase=regret.wrong_rejects.sum(axis=(0, 1)).tolist(),
        mistakes=list(map(_mistake, regret.mistakes)),
    )


def _mistake(mistake: planners.Mistake) -> MistakeRecord:
    labels = ("state", "action", "next_state")
    fields = mistake._asdict() | {key: label_text(getattr(mistake, key)) for key in labels}
    if np.isnan(mistake.reward):
        del fields["next_state"], fields["reward"]
    return MistakeRecord.model_validate(fields)


def library_versions() -> dict[str, str]:
    """The versions that can change a result."""
    versions = {"python": ".".join(platform.python_version_tuple()[:2])}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
