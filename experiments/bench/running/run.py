"""One run: an agent on a task with a seed, scored at each checkpoint."""

import platform
import random
import sys
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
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
from ..tasks.suites import Task, our_task
from .agents import AgentSpec, encoder_for, open_arena
from .judging import Scoring, judge, references_of
from .meter import ELSEWHERE, Meter
from .progress import StepTally

_LIBRARIES = ("smdp-gym", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")
LONGEST_ERROR = 500  # characters that a run keeps of its error


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one run."""

    task: str
    agent: AgentSpec
    seed: int
    checkpoints: tuple[int, ...]  # the steps at which the agent is scored
    libraries: dict[str, str]
    own: Task | None = None  # if the task is the user's
    instance: int = 0  # if the task is ours
    tally: StepTally | None = None  # if a progress bar follows the run

    def record(self, **outcome: Any) -> Run:
        """This job's run. `outcome` has the fields of its results, or of its error."""
        task_hash = None if self.own is None else self.own.sha256
        source = Source(
            task=task_hash,
            agent=self.agent.settings,
            libraries=self.libraries,
            instance=self.instance,
        )
        return Run(task=self.task, agent=self.agent.name, seed=self.seed, source=source, **outcome)


class _BudgetSpent(BaseException):
    """Ends `learn` from inside a step. An agent's `except Exception` does not catch it."""


class _StepCounter:
    """Counts steps, and scores the agent just before a step would pass a checkpoint."""

    def __init__(self, task: Task, job: Job, alarm: Path) -> None:
        trained_on, scored_on = task.models()
        self.trained_on = trained_on
        self.observation = task.observation if task.observation else job.agent.observation
        self._task = WrapperChain(encoder_for(scored_on, self.observation))
        self._keeps_losses = task.keeps_losses
        self._training_sample = task.training_sample
        self._on_training: Scoring | None = None  # of the final policy
        self._references = references_of(scored_on)
        self._seed = job.seed
        self._due = list(job.checkpoints)
        self._taken = 0
        self._tally = job.tally
        self.meter = Meter(trained_on, self.spend, alarm)
        self._agent: object = None
        self._began = 0.0
        self._stepped = SteppedObjects()
        self._scored: list[tuple[Scoring, dict[str, Any]]] = []  # with the figures of training

    def start(self, agent: object) -> None:
        """Start the clock, as `agent` is about to train."""
        self._agent = agent
        self._began = time.perf_counter()

    def spend(self, steps: float) -> None:
        """Count steps that are about to be taken, after scoring any checkpoint that they pass."""
        self._stepped.note()
        while self._due and self._taken + steps > self._due[0]:
            if self._agent is None:
                raise InputError("make_agent must return before training starts: train in learn")
            self._score()
        if not self._due:
            raise _BudgetSpent
        self._taken += int(steps)
        if self._tally is not None:
            self._tally.mark(self._taken)

    def _score(self) -> None:
        """Score the agent at the next checkpoint. The clock stands still meanwhile."""
        seconds = time.perf_counter() - self._began
        stepped = self._stepped.mostly_used_first()
        is_final = len(self._due) == 1
        with warnings.catch_warnings():
            if not is_final:  # One notice is enough.
                warnings.simplefilter("ignore", Notice)
            judge_on = partial(
                judge,
                agent=self._agent,
                stepped=stepped,
                seed=self._seed,
                is_final=is_final,
                keeps_losses=self._keeps_losses,
            )
            scoring = judge_on(self._task)
            if is_final and self._training_sample is not None:
                warnings.simplefilter("ignore", Notice)
                encoder = encoder_for(self._training_sample(), self.observation)
                self._on_training = judge_on(WrapperChain(encoder))

        figures = {**self.meter.reading(), "steps": self._due.pop(0), "seconds": seconds}
        self._scored.append((scoring, figures))
        self._began = time.perf_counter() - seconds

    def outcome(self) -> dict[str, Any]:
        """The fields of the finished run.

        All checkpoints assume the wrappers that suit the final policy best. To take the best at
        each would flatter the curve.
        """
        scorings = [scoring for scoring, _ in self._scored]
        final = scorings[-1]
        assumed = final.best

        checkpoints = []
        for scoring, figures in self._scored:
            found = scoring.assuming(assumed)
            fields = {**figures, **self._references.measures(found.value), "stderr": found.stderr}
            checkpoints.append(Checkpoint(**fields))

        training_value = None
        if self._on_training is not None:
            training_value = self._on_training.assuming(assumed).value

        regret = final.values[assumed].regret
        return {
            "checkpoints": checkpoints,
            "training_value": training_value,
            "losses": None if regret is None else _losses(regret),
            "unapplied": sorted({name for each in scorings for name in each.unapplied}),
            "reading": list(assumed) if any(each.is_chosen for each in scorings) else None,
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
            summary = f"{type(error).__name__}: {error}"[:LONGEST_ERROR]
            trace = traceback.format_exc()
            return job.record(error=_valid_unicode(summary), traceback=_valid_unicode(trace))


def _valid_unicode(text: str) -> str:
    """`text` without lone surrogates, which cannot be saved as JSON."""
    return text.encode(errors="replace").decode()


def _train(job: Job, alarm: Path) -> Run:
    for name, version in library_versions().items():
        if job.libraries.get(name, version) != version:
            raise InputError(f"the worker has {name} {version}, not {job.libraries[name]}")

    task = our_task(job.task, job.instance) if job.own is None else job.own
    counter = _StepCounter(task, job, alarm)

    make_agent = job.agent.factory()
    _seed_globals(job)
    arena = open_arena(counter.trained_on, job.seed, counter.meter, counter.observation)
    agent: Any = make_agent(arena, job.seed)
    can_predict = hasattr(agent, "predict") or callable(agent)
    if not hasattr(agent, "learn") or not can_predict:
        raise InputError(
            f"make_agent must return an agent with learn and predict, not {quote(agent)}"
        )

    counter.start(agent)
    with suppress(_BudgetSpent):
        agent.learn(job.checkpoints[-1])
        counter.spend(float("inf"))  # An agent that stops early is scored at the remaining ones.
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
    if np.isnan(mistake.reward):  # The action was unseen.
        del fields["next_state"], fields["reward"]
    return MistakeRecord.model_validate(fields)


def library_versions() -> dict[str, str]:
    """The versions that can change a result."""
    versions = {"python": ".".join(platform.python_version_tuple()[:2])}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
