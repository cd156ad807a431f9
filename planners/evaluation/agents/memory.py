"""Find out whether a policy is a table over offers, or has a memory or a coin of its own.

Only a table has an exact value. We ask the policy about the same offers several times, in batches
and in real episodes, and see whether its answers stay the same.
"""

from contextlib import suppress
from itertools import chain, islice

import numpy as np

from smdp_gym import InputError
from smdp_gym.support import Array, Ints, notify
from smdp_gym.support.messages import option

from ...wrappers.chain import WrapperChain
from ...wrappers.layers import Observations
from ...wrappers.snapshot import Snapshot, concatenated, each_array
from .player import Player, offer_name
from .playing import Step, can_reset, play_episode

_PROBES = 256
# How many real steps are played: a few for each of the problem's outcomes, within limits.
_REPLAYED_PER_OUTCOME = 4
_FEWEST_REPLAYED = 48
_MOST_REPLAYED = 500
# float32 networks answer a little differently in batches of different sizes.
_TOLERANCE = 1e-4
_HAS_STATE = "the policy has a memory: its predict returns a state"


class NeedsEpisodes(InputError):
    """A policy that is no table over offers, so that only playing it can give its value."""


def require_memoryless(player: Player) -> None:
    """Raise `NeedsEpisodes` unless the policy is a table over offers."""
    reason = memory_of(player)
    if reason is not None:
        raise NeedsEpisodes(
            reason
            + ". So it has no exact value here: planners.simulate plays it step by step, and "
            + option("variance_reduction", True)
            + " narrows the interval"
        )


def memory_of(player: Player) -> str | None:
    """Why the policy is no table over offers, or None if nothing shows that."""
    if player.by_plan is not None:
        return None
    if opaque := player.pipeline.opaque:
        return _sees_more_than_offer(opaque)
    if player.agent is not None and player.agent.hides_probabilities:
        return (
            option("deterministic", False)
            + " needs the agent's true probabilities, which its predict does not give"
        )

    has_reset = can_reset(player.user_object)
    if has_reset:
        # Its reset may forget more than an episode, so only a copy is tried that way.
        with suppress(Exception):
            return _examine(player.copy(), resets=True)

    reason = _examine(player, resets=False)
    if has_reset and reason is None:
        notify(
            "the policy's reset() could not be tried on a copy.deepcopy of it, so it is not "
            "called, and the policy is taken to have no memory. If it has one, use "
            "planners.simulate with " + option("stepwise", True)
        )
    return reason


def _examine(player: Player, resets: bool) -> str | None:
    """As `memory_of`, by asking about some offers again and again, and then by playing."""
    probes = player.probes(min(_PROBES, player.batches.first_size))
    if len(probes) == 0:
        return None
    first_answers = player.answers(probes)
    if player.has_state:
        return _HAS_STATE

    try:
        player.answers(probes[:1])
    except Exception:  # It takes only real batches, so it cannot be played step by step.
        can_play = False
    else:
        can_play = True

    repeats = [probes]
    # Equal answers may come from one coin toss for a whole batch, which only many calls can show.
    if can_play and np.ptp(first_answers) == 0 and not player.is_stock_agent:
        repeats += [probes[:1]] * _FEWEST_REPLAYED
    for asked in repeats:
        change = np.abs(player.answers(asked) - first_answers[: len(asked)])
        if change.max() > _TOLERANCE:
            return _gave_two_answers(player, asked[[change.argmax()]])

    return _compare_with_play(player, resets) if can_play else None


def _compare_with_play(player: Player, resets: bool) -> str | None:
    """As `memory_of`: play a few real episodes, then ask about their offers as a table would."""
    if player.is_stock_agent and not player.pipeline.observing:
        return None
    steps = _play_some_choices(player, resets)
    if player.has_state:
        return _HAS_STATE
    if not steps:
        return None

    # In another order than they were played in, so that a memory gives other answers.
    steps.sort(key=lambda step: step.indices.tolist())
    indices = np.concatenate([step.indices for step in steps])
    if player.agent is None:
        answers = player.answers(indices)
    else:
        seen_in_batch = player.view(indices)
        seen_in_play = concatenated([step.observation for step in steps])
        if not _are_close(seen_in_batch, seen_in_play):
            return _sees_more_than_offer(player.pipeline.observing + player.pipeline.changing)
        answers = player.ask_agent(seen_in_batch, indices)

    change = np.abs(answers - [step.probability for step in steps])
    if change.max() <= _TOLERANCE or player.is_stock_agent:
        return None
    return _gave_two_answers(player, indices[[change.argmax()]])


def _play_some_choices(player: Player, resets: bool) -> list[Step]:
    """Those with a choice among the first steps of real episodes."""
    n_steps = _REPLAYED_PER_OUTCOME * player.n_outcomes
    n_steps = int(min(max(n_steps, _FEWEST_REPLAYED), _MOST_REPLAYED))
    encoder = player.wrappers.encoder
    if player.pipeline is player.wrappers:
        snapshot = player.snapshot
    else:
        # An agent's own training environment may hold another model, so it only lends its view.
        snapshot = Snapshot(WrapperChain(encoder, player.wrappers.core), player.exits)

    coins = np.random.default_rng(0)
    episodes = (
        play_episode(player, snapshot, seed, coins, resets, asks_always=False)
        for seed in range(n_steps)
    )
    steps = islice(chain.from_iterable(episodes), n_steps)
    return [step for step in steps if encoder.has_choice(step.indices)[0]]


def _are_close(first: Observations, second: Observations) -> bool:
    """Whether two batches of observations are equal, apart from float32's rounding."""
    verdicts = []

    def compare(one: Array, other: Array) -> None:
        verdicts.append(np.allclose(one, other, rtol=1e-5, atol=1e-6))

    each_array(compare, first, second)
    return all(verdicts)


def _sees_more_than_offer(wrapper_names: list[str]) -> str:
    return f"what the policy sees through {', '.join(wrapper_names)} is not the offer alone"


def _gave_two_answers(player: Player, indices: Ints) -> str:
    offer = offer_name(player.shown(indices), 0)
    return (
        f"the policy gave two answers for {offer}: it has a memory, draws at "
        "random (a function can give its probability of accepting instead), reads the "
        "environment, or does not answer each row of a batch on its own"
    )
