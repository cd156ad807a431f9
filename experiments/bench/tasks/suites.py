"""The suites. A task never changes: a different problem or budget gets the next version."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
from gymnasium.envs.toy_text import CliffWalkingEnv

import smdp_gym
from smdp_gym import Model, ResourceNetwork, admissions, from_gymnasium, grid, investment, routing
from smdp_gym.support import plural

from .hard import chain, many_markets, markets, prices, rare_offer, seasons

TaskProblem = Model | ResourceNetwork
NETWORK_EPISODES = 2000  # The budget on a network.


@dataclass(frozen=True)
class Task:
    """A problem and a budget of steps, where a step is one phase."""

    probes: str  # what it tests in an agent, in a few words
    build: Callable[[], TaskProblem]
    steps: int
    quick: bool = False  # whether it is in the group "quick"
    unseen: Callable[[], Model] | None = None  # to score on, if not the one to train on
    sha256: str | None = None  # of the model, for a task of the user's own

    def models(self) -> tuple[TaskProblem, TaskProblem]:
        """The one to train on, and the one to score on."""
        trained_on = self.build()
        scored_on = trained_on if self.unseen is None else self.unseen()
        return trained_on, scored_on


def _frozen_lake() -> Model:
    return from_gymnasium(gym.make("FrozenLake-v1"), 20)


def _slippery_cliff() -> Model:
    """By its class, as Gymnasium 1.0 has no id for it."""
    return from_gymnasium(CliffWalkingEnv(is_slippery=True), 40)


def _long_street() -> Model:
    """Three junctions in a row, each with twelve exits of four equally likely costs."""
    roads = []
    for here in range(3):
        for turn in range(12):
            # One cost from each band of nine, scrambled so that the exits differ.
            costs = [2 + 9 * band + (5 * turn + 3 * here + 4 * band) % 9 for band in range(4)]
            chances = dict.fromkeys(costs, 0.25)
            roads.append((f"Junction {here}", f"Exit {turn + 1}", f"Junction {here + 1}", chances))
    return routing(roads)


TASKS = {
    "grid-v0": Task("the paper's experiment, SMDPGrid-v0", grid, 3_000_000),
    "noisy-grid-v0": Task(
        "noise: a move succeeds 3 times in 10", partial(grid, 6, 6, success=0.3), 300_000
    ),
    "long-grid-v0": Task("a long horizon: 50 epochs", partial(grid, 4, 4, horizon=50), 300_000),
    "large-grid-v0": Task("size: 400 states", partial(grid, 20, 20), 600_000),
    "certain-grid-v0": Task(
        "a control: no move slips, so looking is worth nothing",
        partial(grid, 5, 5, success=1.0),
        200_000,
        quick=True,
    ),
    "routing-v0": Task("costs that only the rank reveals", routing, 100_000, quick=True),
    "long-street-v0": Task("many phases: 12 exits at a junction", _long_street, 200_000),
    "admissions-v0": Task("offers whose quality varies in time", admissions, 200_000, quick=True),
    "investment-v0": Task("saving a budget for a better season", investment, 300_000),
    "frozen-lake-v0": Task("sparse reward", _frozen_lake, 300_000),
    "slippery-cliff-v0": Task("large penalties, and a distant goal", _slippery_cliff, 300_000),
}


def _hard_tasks() -> Iterator[tuple[str, Task]]:
    """Three sizes of each family, all with the same budget. An id is FAMILY-SIZE-VERSION."""
    task = partial(Task, steps=200_000)
    for links in (5, 15, 40):
        probes = f"deep exploration: a chain of {links} links"
        yield f"chain-{links}-v0", task(probes, partial(chain, links))
    for count, units in ((10, 2), (1000, 20), (40_000, 500)):
        probes = f"sharing what is learned among states: {units} units, {count:,} prices"
        yield f"prices-{count}-v0", task(probes, partial(prices, count, units))
    for size in (1, 16, 128):
        probes = f"few instances: 48 markets to train on, with {plural(size, 'feature')}"
        build = partial(markets, size)
        yield f"markets-{size}-v0", task(probes, build, unseen=partial(build, unseen=True))
    for rarity in (10, 100, 1000):
        probes = f"a rare, large offer: one in {rarity:,}"
        yield f"rare-{rarity}-v0", task(probes, partial(rare_offer, rarity))
    for horizon, units in ((24, 4), (72, 8), (240, 24)):
        probes = f"seasons and a scarce stock: {units} units, {horizon} offers"
        yield f"seasons-{horizon}-v0", task(probes, partial(seasons, horizon, units))
    for size in (4, 16, 64):
        probes = f"new instances: 2,000 markets to train on, with {size} features"
        build = partial(many_markets, size)
        yield f"many-markets-{size}-v0", task(probes, build, unseen=partial(build, unseen=True))


def _network_tasks() -> Iterator[tuple[str, Task]]:
    """Three sizes of each family. Demand is close to supply, so what is left matters."""
    airline = partial(smdp_gym.airline, load=1.15, fare_ratio=2.5)
    hotel = partial(smdp_gym.hotel, load=1.15)
    cargo = partial(smdp_gym.cargo, load=1.2)
    # By family: what its size counts, its builder, and the horizon at each size.
    families: dict[str, tuple[str, Callable[..., ResourceNetwork], dict[int, int]]] = {
        "airline": ("spoke", airline, {2: 30, 4: 60, 6: 90}),
        "hotel": ("night", hotel, {4: 30, 7: 50, 14: 100}),
        "cargo": ("leg", cargo, {1: 20, 2: 40, 4: 80}),
    }
    for family, (noun, make, horizons) in families.items():
        for size, horizon in horizons.items():
            probes = f"a network of resources: {plural(size, noun)}, {horizon} epochs"
            task = Task(probes, partial(make, size, horizon), NETWORK_EPISODES * horizon)
            yield f"{family}-{size}-v0", task


HARD = dict(_hard_tasks())
NETWORKS = dict(_network_tasks())
NAMED = TASKS | HARD | NETWORKS
GROUPS = {
    "quick": [name for name, task in TASKS.items() if task.quick],
    "all": list(TASKS),
    "hard": list(HARD),
    "network": list(NETWORKS),
}


def family_and_size(name: str) -> tuple[str, int] | None:
    """Such as ("chain", 15) for "chain-15-v0". None unless the task comes in several sizes."""
    if name not in HARD and name not in NETWORKS:
        return None
    family, size, _ = name.rsplit("-", 2)
    return family, int(size)
