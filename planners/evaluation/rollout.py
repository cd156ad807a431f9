"""Play many episodes, one epoch at a time.

Every random number is a hash of (seed, episode, epoch, phase). So no result depends on threads or
batches, and two policies meet the same draws wherever they stand in the same place.
"""

from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from smdp_gym.model.core import stage_at
from smdp_gym.model.stage import Level
from smdp_gym.support.arrays import Floats
from smdp_gym.support.compiled import Kernel, helper

from ..sweep import Sweeper
from .tabulate import Tabulator

_word = np.uint64
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STRIDE = _word(0x9E3779B97F4A7C15)
_FIRST, _SECOND = _word(0xBF58476D1CE4E5B9), _word(0x94D049BB133111EB)
_BY_STATE, _BY_PAIR = int(Level.STATE), int(Level.PAIR)
_WORK_PER_EPOCH = 20
_LONGEST_SCAN = 8


class _Epoch(NamedTuple):
    first_pair: Any
    first_outcome: Any
    next_state: Any
    cumulative: Any
    reward: Any
    level: int
    accept: Any
    terminal_reward: Any
    n_available_next: Any  # (n_states,) 0 where arriving ends the episode
    weight: float  # of this epoch's reward
    terminal_weight: float
    survival: float


@helper
def _scramble(word: Any) -> Any:
    word = (word ^ (word >> _word(30))) * _FIRST
    word = (word ^ (word >> _word(27))) * _SECOND
    return word ^ (word >> _word(31))


@helper
def _uniform(word: Any) -> Any:
    return np.int64(_scramble(word) >> _word(11)) * 2.0**-53


@helper
def _pick(cumulative: Any, low: Any, high: Any, luck: float) -> Any:
    """Inverts the cumulative sums; short rows are counted, which needs no branch."""
    last = _word(high) - _word(1)
    low = _word(low)
    while last - low > _LONGEST_SCAN:
        middle = (low + last) >> _word(1)
        if cumulative[middle] <= luck:
            low = middle + _word(1)
        else:
            last = middle
    picked = low
    while low < last:
        picked += _word(cumulative[low] <= luck)
        low += _word(1)
    return picked


@Kernel
def _play(
    low: int, high: int, epoch: _Epoch, counter: Any, keys: Any, states: Any, returns: Any
) -> None:
    """Play one epoch of some episodes. The state of one that ends becomes -1."""
    first_pair, first_outcome, accept = epoch.first_pair, epoch.first_outcome, epoch.accept
    for episode in range(_word(low), _word(high)):
        state = _word(states[episode])
        word = keys[episode] + counter
        survives = epoch.survival == 1 or _uniform(word) < epoch.survival
        pair = _word(first_pair[state])
        while True:
            word += _STRIDE + _STRIDE
            ends = first_outcome[pair], first_outcome[pair + _word(1)]
            outcome = _pick(epoch.cumulative, ends[0], ends[1], _uniform(word))
            chance = accept[outcome]
            if chance == 1 or (chance > 0 and _uniform(word + _STRIDE) < chance):
                break
            pair += _word(1)
        payer = state if epoch.level == _BY_STATE else pair if epoch.level == _BY_PAIR else outcome
        earned = epoch.weight * epoch.reward[payer]
        arrival = epoch.next_state[outcome]
        ended = epoch.n_available_next[arrival] == 0
        if ended and survives:
            earned += epoch.terminal_weight * epoch.terminal_reward[arrival]
        returns[episode] += earned
        states[episode] = -1 if ended or not survives else np.int64(arrival)


class Player:
    """Plays a policy's episodes by number: the same number and seed give the same return."""

    def __init__(self, sweep: Sweeper, policy: Any, deterministic: bool, seed: int) -> None:
        self._sweep = sweep
        self._tabulator = Tabulator(sweep, policy, deterministic)
        self._stationary_table = lru_cache(1)(self._tabulator.table)
        self._key = np.random.SeedSequence(seed).generate_state(1, _word)

    def play(self, first: int, last: int, heartbeat: Any) -> Floats:
        """The returns of episodes `first` to `last - 1`; calls `heartbeat` with the share done."""
        sweep, model = self._sweep, self._sweep.model
        keys = _scramble(self._key + np.arange(first, last, dtype=_word) * _STRIDE)
        starts = np.flatnonzero(model.start)
        luck = (_scramble(keys) >> _word(11)) * 2.0**-53
        states = starts[np.searchsorted(np.cumsum(model.start[starts])[:-1], luck, "right")]
        returns = np.zeros(last - first)
        live, earned = np.arange(last - first), np.zeros(last - first)
        for epoch in count():
            work = _WORK_PER_EPOCH * len(live)
            bounds = np.linspace(0, len(live), sweep.count_pieces(work) + 1).astype(int).tolist()
            # Epochs lie 2**32 counts apart, which leaves room for every phase.
            counter = _word(((epoch + 1) << 32) * int(_STRIDE) % 2**64)
            arrays = self._epoch(epoch, states)
            sweep.run(_play.for_work(work), bounds, arrays, counter, keys, states, earned)
            if states.min() < 0:
                returns[live] = earned
                going = np.flatnonzero(states >= 0)
                live, keys, states, earned = live[going], keys[going], states[going], earned[going]
            if not len(live):
                break
            heartbeat(max(epoch / (model.horizon or np.inf), 1 - len(live) / len(returns)))
        return returns

    def _epoch(self, epoch: int, states: Any) -> _Epoch:
        model = self._sweep.model
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        n_available_next = stage_at(model, epoch + 1).transitions.n_available
        if model.horizon is None:
            accept, weights = self._stationary_table(0), (1.0, 1.0, model.discount)
        else:
            accept = self._tabulator.table(epoch, states)
            weights = (model.discount**epoch, model.discount ** (epoch + 1), 1.0)
            if epoch + 1 == model.horizon:
                n_available_next = np.zeros_like(n_available_next)
                n_available_next.flags.writeable = False
        return _Epoch(
            transitions.first_pair.view(np.uint32),
            transitions.first_outcome.view(np.uint32),
            transitions.next_state.view(np.uint32),
            transitions.cumulative,
            stage.reward,
            int(stage.level),
            accept,
            model.terminal_rewards,
            n_available_next,
            *weights,
        )
