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
from smdp_gym.model.packing import PackedRewards
from smdp_gym.model.rewards import Level
from smdp_gym.support import Array, Floats, Ints, Kernel, draw, frozen, random_word, uniform

from .advantages import Advantages
from .agents.adapter import PolicyAdapter

_word = np.uint64
_BY_STATE, _BY_PAIR = int(Level.STATE), int(Level.PAIR)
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
    first_pair, first_outcome, accept = epoch.first_pair, epoch.first_outcome, epoch.accept
    for episode in range(_word(low), _word(high)):
        state = _word(states[episode])
        key, position = keys[episode], origin
        survives = epoch.survival == 1 or uniform(key, position) < epoch.survival
        pair, amount = _word(first_pair[state]), 0.0
        while True:
            position += 2
            last = first_outcome[pair + _word(1)] - _word(1)
            number, first = uniform(key, position), first_outcome[pair]
            outcome = _word(draw(epoch.cumulative, number, first, last))
            probability = accept[outcome]
            if packed is not None:
                # What is left of the number picks the value, as it would among listed outcomes.
                before = epoch.cumulative[outcome - _word(1)] if outcome > first else 0.0
                share = (number - before) / max(epoch.cumulative[outcome] - before, 1e-300)
                place = (
                    draw(packed.below, share, packed.first[outcome] + 1, packed.end[outcome]) - 1
                )
                amount = packed.scale[outcome] * packed.values[place] + packed.shift[outcome]
                probability = amount >= accept[outcome]
            accepted = probability == 1 or (
                probability > 0 and uniform(key, position + 1) < probability
            )
            if len(epoch.advantage):
                advantage = epoch.advantage[outcome]
                totals[episode, 1] += max(-advantage if accepted else advantage, 0.0)
            if accepted:
                break
            pair += _word(1)
        reward_index = (
            state if epoch.level == _BY_STATE else pair if epoch.level == _BY_PAIR else outcome
        )
        earned = epoch.weight * (epoch.reward[reward_index] if packed is None else amount)
        arrival = epoch.next_state[outcome]
        ended = epoch.n_available_next[arrival] == 0
        if ended and survives:
            earned += epoch.terminal_weight * epoch.terminal_reward[arrival]
        totals[episode, 0] += earned
        states[episode] = -1 if ended or not survives else np.int64(arrival)


class Rollout:
    """Plays a policy's episodes by number: the same number and seed give the same return."""

    def __init__(self, adapter: PolicyAdapter, seed: int, advantages: Advantages | None) -> None:
        self._threads, self._adapter = adapter.threads, adapter
        self._model = adapter.rule_model if advantages is None else expanded(adapter.model)
        self._stationary_table = lru_cache(1)(self._table)
        self._advantages = lru_cache(1)(advantages.at if advantages else lambda epoch: np.zeros(0))
        self._width = 1 if advantages is None else 2
        self._key = np.random.SeedSequence(seed).generate_state(1, _word)

    def play(self, first: int, last: int, heartbeat: Callable[[float], None]) -> Floats:
        """A row for each of the episodes `first` to `last - 1`: its return, and any sum of gaps.

        It calls `heartbeat` with the share that is done.
        """
        threads, model = self._threads, self._model
        keys = random_word(self._key, np.arange(first, last, dtype=_word))
        starts = np.flatnonzero(model.start)
        uniform_draw = uniform(keys, 0)
        states = starts[np.searchsorted(np.cumsum(model.start[starts])[:-1], uniform_draw, "right")]
        returns = np.zeros((last - first, self._width))
        live, earned = np.arange(last - first), np.zeros_like(returns)
        for epoch in count():
            work = _WORK_PER_EPOCH * len(live)
            bounds = np.linspace(0, len(live), threads.count_pieces(work) + 1).astype(int).tolist()
            origin = (epoch + 1) << 32  # That leaves room in the stream for every phase.
            arrays = self._epoch(epoch, states)
            packed = packed_at(model, epoch)
            threads.run(_play.for_work(work), bounds, arrays, packed, origin, keys, states, earned)
            if states.min() < 0:
                returns[live] = earned
                going = np.flatnonzero(states >= 0)
                live, keys, states, earned = live[going], keys[going], states[going], earned[going]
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
        model, stage = self._model, stage_at(self._model, epoch)
        transitions = stage.transitions
        n_available_next = stage_at(model, epoch + 1).transitions.n_available
        if model.horizon is None:
            accept, weights = self._stationary_table(0), (1.0, 1.0, model.discount)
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
