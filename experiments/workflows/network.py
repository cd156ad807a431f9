"""Solve a network of resources beside its yardsticks, and judge requests by its prices."""

import math
from typing import NamedTuple

import numpy as np

import planners
from planners import NetworkPlan
from planners.backups.threads import Threads
from planners.networks.groups import decompose, grouping
from planners.networks.paths import Paths
from planners.networks.solve import deterministic_bound
from smdp_gym import Distribution, InputError, Model, ResourceNetwork
from smdp_gym.model.labels import Label, LabelIndex
from smdp_gym.model.network import demand_of, units_by_resource
from smdp_gym.support import Ints, quote, real_number, standard_error

from .requests import NetworkQuestion

_PATHS = 2000  # for first come, first served
_MOST_DIGITS = 20  # in a number of units


class _Asked(NamedTuple):
    """A request to judge."""

    name: Label | None  # as in a `Verdict`
    uses: Ints  # (n_resources,) the units that it takes
    reward: float | None


class SolvedNetwork(NamedTuple):
    """What `smdp solve` found."""

    plan: NetworkPlan
    group_size: int
    first_come: float  # the value of accepting whatever fits, unless it pays less than nothing
    first_come_stderr: float
    lp_bound: float


class Charge(NamedTuple):
    """What one group of resources asks for its part of a request."""

    uses: dict[Label, int]
    left: dict[Label, int]
    price: float  # inf if too little is left


class Verdict(NamedTuple):
    """What the plan does with one request."""

    request: Label | None  # its name, or failing that its number; None if it is not a listed one
    reward: float | None  # None if it varies or is not known
    cutoff: float  # inf if it does not fit
    accepts: bool | None  # None if that depends on a reward that is not known
    charges: list[Charge]


def refuse_flags(
    problem: Model | ResourceNetwork, for_models: list[str], for_networks: list[str]
) -> None:
    """Refuse the given flags that suit only the kind of problem that this is not."""
    if isinstance(problem, ResourceNetwork) and for_models:
        raise InputError(
            f"{for_models[0]} is for a problem with listed states, and this is a network of "
            "resources: leave it out"
        )
    if isinstance(problem, Model) and for_networks:
        raise InputError(
            f"{for_networks[0]} is for a network of resources, and this problem has listed states "
            "and is solved exactly: leave it out"
        )


def solve_with_yardsticks(network: ResourceNetwork, group_size: int, seed: int) -> SolvedNetwork:
    """The plan, the value of having no rule, and the bound that the field quotes."""
    plan = planners.solve_network(network, group_size, seed)

    # First come, first served is the rule whose prices are all 0.
    demand = demand_of(network)
    singles = decompose(demand, grouping(demand, 1))
    workers = Threads(None)
    no_prices = np.zeros((network.horizon + 1, singles.first_state[-1]))
    keys = np.random.SeedSequence(seed).generate_state(_PATHS, np.uint64)
    with workers.started():
        samples = Paths(singles, demand, workers).estimates(no_prices, no_prices, keys)

    mean = float(samples.mean())
    stderr = standard_error(samples)
    return SolvedNetwork(plan, group_size, mean, stderr, deterministic_bound(network))


def judge_requests(
    network: ResourceNetwork, question: NetworkQuestion, group_size: int, seed: int
) -> list[Verdict]:
    """The verdict on the request in question, or else on each. Flags are checked before solving."""
    if question.epoch >= network.horizon:
        raise InputError(f"--epoch must be from 0 to {network.horizon - 1}, not {question.epoch}")

    left = _units(network, "--left", question.left, demand_of(network).capacities)
    for (label, capacity), units in zip(network.capacities.items(), left, strict=True):
        if units > capacity:
            raise InputError(
                f"--left: {quote(label)} has a capacity of {capacity}, so {units} cannot be left"
            )

    asked = _requests_in_question(network, question)
    plan = planners.solve_network(network, group_size, seed)
    return [_verdict(plan, question.epoch, left, each) for each in asked]


