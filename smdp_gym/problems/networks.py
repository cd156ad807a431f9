"""Seeded networks of resources: an airline's hub, a hotel and a cargo hold. The numbers are ours.

Each maker lists its requests, and then sets the capacities that give the load that was asked for.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..model.distribution import Distribution
from ..model.network import Request, ResourceNetwork
from ..support.arrays import Floats
from ..support.errors import InputError, float_array, quote, real_number, whole_number
from ..support.memory import require_memory
from ..support.messages import argument

_WEEK = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEKEND = (4, 5)  # Friday and Saturday night
_HUB = 0
_EARLY = -1
_LATE = 1
_MOST_CAPACITY = 2**62
# By kind of shipment: its units of weight and of volume, and its share of the requests.
_SHIPMENTS = {
    "parcels": (1, 1, 0.35),
    "flowers": (1, 3, 0.2),
    "metal": (4, 1, 0.2),
    "textiles": (2, 4, 0.15),
    "machines": (5, 4, 0.1),
}
# What a shipment offers, as a multiple of its usual price, with the probability of that.
_MARKUPS = {0.5: 0.2, 0.75: 0.25, 1.0: 0.25, 1.25: 0.15, 1.75: 0.1, 2.5: 0.05}


class _Product(NamedTuple):
    """A request before its probabilities are set."""

    name: str
    uses: dict[str, int]
    reward: float | Distribution
    weight: float  # in proportion to its expected number
    lateness: float = 0.0  # from _EARLY to _LATE


def airline(
    spokes: int = 3,
    horizon: int = 100,
    *,
    load: float = 1.4,
    fare_ratio: float = 4.0,
    connections: int = 4,
    arrival: float = 0.9,
    seed: int = 0,
) -> ResourceNetwork:
    """An airline that flies from each spoke to its hub, and from the hub to each spoke.

    The hub is 0, and the resources are the legs `"1-0"`, `"0-1"` and so on. A trip between two
    spokes takes a seat on two legs. Each trip has a cheap fare, which is mostly asked for early,
    and a dear one, which is mostly asked for late.

    Args:
        spokes: The number of airports besides the hub. There are twice as many legs.
        horizon: The number of epochs.
        load: The seats that are expected to be asked for, over the seats that there are. It sets
            each leg's capacity, which is rounded and at least 1.
        fare_ratio: A trip's dear fare over its cheap one.
        connections: The most other spokes to which a spoke has trips.
        arrival: The chance that an epoch brings a request.
        seed: For the airports' places and sizes.

    Returns:
        The network.

    Raises:
        InputError: If an argument is out of range, or the network would not fit in memory.

    Example:
        >>> from smdp_gym import airline
        >>> airline()
        <ResourceNetwork: 6 resources, 24 requests, horizon 100>
    """
    spokes = whole_number("spokes", spokes, 1)
    connections = min(whole_number("connections", connections), spokes - 1)
    fare_ratio = real_number("fare_ratio", fare_ratio, 1)
    _require_room(
        n_requests=2 * spokes * (2 + connections), n_resources=2 * spokes, horizon=horizon
    )

    # An airport's place is a point in the complex plane, with the hub at the origin.
    random = np.random.default_rng(whole_number("seed", seed))
    distances = random.uniform(40, 100, spokes + 1)
    directions = np.exp(2j * np.pi * random.random(spokes + 1))
    places = distances * directions
    places[_HUB] = 0
    sizes = random.uniform(0.6, 1.4, spokes + 1)
    sizes[_HUB] = max(connections, 1) / 2

    airports = range(1, spokes + 1)
    flights = [(spoke, _HUB) for spoke in airports] + [(_HUB, spoke) for spoke in airports]
    trips = list(flights)
    for spoke in airports:  # to the spokes with the next numbers
        trips += [(spoke, (spoke + step) % spokes + 1) for step in range(connections)]

    products = []
    for origin, end in trips:
        uses = {}
        if origin != _HUB:
            uses[f"{origin}-{_HUB}"] = 1
        if end != _HUB:
            uses[f"{_HUB}-{end}"] = 1
        fare = round(30 + 0.6 * abs(places[origin] - places[end]))
        weight = sizes[origin] * sizes[end]
        products += [
            _Product(f"{origin}-{end} cheap", uses, fare, 0.7 * weight, _EARLY),
            _Product(f"{origin}-{end} dear", uses, fare * fare_ratio, 0.3 * weight, _LATE),
        ]

    each_leg_alone = [[f"{origin}-{end}"] for origin, end in flights]
    return _network(each_leg_alone, products, horizon, load, arrival)


def hotel(
    nights: int = 14,
    horizon: int = 200,
    *,
    load: float = 1.4,
    longest_stay: int = 4,
    rates: Sequence[float] = (80.0, 120.0, 190.0),
    weekend: float = 1.6,
    arrival: float = 0.9,
    seed: int = 0,
) -> ResourceNetwork:
    """A hotel whose guests ask for one room for one or more nights in a row.

    The resources are the nights `"Mon 1"`, `"Tue 2"` and so on, each with the same number of
    rooms. Short stays and low rates are the most common. Low rates are mostly asked for early, and
    high ones late.

    Args:
        nights: The number of nights on sale. The first is a Monday.
        horizon: The number of epochs, all of them before the first night.
        load: The room nights that are expected to be asked for, over those that there are. It sets
            the number of rooms, which is rounded and at least 1.
        longest_stay: The most nights in one request.
        rates: The prices of a night.
        weekend: How many times as popular a Friday or Saturday night is as another.
        arrival: The chance that an epoch brings a request.
        seed: For the popularity of each night and stay.

    Returns:
        The network.

    Raises:
        InputError: If an argument is out of range, or the network would not fit in memory.

    Example:
        >>> from smdp_gym import hotel
        >>> hotel()
        <ResourceNetwork: 14 resources, 150 requests, horizon 200>
    """
    nights = whole_number("nights", nights, 1)
    longest_stay = min(whole_number("longest_stay", longest_stay, 1), nights)
    given = float_array("rates", rates)
    prices = np.unique(given)
    if given.ndim > 1 or not (prices.size and np.isfinite(prices).all() and prices[0] > 0):
        raise InputError(
            argument("rates") + f" must be one or more prices above 0, not {quote(rates)}"
        )
    weekend = _positive("weekend", weekend)
    _require_room(
        n_requests=nights * longest_stay * len(prices), n_resources=nights, horizon=horizon
    )

    random = np.random.default_rng(whole_number("seed", seed))
    labels = [f"{_WEEK[night % 7]} {night + 1}" for night in range(nights)]
    is_weekend = np.isin(np.arange(nights) % 7, _WEEKEND)
    popularity = np.where(is_weekend, weekend, 1.0)
    popularity *= random.uniform(0.9, 1.1, nights)
    lateness_by_price = np.linspace(_EARLY, _LATE, len(prices))

    products = []
    for first, length in product(range(nights), range(1, longest_stay + 1)):
        if first + length > nights:
            continue
        stay = slice(first, first + length)
        weight = popularity[stay].mean() * 0.65**length * random.uniform(0.8, 1.2)
        uses = dict.fromkeys(labels[stay], 1)
        duration = "1 night" if length == 1 else f"{length} nights"
        for price, lateness in zip(prices.tolist(), lateness_by_price, strict=True):
            name = f"{labels[first]}, {duration} at {price:g}"
            products.append(_Product(name, uses, price * length, weight / price, lateness))
    return _network([labels], products, horizon, load, arrival)


def cargo(
    legs: int = 2,
    horizon: int = 60,
    *,
    load: float = 1.6,
    arrival: float = 0.8,
    seed: int = 0,
) -> ResourceNetwork:
    """A freighter that flies some legs in a row, with a limit on weight and on volume.

    The resources are `"weight 1"`, `"volume 1"`, `"weight 2"` and so on. Five kinds of shipment,
    from dense to bulky, take 1 to 5 units of each, on one leg or on two in a row. The usual price
    goes by the greater of weight and volume. What a shipment offers is a `Distribution`, from half
    of that price to two and a half times it.

    Args:
        legs: The number of legs. There are twice as many resources.
        horizon: The number of epochs.
        load: The units that are expected to be asked for, over those that there are. It sets the
            limits, which are the same on every leg, rounded and at least 1.
        arrival: The chance that an epoch brings a request.
        seed: For the price and popularity of each shipment.

    Returns:
        The network.

    Raises:
        InputError: If an argument is out of range, or the network would not fit in memory.

    Example:
        >>> from smdp_gym import cargo
        >>> cargo()
        <ResourceNetwork: 4 resources, 15 requests, horizon 60>
    """
    legs = whole_number("legs", legs, 1)
    _require_room(n_requests=2 * legs * len(_SHIPMENTS), n_resources=2 * legs, horizon=horizon)

    random = np.random.default_rng(whole_number("seed", seed))
    numbers = range(1, legs + 1)
    markup = Distribution(_MARKUPS)
    routes = [(leg,) for leg in numbers] + [(leg, leg + 1) for leg in numbers[:-1]]

    products = []
    for route, kind in product(routes, _SHIPMENTS):
        weight, volume, share = _SHIPMENTS[kind]
        uses = {}
        for leg in route:
            uses[f"weight {leg}"] = weight
            uses[f"volume {leg}"] = volume
        price = round(max(weight, volume) * (20 + 80 * len(route)) * random.uniform(0.8, 1.2))
        popularity = share * random.uniform(0.7, 1.3)
        name = f"{kind} on leg {' and '.join(map(str, route))}"
        products.append(_Product(name, uses, price * markup, popularity))

    weights = [f"weight {leg}" for leg in numbers]
    volumes = [f"volume {leg}" for leg in numbers]
    return _network([weights, volumes], products, horizon, load, arrival)


def _positive(name: str, value: float) -> float:
    checked = real_number(name, value)
    if checked <= 0:
        raise InputError(argument(name) + f" must be above 0, not {quote(value)}")
    return checked


def _require_room(n_requests: int, n_resources: int, horizon: int) -> None:
    bytes_per_request = 1000 + 8 * (6 * whole_number("horizon", horizon, 1) + n_resources)
    require_memory(n_requests * bytes_per_request, "this network")


def _network(
    alike: list[list[str]], products: list[_Product], horizon: int, load: float, arrival: float
) -> ResourceNetwork:
    """The network that sells `products`. The resources in each list of `alike` get one capacity."""
    load = _positive("load", load)
    arrival = _positive("arrival", real_number("arrival", arrival, 0, 1))

    # (n_products, horizon) A product's chance rises or falls with time, as its lateness says.
    time = (2 * np.arange(horizon) + 1) / horizon - 1  # from -1 to 1
    chances: Floats = np.array([each.weight * (1 + each.lateness * time) for each in products])
    chances *= arrival / chances.sum(axis=0)

    # The units of each resource that are expected to be asked for.
    asked = {label: 0.0 for labels in alike for label in labels}
    for each, count in zip(products, chances.sum(axis=1).tolist(), strict=True):
        for label, units in each.uses.items():
            asked[label] += units * count

    capacities: dict[str, int] = {}
    for labels in alike:
        mean = sum(asked[label] for label in labels) / len(labels)
        capacity = round(min(mean / load, _MOST_CAPACITY))
        capacities |= dict.fromkeys(labels, max(capacity, 1))

    requests = [
        Request(each.uses, each.reward, chance, each.name)
        for each, chance in zip(products, chances, strict=True)
    ]
    return ResourceNetwork(capacities, requests, horizon)
