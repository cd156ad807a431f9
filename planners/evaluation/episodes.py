"""Record episodes as a table."""

from typing import TYPE_CHECKING

import numpy as np

from smdp_gym import ResourceNetwork
from smdp_gym.envs.features import row_keys
from smdp_gym.envs.networks.features import ACTION, NetworkFeatures
from smdp_gym.model.labels import Labels
from smdp_gym.support import Ints, Progress, require_memory, whole_number

from ..networks.solve import NetworkPlan
from ..policies.offers import OfferBatch, label_column, offers_shown
from ..policies.plan import PolicyLike
from ..wrappers.chain import Problem, WrapperChain
from .agents.adapter import PolicyAdapter
from .agents.network_player import NetworkPlayer
from .agents.playing import play_episodes
from .observation_log import ObservationLog

if TYPE_CHECKING:
    import pyarrow as pa

_BYTES_PER_STEP = 300
_SAMPLED_EPISODES = 100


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
    numbers: list[int] = []
    indices = []
    rows = []
    encoder = wrappers.encoder
    kind = NetworkPlayer if isinstance(encoder, NetworkFeatures) else PolicyAdapter
    with (
        kind(wrappers, policy, deterministic, wrapped) as adapter,
        Progress("Recording", count) as progress,
    ):
        log = ObservationLog(adapter) if observations else None
        for number, steps in enumerate(
            play_episodes(adapter, whole_number("seed", seed), 0, count)
        ):
            numbers += [number] * len(steps)
            indices.append(np.concatenate([step.indices for step in steps]))
            rows.append(np.array([step[2:] for step in steps], np.float64))
            if log:
                log.add(steps)
            progress.update(number)
            if number + 1 == _SAMPLED_EPISODES:
                size = _BYTES_PER_STEP * len(numbers) + (3 * log.n_bytes if log else 0)
                require_memory(size * count // _SAMPLED_EPISODES, f"a table of {count:,} episodes")
    probability, accepted, reward, terminated, truncated = np.concatenate(rows).T
    forced = ~encoder.has_choice(seen := np.concatenate(indices))
    extra = {}
    if isinstance(encoder, NetworkFeatures):
        offers, states, actions = _network_offers(encoder, seen)
        extra = {"request": label_column(encoder.request_labels, encoder.requests(seen))}
    else:
        offers = offers_shown(wrappers.model, seen)
        states = wrappers.model.states
        actions = wrappers.model.actions
    return pa.table(
        {
            "episode": np.array(numbers, np.int64),
            "epoch": offers.epoch,
            "phase": offers.phase,
            "state": label_column(states, offers.state),
            "action": label_column(actions, offers.action),
            "next_state": label_column(states, offers.next_state),
            "offered": pa.array(offers.reward, mask=offers.next_state < 0),
            "accept_probability": pa.array(np.where(forced, 1.0, probability), from_pandas=True),
            "accepted": forced | (accepted == 1),
            "reward": reward,
            "terminated": terminated == 1,
            "truncated": truncated == 1,
            **extra,
            **(log.columns() if log else {}),
        }
    )


def _network_offers(features: NetworkFeatures, indices: Ints) -> tuple[OfferBatch, Labels, Labels]:
    """What these index observations show, with the states that they name and the one action."""
    epoch, left, uses, amount = features.read(indices)
    both = np.concatenate([left, left - uses])
    _, first, place = np.unique(row_keys(both), return_index=True, return_inverse=True)
    (state, next_state) = np.split(place, 2)
    zeros = np.zeros_like(epoch)
    next_state = np.where(features.has_choice(indices), next_state, -1)
    states = tuple(map(tuple, both[first].tolist()))
    return OfferBatch(epoch, state, zeros, zeros, next_state, amount), states, (ACTION,)
