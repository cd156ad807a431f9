"""Play a policy step by step, in the environment as given."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import STATE
from smdp_gym.model.data import stage_at
from smdp_gym.support import Ints, quote, random_word, require_memory

from ...horizons.choice import solver_for
from ...wrappers.snapshot import Snapshot
from .player import Player

# Only play can show that a policy with a memory never ends.
_MOST_STEPS = 200_000
_EXTRA_STEPS_PER_PAIR = 10  # A large model has longer episodes.
_BYTES_PER_SEED = 64


class Step(NamedTuple):
    """One step of an episode."""

    indices: Ints  # the index observation, as a batch of one
    observation: Any  # what an agent saw of it; for other policies, what the environment gave
    probability: float  # of accepting; NaN if the policy keeps it to itself
    accepted: bool
    reward: float
    terminated: bool
    truncated: bool


def play_episodes(
    player: Player, seed: int, first: int, last: int, resets: bool = True
) -> Iterator[list[Step]]:
    """The steps of episodes `first` to `last - 1`, in the environment as given.

    An episode's draws depend on `seed` and its number alone. If `resets` is true, a policy with a
    method `reset` gets that call before each episode.
    """
    resets = resets and can_reset(player.user_object)
    seeds = _episode_seeds(seed, first, last)
    coins = np.random.default_rng([seed, first])
    step_limit = _step_limit(player)

    with ExitStack() as exits:
        # Such an agent tosses its coins with torch's generator, which we seed and later restore.
        if player.agent and player.agent.hides_probabilities and "torch" in sys.modules:
            torch = sys.modules["torch"]
            exits.enter_context(torch.random.fork_rng([]))
            torch.manual_seed(int(seeds[0]))

        for each in seeds.tolist():
            episode = play_episode(player, player.snapshot, each, coins, resets, asks_always=True)
            steps = list(islice(episode, step_limit))
            last_step = steps[-1]
            if not (last_step.terminated or last_step.truncated):
                state = player.wrappers.model.states[last_step.indices[0, STATE]]
                raise InputError(
                    f"the policy may never end: after {step_limit:,} steps an episode is still "
                    f"going, in state {quote(state)}. Give the model a horizon or a discount "
                    "below 1"
                )
            yield steps


def _episode_seeds(seed: int, first: int, last: int) -> Ints:
    """(last - first,) a hash of `seed` and each episode's number, below 2**62."""
    count = last - first
    require_memory(_BYTES_PER_SEED * count, f"a run of {count:,} episodes")
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    seeds: Ints = random_word(key, np.arange(first, last, dtype=np.uint64)) >> np.uint64(2)
    return seeds


def _step_limit(player: Player) -> int | None:
    """After how many steps an episode counts as endless. None if every episode ends."""
    problem = player.wrappers.encoder.problem
    if not isinstance(problem, Model) or solver_for(problem).always_ends:
        return None
    return _MOST_STEPS + _EXTRA_STEPS_PER_PAIR * stage_at(problem, 0).transitions.n_pairs


def play_episode(
    player: Player,
    snapshot: Snapshot,
    seed: int,
    coins: np.random.Generator,
    resets: bool,
    asks_always: bool,
) -> Iterator[Step]:
    """The steps of one episode. `seed` seeds the environment, and `coins` the policy's choices.

    If `asks_always` is true, an agent also sees the steps without a choice.
    """
    agent = player.agent
    if resets:
        player.user_object.reset()
    observation = snapshot.reset(seed)
    start = True
    ended = False
    while not ended:
        indices = snapshot.indices()
        has_choice = player.wrappers.encoder.has_choice(indices)[0]

        seen = None
        probability = 1.0
        if agent is None:
            seen = observation
            if has_choice:
                probability = player.answer(snapshot, indices)
        elif has_choice or asks_always:
            seen = seen_by(player, snapshot, observation, indices)
            if start:
                player.notify_if_unwrapped(observation, seen)
            try:
                probability = float(player.ask_agent(seen, indices, has_choice, start)[0])
            except Exception:  # A table over offers need not cover a step without a choice.
                if has_choice:
                    raise
            start = False

        # A sure choice uses up no coin.
        accepted = probability >= 1 or (probability > 0 and coins.random() < probability)
        observation, reward, terminated, truncated = snapshot.step(int(accepted))
        ended = terminated or truncated
        if agent is not None and agent.hides_probabilities:
            probability = np.nan
        yield Step(indices, seen, probability, accepted, reward, terminated, truncated)


def seen_by(player: Player, snapshot: Snapshot, observation: Any, indices: Ints) -> Any:
    """What the policy sees where `snapshot` gave `observation`, whose indices are `indices`."""
    if player.agent is None:
        return observation
    if player.pipeline.links and snapshot is player.viewer:  # It has passed the agent's wrappers.
        return player.normalised(observation)
    return player.view(indices)


def can_reset(rule: Any) -> bool:
    """Whether a user's policy has a `reset` that takes no arguments."""
    try:
        inspect.signature(rule.reset).bind()
    except (AttributeError, TypeError, ValueError):
        return False
    return True
