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
    Progress,
    frozen,
    quote,
    real_number,
    require_memory,
    standard_error,
    whole_number,
)

from ..backups.threads import Threads
from .bound import first_split, joined_split, tighten
from .fares import Fares, deterministic_program, spread_rewards
from .groups import Members, ResourceGroups, decompose, group_numbers, grouping, span_of
from .paths import Paths
from .policy import NetworkPolicy
from .prices import Prices
from .selection import PATHS_PER_ROUND, best_values

# Steps towards the least bound, for each resource that a request spans; their first and last rate.
_STEPS = 20
_MOST_STEPS = 120
_RATES = (0.07, 0.004)
_JOINED_RATES = (0.05, 0.002)
_VALUING_PATHS = 1000
# A distribution keeps this many values. With no split to search, it keeps more while they fit.
_FEWEST_FARES = 24
_MOST_SHARES = 10_000_000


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
        if whole_number("epoch", epoch) >= self.network.horizon:
            raise InputError(f"epoch must be from 0 to {self.network.horizon - 1}, not {epoch}")
        resources = LabelIndex(labels, "resource")
        stock = units_by_resource(left, resources, capacities, "left")
        if (over := np.flatnonzero(stock > capacities)).size:
            raise InputError(
                f"left: resource {quote(labels[over[0]])} has a capacity of {capacities[over[0]]}, "
                f"so {stock[over[0]]} cannot be left"
            )
        taken = units_by_resource(uses, resources, 0 * capacities, "uses")
        return float(self.policy.prices.cutoffs(epoch, stock[None], taken[None])[0])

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
    with (
        Progress("Solving the network", 1) as progress,
        workers.started(),
        np.errstate(over="ignore"),
    ):
        bound, bound_values = _least_bound(demand, fares, members, groups, workers, progress)
        values = best_values(
            paths, bound_values, seeds, lambda done: progress.update(0.5 + done / 2)
        )
        # The paths that chose the rule would flatter it.
        fresh_keys = seeds.generate_state(_VALUING_PATHS, np.uint64)
        samples = paths.estimates(values, values, fresh_keys)
    stderr = standard_error(samples)
    policy = NetworkPolicy(Prices(network, members, frozen(values)))
    return NetworkPlan(network, bound, min(float(samples.mean()), bound), stderr, policy)


def deterministic_bound(network: ResourceNetwork) -> float:
    """The bound of the deterministic linear program, which the field gives for comparison."""
    demand = demand_of(network)
    request, reward, share = spread_rewards(demand, 1000)
    expected = demand.probability.sum(axis=0, keepdims=True)[:, request] * share
    return deterministic_program(demand, Fares(request, reward, expected))[0]


def _fares(demand: Demand, members: Members) -> Fares:
    """The fares for these groups, unless their tables would not fit in memory."""
    horizon = len(demand.probability)
    uses = demand.units > 0
    parts = sum(uses[:, each].any(axis=1) for each in members)
    most = _FEWEST_FARES
    if np.max(parts) == 1:
        most = max(most, _MOST_SHARES // (horizon * len(uses)))
    request, reward, share = spread_rewards(demand, most)
    n_states = sum(math.prod((demand.capacities[each] + 1).tolist()) for each in members)
    n_shares = int((uses.sum(axis=1) if np.max(parts) > 1 else np.ones(len(uses)))[request].sum())
    n_uses = sum(len(np.unique(demand.units[:, each], axis=0)) for each in members)
    n_tables = 3 if np.max(parts) == 1 else 5
    n_visits = PATHS_PER_ROUND * (n_uses + len(members))
    require_memory(
        (horizon + 1) * (8 * n_tables * n_states + 60 * n_shares + 8 * n_visits),
        f"a table of {horizon:,} epochs for groups of {max(map(len, members))} resources (try "
        "larger units, fewer epochs or a smaller group_size)",
    )
    # A request that never fits would earn its share in each group that has room for its part.
    can_fit = np.all(demand.units[request] <= demand.capacities, axis=1)
    return Fares(request, reward, demand.probability[:, request] * share * can_fit)


def _least_bound(
    demand: Demand,
    fares: Fares,
    members: Members,
    groups: ResourceGroups,
    threads: Threads,
    progress: Progress,
) -> tuple[float, Floats]:
    """The bound and its values. Larger groups start from the split that single resources found."""
    if span_of(groups) == 1:
        split = first_split(groups, fares, np.zeros((len(demand.units), len(members))))
        return tighten(groups, split, np.zeros(1), threads, progress.update)
    is_joined = len(members) < len(demand.capacities)
    singles = decompose(demand, grouping(demand, 1)) if is_joined else groups
    steps = min(_STEPS * span_of(singles), _MOST_STEPS)
    done = iter(np.linspace(0, 0.5, steps * (1 + is_joined)))

    def heartbeat() -> None:
        progress.update(next(done))

    split = first_split(singles, fares, demand.units * deterministic_program(demand, fares)[1])
    found = tighten(singles, split, np.geomspace(*_RATES, steps), threads, heartbeat)
    if not is_joined:
        return found
    split = joined_split(groups, fares, split, group_numbers(members))
    return tighten(groups, split, np.geomspace(*_JOINED_RATES, steps), threads, heartbeat)
