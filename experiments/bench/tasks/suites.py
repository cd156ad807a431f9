"""A task as the benchmark runs it, and the suites, which `smdp_gym.tasks` defines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from smdp_gym import Model, ResourceNetwork
from smdp_gym.tasks.definitions import (
    DEFINITIONS,
    HARD_SUITE,
    NETWORK_SUITE,
    STANDARD_SUITE,
    TRANSFER_SUITE,
    task_problem,
)

TaskProblem = Model | ResourceNetwork


@dataclass(frozen=True)
class Task:
    """A problem and a budget of steps, where a step is one phase."""

    probes: str  # what it tests in an agent, in a few words
    build: Callable[[], TaskProblem]
    steps: int
    quick: bool = False  # whether it is in the group "quick"
    unseen: Callable[[], TaskProblem] | None = None  # to score on, if not the one to train on
    sha256: str | None = None  # of the model, for a task of the user's own
    observation: str | None = None  # what every agent sees, if the task leaves no choice
    training_sample: Callable[[], Model] | None = None  # to value the final policy on as well

    @property
    def keeps_losses(self) -> bool:
        """Whether runs may keep their regret by state. Over many grids, nobody can read that."""
        return self.training_sample is None

    def models(self) -> tuple[TaskProblem, TaskProblem]:
        """The one to train on, and the one to score on."""
        trained_on = self.build()
        scored_on = trained_on if self.unseen is None else self.unseen()
        return trained_on, scored_on


def our_task(name: str, instance: int = 0) -> Task:
    """One instance of the task with this name."""
    definition = DEFINITIONS[name]
    probes = definition.probes
    if instance != 0:
        probes += f" (instance {instance}, not the reported task)"

    build = partial(task_problem, name, instance)
    unseen = partial(build, "test") if definition.has_test_split else None
    sample = definition.training_sample
    return Task(
        probes,
        build,
        definition.steps,
        definition.quick,
        unseen,
        observation=definition.observation,
        training_sample=None if sample is None else partial(sample, instance),
    )


TASKS = {name: our_task(name) for name in STANDARD_SUITE}
HARD = {name: our_task(name) for name in HARD_SUITE}
NETWORKS = {name: our_task(name) for name in NETWORK_SUITE}
TRANSFER = {name: our_task(name) for name in TRANSFER_SUITE}
NAMED = TASKS | HARD | NETWORKS | TRANSFER
GROUPS = {
    "quick": [name for name, task in TASKS.items() if task.quick],
    "all": list(TASKS),
    "hard": list(HARD),
    "network": list(NETWORKS),
    "transfer": list(TRANSFER),
}


def family_and_size(name: str) -> tuple[str, int] | None:
    """Such as ("chain", 15) for "chain-15-v0". None unless the task comes in several sizes."""
    if name not in NAMED or name in TASKS:
        return None
    family, size, _ = name.rsplit("-", 2)
    return family, int(size)
