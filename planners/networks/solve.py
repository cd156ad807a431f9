"""A rule for a network of resources, with its value and a bound on the optimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, ResourceNetwork
from smdp_gym.model.labels import Label, LabelIndex
from smdp_gym.model.network import Demand, demand_of, network_of, units_by_resource
from smdp_gym.support import (
    Floats,
    Ints,
    Progress,
    advice,
    argument,
    frozen,
    option,
    quote,
    real_number,
    require_memory,
    standard_error,
    whole_number,
)

from ..backups.threads import Threads
from .bound import first_split, joined_split, tighten
from .fares import Fares, deterministic_program, spread_rewards
from .groups import (
    Members,
    ResourceGroups,
    decompose,
    group_numbers,
    group_sizes,
    grouping,
    span_of,
)
from .paths import Paths
from .policy import NetworkPolicy
from .prices import Prices
from .selection import PATHS_PER_ROUND, best_values

# Gradient steps towards the least bound: so many for each resource that a request spans.
_STEPS_PER_RESOURCE = 20
_MOST_STEPS = 120
# The learning rate falls geometrically: first for single resources, and again for larger groups.
_FIRST_RATE = 0.07
_LAST_RATE = 0.004
_FIRST_JOINED_RATE = 0.05
_LAST_JOINED_RATE = 0.002
_BOUND_PROGRESS = 0.5  # the part of the progress bar that finding the bound fills
_VALUING_PATHS = 1000
# A distribution keeps this many values. With no split to search, it keeps more while they fit.
_FEWEST_FARES = 24
_MOST_SHARES = 10_000_000
_DETERMINISTIC_FARES = 1000  # the values that it keeps in the deterministic linear program
_BYTES_PER_NUMBER = 8
_BYTES_PER_SHARE = 60  # in each epoch, for a `Split` and the arrays of its search


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPlan:
    """A rule for a network, and a certificate of how far it can be from the best.

    Attributes:
        network: The problem.
        bound: No policy earns more in expectation. It is computed, not sampled.
        value: What this plan's policy earns in expectation, from sample paths; at most `bound`.
        stderr: The standard error of `value`.
        policy: Plays in `SMDPNetwork-v0`, and works with `simulate` and `record`.

    Example:
        >>> import planners, smdp_gym
        >>> plan = planners.solve_network(smdp_gym.airline())
        >>> plan.value < plan.bound and plan.gap < 0.03
        True
    """

    network: ResourceNetwork
    bound: float
    value: float
    stderr: float
    policy: NetworkPolicy

    @property
    def gap(self) -> float:
        """`(bound - value) / bound`: at most this share is lost against the optimum.

        It is sampled, as `value` is, so 0 does not prove the rule optimal.
        """
        return (self.bound - self.value) / self.bound if self.bound else 0.0

    def cutoff(self, left: Mapping[Label, int], uses: Mapping[Label, int], epoch: int = 0) -> float:
        """The least reward to accept for a request, whether the network lists it or not.

        Args:
            left: The units left, by resource. One that is left out has its whole capacity.
            uses: The units that the request takes, by resource.
            epoch: The epoch, from 0.

        Returns:
            The cut-off, or inf if the request does not fit.

        Raises:
            InputError: For an unknown resource, more left than there was, or an epoch beyond the
                horizon.

        Example:
            >>> import planners
            >>> from smdp_gym import Request, ResourceNetwork
            >>> network = ResourceNetwork({"seats": 2}, [Request({"seats": 1}, 100, 0.5)], 2)
            >>> planners.solve_network(network).cutoff({"seats": 1}, {"seats": 1})
            50.0
        """
        labels = tuple(self.network.capacities)
        capacities = demand_of(self.network).capacities
        last_epoch = self.network.horizon - 1
        if whole_number("epoch", epoch) > last_epoch:
            raise InputError(argument("epoch") + f" must be from 0 to {last_epoch}, not {epoch}")

        resources = LabelIndex(labels, "resource")
        stock = units_by_resource(left, resources, capacities, "left")
        overfull = np.flatnonzero(stock > capacities)
        if overfull.size:
            resource = overfull[0]
            raise InputError(
                f"left: resource {quote(labels[resource])} has a capacity of "
                f"{capacities[resource]}, so {stock[resource]} cannot be left"
            )

        taken = units_by_resource(uses, resources, np.zeros_like(capacities), "uses")
        cutoffs = self.policy.prices.cutoffs(epoch, stock[None], taken[None])
        return float(cutoffs[0])

    def accepts(
        self, left: Mapping[Label, int], uses: Mapping[Label, int], reward: float, epoch: int = 0
    ) -> bool:
        """Whether the plan accepts this request.

        Args:
            left: As for `cutoff`.
            uses: As for `cutoff`.
            reward: What it would pay.
            epoch: The epoch, from 0.

        Returns:
            Whether it fits, and the reward reaches the cut-off.

        Raises:
            InputError: As `cutoff` does, and for a reward that is not a finite number.

        Example:
            >>> import planners
            >>> from smdp_gym import Request, ResourceNetwork
            >>> network = ResourceNetwork({"seats": 2}, [Request({"seats": 1}, 100, 0.5)], 2)
            >>> planners.solve_network(network).accepts({"seats": 1}, {"seats": 1}, 40)
            False
        """
        return real_number("reward", reward) >= self.cutoff(left, uses, epoch)

    @override
    def __repr__(self) -> str:
        return f"<NetworkPlan: value {self.value:.6g}, bound {self.bound:.6g}, gap {self.gap:.2%}>"


def solve_network(
    network: ResourceNetwork, group_size: int = 1, seed: int = 0, *, threads: int | None = None
) -> NetworkPlan:
    """A good rule for a network of resources, and a bound that no policy can beat.

    Args:
        network: A `ResourceNetwork`, or an environment that holds one.
        group_size: How many resources are planned together. Larger groups narrow the gap, but
            time and memory grow with the product of their capacities. One group of all is exact.
        seed: Seeds the sample paths, on which the rule is chosen and then, on fresh ones, valued.
        threads: All cores by default. The result is the same on any number.

    Returns:
        The plan.

    Raises:
        InputError: If `network` is none, or the tables would not fit in memory.

    Example:
        >>> import planners, smdp_gym
        >>> network = smdp_gym.airline()
        >>> singles, pairs = (planners.solve_network(network, size) for size in (1, 2))
        >>> pairs.bound < singles.bound
        True
    """
    network = network_of(network)
    workers = Threads(threads)
    demand = demand_of(network)
    seeds = np.random.SeedSequence(whole_number("seed", seed))
    members = grouping(demand, whole_number("group_size", group_size, 1))
    fares = _fares(demand, members)
    groups = decompose(demand, members)
    paths = Paths(groups, demand, workers)

    def report_selection(done: float) -> None:
        progress.update(_BOUND_PROGRESS + (1 - _BOUND_PROGRESS) * done)

    with (
        Progress("Solving the network", 1) as progress,
        workers.started(),
        np.errstate(over="ignore"),
    ):
        bound, bound_values = _least_bound(demand, fares, members, groups, workers, progress)
        values = best_values(paths, bound_values, seeds, report_selection)
        # The paths that chose the rule would flatter it.
        fresh_keys = seeds.generate_state(_VALUING_PATHS, np.uint64)
        samples = paths.estimates(values, values, fresh_keys)

    value = min(float(samples.mean()), bound)
    stderr = standard_error(samples)
    policy = NetworkPolicy(Prices(network, members, frozen(values)))
    return NetworkPlan(network, bound, value, stderr, policy)


def deterministic_bound(network: ResourceNetwork) -> float:
    """The bound of the deterministic linear program, which the field gives for comparison."""
    demand = demand_of(network)
    request, reward, chance = spread_rewards(demand, _DETERMINISTIC_FARES)

    # The program needs only the expected number of each fare, so one row stands for all epochs.
    expected = demand.probability.sum(axis=0, keepdims=True)[:, request] * chance
    bound, _ = deterministic_program(demand, Fares(request, reward, expected))
    return bound


def _fares(demand: Demand, members: Members) -> Fares:
    """The fares for these groups. It raises if solving for them would not fit in memory."""
    horizon = len(demand.probability)
    uses = demand.units > 0
    groups_per_request = sum(uses[:, resources].any(axis=1) for resources in members)
    are_linked = bool(np.max(groups_per_request) > 1)

    most_values = _FEWEST_FARES
    if not are_linked:
        most_values = max(most_values, _MOST_SHARES // (horizon * len(uses)))
    request, reward, chance = spread_rewards(demand, most_values)
    _require_room(demand, members, request, are_linked)

    # A request that never fits would earn its share in each group that has room for its part.
    can_fit = np.all(demand.units[request] <= demand.capacities, axis=1)
    probability = demand.probability[:, request] * np.where(can_fit, chance, 0.0)
    return Fares(request, reward, probability)


def _require_room(demand: Demand, members: Members, fare_request: Ints, are_linked: bool) -> None:
    """Raise if the tables for these groups would not fit in memory.

    `fare_request` is (n_fares,) each fare's request. Groups `are_linked` if a request uses several.
    """
    n_states = 0
    n_uses = 0
    for resources in members:
        shape = demand.capacities[resources] + 1
        n_states += math.prod(shape.tolist())  # Python's integers cannot overflow.
        n_uses += len(np.unique(demand.units[:, resources], axis=0))

    if are_linked:
        n_tables = 5  # Choosing among prices holds two more tables of values.
        resources_per_request = np.count_nonzero(demand.units, axis=1)
        n_shares = int(resources_per_request[fare_request].sum())
    else:
        n_tables = 3
        n_shares = len(fare_request)
    n_visits = PATHS_PER_ROUND * (n_uses + len(members))
    n_numbers = n_tables * n_states + n_visits
    bytes_per_epoch = _BYTES_PER_NUMBER * n_numbers + _BYTES_PER_SHARE * n_shares

    horizon = len(demand.probability)
    table = f"a table of {horizon:,} epochs for groups of {group_sizes(members).max()} resources"
    remedies = advice(
        "larger units, fewer epochs or a smaller " + option("group_size"),
        otherwise="larger units or fewer epochs",
    )
    require_memory((horizon + 1) * bytes_per_epoch, table + " (try " + remedies + ")")


def _least_bound(
    demand: Demand,
    fares: Fares,
    members: Members,
    groups: ResourceGroups,
    threads: Threads,
    progress: Progress,
) -> tuple[float, Floats]:
    """The least bound found, and the groups' values for it, (horizon + 1, n_states)."""
    if span_of(groups) == 1:  # Each reward goes whole to one group, so there is nothing to search.
        split = first_split(groups, fares, np.zeros((len(demand.units), len(members))))
        return tighten(groups, split, np.zeros(1), threads, progress.update)

    is_joined = len(members) < len(demand.capacities)
    singles = decompose(demand, grouping(demand, 1)) if is_joined else groups
    steps = min(_STEPS_PER_RESOURCE * span_of(singles), _MOST_STEPS)
    steps_in_all = 2 * steps if is_joined else steps
    progress_by_step = iter(np.linspace(0, _BOUND_PROGRESS, steps_in_all))

    def heartbeat() -> None:
        progress.update(next(progress_by_step))

    # Single resources start from the prices of the deterministic linear program.
    _, unit_prices = deterministic_program(demand, fares)
    split = first_split(singles, fares, demand.units * unit_prices)
    rates = np.geomspace(_FIRST_RATE, _LAST_RATE, steps)
    found = tighten(singles, split, rates, threads, heartbeat)
    if not is_joined:
        return found

    # Larger groups start from the split that single resources found.
    split = joined_split(groups, fares, split, group_numbers(members))
    rates = np.geomspace(_FIRST_JOINED_RATE, _LAST_JOINED_RATE, steps)
    return tighten(groups, split, rates, threads, heartbeat)
