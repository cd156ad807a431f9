"""Version 1 of the files in a results folder."""

import platform
from contextlib import suppress
from importlib import metadata
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

FORMAT_VERSION = 1
_LIBRARIES = ("smdp-gym", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")

# Bounded, so that no sum or axis limit of a report can overflow.
Amount = Annotated[float, Field(ge=-1e100, le=1e100)]
Count = Annotated[int, Field(ge=0, le=10**15)]


class Record(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")


class TaskRecord(Record):
    """What a report needs to know of a task, so that it never builds one."""

    probes: str
    checkpoints: Annotated[list[Count], Field(min_length=1, max_length=1000)]
    random: Amount
    standard: Amount
    optimal: Amount
    horizon: Annotated[int, Field(ge=1)]
    states: Annotated[list[str], Field(min_length=1)]
    grid: tuple[Count, Count] | None  # height and width, if the states fill a rectangle

    @model_validator(mode="after")
    def _grid_fits(self) -> Self:
        if self.grid is not None and self.grid[0] * self.grid[1] != len(self.states):
            raise ValueError("the grid does not fit the states")
        return self


class Settings(Record):
    """settings.json"""

    format: Literal["smdp-gym results"] = "smdp-gym results"
    version: int = FORMAT_VERSION
    tasks: Annotated[dict[str, TaskRecord], Field(min_length=1, max_length=100)]
    agents: Annotated[dict[str, dict[str, Any]], Field(min_length=1, max_length=100)]
    seeds: Annotated[int, Field(ge=1, le=1000)]
    libraries: dict[str, str]


class Checkpoint(Record):
    steps: Count
    value: Amount
    regret: Amount
    score: Amount


class MistakeRecord(Record):
    epoch: Count
    state: str
    action: str
    next_state: str
    reward: Amount
    accepted: bool
    regret: Amount


class Losses(Record):
    """The regret of a run's final policy."""

    by_epoch_and_state: list[list[Amount]]
    wrong_accepts_by_phase: list[Amount]
    wrong_rejects_by_phase: list[Amount]
    mistakes: list[MistakeRecord]


class Run(Record):
    """One file under runs/. It has `losses` if it finished, and an `error` if it did not."""

    version: int = FORMAT_VERSION
    task: str
    agent: str
    seed: Count
    checkpoints: list[Checkpoint] = []
    losses: Losses | None = None
    error: str | None = None
    traceback: str | None = None

    @model_validator(mode="after")
    def _ended_one_way(self) -> Self:
        if (self.losses is None) == (self.error is None):
            raise ValueError("a run has either losses or an error")
        return self


def library_versions() -> dict[str, str]:
    """The versions that can change a result."""
    versions = {"python": ".".join(platform.python_version_tuple()[:2])}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
