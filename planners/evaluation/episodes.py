"""Record episodes as a table."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smdp_gym import ResourceNetwork
from smdp_gym.envs.features import row_keys
from smdp_gym.envs.networks.features import ACTION, NetworkFeatures
from smdp_gym.model.labels import Labels
from smdp_gym.support import Floats, Ints, Progress, require_memory, whole_number

from ..networks.solve import NetworkPlan
from ..policies.offers import OfferBatch, label_column, offers_shown
from ..policies.plan import PolicyLike
from ..wrappers.chain import Problem, WrapperChain
from .agents.adapter import PolicyAdapter
from .agents.network_player import NetworkPlayer
from .agents.player import Player
from .agents.playing import play_episodes
from .observation_log import ObservationLog

if TYPE_CHECKING:
    import pyarrow as pa

# The memory that the table will need is estimated after this many episodes.
_SAMPLED_EPISODES = 100
_BYTES_PER_STEP = 300
_COPIES_OF_OBSERVATIONS = 3  # the log, and the table's two columns


def record(
    model: Problem | ResourceNetwork,
    policy: PolicyLike | NetworkPlan,
    episodes: int = 1000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    wrapped: bool | None = None,
    observations: bool = True,
) -> "pa.Table":
    """Play episodes step by step, in the environment as given, and keep every step.

    Args:
        model: As for `simulate`.
        policy: As for `simulate`.
        episodes: How many to play.
        seed: The same seed gives the same episodes, those of `simulate(stepwise=True)`.
        deterministic: As for `evaluate`.
        wrapped: As for `evaluate`.
        observations: False leaves out the two columns of observations.

    Returns:
        A row a step: `episode`, `epoch`, `phase`, `state`, `action`, the `next_state` and the
        amount `offered`, the policy's `accept_probability`, whether it `accepted`, and what `step`
        returned: `reward`, `terminated` and `truncated`. A single or an unseen action shows
        nothing, so two of those are null. Labels are text unless all are whole numbers. A network
        adds the `request` on offer: its name, or else its place in `requests`. Last come
        `observation` and `next_observation`, as the policy saw them; for a plan or an offer
        policy, as the environment gave them. An array is a list of fixed size.

    Raises:
        InputError: For a policy or an environment that does not fit, or too many episodes.

    Example:
        >>> import planners, smdp_gym
        >>> town = smdp_gym.routing()
        >>> planners.record(town, planners.solve(town).policy, episodes=10)["state"][0].as_py()
        'Home'
    """
    import pyarrow as pa

    wrappers = WrapperChain.of(model)
    count = whole_number("episodes", episodes, 1)
    encoder = wrappers.encoder
    player_class = NetworkPlayer if isinstance(encoder, NetworkFeatures) else PolicyAdapter
    with player_class(wrappers, policy, deterministic, wrapped) as player:
        log = ObservationLog(player) if observations else None
        steps = _play(player, count, whole_number("seed", seed), log)

    last_columns = {}
    if isinstance(encoder, NetworkFeatures):
        offers, states, actions = _network_offers(encoder, steps.indices)
        requests = encoder.requests(steps.indices)
        last_columns["request"] = label_column(encoder.request_labels, requests)
    else:
        offers = offers_shown(wrappers.model, steps.indices)
        states = wrappers.model.states
        actions = wrappers.model.actions
    if log is not None:
        last_columns.update(log.columns())

    # A single action is taken whatever the policy answered.
    is_forced = ~encoder.has_choice(steps.indices)
    probability = np.where(is_forced, 1.0, steps.probability)
    return pa.table(
        {
            "episode": steps.episode,
            "epoch": offers.epoch,
            "phase": offers.phase,
            "state": label_column(states, offers.state),
            "action": label_column(actions, offers.action),
            "next_state": label_column(states, offers.next_state),
            "offered": pa.array(offers.reward, mask=offers.is_unseen),
            "accept_probability": pa.array(probability, from_pandas=True),  # NaN becomes null.
            "accepted": is_forced | (steps.accepted == 1),
            "reward": steps.reward,
            "terminated": steps.terminated == 1,
            "truncated": steps.truncated == 1,
            **last_columns,
        }
    )


class _RecordedSteps(NamedTuple):
    """The fields of `Step` for many episodes, a row for each step. Flags are 0.0 or 1.0."""

    episode: Ints
    indices: Ints
    probability: Floats
    accepted: Floats
    reward: Floats
    terminated: Floats
    truncated: Floats


def _play(player: Player, count: int, seed: int, log: ObservationLog | None) -> _RecordedSteps:
    """The steps of `count` episodes. Their observations go into `log`."""
    lengths = []
    indices = []
    results = []
    with Progress("Recording", count) as progress:
        for number, steps in enumerate(play_episodes(player, seed, 0, count)):
            lengths.append(len(steps))
            indices.append(np.concatenate([step.indices for step in steps]))
            rows = [
                (step.probability, step.accepted, step.reward, step.terminated, step.truncated)
                for step in steps
            ]
            results.append(np.array(rows, np.float64))
            if log is not None:
                log.add(steps)
            progress.update(number)

            if number + 1 == _SAMPLED_EPISODES:
                size = _BYTES_PER_STEP * sum(lengths)
                if log is not None:
                    size += _COPIES_OF_OBSERVATIONS * log.n_bytes
                require_memory(size * count // _SAMPLED_EPISODES, f"a table of {count:,} episodes")

    episode = np.repeat(np.arange(count, dtype=np.int64), lengths)
    probability, accepted, reward, terminated, truncated = np.concatenate(results).T
    return _RecordedSteps(
        episode, np.concatenate(indices), probability, accepted, reward, terminated, truncated
    )


def _network_offers(features: NetworkFeatures, indices: Ints) -> tuple[OfferBatch, Labels, Labels]:
    """What these index observations offer, and the labels of the offers' states and actions.

    A network does not list its states, so they are numbered among those that occur here.
    """
    epoch, left, uses, amount = features.read(indices)
    stocks = np.concatenate([left, left - uses])
    _, first_rows, numbers = np.unique(row_keys(stocks), return_index=True, return_inverse=True)
    states = tuple(tuple(stock) for stock in stocks[first_rows].tolist())

    state, next_state = np.split(numbers, 2)
    offers = OfferBatch(
        epoch=epoch,
        state=state,
        phase=np.zeros_like(epoch),
        action=np.zeros_like(epoch),
        next_state=np.where(features.has_choice(indices), next_state, -1),
        reward=amount,
    )
    return offers, states, (ACTION,)
