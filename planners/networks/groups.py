"""A network cut into groups of resources, each small enough to list its states.

A group's *state* is a number for what is left of its resources. In state 0 nothing is left, and in
the last state nothing is sold. A *use* is a bundle of one group's units, such as two seats on one
flight and one on another; several requests may take the same. A request has a *part* in each group
that it takes from, and each part is one use. The *price* of a use in a state is the value that the
group loses by giving up those units.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from smdp_gym.model.network import Demand
from smdp_gym.support import Bools, Floats, Ints, Kernel, offsets, require_memory

from ..backups.threads import Threads, evenly

Members: TypeAlias = list[list[int]]  # each group's resources

_NEGLIGIBLE = 1e-9  # as a fraction of the largest revenue


class ResourceGroups(NamedTuple):
    """The groups, their uses and the requests' parts, as flat arrays for kernels."""

    first_state: Ints  # (n_groups + 1,) where each group's states begin in a row of values
    first_use: Ints  # (n_groups + 1,) groups own consecutive uses
    use_group: Ints  # (n_uses,)
    step: Ints  # (n_uses,) how far each use lowers the number of the state
    first_fit: Ints  # (n_uses + 1,) where each use's states begin in `fits`
    fits: Bools  # by use and state of its group: whether enough is left
    first_part: Ints  # (n_requests + 1,) a request has a part in each group that it takes from
    part_use: Ints  # (n_parts,) the use that each part is
    first_member: Ints  # (n_groups + 1,) the next three list the resources group by group
    capacity: Ints  # (n_resources,)
    stride: Ints  # (n_resources,) how far one unit moves the number of its group's state
    largest_use: Ints  # (n_resources,) the most units that one request takes

    @property
    def n_groups(self) -> int:
        return len(self.first_use) - 1

    @property
    def n_uses(self) -> int:
        return len(self.step)


def decompose(demand: Demand, members: Members) -> ResourceGroups:
    """List the states and the uses of the groups with these `members`."""
    states_per_group = []
    uses_per_group = []
    steps: list[int] = []
    fits = [np.zeros(0, bool)]  # The empty first entry makes the offsets begin at 0.
    use_of = np.full((len(demand.units), len(members)), -1)  # by request and group; -1 for none
    for group, resources in enumerate(members):
        shape = demand.capacities[resources] + 1
        units = demand.units[:, resources]
        requests = np.flatnonzero(units.any(axis=1))
        bundles, bundle_of = np.unique(units[requests], axis=0, return_inverse=True)
        use_of[requests, group] = len(steps) + bundle_of.ravel()

        require_memory(2 * len(bundles) * int(shape.prod()), "the table of what fits in each state")
        for bundle in bundles:
            fits.append(_states_with_room(shape, bundle))
            steps.append(bundle @ strides(shape))
        states_per_group.append(shape.prod())
        uses_per_group.append(len(bundles))

    has_part = use_of >= 0
    by_group = np.concatenate(members)
    member_strides = [strides(demand.capacities[resources] + 1) for resources in members]
    return ResourceGroups(
        first_state=np.cumsum([0, *states_per_group]),
        first_use=offsets(np.array(uses_per_group)),
        use_group=np.repeat(np.arange(len(members)), uses_per_group),
        step=np.array(steps, np.int64),
        first_fit=np.cumsum([len(each) for each in fits]),
        fits=np.concatenate(fits),
        first_part=offsets(has_part.sum(axis=1)),
        part_use=use_of[has_part],
        first_member=offsets(group_sizes(members)),
        capacity=demand.capacities[by_group],
        stride=np.concatenate(member_strides),
        largest_use=demand.units.max(axis=0)[by_group],
    )


def _states_with_room(shape: Ints, bundle: Ints) -> Bools:
    """For each state of a group, whether at least `bundle` is left. `shape` is capacities + 1."""
    has_room = np.zeros(shape, bool)
    enough_of_each = tuple(slice(units, None) for units in bundle)
    has_room[enough_of_each] = True
    return has_room.ravel()


def span_of(groups: ResourceGroups) -> int:
    """The most groups that one request uses."""
    return int(np.diff(groups.first_part).max())


def strides(shape: Ints) -> Ints:
    """How far one unit of each of a group's resources moves the number of its state.

    `shape` is their capacities + 1. As in a C array, shape (2, 3, 4) has strides (12, 4, 1).
    """
    from_the_last = np.cumprod(shape[1:][::-1])
    return np.append(from_the_last[::-1], 1)


def grouping(demand: Demand, size: int) -> Members:
    """Groups of at most `size` resources, such that those that are sold together share a group."""
    members = [[resource] for resource in range(len(demand.capacities))]
    if size == 1:
        return members

    shared = _shared_revenue(demand)
    _join_greedily(members, shared, size)
    while _swap_best_pair(members, shared):
        pass
    return members


def _shared_revenue(demand: Demand) -> Floats:
    """(n_resources, n_resources) the expected revenue of the requests that use both."""
    uses = demand.units > 0
    revenue = demand.probability.sum(axis=0) * np.abs(demand.mean_rewards)

    # A request that pays nothing on average still links its resources.
    largest = revenue.max() if revenue.any() else 1
    weight = revenue + _NEGLIGIBLE * largest
    shared: Floats = (uses.T * weight) @ uses
    np.fill_diagonal(shared, 0)
    return shared


def _join_greedily(members: Members, shared: Floats, size: int) -> None:
    """Starting from single resources, keep joining the two groups that share the most revenue."""
    between = shared.copy()  # by group and group
    while True:
        sizes = group_sizes(members)
        has_room = sizes[:, None] + sizes <= size
        gains = np.where(has_room, np.triu(between, 1), 0)
        if not gains.any():
            return

        kept, absorbed = np.unravel_index(gains.argmax(), gains.shape)
        members[kept] += members.pop(absorbed)
        between[kept] += between[absorbed]
        between[:, kept] += between[:, absorbed]
        between = np.delete(between, absorbed, axis=0)
        between = np.delete(between, absorbed, axis=1)


def _swap_best_pair(members: Members, shared: Floats) -> bool:
    """Exchange the two resources of different groups that gain the most by it. False if none do."""
    group = group_numbers(members)
    are_together = group[:, None] == group

    # Entry (i, j) is what resource i shares with j's group, and then what it gains in j's place.
    with_group = shared @ are_together
    move_gains = with_group - with_group.diagonal()[:, None] - shared
    gains = np.where(are_together, 0, move_gains + move_gains.T)
    one, other = divmod(int(gains.argmax()), len(group))
    if gains[one, other] <= _NEGLIGIBLE * shared.max():
        return False

    for leaving, coming in ((one, other), (other, one)):
        resources = members[group[leaving]]
        resources[resources.index(leaving)] = coming
    return True


def group_sizes(members: Members) -> Ints:
    """(n_groups,) the number of resources in each."""
    return np.array([len(resources) for resources in members])


def group_numbers(members: Members) -> Ints:
    """(n_resources,) the group of each."""
    numbers = np.repeat(np.arange(len(members)), group_sizes(members))
    return numbers[np.argsort(np.concatenate(members))]


def sweep_groups(
    kernel: Kernel, groups: ResourceGroups, threads: Threads, work: int, *more: object
) -> None:
    """Call `kernel(low, high, groups, *more)` for all groups, which is `work` turns in all."""
    threads.share(kernel, evenly(groups.n_groups), work, groups, *more)
