"""Lets a plan for a small network's listed model read the network's own observations."""

from functools import cached_property

import numpy as np
from typing_extensions import override

from ...model.core import Model
from ...support.arrays import Array, Bools, Ints, bisect_each
from ..base_encoding import ModelEncoding, Space
from ..observations import EPOCH, NEXT_STATE, STATE
from ..positions import NO_CHOICE
from .features import NetworkFeatures, NetworkState


class ListedFeatures(ModelEncoding):
    """A network's observations, for the indices of its `to_model()`."""

    name = "features"

    def __init__(self, features: NetworkFeatures, model: Model | None = None) -> None:
        super().__init__(features.network.to_model() if model is None else model)
        self._features = features
        self._shape = tuple(features.demand.capacities + 1)

    @override
    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._features, self.model)

    @cached_property
    @override
    def space(self) -> Space:
        return self._features.space

    @override
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        state = indices[:, STATE]
        left, after = (
            np.column_stack(np.unravel_index(each, self._shape))
            for each in (state, np.where(outcomes >= 0, indices[:, NEXT_STATE], state))
        )
        amount = self.amounts(indices, outcomes) * (left != after).any(axis=1)
        return self._features.features(NetworkState(indices[:, EPOCH], left, left - after, amount))

    @override
    def decode(self, observations: object) -> Ints:
        epoch, left, uses, amount = bookings = self._features.decode(observations)
        state, next_state = (
            np.ravel_multi_index(tuple(each.T), self._shape) for each in (left, left - uses)
        )
        phase = np.zeros_like(epoch)
        scaled = self._features.scaled
        first, count, stride = self.move_outcomes(epoch, state, phase, next_state)
        count *= state != next_state
        first = np.where(count > 0, first, NO_CHOICE)
        indices = self.indices(epoch, state, phase, first)
        low = np.zeros_like(count)
        high = np.maximum(count - 1, 0)

        def pays_too_little(ranks: Ints) -> Bools:
            amounts = self.amounts(indices, first + ranks * stride)
            return np.less(scaled(amounts), scaled(amount))

        outcomes = first + bisect_each(low, high, pays_too_little) * stride
        indices = self.indices(epoch, state, phase, outcomes)
        given = self._features.features(bookings)
        self.require_valid((self.observe(indices, outcomes) == given).all(axis=1), given)
        return indices
