"""A network's observations, as float32 vectors.

One holds the amount, the time left, whether a request is shown, what is left of each resource, and
an entry for each resource about the request: with "features" what would be left after accepting,
and with "request" what it would use.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ...model.labels import LabelIndex, Labels
from ...model.network import ResourceNetwork, demand_of, units_by_resource
from ...model.packing import INDEX
from ...support.arrays import Array, Bools, Floats, Ints, frozen
from ...support.errors import InputError, quote
from ...support.messages import argument, option
from ..base_encoding import ProblemEncoding, Space
from ..observations import Offer
from ..positions import is_shown
from .dynamics import LEFT, OUTCOME, WHEN, amount_of

ACTION = "accept"  # of every offer, as in the network's listed model
NO_REQUEST = -1
AMOUNT, TIME_LEFT, SHOWN, STOCK = range(4)
# The largest reward's entry. Amounts are scaled and not shifted, so each keeps seven digits.
AMOUNT_REACH = 3.0
_MOST_EPOCHS = 2**24  # Beyond this, float32 would not tell neighbours apart.
_MOST_UNITS_USED = 2**23  # Likewise, for entries between 1 and 2.


class NetworkState(NamedTuple):
    """Where some episodes stand. With nothing shown, `uses` and `amount` are 0."""

    epoch: Ints  # (n,)
    left: Ints  # (n, n_resources)
    uses: Ints  # (n, n_resources)
    amount: Floats  # (n,)


class NetworkFeatures(ProblemEncoding):
    """Turns a network's positions (see `dynamics`) into float32 vectors, and reads those back."""

    name = "features"
    noun = "network"

    def __init__(self, network: ResourceNetwork) -> None:
        if network.horizon > _MOST_EPOCHS:
            raise InputError(f"a network's observations hold at most {_MOST_EPOCHS:,} epochs")

        self.network = network
        self.demand = demand_of(network)
        # What one unit adds to a stock's entry, which runs from -1 to 1.
        self._per_unit = 2 / np.maximum(self.demand.capacities, 1)

        packed = self.demand.rewards
        extreme_values = packed.values[[packed.first, packed.end - 1]]
        extreme_amounts = packed.scale * extreme_values + packed.shift
        largest = float(np.abs(extreme_amounts).max())
        self._largest = largest if largest > 0 else 1.0

        # (n_requests + 1, n_resources) with a last row of zeros, for NO_REQUEST.
        self._units = np.pad(self.demand.units, ((0, 1), (0, 0)))

    @override
    def __reduce__(self) -> tuple[type, tuple[ResourceNetwork]]:
        return type(self), (self.network,)

    @property
    @override
    def problem(self) -> ResourceNetwork:
        return self.network

    @cached_property
    @override
    def space(self) -> Space:
        high = np.ones(STOCK + 2 * len(self._per_unit), np.float32)
        high[AMOUNT] = AMOUNT_REACH
        return spaces.Box(-high, high)

    @cached_property
    @override
    def sizes(self) -> tuple[int, ...]:
        stocks = (self.demand.capacities + 1).tolist()
        return self.network.horizon + 1, len(self._units), *stocks

    @cached_property
    def request_labels(self) -> Labels:
        """Each request's name, or else its place."""
        names = (request.name for request in self.network.requests)
        return tuple(place if name is None else name for place, name in enumerate(names))

    @override
    def start(self, options: Mapping[str, object]) -> Ints:
        capacities = self.demand.capacities
        what = 'options["state"]'
        if "state" not in options:
            return capacities
        given = options["state"]
        labels = tuple(self.network.capacities)
        if isinstance(given, tuple | list | np.ndarray) and np.shape(given) == capacities.shape:
            given = dict(zip(labels, given, strict=True))
        left = units_by_resource(given, LabelIndex(labels, "resource"), capacities, what)

        too_much = left > capacities
        if too_much.any():
            resource = int(np.argmax(too_much))
            raise InputError(
                f"{what}: resource {quote(labels[resource])} has a capacity of "
                f"{capacities[resource]}, so {left[resource]} cannot be left"
            )
        return frozen(left)

    @override
    def locate(self, indices: Ints) -> Ints:
        return indices[:, OUTCOME]

    @override
    def has_choice(self, indices: Ints) -> Bools:
        return np.asarray(is_shown(indices[:, OUTCOME]))  # A network has no unseen actions.

    def requests(self, indices: Ints) -> Ints:
        """(n,) the request that each position shows, or NO_REQUEST."""
        outcomes = indices[:, OUTCOME]
        return np.where(is_shown(outcomes), outcomes & INDEX, NO_REQUEST)

    def read(self, indices: Ints) -> NetworkState:
        """What these positions show."""
        outcomes = indices[:, OUTCOME]
        shown = is_shown(outcomes)
        drawn = np.maximum(outcomes, 0)  # Outcome 0 stands in for a marker.
        amounts = amount_of(self.demand.rewards, drawn)  # type: ignore[arg-type]
        return NetworkState(
            epoch=indices[:, WHEN],
            left=indices[:, LEFT:],
            uses=self._units.take(self.requests(indices), axis=0),
            amount=np.where(shown, amounts, 0.0),
        )

    @override
    def describe_choices(self, indices: Ints, outcomes: Ints) -> list[Offer]:
        state = self.read(indices)
        rows = zip(
            state.left.tolist(),
            (state.left - state.uses).tolist(),
            state.amount.tolist(),
            state.epoch.tolist(),
            strict=True,
        )
        return [
            Offer(tuple(before), ACTION, tuple(after), amount, epoch)
            for before, after, amount, epoch in rows
        ]

    @override
    def encode(self, indices: Ints) -> Array:
        return self.features(self.read(indices))

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        return self.encode(indices)

    def scaled(self, amounts: Floats) -> Array:
        """Amounts as observations hold them. Rounding keeps their order, but for ties."""
        with np.errstate(over="ignore"):
            return np.asarray(amounts / self._largest * AMOUNT_REACH, np.float32)

    def features(self, state: NetworkState) -> Array:
        """(n, STOCK + 2 * n_resources) the observations of `state`."""
        epoch, left, uses, amount = state
        middle = STOCK + left.shape[1]
        features = np.empty((len(left), middle + left.shape[1]), np.float32)
        features[:, AMOUNT] = self.scaled(amount)
        features[:, SHOWN] = uses.any(axis=1)
        features[:, TIME_LEFT] = 1 - 2 * epoch / self.network.horizon
        features[:, STOCK:middle] = left * self._per_unit - 1
        features[:, middle:] = self._request_entries(left, uses)
        return features

    def _request_entries(self, left: Ints, uses: Ints) -> Floats:
        """(..., n_resources) the last entries of observations."""
        return (left - uses) * self._per_unit - 1

    def _uses_in(self, entries: Floats, left: Ints) -> Ints:
        """(n, n_resources) the uses whose `_request_entries` come nearest to `entries`."""
        return left - self._units_in(entries)

    def observe_one(self, position: Sequence[int]) -> Array:
        """`encode` for one position, which is quicker."""
        epoch, outcome, *left = position
        middle = STOCK + len(left)
        features = np.zeros(middle + len(left), np.float32)
        stock = np.array(left)
        features[TIME_LEFT] = 1 - 2 * epoch / self.network.horizon
        features[STOCK:middle] = stock * self._per_unit - 1
        request = NO_REQUEST
        if outcome >= 0:
            amount = amount_of(self.demand.rewards, outcome)
            features[AMOUNT] = amount / self._largest * AMOUNT_REACH
            features[SHOWN] = 1
            request = outcome & INDEX
        features[middle:] = self._request_entries(stock, self._units[request])
        return features

    def decode(self, observations: object) -> NetworkState:
        """What one observation or a batch shows: the amount to seven digits, the rest exactly."""
        given = self.checked_batch(observations, f"{STOCK + 2 * len(self._per_unit)} numbers")
        self.require_valid((np.abs(given) <= AMOUNT_REACH).all(axis=1), given)
        batch = given.astype(np.float32).astype(float)

        # Each step takes the nearest guess, and the check at the end says whether all were right.
        horizon = self.network.horizon
        time_gone = (1 - batch[:, TIME_LEFT]) / 2
        epoch = np.rint(time_gone * horizon).astype(np.int64).clip(0, horizon)

        stock, request_entries = np.split(batch[:, STOCK:], 2, axis=1)
        left = self._units_in(stock)
        uses = self._uses_in(request_entries, left).clip(0, left)
        uses[epoch == horizon] = 0  # No request comes at the end.

        shown = uses.any(axis=1)
        amount = batch[:, AMOUNT] / AMOUNT_REACH * self._largest * shown
        state = NetworkState(epoch, left, uses, amount)
        self.require_valid((self.features(state) == batch).all(axis=1), given)
        return state

    def _units_in(self, stock: Floats) -> Ints:
        """(n, n_resources) the whole units that come nearest to these entries of observations."""
        units: Ints = np.rint((stock + 1) / self._per_unit).astype(np.int64)
        return units.clip(0, self.demand.capacities)


