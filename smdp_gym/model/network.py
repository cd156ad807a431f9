"""A network of resources: a problem whose states are too many to list."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from typing_extensions import override

from ..support.arrays import Array, Floats, Ints, frozen
from ..support.errors import InputError, float_array, quote, real_number, whole_number
from ..support.memory import require_memory, within_memory
from ..support.messages import argument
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
_ROUNDING = 1e-14  # A sum this close to 1 is left as it is, so that a saved network keeps its bits.
_BYTES_A_REQUEST = 1000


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
        """(n_requests,) what each request pays on average."""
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
    _demand: Demand = field(init=False)  # The same network as arrays.

    def __post_init__(self) -> None:
        capacities = _checked_capacities(self.capacities)
        horizon = whole_number("horizon", self.horizon, 1)
        requests = _checked_requests(self.requests, tuple(capacities), horizon)
        demand = _build_demand(capacities, requests, horizon)

        # Checked copies replace what was given. The class is frozen, so assignment would not do.
        object.__setattr__(self, "capacities", MappingProxyType(capacities))
        object.__setattr__(self, "requests", tuple(requests))
        object.__setattr__(self, "horizon", horizon)
        object.__setattr__(self, "_demand", demand)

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
        stages, states, actions = network_stages(
            demand.capacities, demand.units, demand.probability, rewards
        )
        return assemble(
            share(stages),
            states,
            actions,
            self.horizon,
            start=states[-1],  # where nothing has been sold
            terminal_rewards=None,
            discount=1.0,
        )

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
        write_network(path, self.capacities, self.requests, self.horizon)

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ResourceNetwork):
            return NotImplemented
        if self is other:
            return True
        if _labels_of(self) != _labels_of(other):
            return False
        return all(map(np.array_equal, _arrays_of(self), _arrays_of(other)))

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
    return network._demand


def _labels_of(network: ResourceNetwork) -> tuple[list[Label], list[str | None]]:
    """The labels of its resources, and the names of its requests."""
    return list(network.capacities), [request.name for request in network.requests]


def _arrays_of(network: ResourceNetwork) -> list[Array]:
    """All the numbers that define it."""
    demand = network._demand
    return [demand.capacities, demand.units, demand.probability, *demand.rewards]


def holds_network(problem: object) -> bool:
    """Whether `problem` is an environment of a network."""
    return hasattr(getattr(problem, "unwrapped", None), "network")


def network_of(problem: object) -> ResourceNetwork:
    """`problem` itself, or the network that this environment holds."""
    env = getattr(problem, "unwrapped", None)
    network = getattr(env, "network", problem)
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
        raise InputError(what + f" must map resources to units, not {quote(given)}")
    units = default.copy()
    for label, amount in given.items():
        checked = _units(what + f": the units of {quote(label)}", amount)
        units[resources.find(label, what)] = checked
    return units


def _units(what: str, amount: object) -> int:
    """A whole number of units. A spreadsheet gives those as floats."""
    is_whole = isinstance(amount, float | np.floating) and float(amount).is_integer()
    units = whole_number(what, int(amount) if is_whole else amount)  # type: ignore[call-overload]
    if units > MOST_UNITS:
        raise InputError(what + f" must be at most {MOST_UNITS:,}, not {units:,}: use larger units")
    return units


def _checked_capacities(given: Mapping[Label, int]) -> dict[Label, int]:
    if not hasattr(given, "items") or not len(given):
        raise InputError(
            argument("capacities") + f" must map one or more resources to units, not {quote(given)}"
        )
    return {
        label: _units(f"the capacity of {quote(label)}", units) for label, units in given.items()
    }


def _checked_requests(requests: Iterable[Request], labels: Labels, horizon: int) -> list[Request]:
    """Checked copies of `requests`, for a network whose resources have these `labels`."""
    if not isinstance(requests, Iterable):
        raise InputError(
            argument("requests") + f" must be a list of Request, not {quote(requests)}"
        )
    given = list(within_memory(requests, _BYTES_A_REQUEST, "requests"))
    if not given:
        raise InputError("requests is empty: a network needs at least one")

    numbers_a_request = 3 * horizon + len(labels)
    what = f"a network of {len(given):,} requests and {horizon:,} epochs"
    require_memory(8 * len(given) * numbers_a_request, what)

    resources = LabelIndex(labels, "resource")
    return [
        _checked_request(request, request_name(request, place), labels, resources, horizon)
        for place, request in enumerate(given)
    ]


def _checked_request(
    request: Request, what: str, labels: Labels, resources: LabelIndex, horizon: int
) -> Request:
    """A copy of `request` in plain numbers, which later changes to the given one do not reach."""
    if not isinstance(request, Request):
        raise InputError(f"{what} must be a Request, not {quote(request)}")
    units = units_by_resource(request.uses, resources, np.zeros(len(labels), np.int64), what)
    if not units.any():
        raise InputError(f"{what} uses no resource: give it at least one unit of one")
    uses = {labels[each]: int(units[each]) for each in np.flatnonzero(units).tolist()}

    reward = request.reward
    if not isinstance(reward, Distribution):
        reward = real_number(f"{what}: the reward", reward)

    probability = _checked_probability(request.probability, what, horizon)
    return Request(uses, reward, probability, request.name)


def _checked_probability(given: object, what: str, horizon: int) -> float | Floats:
    """The chance of the request called `what`: a float, or a read-only (horizon,) array."""
    probability = float_array(f"{what}: the probability", given).copy()
    if probability.shape not in ((), (horizon,)):
        raise InputError(
            f"{what}: the probability must be one number, or one for each of the {horizon} epochs, "
            f"not shape {probability.shape}"
        )

    is_by_epoch = probability.ndim == 1
    valid = (probability >= 0) & (probability <= 1 + PROBABILITY_SLACK)
    if not valid.all():
        epoch = int(np.argmin(valid))
        when = f" in epoch {epoch}" if is_by_epoch else ""
        raise InputError(
            f"{what}: the probability{when} must be from 0 to 1, not {probability.flat[epoch]}"
        )
    return frozen(probability) if is_by_epoch else float(probability)


def _build_demand(capacities: dict[Label, int], requests: list[Request], horizon: int) -> Demand:
    """The arrays of checked requests, or an error if an epoch's probabilities pass 1."""
    column = {label: place for place, label in enumerate(capacities)}
    units = np.zeros((len(requests), len(column)), np.int64)
    probability = np.empty((horizon, len(requests)))
    for row, request in enumerate(requests):
        units[row, [column[label] for label in request.uses]] = list(request.uses.values())
        probability[:, row] = request.probability

    totals = probability.sum(axis=1)
    epoch = int(totals.argmax())
    if totals[epoch] > 1 + PROBABILITY_SLACK:
        likeliest = int(probability[epoch].argmax())
        raise InputError(
            f"in epoch {epoch} the requests' probabilities sum to {totals[epoch]:.10g}, of which "
            f"{request_name(requests[likeliest], likeliest)} has "
            f"{probability[epoch, likeliest]:g}. An epoch brings at most one request: use more "
            "epochs, each with smaller probabilities"
        )
    is_slightly_over = totals > 1 + _ROUNDING
    probability[is_slightly_over] /= totals[is_slightly_over, None]

    cumulative = np.column_stack([probability.cumsum(axis=1), np.ones(horizon)])
    return Demand(
        capacities=frozen(np.array(list(capacities.values()))),
        units=frozen(units),
        probability=frozen(probability),
        cumulative=frozen(cumulative),
        rewards=pack_rewards([request.reward for request in requests]),
    )
