"""Play a policy one step at a time in the environment as given, of a model or of a network.

This is the rollout for a policy with a memory, and for wrappers that change play.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from smdp_gym.support import Bools, Floats, Ints

from ..networks.surplus import Surplus
from .advantages import Advantages
from .agents.player import Player
from .agents.playing import play_episodes
from .coverage import count_visits

# Judging many steps in one call is quicker, and this many fit in memory.
_JUDGED_AT_ONCE = 2**16


class Episode(NamedTuple):
    """What variance reduction needs of an episode."""

    indices: Ints  # (steps, width) its index observations
    accepted: Bools  # (steps,)
    total: float  # its return


# Gives each episode's shortfall: a number that is less noisy than its return, and whose mean is a
# known baseline less the policy's value.
Judge: TypeAlias = Callable[[Sequence[Episode]], Floats]


def judge_by_gaps(advantages: Advantages, episodes: Sequence[Episode]) -> Floats:
    """A model's `Judge`: what each episode's decisions lost. The baseline is the optimal value."""
    indices = np.concatenate([each.indices for each in episodes])
    accepted = np.concatenate([each.accepted for each in episodes])
    lengths = [len(each.indices) for each in episodes]
    episode_of_step = np.repeat(np.arange(len(episodes)), lengths)

    shortfalls = np.zeros(len(episodes))
    np.add.at(shortfalls, episode_of_step, advantages.gaps(indices, accepted))
    return shortfalls


def judge_by_surplus(surplus: Surplus, episodes: Sequence[Episode]) -> Floats:
    """A network's `Judge`: each episode's control variate less its return. The baseline is 0."""
    return np.array([surplus.control_variate(each.indices).sum() - each.total for each in episodes])


class StepwiseRollout:
    """Plays a policy's episodes by number, in order.

    Args:
        player: The policy and its environment.
        seed: With an episode's number, it decides the draws.
        resets: Whether the policy's `reset` is called before each episode.
        judge: For variance reduction, what gives each episode's shortfall.
        visited: (n_states,) for a model, where to count the epochs that are played in each state.
    """

    def __init__(
        self,
        player: Player,
        seed: int,
        resets: bool,
        judge: Judge | None,
        visited: Floats | None = None,
    ) -> None:
        self._player = player
        self._seed = seed
        self._resets = resets
        self._judge = judge
        self._visited = visited

    def play(self, first: int, last: int, heartbeat: Callable[[float], None]) -> Floats:
        """A row for each of the episodes `first` to `last - 1`: its return, and any shortfall.

        It calls `heartbeat` with the share that is done.
        """
        count = last - first
        totals = np.zeros((count, 1 if self._judge is None else 2))
        unjudged: list[Episode] = []
        n_unjudged_steps = 0

        episodes = play_episodes(self._player, self._seed, first, last, self._resets)
        for row, steps in enumerate(episodes):
            total = sum(step.reward for step in steps)
            indices = np.concatenate([step.indices for step in steps])
            totals[row, 0] = total
            if self._visited is not None:
                count_visits(self._visited, indices)
            heartbeat(row / count)

            if self._judge is None:
                continue
            accepted = np.array([step.accepted for step in steps])
            unjudged.append(Episode(indices, accepted, total))
            n_unjudged_steps += len(steps)
            n_played = row + 1
            if n_unjudged_steps >= _JUDGED_AT_ONCE or n_played == count:
                totals[n_played - len(unjudged) : n_played, 1] = self._judge(unjudged)
                unjudged = []
                n_unjudged_steps = 0
        return totals
