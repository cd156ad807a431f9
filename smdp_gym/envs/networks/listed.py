"""Lets a plan for a small network's listed model read the network's own observations."""

from functools import cached_property

import numpy as np
from typing_extensions import override

from ...model.core import Model
from ...support.arrays import Array, Ints
from ..base_encoding import ModelEncoding, MoveOutcomes, Space
from ..observations import EPOCH, NEXT_STATE, STATE
from ..positions import NO_CHOICE, is_shown
from .features import NetworkFeatures, NetworkState


class ListedFeatures(ModelEncoding):
    """An encoding of `network.to_model()` whose observations are those of the network itself.

    That model numbers its states by what is left of each resource, in row-major order.
    """

    def __init__(self, features: NetworkFeatures, model: Model | None = None) -> None:
        super().__init__(features.network.to_model() if model is None else model)
        self.name = features.name  # type: ignore[misc]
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
        next_state = np.where(is_shown(outcomes), indices[:, NEXT_STATE], state)
        left = self._left_in(state)
        uses = left - self._left_in(next_state)
        # The model's outcome for no request, or for one that does not fit, shows no amount.
        amount = self.amounts(indices, outcomes) * uses.any(axis=1)
        return self._features.features(NetworkState(indices[:, EPOCH], left, uses, amount))

    @override
    def decode(self, observations: object) -> Ints:
        seen = self._features.decode(observations)
        epoch = seen.epoch
        state = self._state_with(seen.left)
        next_state = self._state_with(seen.left - seen.uses)
        phase = np.zeros_like(epoch)

        move = self.move_outcomes(epoch, state, phase, next_state)
        n_ranks = np.where(state != next_state, move.n_ranks, 0)
        first = np.where(n_ranks > 0, move.first, NO_CHOICE)
        positions = self.indices(epoch, state, phase, first)
        candidates = MoveOutcomes(first, n_ranks, move.stride)
        scale = self._features.scaled
        outcomes = self.outcomes_paying(positions, candidates, scale(seen.amount), scale)

        # That is the nearest guess. It is right if it gives the same features.
        indices = self.indices(epoch, state, phase, outcomes)
        given = self._features.features(seen)
        self.require_valid((self.observe(indices, outcomes) == given).all(axis=1), given)
        return indices

    def _left_in(self, state: Ints) -> Ints:
        """(n, n_resources) what is left in each of the model's states."""
        return np.column_stack(np.unravel_index(state, self._shape))

    def _state_with(self, left: Ints) -> Ints:
        """(n,) the model's state for each row of `left`."""
        return np.asarray(np.ravel_multi_index(tuple(left.T), self._shape))