def _requests_in_question(network: ResourceNetwork, question: NetworkQuestion) -> list[_Asked]:
    """The request that --uses describes or --request names, or else all that are listed."""
    offer = None if question.offer is None else real_number("--offer", question.offer)
    if question.uses:
        if question.request is not None:
            raise InputError("--request and --uses both say what is asked for: give only one")
        nothing = np.zeros_like(demand_of(network).capacities)
        uses = _units(network, "--uses", question.uses, nothing)
        if not uses.any():
            raise InputError("--uses must take at least one unit of a resource")
        return [_Asked(None, uses, offer)]

    listed = _listed_requests(network, offer)
    if question.request is not None:
        return [_find_request(listed, question.request)]
    if offer is not None:
        raise InputError("--offer is the amount of one request: give --request or --uses too")
    return listed


def _listed_requests(network: ResourceNetwork, offer: float | None) -> list[_Asked]:
    """The network's requests. Each pays `offer` if that is given, or else any fixed reward."""
    units = demand_of(network).units
    listed = []
    for index, request in enumerate(network.requests):
        name = index if request.name is None else request.name
        reward = offer
        if offer is None and not isinstance(request.reward, Distribution):
            reward = request.reward
        listed.append(_Asked(name, units[index], reward))
    return listed


def _find_request(listed: list[_Asked], typed: str) -> _Asked:
    """The request of this name. Several may have it, if they take and pay the same."""
    names = [each.name for each in listed]
    meant = names[LabelIndex(names, "request").find(typed, "--request")]
    found = [each for each in listed if each.name == meant]

    distinct = {(each.uses.tobytes(), each.reward) for each in found}
    if len(distinct) > 1:
        raise InputError(
            f"--request: {len(found)} different requests are named {quote(meant)}: describe the "
            "one you mean with --uses and --offer"
        )
    return found[0]


def _units(network: ResourceNetwork, flag: str, items: list[str] | None, default: Ints) -> Ints:
    """(n_resources,) from RESOURCE=UNITS items, and `default` for the resources not named."""
    labels = tuple(network.capacities)
    resources = LabelIndex(labels, "resource")
    given: dict[Label, int] = {}
    for item in items or ():
        name, has_units, text = item.rpartition("=")
        if not has_units or not text.strip().isdecimal() or len(text) > _MOST_DIGITS:
            raise InputError(f"{flag} needs RESOURCE=UNITS, in whole units, not {quote(item)}")

        label = labels[resources.find(name, flag)]
        if label in given:
            raise InputError(f"{flag} names {quote(label)} twice")
        given[label] = int(text)
    return units_by_resource(given, resources, default, flag)


def _verdict(plan: NetworkPlan, epoch: int, left: Ints, request: _Asked) -> Verdict:
    """Price the whole request, and each group's part of it. `left` is (n_resources,)."""
    prices = plan.policy.prices
    labels = tuple(plan.network.capacities)
    uses = request.uses

    groups = [sorted(group) for group in prices.members if uses[group].any()]
    parts = np.zeros((len(groups), len(uses)), np.int64)
    for part, group in zip(parts, groups, strict=True):
        part[group] = uses[group]
    rows = np.vstack([uses, parts])
    cutoff, *part_prices = prices.cutoffs(epoch, np.broadcast_to(left, rows.shape), rows).tolist()

    charges = []
    for group, price in zip(groups, part_prices, strict=True):
        used = [resource for resource in group if uses[resource]]
        units_used = {labels[resource]: int(uses[resource]) for resource in used}
        units_left = {labels[resource]: int(left[resource]) for resource in used}
        charges.append(Charge(units_used, units_left, price))

    accepts = None
    if math.isinf(cutoff):
        accepts = False
    elif request.reward is not None:
        accepts = request.reward >= cutoff
    return Verdict(request.name, request.reward, cutoff, accepts, charges)
