"""What the resources of a network are worth, by epoch and by what is left."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smdp_gym import ResourceNetwork
from smdp_gym.model.network import demand_of
from smdp_gym.support import Floats, Ints

from .groups import Members, strides


@dataclass(frozen=True, eq=False)
class Prices:
    """Each group's values. Taking some units costs what all the groups lose by it."""

    network: ResourceNetwork
    members: Members
    values: Floats  # (horizon + 1, the groups' states end to end)

    def cutoffs(self, epoch: Ints | int, left: Ints, uses: Ints) -> Floats:
        """The least reward to accept, or inf if the request does not fit.

        `left` and `uses` are (n, n_resources) units, and `left` is within the capacities.
        """
        fits = np.asarray((uses <= left).all(axis=1))
        taken = np.where(fits[:, None], uses, 0)
        before = self.states(left)
        after = self.states(left - taken)

        next_epoch = np.reshape(epoch, (-1, 1)) + 1
        loss_by_group = self.values[next_epoch, before] - self.values[next_epoch, after]
        # Added in order, as on the sample paths, so that a tie goes the same way.
        loss = np.cumsum(loss_by_group, axis=1)[:, -1]
        return np.where(fits, loss, np.inf)

    def states(self, left: Ints) -> Ints:
        """(n, n_groups) where in `values` each group stands, for (n, n_resources) units left."""
        # Whole numbers are exact in floats, whose product is many times quicker.
        within = left.astype(float) @ self._strides.astype(float)
        return np.asarray(within.astype(np.int64) + self._first_state)

    def of_resource(self, resource: int) -> Floats:
        """(horizon, capacity) the price of one unit with 1, 2, ... left, and all else unsold."""
        capacities = demand_of(self.network).capacities
        group = int(self._strides[resource].argmax())  # Its stride is 0 in every other group.
        full_state = capacities @ self._strides[:, group] + self._first_state[group]
        units_sold = np.arange(capacities[resource], -1, -1)
        states = full_state - self._strides[resource, group] * units_sold
        return np.diff(self.values[1:, states], axis=1)

    @cached_property
    def _strides(self) -> Ints:
        """(n_resources, n_groups) how far one unit moves the number of each group's state."""
        capacities = demand_of(self.network).capacities
        table = np.zeros((len(capacities), len(self.members)), np.int64)
        for group, resources in enumerate(self.members):
            table[resources, group] = strides(capacities[resources] + 1)
        return table

    @cached_property
    def _first_state(self) -> Ints:
        """(n_groups,) where each group's states begin in a row of `values`."""
        sizes = demand_of(self.network).capacities @ self._strides + 1
        return np.asarray(np.cumsum(sizes) - sizes)
