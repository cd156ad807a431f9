"""Find out whether a policy is a table over offers, or has a memory or a coin of its own."""

from contextlib import suppress
from itertools import chain, islice

import numpy as np

from smdp_gym import InputError
from smdp_gym.support import Ints, notify

from ...wrappers.chain import WrapperChain
from ...wrappers.snapshot import Snapshot, each_array
from .player import Player, offer_name
from .playing import can_reset, play_episode

_PROBES = 256
_FEWEST_REPLAYED = 48
_MOST_REPLAYED = 500
# float32 networks answer a little differently in batches of different sizes.
_SAME = 1e-4
_HAS_STATE = "the policy has a memory: its predict returns a state"


class NeedsEpisodes(InputError):
    """A policy that is no table over offers, so that only playing it can give its value."""


def require_memoryless(adapter: Player) -> None:
    """Raise `NeedsEpisodes` unless the policy is a table over offers."""
    if (memory := memory_of(adapter)) is not None:
        raise NeedsEpisodes(
            f"{memory}. So it has no exact value here: planners.simulate plays it step by step, "
            "and variance_reduction=True narrows the interval"
        )


def memory_of(adapter: Player) -> str | None:
    """Why the policy is no table over offers, or None if nothing shows that."""
    agent = adapter.agent
    if adapter.by_plan is not None:
        return None
    if opaque := adapter.pipeline.opaque:
        return f"what the policy sees through {', '.join(opaque)} is not the offer alone"
    if agent is not None and agent.hides_probabilities:
        return (
            "deterministic=False needs the agent's true probabilities, which its predict does "
            "not give"
        )
    if has_reset := can_reset(adapter.own):
        # Its reset may forget more than an episode, so only a copy is tried that way.
        with suppress(Exception):
            return _examine(adapter.copy(), resets=True)
    memory = _examine(adapter, resets=False)
    if has_reset and memory is None:
        notify(
            "the policy's reset() could not be tried on a copy.deepcopy of it, so it is not "
            "called, and the policy is taken to have no memory. If it has one, use "
            "planners.simulate with stepwise=True"
        )
    return memory


def _examine(adapter: Player, resets: bool) -> str | None:
    """A table would freeze a policy's own coin tosses, even one toss for a whole batch."""
    if not len(probes := adapter.probes(min(_PROBES, adapter.batches.least))):
        return None
    first = adapter.answers(probes)
    if adapter.agent is not None and adapter.agent.has_state:
        return _HAS_STATE
    try:
        adapter.answers(probes[:1])
    except Exception:  # It takes only real batches, so it cannot be played step by step.
        repeats = [probes]
        replays = False
    else:
        is_uniform = np.ptp(first) == 0 and not (adapter.agent and adapter.agent.is_stock)
        repeats = [probes, *[probes[:1]] * (_FEWEST_REPLAYED * is_uniform)]
        replays = True
    for asked in repeats:
        change = np.abs(adapter.answers(asked) - first[: len(asked)])
        if change.max() > _SAME:
            return _two_answers(adapter, asked[[change.argmax()]])
    return _replay(adapter, resets) if replays else None


def _replay(adapter: Player, resets: bool) -> str | None:
    """Play a few real episodes, and then ask about their offers as a table would."""
    if adapter.agent is not None and adapter.agent.is_stock and not adapter.pipeline.observing:
        return None
    wanted = int(min(max(4 * adapter.n_outcomes, _FEWEST_REPLAYED), _MOST_REPLAYED))
    coins = np.random.default_rng(0)
    # An agent's own training environment may hold another model, so it only lends its view.
    is_given = adapter.pipeline is adapter.wrappers
    bare = WrapperChain(adapter.wrappers.encoder, adapter.wrappers.core)
    snapshot = adapter.snapshot if is_given else Snapshot(bare, adapter.exits)
    played_steps = chain.from_iterable(
        play_episode(adapter, snapshot, seed, coins, resets, asks_always=False)
        for seed in range(wanted)
    )
    steps = [
        step for step in islice(played_steps, wanted) if bare.encoder.has_choice(step.indices)[0]
    ]
    if adapter.agent is not None and adapter.agent.has_state:
        return _HAS_STATE
    if not steps:
        return None
    steps.sort(key=lambda step: step.indices.tolist())
    indices = np.concatenate([step.indices for step in steps])
    if adapter.agent is None:
        answers = adapter.answers(indices)
    else:
        seen = adapter.view(indices)
        played = each_array(lambda *parts: np.concatenate(parts), *(s.observation for s in steps))
        agree: list[bool] = []
        each_array(lambda a, b: agree.append(np.allclose(a, b, 1e-5, 1e-6)), seen, played)
        if not all(agree):
            names = ", ".join(adapter.pipeline.observing + adapter.pipeline.changing)
            return f"what the policy sees through {names} is not the offer alone"
        answers = adapter.ask_agent(seen, indices)
    change = np.abs(answers - [step.probability for step in steps])
    if change.max() <= _SAME or (adapter.agent is not None and adapter.agent.is_stock):
        return None
    return _two_answers(adapter, indices[[change.argmax()]])


def _two_answers(adapter: Player, indices: Ints) -> str:
    offer = offer_name(adapter.shown(indices), 0)
    return (
        f"the policy gave two answers for {offer}: it has a memory, draws at "
        "random (a function can give its probability of accepting instead), reads the "
        "environment, or does not answer each row of a batch on its own"
    )