class RequestFeatures(NetworkFeatures):
    """As `NetworkFeatures`, but the last entries are what the request would use of each resource.

    An entry is 0 for none, and otherwise 1 plus the use as a share of the largest. No stock's entry
    is above 1, so a request that is shown in one encoding is never valid in the other.
    """

    name = "request"

    def __init__(self, network: ResourceNetwork) -> None:
        super().__init__(network)
        can_fit = (self._units <= self.demand.capacities).all(axis=1)
        self._largest_use = self._units[can_fit].max(axis=0).clip(1)
        if self._largest_use.max() > _MOST_UNITS_USED:
            raise InputError(
                "with "
                + option("observation", self.name)
                + f", a request uses at most {_MOST_UNITS_USED:,} units of a resource: "
                "count in larger units"
            )

    @cached_property
    @override
    def space(self) -> Space:
        middle = STOCK + len(self._per_unit)
        high = np.ones(middle + len(self._per_unit), np.float32)
        high[AMOUNT] = AMOUNT_REACH
        low = -high
        low[middle:] = 0
        high[middle:] = 2
        return spaces.Box(low, high)

    @override
    def _request_entries(self, left: Ints, uses: Ints) -> Floats:
        shares: Floats = uses / self._largest_use
        return np.where(uses > 0, 1 + shares, 0.0)

    @override
    def _uses_in(self, entries: Floats, left: Ints) -> Ints:
        uses: Ints = np.rint((entries - 1) * self._largest_use).astype(np.int64)
        return uses


NETWORK_ENCODINGS = {encoding.name: encoding for encoding in (NetworkFeatures, RequestFeatures)}


def network_encoding(network: ResourceNetwork, observation: str) -> NetworkFeatures:
    """The encoding of `network` that `observation=` selects."""
    if not isinstance(observation, str) or observation not in NETWORK_ENCODINGS:
        raise InputError(
            "a network's states are not listed, so "
            + argument("observation")
            + f" must be 'features' or 'request', not {quote(observation)}; SMDP-v0 takes "
            "network.to_model() for a small one"
        )
    return NETWORK_ENCODINGS[observation](network)
