"""Play many episodes, one epoch at a time.

Every random number is a hash of (seed, episode, epoch, phase). So no result depends on threads or
batches, and two policies meet the same draws wherever they stand in the same place.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from smdp_gym.model.data import expanded, packed_at, stage_at
from smdp_gym.model.packing import INDEX, PackedRewards, draw_outcome, reward_of
from smdp_gym.support import Array, Floats, Ints, Kernel, frozen, random_word, uniform

from ..backups.threads import evenly
from .advantages import Advantages
from .agents.adapter import PolicyAdapter

_WORK_PER_EPOCH = 20


class _Epoch(NamedTuple):
    first_pair: Ints
    first_outcome: Ints
    next_state: Ints
    cumulative: Floats
    reward: Floats
    level: int
    accept: Array  # (n_outcomes,) probabilities; with `packed`, cut-offs
    advantage: Floats  # (n_outcomes,) Q - W, or empty if gaps are not summed
    terminal_reward: Floats
    n_available_next: Ints  # (n_states,) 0 where arriving ends the episode
    weight: float  # of this epoch's reward
    terminal_weight: float
    survival: float


@Kernel
def _play(
    low: int,
    high: int,
    epoch: _Epoch,
    packed: PackedRewards | None,
    origin: int,
    keys: Ints,
    states: Ints,
    totals: Floats,
) -> None:
    """Play one epoch of some episodes. The state of one that ends becomes -1.

    Each row of `totals` sums an episode's rewards and its gaps. `packed` is None unless the
    model shares distributions.
    """
    first_outcome = epoch.first_outcome
    cumulative = epoch.cumulative
    accept = epoch.accept
    for episode in range(np.uint64(low), np.uint64(high)):
        state = states[episode] & INDEX
        key = keys[episode]
        position = origin
        survives = epoch.survival == 1 or uniform(key, position) < epoch.survival
        pair = epoch.first_pair[state] & INDEX
        while True:
            position += 2
            drawn = draw_outcome(first_outcome, cumulative, packed, pair, uniform(key, position))
            outcome = drawn & INDEX
            probability = accept[outcome]
            if packed is not None:
                amount = reward_of(epoch.reward, 0, epoch.level, packed, state, pair, drawn)
                probability = amount >= accept[outcome]
            accepted = probability == 1 or (
                probability > 0 and uniform(key, position + 1) < probability
            )
            if len(epoch.advantage):
                advantage = epoch.advantage[outcome]
                totals[episode, 1] += max(-advantage if accepted else advantage, 0.0)
            if accepted:
                break
            pair = (pair + 1) & INDEX
        earned = epoch.weight * reward_of(epoch.reward, 0, epoch.level, packed, state, pair, drawn)
        arrival = epoch.next_state[outcome]
        ended = epoch.n_available_next[arrival] == 0
        if ended and survives:
            earned += epoch.terminal_weight * epoch.terminal_reward[arrival]
        totals[episode, 0] += earned
        states[episode] = -1 if ended or not survives else np.int64(arrival)


class Rollout:
    """Plays a policy's episodes by number: the same number and seed give the same return."""

    def __init__(self, adapter: PolicyAdapter, seed: int, advantages: Advantages | None) -> None:
        self._threads = adapter.threads
        self._adapter = adapter
        self._model = adapter.rule_model if advantages is None else expanded(adapter.model)
        self._stationary_table = lru_cache(1)(self._table)
        self._advantages = lru_cache(1)(advantages.at if advantages else lambda epoch: np.zeros(0))
        self._width = 1 if advantages is None else 2
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)

    def play(self, first: int, last: int, heartbeat: Callable[[float], None]) -> Floats:
        """A row for each of the episodes `first` to `last - 1`: its return, and any sum of gaps.

        It calls `heartbeat` with the share that is done.
        """
        threads = self._threads
        model = self._model
        keys = random_word(self._key, np.arange(first, last, dtype=np.uint64))
        starts = np.flatnonzero(model.start)
        uniform_draw = uniform(keys, 0)
        states = starts[np.searchsorted(np.cumsum(model.start[starts])[:-1], uniform_draw, "right")]
        returns = np.zeros((last - first, self._width))
        live = np.arange(last - first)
        earned = np.zeros_like(returns)
        for epoch in count():
            work = _WORK_PER_EPOCH * len(live)
            origin = (epoch + 1) << 32  # That leaves room in the stream for every phase.
            arrays = self._epoch(epoch, states)
            packed = packed_at(model, epoch)
            threads.share(
                _play, evenly(len(live)), work, arrays, packed, origin, keys, states, earned
            )
            if states.min() < 0:
                returns[live] = earned
                going = np.flatnonzero(states >= 0)
                live = live[going]
                keys = keys[going]
                states = states[going]
                earned = earned[going]
            if not len(live):
                break
            heartbeat(max(epoch / (model.horizon or np.inf), 1 - len(live) / len(returns)))
        return returns

    def _table(self, epoch: int, states: Ints | None = None) -> Array:
        """What `_Epoch.accept` holds."""
        if packed_at(self._model, epoch) is None:
            return self._adapter.expanded_rule(epoch, states).accept
        rule = self._adapter.rule(epoch)
        return np.where(rule.accept, -np.inf, np.inf) if rule.cutoffs is None else rule.cutoffs

    def _epoch(self, epoch: int, states: Ints) -> _Epoch:
        model = self._model
        stage = stage_at(self._model, epoch)
        transitions = stage.transitions
        n_available_next = stage_at(model, epoch + 1).transitions.n_available
        if model.horizon is None:
            accept = self._stationary_table(0)
            weights = (1.0, 1.0, model.discount)
        else:
            accept = self._table(epoch, states)
            weights = (model.discount**epoch, model.discount ** (epoch + 1), 1.0)
            if epoch + 1 == model.horizon:
                n_available_next = frozen(np.zeros_like(n_available_next))
        return _Epoch(
            transitions.first_pair.view(np.uint32),
            transitions.first_outcome.view(np.uint32),
            transitions.next_state.view(np.uint32),
            transitions.cumulative,
            stage.rewards.amount,
            int(stage.rewards.level),
            accept,
            self._advantages(epoch if model.horizon else 0),
            model.terminal_rewards,
            n_available_next,
            *weights,
        )
