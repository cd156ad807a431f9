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
    adapter: Player, seed: int, first: int, last: int, resets: bool = True
) -> Iterator[list[Step]]:
    """Play the environment as given. An episode's draws depend on its seed and number alone.

    If it `resets`, a policy with a method `reset` gets that call before each episode.
    """
    resets = resets and can_reset(adapter.own)
    require_memory(64 * (last - first), f"a run of {last - first:,} episodes")  # Their seeds.
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    seeds = random_word(key, np.arange(first, last, dtype=np.uint64)) >> np.uint64(2)
    coins = np.random.default_rng([seed, first])
    longest = None
    problem = adapter.wrappers.encoder.problem
    if isinstance(problem, Model) and not solver_for(problem).always_ends:
        longest = _MOST_STEPS + 10 * stage_at(problem, 0).transitions.n_pairs
    with ExitStack() as exits:
        if adapter.agent and adapter.agent.hides_probabilities and "torch" in sys.modules:
            exits.enter_context(sys.modules["torch"].random.fork_rng([]))
            sys.modules["torch"].manual_seed(int(seeds[0]))
        for each in seeds.tolist():
            episode = play_episode(adapter, adapter.snapshot, each, coins, resets, asks_always=True)
            steps = list(islice(episode, longest))
            if not (steps[-1].terminated or steps[-1].truncated):
                state = adapter.wrappers.model.states[steps[-1].indices[0, STATE]]
                raise InputError(
                    f"the policy may never end: after {longest:,} steps an episode is still "
                    f"going, in state {quote(state)}. Give the model a horizon or a discount "
                    "below 1"
                )
            yield steps


def play_episode(
    adapter: Player,
    snapshot: Snapshot,
    seed: int,
    coins: np.random.Generator,
    resets: bool,
    asks_always: bool,
) -> Iterator[Step]:
    """One episode. If it `asks_always`, an agent also sees the steps without a choice."""
    agent = adapter.agent
    if resets:
        adapter.own.reset()
    played = snapshot.reset(seed)
    start = True
    ended = False
    while not ended:
        indices = snapshot.indices()
        is_choice = adapter.wrappers.encoder.has_choice(indices)[0]
        seen = played if agent is None else None
        probability = 1.0
        if agent is None:
            probability = adapter.answer(snapshot, indices) if is_choice else 1.0
        elif is_choice or asks_always:
            seen = seen_by(adapter, snapshot, played, indices)
            if start:
                adapter.notify_if_unwrapped(played, seen)
            try:
                probability = float(adapter.ask_agent(seen, indices, is_choice, start)[0])
            except Exception:  # A table over offers need not cover a step without a choice.
                if is_choice:
                    raise
            start = False
        accepted = probability >= 1 or (probability > 0 and coins.random() < probability)
        played, reward, terminated, truncated = snapshot.step(int(accepted))
        ended = terminated or truncated
        probability = np.nan if agent is not None and agent.hides_probabilities else probability
        yield Step(indices, seen, probability, accepted, reward, terminated, truncated)


def seen_by(adapter: Player, snapshot: Snapshot, played: Any, indices: Ints) -> Any:
    """The policy's observation where `snapshot` gave `played`, whose indices are `indices`."""
    if adapter.agent is None:
        return played
    is_own = adapter.pipeline.links and snapshot is adapter.viewer
    return adapter.normalised(played) if is_own else adapter.view(indices)


def can_reset(rule: Any) -> bool:
    """Whether a user's policy has a `reset` that takes no arguments."""
    try:
        inspect.signature(rule.reset).bind()
    except (AttributeError, TypeError, ValueError):
        return False
    return True
