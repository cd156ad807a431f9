"""The conformance suite's axis of networks, and their values in plain Python."""

from functools import cache

import numpy as np

from smdp_gym import Distribution, Request, ResourceNetwork


def random_network(seed):
    """Several units, distributions, losses, an empty resource, and probabilities by epoch."""
    generator = np.random.default_rng(seed)
    capacities = dict(zip("xyz", generator.integers([seed % 4 > 0, 2, 2], 5).tolist(), strict=True))
    chances = generator.dirichlet(np.ones(7), 9)[:, :6].T
    requests = []
    for number, chance in enumerate(chances):
        units = generator.integers(0, 3, 3) * (generator.random(3) < 0.6)
        units[number % 3] += not units.any()
        reward = generator.uniform(-2, 10) * units.sum()
        if seed % 2 and number % 2:
            reward += 3 * Distribution(generator.normal(size=4))
        uses = dict(zip(capacities, units, strict=True))
        requests.append(Request(uses, reward, chance if seed % 3 else chance.min()))
    return ResourceNetwork(capacities, requests, 9)


def recursion(network, accepts=None):
    """The value of a rule, or else the optimum, in plain Python."""

    @cache
    def value(epoch, left):
        if epoch == network.horizon:
            return 0.0
        total = stay = value(epoch + 1, left)
        for request in network.requests:
            stock = dict(zip(network.capacities, left, strict=True))
            after = tuple(stock[each] - request.uses.get(each, 0) for each in stock)
            if min(after) < 0:
                continue
            reward = request.reward
            reward = reward if isinstance(reward, Distribution) else Distribution([reward])
            gains = reward.values + value(epoch + 1, after) - stay
            taken = (
                gains > 0
                if accepts is None
                else reward.values >= accepts(stock, request.uses, epoch)
            )
            chance = np.broadcast_to(request.probability, network.horizon)[epoch]
            total += chance * reward.probabilities @ (gains * taken)
        return total

    return value(0, tuple(network.capacities.values()))


def long_stays(seed):
    """A small hotel of 3 to 7 nights, at which most guests stay for over half of them."""
    generator = np.random.default_rng(seed)
    n_nights = int(generator.integers(3, 8))
    rooms = int(generator.integers(1, {3: 12, 4: 7, 5: 5, 6: 4, 7: 4}[n_nights]))
    capacities = {
        night: rooms if seed % 3 else int(generator.integers(max(1, rooms - 1), rooms + 2))
        for night in range(n_nights)
    }
    horizon = int(generator.integers(10, 80))
    weights = generator.dirichlet(np.ones(generator.integers(1, 9)))
    load = generator.uniform(0.7, 3)
    stays = []
    for number in range(len(weights)):
        length = n_nights
        if number and generator.random() >= 0.3:
            shortest = 1 if generator.random() < 0.4 else n_nights // 2 + 1
            length = int(generator.integers(shortest, n_nights + 1))
        first = int(generator.integers(0, n_nights - length + 1))
        stays.append(range(first, first + length))
    mean_length = weights @ [len(stay) for stay in stays]
    arrival = min(0.6, load * rooms * n_nights / mean_length / horizon)
    requests = []
    for weight, stay in zip(weights, stays, strict=True):
        reward = len(stay) * generator.uniform(60, 160)
        if seed % 4 == 1:
            reward *= Distribution(np.linspace(0.6, 1.4, 9))
        trend = generator.uniform(-0.6, 0.6) if seed % 2 else 0
        chances = weight * arrival * (1 + trend * np.linspace(-1, 1, horizon))
        requests.append(Request(dict.fromkeys(stay, 1), reward, chances))
    return ResourceNetwork(capacities, requests, horizon)


def last_rooms(seed):
    """A hotel of 3 to 6 nights with 1 to 3 rooms each, great demand, and stays of any length."""
    generator = np.random.default_rng(seed)
    n_nights = int(generator.integers(3, 7))
    capacities = dict(enumerate(generator.integers(1, 4, n_nights).tolist()))
    requests = []
    for chance in generator.dirichlet(np.ones(generator.integers(4, 9)))[:-1]:
        length = int(generator.integers(1, n_nights + 1))
        first = int(generator.integers(0, n_nights - length + 1))
        reward = length * generator.uniform(80, 130)
        requests.append(Request(dict.fromkeys(range(first, first + length), 1), reward, chance))
    return ResourceNetwork(capacities, requests, int(generator.integers(6, 25)))


def cottages(count, horizon, *requests):
    """Let by the week. A request is (its nights, reward, probability)."""
    listed = [Request(dict.fromkeys(nights, 1), *rest) for nights, *rest in requests]
    return ResourceNetwork(dict.fromkeys(WEEK, count), listed, horizon)


WEEK = range(7)
SHAPES = {
    "one cottage, one request": lambda: cottages(1, 10, (WEEK, 700, 0.2)),
    "five cottages, where first come is nearly best": lambda: cottages(
        5, 25, (WEEK, 700, 0.1), (WEEK, 600, 0.08), (range(2), 300, 0.02)
    ),
    "cottages in great demand": lambda: cottages(2, 40, (WEEK, 700, 0.5), (WEEK, 650, 0.4)),
    "cottages to spare": lambda: cottages(4, 12, (WEEK, 700, 0.05), (range(3, 6), 200, 0.05)),
    "a price that ties with the reward": lambda: long_stays(51),
    "prices that are too low": lambda: long_stays(28),
    "long stays with drawn rewards": lambda: long_stays(5),
    "long stays with trends": lambda: long_stays(7),
    "several units and losses": lambda: random_network(2),
    "several units with drawn rewards": lambda: random_network(5),
}
