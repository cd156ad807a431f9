"""The suites. A task never changes: a different problem or budget gets the next version."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import gymnasium as gym

from ..model.core import Model
from ..model.network import ResourceNetwork
from ..problems.admissions import admissions
from ..problems.conversions import from_gymnasium
from ..problems.grid import grid
from ..problems.investment import investment
from ..problems.networks import airline, cargo, hotel
from ..problems.routing import routing
from ..support.errors import InputError, plural, quote, whole_number
from ..support.messages import argument
from .hard import chain, many_markets, markets, prices, rare_offer, seasons

NETWORK_EPISODES = 2000  # The budget on a network.
_SEEDS_PER_INSTANCE = 10_000  # of a transfer task
_SCORED_GRIDS = 50  # An exact value asks an agent about 17,000 views for each grid.


@dataclass(frozen=True)
class TaskDefinition:
    """A family of problems of one size, and a budget of steps, where a step is one phase."""

    probes: str  # what it tests in an agent, in a few words
    build: Callable[..., Model | ResourceNetwork]
    steps: int
    quick: bool = False  # whether it is in the group "quick"
    seed_keyword: str | None = None  # by which `build` picks an instance, if there are several
    has_test_split: bool = False  # whether `build` takes `unseen`, to start in held-out states
    # Its environment's default, and the only one that the benchmark shows. None leaves it open.
    observation: str | None = None
    # From an instance to the part of its training split on which a final policy is valued too.
    training_sample: Callable[[int], Model] | None = None


def task_problem(name: str, /, instance: int = 0, split: str = "train") -> Model | ResourceNetwork:
    """The problem of the task `name`. Instance 0 is the reported one."""
    task = DEFINITIONS[name]
    keywords: dict[str, object] = {}

    instance = whole_number("instance", instance)
    if task.seed_keyword is not None:
        keywords[task.seed_keyword] = instance
    elif instance != 0:
        raise InputError(
            f"{name} has nothing to vary, so it has no instance {instance}: leave out "
            + argument("instance")
        )

    if not isinstance(split, str) or split not in ("train", "test"):
        raise InputError(argument("split") + f" must be 'train' or 'test', not {quote(split)}")
    if task.has_test_split:
        keywords["unseen"] = split == "test"
    elif split == "test":
        raise InputError(
            f"{name} has no held-out part, and is scored where it is trained: leave out "
            + argument("split")
        )
    return task.build(**keywords)


def _frozen_lake() -> Model:
    return from_gymnasium(gym.make("FrozenLake-v1"), 20)


def _slippery_cliff() -> Model:
    """By its class, as Gymnasium 1.0 has no id for it."""
    from gymnasium.envs.toy_text import CliffWalkingEnv  # Here, so that our import stays quick.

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


def _grid_task(
    probes: str, build: Callable[..., Model], steps: int, *, quick: bool = False
) -> TaskDefinition:
    return TaskDefinition(probes, build, steps, quick, seed_keyword="reward_seed")


STANDARD_SUITE = {
    "grid-v0": _grid_task("the paper's experiment, SMDPGrid-v0", grid, 3_000_000),
    "noisy-grid-v0": _grid_task(
        "noise: a move succeeds 3 times in 10", partial(grid, 6, 6, success=0.3), 300_000
    ),
    "long-grid-v0": _grid_task(
        "a long horizon: 50 epochs", partial(grid, 4, 4, horizon=50), 300_000
    ),
    "large-grid-v0": _grid_task("size: 400 states", partial(grid, 20, 20), 600_000),
    "certain-grid-v0": _grid_task(
        "a control: no move slips, so looking is worth nothing",
        partial(grid, 5, 5, success=1.0),
        200_000,
        quick=True,
    ),
    "routing-v0": TaskDefinition("costs that only the rank reveals", routing, 100_000, quick=True),
    "long-street-v0": TaskDefinition("many phases: 12 exits at a junction", _long_street, 200_000),
    "admissions-v0": TaskDefinition(
        "offers whose quality varies in time", admissions, 200_000, quick=True
    ),
    "investment-v0": TaskDefinition("saving a budget for a better season", investment, 300_000),
    "frozen-lake-v0": TaskDefinition("sparse reward", _frozen_lake, 300_000),
    "slippery-cliff-v0": TaskDefinition(
        "large penalties, and a distant goal", _slippery_cliff, 300_000
    ),
}


def _hard_tasks() -> Iterator[tuple[str, TaskDefinition]]:
    """Three sizes of each family, all with the same budget. An id is FAMILY-SIZE-VERSION."""
    task = partial(TaskDefinition, steps=200_000, seed_keyword="seed")
    for links in (5, 15, 40):
        probes = f"deep exploration: a chain of {links} links"
        yield f"chain-{links}-v0", task(probes, partial(chain, links))
    for count, units in ((10, 2), (1000, 20), (40_000, 500)):
        probes = f"sharing what is learned among states: {units} units, {count:,} prices"
        yield f"prices-{count}-v0", task(probes, partial(prices, count, units))
    for size in (1, 16, 128):
        probes = f"few instances: 48 markets to train on, with {plural(size, 'feature')}"
        build = partial(markets, size)
        yield f"markets-{size}-v0", task(probes, build, has_test_split=True)
    for rarity in (10, 100, 1000):
        probes = f"a rare, large offer: one in {rarity:,}"
        yield f"rare-{rarity}-v0", task(probes, partial(rare_offer, rarity))
    for horizon, units in ((24, 4), (72, 8), (240, 24)):
        probes = f"seasons and a scarce stock: {units} units, {horizon} offers"
        yield f"seasons-{horizon}-v0", task(probes, partial(seasons, horizon, units))
    for size in (4, 16, 64):
        probes = f"new instances: 2,000 markets to train on, with {size} features"
        build = partial(many_markets, size)
        yield f"many-markets-{size}-v0", task(probes, build, has_test_split=True)


def _network_tasks() -> Iterator[tuple[str, TaskDefinition]]:
    """Three sizes of each family. Demand is close to supply, so what is left matters."""
    # By family: what its size counts, its builder, and the horizon at each size.
    families: dict[str, tuple[str, Callable[..., ResourceNetwork], dict[int, int]]] = {
        "airline": ("spoke", partial(airline, load=1.15, fare_ratio=2.5), {2: 30, 4: 60, 6: 90}),
        "hotel": ("night", partial(hotel, load=1.15), {4: 30, 7: 50, 14: 100}),
        "cargo": ("leg", partial(cargo, load=1.2), {1: 20, 2: 40, 4: 80}),
    }
    for family, (noun, make, horizons) in families.items():
        for size, horizon in horizons.items():
            probes = f"a network of resources: {plural(size, noun)}, {horizon} epochs"
            build = partial(make, size, horizon)
            task = TaskDefinition(probes, build, NETWORK_EPISODES * horizon, seed_keyword="seed")
            yield f"{family}-{size}-v0", task


def _transfer_grids(n_grids: int, instance: int, unseen: bool = False) -> Model:
    """An instance's first `n_grids` training grids or, if `unseen`, its test grids."""
    first_test_seed = _SEEDS_PER_INSTANCE * (instance + 1)
    first_training_seed = first_test_seed + _SCORED_GRIDS
    if unseen:
        return grid(reward_seed=range(first_test_seed, first_training_seed))
    return grid(reward_seed=range(first_training_seed, first_training_seed + n_grids))


def _transfer_tasks() -> Iterator[tuple[str, TaskDefinition]]:
    """Three numbers of grids to train on, with the same budget and the same test grids."""
    for n_grids in (4, 32, 1000):
        task = TaskDefinition(
            probes=f"new grids: {n_grids:,} to train on, {_SCORED_GRIDS} others to be scored on",
            build=partial(_transfer_grids, n_grids),
            steps=1_000_000,
            seed_keyword="instance",
            has_test_split=True,
            observation="view",
            training_sample=partial(_transfer_grids, min(n_grids, _SCORED_GRIDS)),
        )
        yield f"transfer-{n_grids}-v0", task


HARD_SUITE = dict(_hard_tasks())
NETWORK_SUITE = dict(_network_tasks())
TRANSFER_SUITE = dict(_transfer_tasks())
DEFINITIONS = STANDARD_SUITE | HARD_SUITE | NETWORK_SUITE | TRANSFER_SUITE
