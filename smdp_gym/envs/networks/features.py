"""A network's observations: the amount, time left, whether it is shown, and the two stocks."""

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
from ..base_encoding import ProblemEncoding, Space
from ..observations import Offer
from ..positions import is_choice
from .dynamics import LEFT, OUTCOME, WHEN, amount_of

ACTION = "accept"  # of every offer, as in the network's listed model
AMOUNT, TIME_LEFT, SHOWN, STOCK = range(4)
# The largest reward's entry. Amounts are scaled and not shifted, so each keeps seven digits.
AMOUNT_REACH = 3.0
_MOST_EPOCHS = 2**24  # Beyond this, float32 would not tell neighbours apart.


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

    def __init__(self, network: ResourceNetwork, observation: str = "features") -> None:
        if not isinstance(observation, str) or observation != self.name:
            raise InputError(
                f"a network's states are not listed, so observation must be 'features', not "
                f"{quote(observation)}; SMDP-v0 takes network.to_model() for a small one"
            )
        if network.horizon > _MOST_EPOCHS:
            raise InputError(f"a network's observations hold at most {_MOST_EPOCHS:,} epochs")
        self.network = network
        self.demand = demand_of(network)
        self._per_unit = 2 / np.maximum(self.demand.capacities, 1)
        packed = self.demand.rewards
        ends = packed.scale * packed.values[[packed.first, packed.end - 1]] + packed.shift
        self._largest = float(np.abs(ends).max()) or 1.0
        # The last row serves where nothing is shown.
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
        if (over := np.flatnonzero(left > capacities)).size:
            raise InputError(
                f"{what}: resource {quote(labels[over[0]])} has a capacity of "
                f"{capacities[over[0]]}, so {left[over[0]]} cannot be left"
            )
        return frozen(left)

    @override
    def locate(self, indices: Ints) -> Ints:
        return indices[:, OUTCOME]

    @override
    def has_choice(self, indices: Ints) -> Bools:
        return indices[:, OUTCOME] >= 0

    def requests(self, indices: Ints) -> Ints:
        """The request that each position shows, or -1."""
        return np.where(self.has_choice(indices), indices[:, OUTCOME] & INDEX, -1)

    def read(self, indices: Ints) -> NetworkState:
        """What these positions show."""
        shown = self.has_choice(indices)
        amounts = amount_of(self.demand.rewards, indices[:, OUTCOME] * shown)  # type: ignore[arg-type]
        uses = self._units.take(self.requests(indices), axis=0)
        return NetworkState(
            indices[:, WHEN], indices[:, LEFT:], uses, np.where(shown, amounts, 0.0)
        )

    @override
    def offers(self, indices: Ints, outcomes: Ints) -> tuple[Offer | None, ...]:
        epochs, left, uses, amounts = self.read(indices)
        uses[~is_choice(outcomes)] = 0  # Before the first reset, the indices mean nothing.
        columns = (each.tolist() for each in (left, left - uses, amounts, epochs))
        return tuple(
            Offer(tuple(before), ACTION, tuple(after), amount, epoch) if before != after else None
            for before, after, amount, epoch in zip(*columns, strict=True)
        )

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

    def features(self, bookings: NetworkState) -> Array:
        """The observations of `bookings`."""
        epoch, left, uses, amount = bookings
        middle = STOCK + left.shape[1]
        features = np.empty((len(left), middle + left.shape[1]), np.float32)
        features[:, AMOUNT] = self.scaled(amount)
        features[:, SHOWN] = uses.any(axis=1)
        features[:, TIME_LEFT] = 1 - 2 * epoch / self.network.horizon
        features[:, STOCK:middle] = left * self._per_unit - 1
        features[:, middle:] = (left - uses) * self._per_unit - 1
        return features

    def observe_one(self, position: Sequence[int]) -> Array:
        """`encode` for one position, which is quicker."""
        epoch, outcome, *left = position
        middle = STOCK + len(left)
        features = np.zeros(middle + len(left), np.float32)
        stock = np.array(left)
        features[TIME_LEFT] = 1 - 2 * epoch / self.network.horizon
        features[STOCK:middle] = features[middle:] = stock * self._per_unit - 1
        if outcome >= 0:
            amount = amount_of(self.demand.rewards, outcome)
            features[AMOUNT] = amount / self._largest * AMOUNT_REACH
            features[SHOWN] = 1
            features[middle:] = (stock - self._units[outcome & INDEX]) * self._per_unit - 1
        return features

    def decode(self, observations: object) -> NetworkState:
        """What one observation or a batch shows: the amount to seven digits, the rest exactly."""
        given = self.checked_batch(observations, f"{STOCK + 2 * len(self._per_unit)} numbers")
        self.require_valid((np.abs(given) <= AMOUNT_REACH).all(axis=1), given)
        batch = given.astype(np.float32).astype(float)
        horizon = self.network.horizon
        left, after = (
            np.rint((each + 1) / self._per_unit).astype(np.int64).clip(0, self.demand.capacities)
            for each in np.split(batch[:, STOCK:], 2, axis=1)
        )
        epoch = np.rint((1 - batch[:, TIME_LEFT]) / 2 * horizon).astype(np.int64).clip(0, horizon)
        uses = (left - after).clip(0) * (epoch < horizon)[:, None]
        amount = batch[:, AMOUNT] / AMOUNT_REACH * self._largest * uses.any(axis=1)
        # That was the nearest guess. It is right if it gives the same features.
        bookings = NetworkState(epoch, left, uses, amount)
        self.require_valid((self.features(bookings) == batch).all(axis=1), given)
        return bookings
