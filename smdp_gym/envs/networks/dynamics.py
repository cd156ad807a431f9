"""The rules of a network's step, written once for the single and the vector environment.

A *position* is an index observation: the epoch, the outcome, and what is left of each resource. An
*outcome* is a request with the rank of its reward (see `model.packing`). As for a model, it can
instead be a marker of `positions`: NO_CHOICE or OVER, but never UNSEEN.

Every epoch takes two random numbers, whatever is left, so all policies meet the same requests.
"""

import numpy as np

from ...model.network import Demand
from ...model.packing import INDEX, RANK_BIT, PackedRewards
from ...support.arrays import Bools, Floats, Ints
from ...support.compiled import Kernel, draw, helper
from ..dynamics import Copies, copy_uniform
from ..positions import NO_CHOICE, OVER

# The entries of a position. `LEFT` is the first of one for each resource.
WHEN, OUTCOME, LEFT = range(3)


@helper
def amount_of(packed: PackedRewards, outcome: int) -> float:
    """What an outcome that is shown pays. It takes an array too."""
    request = outcome & INDEX
    value = packed.values[packed.first[request] + (outcome >> RANK_BIT)]
    return packed.scale[request] * value + packed.shift[request]  # type: ignore[no-any-return]


@helper
def arrive(demand: Demand, position: Ints, request_draw: float, reward_draw: float) -> None:
    """Set the outcome of `position` from two random numbers, for the request and its reward."""
    epoch = position[WHEN]
    n_requests = len(demand.units)
    if epoch == len(demand.probability):
        position[OUTCOME] = OVER
        return

    position[OUTCOME] = NO_CHOICE
    request = draw(demand.cumulative[epoch], request_draw, 0, n_requests)
    if request == n_requests:  # No request comes.
        return
    units = demand.units[request]
    for resource in range(len(units)):
        if units[resource] > position[LEFT + resource]:  # It does not fit.
            return

    # A value's cumulative probability is what lies `below` the next one.
    packed = demand.rewards
    second = packed.first[request] + 1
    rank = draw(packed.below, reward_draw, second, packed.end[request]) - second
    position[OUTCOME] = request + (rank << RANK_BIT)


@helper
def settle(demand: Demand, position: Ints, accept: bool) -> float:
    """Carry out the choice at `position`, move it to the next epoch, and give the reward."""
    position[WHEN] += 1
    outcome = position[OUTCOME]
    if outcome < 0 or not accept:
        return 0.0
    units = demand.units[outcome & INDEX]
    for resource in range(len(units)):
        position[LEFT + resource] -= units[resource]
    return amount_of(demand.rewards, outcome)


@helper
def _begin(position: Ints, left: Ints) -> None:
    """Put `position` at the first epoch, with this much `left`."""
    position[WHEN] = 0
    for resource in range(len(left)):
        position[LEFT + resource] = left[resource]


@helper
def _show(demand: Demand, copies: Copies, copy: int, key: np.uint64, streams: Ints) -> None:
    """Draw one copy's request, and write its outcome and its mask."""
    position = copies.observation[copy]
    request_draw = copy_uniform(key, streams, copy, 2, 0)
    reward_draw = copy_uniform(key, streams, copy, 2, 1)
    arrive(demand, position, request_draw, reward_draw)

    outcome = position[OUTCOME]
    copies.outcome[copy] = outcome
    copies.action_mask[copy, 0] = outcome >= 0
    copies.action_mask[copy, 1] = outcome != OVER


@Kernel
def reset_network_copies(
    demand: Demand, copies: Copies, chosen: Ints, left: Ints, key: np.uint64, streams: Ints
) -> None:
    """Start the `chosen` copies anew, with this much `left`."""
    for copy in chosen:
        _begin(copies.observation[copy], left)
        _show(demand, copies, copy, key, streams)


@Kernel
def step_network_copies(
    demand: Demand,
    copies: Copies,
    accept: Bools,
    key: np.uint64,
    streams: Ints,
    rewards: Floats,
    ended: Bools,
) -> None:
    """Step every copy, and fill `rewards` and `ended`. One that has ended starts anew instead."""
    for copy in range(len(accept)):
        if copies.outcome[copy] == OVER:
            _begin(copies.observation[copy], demand.capacities)
            rewards[copy] = 0.0
        else:
            rewards[copy] = settle(demand, copies.observation[copy], accept[copy])
        _show(demand, copies, copy, key, streams)
        ended[copy] = copies.outcome[copy] == OVER
