"""A network cut into groups of resources, each small enough to list its states.

A group's *state* numbers what is left of its resources, and the last is the full one. A *use* is
what some requests take of one group. Its *price* in a state is what the group loses by it.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.support import Bools, Floats, Ints, Kernel, offsets, require_memory

from ..backups.threads import Threads, evenly

Members: TypeAlias = list[list[int]]  # each group's resources


class ResourceGroups(NamedTuple):
    """The groups, their uses and the requests' parts, as flat arrays for kernels."""

    first_state: Ints  # (n_groups + 1,) where each group's states begin in a row of values
    first_use: Ints  # (n_groups + 1,) groups own consecutive uses
    use_group: Ints  # (n_uses,)
    step: Ints  # (n_uses,) how far each use lowers the number of the state
    first_fit: Ints  # (n_uses + 1,) where each use's states begin in `fits`
    fits: Bools  # by use and state of its group: whether enough is left
    first_part: Ints  # (n_requests + 1,) a request has a part in each group that it takes from
    part_use: Ints  # (n_parts,)
    first_member: Ints  # (n_groups + 1,) the next three list the resources group by group
    capacity: Ints  # (n_resources,)
    stride: Ints  # (n_resources,) how far one unit moves the number of its group's state
    largest_use: Ints  # (n_resources,) the most units that one request takes


def decompose(demand: Demand, members: Members) -> ResourceGroups:
    """The arrays for groups with these `members`."""
    sizes = []
    counts = []
    steps: list[int] = []
    fits = [np.zeros(0, bool)]
    uses = np.full((len(demand.units), len(members)), -1)
    for group, resources in enumerate(members):
        shape = demand.capacities[resources] + 1
        own = demand.units[:, resources]
        taking = np.flatnonzero(own.any(axis=1))
        kinds, kind = np.unique(own[taking], axis=0, return_inverse=True)
        uses[taking, group] = len(steps) + kind.ravel()
        require_memory(2 * len(kinds) * int(shape.prod()), "the table of what fits in each state")
        for each in kinds:
            enough = np.zeros(shape, bool)
            enough[tuple(slice(count, None) for count in each)] = True
            fits.append(enough.ravel())
            steps.append(each @ strides(shape))
        sizes.append(shape.prod())
        counts.append(len(kinds))
    in_order = np.concatenate(members)
    return ResourceGroups(
        first_state=np.cumsum([0, *sizes]),
        first_use=offsets(np.array(counts)),
        use_group=np.repeat(np.arange(len(members)), counts),
        step=np.array(steps, np.int64),
        first_fit=np.cumsum(list(map(len, fits))),
        fits=np.concatenate(fits),
        first_part=offsets((uses >= 0).sum(axis=1)),
        part_use=uses[uses >= 0],
        first_member=offsets(np.array(list(map(len, members)))),
        capacity=demand.capacities[in_order],
        stride=np.concatenate([strides(demand.capacities[each] + 1) for each in members]),
        largest_use=demand.units.max(axis=0)[in_order],
    )


def span_of(groups: ResourceGroups) -> int:
    """The most groups that one request uses."""
    return int(np.diff(groups.first_part).max())


def strides(shape: Ints) -> Ints:
    """How far one unit of each of a group's resources moves the number of its state."""
    return np.append(np.cumprod(shape[:0:-1])[::-1], 1)


def grouping(demand: Demand, size: int) -> Members:
    """Groups of at most `size` resources, which keep much of the revenue that they share inside."""
    members = [[each] for each in range(len(demand.capacities))]
    uses = demand.units > 0
    if size == 1:
        return members
    # A request that pays nothing on average still links its resources.
    revenue = demand.probability.sum(axis=0) * np.abs(demand.mean_rewards)
    shared = (uses.T * (revenue + 1e-9 * (revenue.max() or 1))) @ uses
    np.fill_diagonal(shared, 0)
    between = shared.copy()
    while True:  # Join the two groups that share the most, while there is room.
        counts = np.array(list(map(len, members)))
        gains = np.triu(between, 1) * (counts[:, None] + counts <= size)
        if not gains.any():
            break
        one, other = np.unravel_index(gains.argmax(), gains.shape)
        members[one] += members.pop(other)
        between[one] += between[other]
        between[:, one] += between[:, other]
        between = np.delete(np.delete(between, other, 0), other, 1)
    while _swap(members, shared):
        pass
    return members


def _swap(members: Members, shared: Floats) -> bool:
    """Exchange the two resources of different groups that gain the most by it, if any two gain."""
    group = group_numbers(members)
    pull = shared @ (group[:, None] == group)  # of each resource to the group of each other
    gains = pull - pull.diagonal()[:, None] - shared
    gains = (gains + gains.T) * (group[:, None] != group)
    one, other = map(int, np.unravel_index(gains.argmax(), gains.shape))
    if gains[one, other] <= 1e-9 * shared.max():
        return False
    for leaving, coming in ((one, other), (other, one)):
        members[group[leaving]][members[group[leaving]].index(leaving)] = coming
    return True


def group_numbers(members: Members) -> Ints:
    """(n_resources,) the group of each."""
    numbers = np.repeat(np.arange(len(members)), list(map(len, members)))
    return numbers[np.argsort(np.concatenate(members))]


def sweep_groups(
    kernel: Kernel, groups: ResourceGroups, threads: Threads, work: int, *more: object
) -> None:
    """Call `kernel(low, high, groups, *more)` for all groups, which is `work` turns in all."""
    n_groups = len(groups.first_use) - 1
    threads.share(kernel, evenly(n_groups), work, groups, *more)
