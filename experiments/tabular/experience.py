"""What the model-based learner has seen: every draw, rejected ones too, and what was paid."""

from typing import Any, NamedTuple

import numpy as np

from smdp_gym.internal import EPOCH, NEXT_STATE, PHASE, RANK, STATE
from smdp_gym.support import Array, Bools, Floats, Ints

from ..stepping import Step


class Offers(NamedTuple):
    """Outcomes by the five entries of an observation. A last action has a phase of its own."""

    state: Ints
    phase: Ints
    next_state: Ints
    epoch: Ints
    rank: Ints


class Tally(NamedTuple):
    """One row for each distinct outcome that was drawn."""

    key: Ints
    draws: Floats
    payments: Floats  # how often it was carried out
    total: Floats
    least: Floats
    most: Floats
    forced: Floats  # 1 if it belongs to a last action


# How the columns after the key combine, and their values before any sample.
_MERGES = (np.add, np.add, np.add, np.minimum, np.maximum, np.maximum)
_NEUTRAL = (0.0, 0.0, 0.0, np.inf, -np.inf, 0.0)


def combine(keys: Ints, tally: Tally) -> Tally:
    """Merge the rows of `tally` that have equal `keys`."""
    distinct, group = np.unique(keys, return_inverse=True)
    columns: list[Any] = [np.full(len(distinct), neutral) for neutral in _NEUTRAL]
    for merge, merged, column in zip(_MERGES, columns, tally[1:], strict=True):
        merge.at(merged, group, column)
    return Tally(distinct, *columns)


def look_up(known: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """The position of each key in the sorted `known`, and whether it is there."""
    if not len(known):
        return np.zeros(len(keys), int), np.zeros(len(keys), bool)
    position = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return position, known[position] == keys


class Experience:
    """Counts, built from observations and rewards alone."""

    def __init__(self, sizes: list[int]) -> None:
        self.n_states, self.horizon = sizes[STATE], sizes[EPOCH] - 1
        n_ranks = sizes[RANK] if len(sizes) > RANK else 1
        self.sizes = (self.n_states, sizes[PHASE] + 1, self.n_states + 1, self.horizon, n_ranks)
        self.terminal = np.zeros(self.n_states, bool)
        self._tally = Tally(np.zeros(0, int), *(np.zeros(0) for _ in _NEUTRAL))
        self._steps: list[tuple[Array, ...]] = []

    def record(self, observations: Ints, actions: Ints, step: Step) -> None:
        self._steps.append((observations, actions, step.arrival, step.reward, step.terminated))

    def offers(self, observations: Ints) -> Offers:
        columns = [*observations.T, np.zeros(len(observations), int)]
        return Offers(*columns[: RANK + 1])

    def encode(self, offers: Offers) -> Ints:
        return np.asarray(np.ravel_multi_index(offers, self.sizes))

    def decode(self, keys: Ints) -> Offers:
        return Offers(*np.unravel_index(keys, self.sizes))

    def tally(self) -> Tally:
        """All that has been recorded."""
        if self._steps:
            rows = [
                self._tally,
                *self._digest(*map(np.concatenate, zip(*self._steps, strict=True))),
            ]
            joined = Tally(*map(np.concatenate, zip(*rows, strict=True)))
            self._tally, self._steps = combine(joined.key, joined), []
        return self._tally

    def _digest(
        self, observations: Ints, actions: Ints, arrivals: Ints, rewards: Floats, ended: Bools
    ) -> tuple[Tally, Tally]:
        offers = self.offers(observations)
        shown = observations[:, NEXT_STATE] < self.n_states
        accepted = shown & (actions == 1)
        forced = (arrivals[:, EPOCH] > offers.epoch) & ~accepted
        self.terminal[arrivals[ended & (arrivals[:, EPOCH] < self.horizon), STATE]] = True
        unseen = offers._replace(
            phase=offers.phase + shown, next_state=arrivals[:, STATE], rank=0 * offers.rank
        )
        return (
            _rows(self.encode(offers)[shown], accepted[shown], rewards[shown], False),
            _rows(self.encode(unseen)[forced], forced[forced], rewards[forced], True),
        )


def _rows(keys: Ints, paid: Bools, rewards: Floats, forced: bool) -> Tally:
    least, most = np.where(paid, rewards, np.inf), np.where(paid, rewards, -np.inf)
    ones = np.ones(len(keys))
    return Tally(keys, ones, ones * paid, rewards * paid, least, most, ones * forced)
