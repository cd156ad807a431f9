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
from ..horizons.choice import solver_for
from .advantages import Advantages
from .agents.adapter import PolicyAdapter

# One epoch of one episode costs about as much as this many turns of a planner's inner loop.
_WORK_PER_EPOCH = 20
_ENDED = -1  # in place of the state of an episode that has ended


class _Epoch(NamedTuple):
    """What `_play` needs of one epoch: its transitions and rewards, and the policy's rule."""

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
    terminal_weight: float  # of a terminal reward after it
    survival: float  # the probability that the discount lets an episode go on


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
    """Play one epoch of the episodes `low` to `high - 1`, and update `states` and `totals`.

    Each row of `totals` sums an episode's rewards and its gaps. `packed` is None unless the
    model shares distributions. An episode's key names its stream of random numbers. In that stream,
    the number at `origin` decides survival. Each phase then has two: the outcome and the coin.
    """
    # `& INDEX` drops any rank from a draw, and tells numba that an index is not negative.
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
        states[episode] = _ENDED if ended or not survives else np.int64(arrival)


class Rollout:
    """Plays a policy's episodes by number: the same number and seed give the same return.

    With `advantages`, it also sums the gaps of each episode's decisions.
    """

    def __init__(self, adapter: PolicyAdapter, seed: int, advantages: Advantages | None) -> None:
        self._adapter = adapter
        self._advantages = advantages
        self._model = adapter.rule_model if advantages is None else expanded(adapter.model)
        self._solver = solver_for(self._model)
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        # With no horizon, every epoch asks for those of epoch 0.
        self._cached_accept_table = lru_cache(1)(self._accept_table)
        self._cached_advantage_table = lru_cache(1)(self._advantage_table)

    def play(self, first: int, last: int, heartbeat: Callable[[float], None]) -> Floats:
        """A row for each of the episodes `first` to `last - 1`: its return, and any sum of gaps.

        It calls `heartbeat` with the share that is done.
        """
        n_episodes = last - first
        totals = np.zeros((n_episodes, 1 if self._advantages is None else 2))
        most_epochs = self._solver.most_epochs

        # These four have a row for each episode that is still going.
        live = np.arange(n_episodes)
        keys = random_word(self._key, np.arange(first, last, dtype=np.uint64))
        states = self._start_states(keys)
        earned = np.zeros_like(totals)
        for epoch in count():
            work = _WORK_PER_EPOCH * len(live)
            origin = (epoch + 1) << 32  # That leaves room in the stream for every phase.
            arrays = self._epoch(epoch, states)
            packed = packed_at(self._model, epoch)
            self._adapter.threads.share(
                _play, evenly(len(live)), work, arrays, packed, origin, keys, states, earned
            )

            if states.min() == _ENDED:
                totals[live] = earned
                going = np.flatnonzero(states != _ENDED)
                live = live[going]
                keys = keys[going]
                states = states[going]
                earned = earned[going]
            if len(live) == 0:
                break
            heartbeat(max(epoch / most_epochs, 1 - len(live) / n_episodes))
        return totals

    def _start_states(self, keys: Ints) -> Ints:
        """Each episode's first state, from the first number of its stream."""
        start = self._model.start
        possible = np.flatnonzero(start)
        boundaries = np.cumsum(start[possible])[:-1]
        states: Ints = possible[np.searchsorted(boundaries, uniform(keys, 0), "right")]
        return states

    def _accept_table(self, epoch: int, states: Ints | None = None) -> Array:
        """What `_Epoch.accept` holds. If `states` is given, the others' entries mean nothing."""
        if packed_at(self._model, epoch) is None:
            return self._adapter.expanded_rule(epoch, states).accept
        rule = self._adapter.rule(epoch)
        if rule.cutoffs is None:
            return np.where(rule.accept, -np.inf, np.inf)
        return rule.cutoffs

    def _advantage_table(self, epoch: int) -> Floats:
        """What `_Epoch.advantage` holds."""
        return np.zeros(0) if self._advantages is None else self._advantages.at(epoch)

    def _epoch(self, epoch: int, states: Ints) -> _Epoch:
        """The arrays for playing `epoch` from these states."""
        model = self._model
        solver = self._solver
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        if solver.is_stationary:
            accept = self._cached_accept_table(0)
        else:
            accept = self._accept_table(epoch, states)

        n_available_next = stage_at(model, epoch + 1).transitions.n_available
        if solver.is_last(epoch):
            n_available_next = frozen(np.zeros_like(n_available_next))

        return _Epoch(
            first_pair=transitions.first_pair.view(np.uint32),
            first_outcome=transitions.first_outcome.view(np.uint32),
            next_state=transitions.next_state.view(np.uint32),
            cumulative=transitions.cumulative,
            reward=stage.rewards.amount,
            level=int(stage.rewards.level),
            accept=accept,
            advantage=self._cached_advantage_table(solver.rule_epoch(epoch)),
            terminal_reward=model.terminal_rewards,
            n_available_next=n_available_next,
            weight=solver.weight(epoch),
            terminal_weight=solver.weight(epoch + 1),
            survival=solver.survival,
        )
