"""A network of resources: a problem whose states are too many to list."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from typing_extensions import override

from ..support.arrays import Floats, Ints, frozen
from ..support.errors import InputError, float_array, quote, real_number, whole_number
from ..support.memory import require_memory, within_memory
from ..support.output import PathLike
from .builders.network import network_stages
from .core import Model, assemble
from .distribution import Distribution
from .labels import Label, LabelIndex, Labels
from .network_writing import write_network
from .packing import PackedRewards, pack_rewards
from .stage import share

PROBABILITY_SLACK = 1e-8  # by which an epoch's probabilities may pass 1, from rounding
MOST_UNITS = 2**24  # Beyond this, features in float32 would not tell neighbours apart.


@dataclass(frozen=True, eq=False)
class Request:
    """A kind of request: what it takes, what it pays, and how likely it is to come in an epoch.

    Args:
        uses: The units that it takes of each resource, by label.
        reward: What it pays if it is accepted: a number, or a `Distribution`.
        probability: The chance that it comes in an epoch: a number, or one for each epoch.
        name: For messages and tables.

    Raises:
        InputError: From `ResourceNetwork`, which checks its requests.

    Example:
        >>> from smdp_gym import Request
        >>> Request({"Friday": 1, "Saturday": 1}, reward=240, probability=0.05, name="weekend").name
        'weekend'
    """

    uses: Mapping[Label, int]
    reward: float | Distribution
    probability: float | Sequence[float] | Floats
    name: str | None = None


class Demand(NamedTuple):
    """A network as arrays. Resources and requests are in the order in which they were given."""

    capacities: Ints  # (n_resources,)
    units: Ints  # (n_requests, n_resources)
    probability: Floats  # (horizon, n_requests)
    cumulative: Floats  # (horizon, n_requests + 1) running sums, whose last entry is for no request
    rewards: PackedRewards  # with a request in place of an outcome

    @property
    def mean_rewards(self) -> Floats:
        """(n_requests,)"""
        packed = self.rewards
        return packed.scale * packed.partial[packed.first] + packed.shift


@dataclass(frozen=True, eq=False, repr=False)
class ResourceNetwork:
    """Several resources, sold to requests that come one at a time and are accepted or rejected.

    Each epoch brings at most one request. It can be accepted if enough is left of all that it
    uses. What is left after the last epoch is worth nothing.

    Args:
        capacities: The units of each resource at the start, by label.
        requests: The kinds of request. In each epoch their probabilities sum to at most 1.
        horizon: The number of epochs.

    Raises:
        InputError: For a request with an unknown resource, units that are negative or not whole,
            or probabilities that pass 1. The message names the request and the resource.

    Example:
        >>> import planners
        >>> from smdp_gym import Request, ResourceNetwork
        >>> requests = [Request({"A": 1}, 10, 0.4), Request({"B": 1}, 12, 0.3)]
        >>> requests.append(Request({"A": 1, "B": 1}, 30, 0.2))
        >>> network = ResourceNetwork({"A": 3, "B": 2}, requests, horizon=8)
        >>> round(planners.solve(network).value, 2)
        59.14
    """

    capacities: Mapping[Label, int]
    requests: Sequence[Request]
    horizon: int

    def __post_init__(self) -> None:
        capacities = _checked_capacities(self.capacities)
        horizon = whole_number("horizon", self.horizon, 1)
        if not isinstance(self.requests, Iterable):
            raise InputError(f"requests must be a list of Request, not {quote(self.requests)}")
        given = list(within_memory(self.requests, 1000, "requests"))
        if not given:
            raise InputError("requests is empty: a network needs at least one")
        size = 8 * len(given) * (3 * horizon + len(capacities))
        require_memory(size, f"a network of {len(given):,} requests and {horizon:,} epochs")
        resources = LabelIndex(tuple(capacities), "resource")
        requests = [
            _checked_request(each, request_name(each, place), tuple(capacities), resources, horizon)
            for place, each in enumerate(given)
        ]
        vars(self).update(capacities=MappingProxyType(capacities), horizon=horizon)
        vars(self).update(requests=tuple(requests), _demand=_demand(capacities, requests, horizon))

    def to_model(self) -> Model:
        """The same problem with its states listed, for `planners.solve` and the other exact tools.

        Returns:
            A model whose states are tuples of what is left, in the order of `capacities`. The
            action "accept" shows the epoch's request, and "reject" passes it. Where no request
            comes, or it does not fit, both leave the state as it is.

        Raises:
            InputError: If there are too many states.

        Example:
            >>> from smdp_gym import Request, ResourceNetwork
            >>> both = Request({"A": 1, "B": 1}, 30, 0.2)
            >>> ResourceNetwork({"A": 3, "B": 2}, [both], 8).to_model()
            <Model: 12 states, 2 actions, horizon 8, discount 1>
        """
        demand = demand_of(self)
        rewards = [request.reward for request in self.requests]
        stages, states, actions = network_stages(*demand[:3], rewards)
        return assemble(share(stages), states, actions, self.horizon, states[-1], None, 1.0)

    def save(self, path: PathLike) -> None:
        """Write one versioned file, without pickle, which `read_network` reads.

        Args:
            path: The file, by custom with the ending `.smdp`. It is written whole or not at all.

        Returns:
            None.

        Raises:
            InputError: If a label is not text, a number, None or a tuple of those.
            OSError: If the file cannot be written.

        Example:
            >>> from smdp_gym import Request, ResourceNetwork, read_network
            >>> network = ResourceNetwork({"seats": 3}, [Request({"seats": 1}, 10, 0.4)], 8)
            >>> network.save("flight.smdp")
            >>> read_network("flight.smdp") == network
            True
        """
        write_network(path, self.capacities, list(map(vars, self.requests)), self.horizon)

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ResourceNetwork):
            return NotImplemented
        ours, theirs = (
            (list(each.capacities), [r.name for r in each.requests]) for each in (self, other)
        )
        arrays = ([*demand[:3], *demand.rewards] for demand in map(demand_of, (self, other)))
        return self is other or (ours == theirs and all(map(np.array_equal, *arrays)))

    @override
    def __hash__(self) -> int:
        return hash((tuple(self.capacities.items()), len(self.requests), self.horizon))

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self.capacities), self.requests, self.horizon)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @override
    def __repr__(self) -> str:
        return (
            f"<ResourceNetwork: {len(self.capacities):,} resources, {len(self.requests):,} "
            f"requests, horizon {self.horizon}>"
        )


def demand_of(network: ResourceNetwork) -> Demand:
    """The arrays of `network`."""
    demand: Demand = vars(network)["_demand"]
    return demand


def network_of(problem: object) -> ResourceNetwork:
    """`problem` itself, or the network that this environment holds."""
    network = getattr(getattr(problem, "unwrapped", None), "network", problem)
    if not isinstance(network, ResourceNetwork):
        raise InputError(
            f"expected a ResourceNetwork or its environment, not {quote(problem)}; planners.solve "
            "takes a Model, and smdp_gym.read_network reads a file"
        )
    return network


def request_name(request: object, place: int) -> str:
    """Such as "request 'weekend'", or "request 3" for one without a name."""
    name = getattr(request, "name", None)
    return f"request {place if name is None else quote(name)}"


def units_by_resource(given: object, resources: LabelIndex, default: Ints, what: str) -> Ints:
    """(n_resources,) from a mapping of resources to whole units, and `default` for the others."""
    if not hasattr(given, "items"):
        raise InputError(f"{what} must map resources to units, not {quote(given)}")
    units = default.copy()
    for label, amount in given.items():
        units[resources.find(label, what)] = _units(f"{what}: the units of {quote(label)}", amount)
    return units


def _units(what: str, amount: object) -> int:
    """A whole number of units. A spreadsheet gives those as floats."""
    is_whole = isinstance(amount, float | np.floating) and float(amount).is_integer()
    units = whole_number(what, int(amount) if is_whole else amount)  # type: ignore[call-overload]
    if units > MOST_UNITS:
        raise InputError(f"{what} must be at most {MOST_UNITS:,}, not {units:,}: use larger units")
    return units


def _checked_capacities(given: Mapping[Label, int]) -> dict[Label, int]:
    if not hasattr(given, "items") or not len(given):
        raise InputError(f"capacities must map one or more resources to units, not {quote(given)}")
    return {
        label: _units(f"the capacity of {quote(label)}", units) for label, units in given.items()
    }


def _checked_request(
    request: Request, what: str, labels: Labels, resources: LabelIndex, horizon: int
) -> Request:
    """A copy of `request` in plain numbers, which later changes to the given one do not reach."""
    if not isinstance(request, Request):
        raise InputError(f"{what} must be a Request, not {quote(request)}")
    units = units_by_resource(request.uses, resources, np.zeros(len(labels), np.int64), what)
    if not units.any():
        raise InputError(f"{what} uses no resource: give it at least one unit of one")
    reward = request.reward
    reward = (
        reward if isinstance(reward, Distribution) else real_number(f"{what}: the reward", reward)
    )
    probability = float_array(f"{what}: the probability", request.probability).copy()
    if probability.shape not in ((), (horizon,)):
        raise InputError(
            f"{what}: the probability must be one number, or one for each of the {horizon} epochs, "
            f"not shape {probability.shape}"
        )
    if (
        wrong := np.flatnonzero(~((probability >= 0) & (probability <= 1 + PROBABILITY_SLACK)))
    ).size:
        when = f" in epoch {wrong[0]}" * probability.ndim
        raise InputError(
            f"{what}: the probability{when} must be from 0 to 1, not {probability.flat[wrong[0]]}"
        )
    uses = {labels[each]: int(units[each]) for each in np.flatnonzero(units).tolist()}
    return Request(
        uses, reward, frozen(probability) if probability.ndim else float(probability), request.name
    )


def _demand(capacities: dict[Label, int], requests: list[Request], horizon: int) -> Demand:
    column = {label: place for place, label in enumerate(capacities)}
    units = np.zeros((len(requests), len(column)), np.int64)
    probability = np.empty((horizon, len(requests)))
    for row, request in enumerate(requests):
        units[row, [column[label] for label in request.uses]] = list(request.uses.values())
        probability[:, row] = request.probability
    totals = probability.sum(axis=1)
    if totals[epoch := int(totals.argmax())] > 1 + PROBABILITY_SLACK:
        likeliest = int(probability[epoch].argmax())
        raise InputError(
            f"in epoch {epoch} the requests' probabilities sum to {totals[epoch]:.10g}, of which "
            f"{request_name(requests[likeliest], likeliest)} has "
            f"{probability[epoch, likeliest]:g}. An epoch brings at most one request: use more "
            "epochs, each with smaller probabilities"
        )
    probability[totals > 1 + 1e-14] /= totals[totals > 1 + 1e-14, None]
    cumulative = np.column_stack([probability.cumsum(axis=1), np.ones(horizon)])
    arrays = np.array(list(capacities.values())), units, probability, cumulative
    return Demand(*map(frozen, arrays), pack_rewards([request.reward for request in requests]))  # type: ignore[call-arg, arg-type]
