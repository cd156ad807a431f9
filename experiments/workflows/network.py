"""Solve a network of resources beside its yardsticks, and judge requests by its prices."""

import math
from typing import NamedTuple, TypeAlias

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
_Asked: TypeAlias = tuple[Label | None, Ints, float | None]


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


def refuse_flags(problem: Model | ResourceNetwork, for_models: list[str], other: list[str]) -> None:
    """Refuse the given flags that suit only the kind of problem that this is not."""
    if isinstance(problem, ResourceNetwork) and for_models:
        raise InputError(
            f"{for_models[0]} is for a problem with listed states, and this is a network of "
            "resources: leave it out"
        )
    if isinstance(problem, Model) and other:
        raise InputError(
            f"{other[0]} is for a network of resources, and this problem has listed states and "
            "is solved exactly: leave it out"
        )


def solve_with_yardsticks(network: ResourceNetwork, group_size: int, seed: int) -> SolvedNetwork:
    """The plan, the value of having no rule, and the bound that the field quotes."""
    plan = planners.solve_network(network, group_size, seed)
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
    asked = _asked(network, question)
    plan = planners.solve_network(network, group_size, seed)
    return [_verdict(plan, question.epoch, left, *each) for each in asked]


def _asked(network: ResourceNetwork, question: NetworkQuestion) -> list[_Asked]:
    """The name, the units and the reward of each request to judge."""
    offer = None if question.offer is None else real_number("--offer", question.offer)
    demand = demand_of(network)
    if question.uses:
        if question.request is not None:
            raise InputError("--request and --uses both say what is asked for: give only one")
        units = _units(network, "--uses", question.uses, 0 * demand.capacities)
        if not units.any():
            raise InputError("--uses must take at least one unit of a resource")
        return [(None, units, offer)]
    listed: list[_Asked] = [
        (
            place if each.name is None else each.name,
            demand.units[place],
            offer if offer is not None or isinstance(each.reward, Distribution) else each.reward,
        )
        for place, each in enumerate(network.requests)
    ]
    if question.request is None:
        if offer is not None:
            raise InputError("--offer is the amount of one request: give --request or --uses too")
        return listed
    names = [name for name, _, _ in listed]
    meant = names[LabelIndex(names, "request").find(question.request, "--request")]
    found = [each for each in listed if each[0] == meant]
    if len({(units.tobytes(), reward) for _, units, reward in found}) > 1:
        raise InputError(
            f"--request: {len(found)} different requests are named {quote(meant)}: describe the "
            "one you mean with --uses and --offer"
        )
    return found[:1]


def _units(network: ResourceNetwork, flag: str, items: list[str] | None, default: Ints) -> Ints:
    """(n_resources,) from RESOURCE=UNITS items, and `default` for the resources not named."""
    labels = tuple(network.capacities)
    resources = LabelIndex(labels, "resource")
    given = dict[Label, int]()
    for item in items or ():
        name, has_units, text = item.rpartition("=")
        if not has_units or not text.strip().isdecimal() or len(text) > 20:
            raise InputError(f"{flag} needs RESOURCE=UNITS, in whole units, not {quote(item)}")
        if (label := labels[resources.find(name, flag)]) in given:
            raise InputError(f"{flag} names {quote(label)} twice")
        given[label] = int(text)
    return units_by_resource(given, resources, default, flag)


def _verdict(
    plan: NetworkPlan, epoch: int, left: Ints, name: Label | None, uses: Ints, reward: float | None
) -> Verdict:
    prices = plan.policy.prices
    labels = tuple(plan.network.capacities)
    groups = [sorted(group) for group in prices.members if uses[group].any()]
    parts = np.zeros((len(groups), len(uses)), np.int64)
    for part, group in zip(parts, groups, strict=True):
        part[group] = uses[group]
    rows = np.vstack([uses, parts])
    cutoff, *each = prices.cutoffs(epoch, np.broadcast_to(left, rows.shape), rows).tolist()

    def named(units: Ints, group: list[int]) -> dict[Label, int]:
        return {labels[place]: int(units[place]) for place in group if uses[place]}

    charges = [
        Charge(named(uses, group), named(left, group), price)
        for group, price in zip(groups, each, strict=True)
    ]
    accepts = False if math.isinf(cutoff) else None if reward is None else reward >= cutoff
    return Verdict(name, reward, cutoff, accepts, charges)
