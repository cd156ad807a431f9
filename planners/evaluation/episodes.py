"""Episodes as a table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from smdp_gym.internal import Labels
from smdp_gym.support import Ints, Progress, require_memory, whole_number

from ..offers import offers_shown
from ..stack import Stack
from .decider import Decider

if TYPE_CHECKING:
    import pyarrow as pa

_BYTES_PER_STEP = 300
_SAMPLED_EPISODES = 100


def record(
    model: Any,
    policy: Any,
    episodes: int = 1000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    wrapped: bool | None = None,
) -> "pa.Table":
    """Play episodes step by step, in the environment as given, and keep every step.

    Args:
        model: A `Model`, or an environment that holds one.
        policy: As for `simulate`.
        episodes: How many to play.
        seed: The same seed gives the same episodes, those of `simulate(stepwise=True)`.
        deterministic: As for `evaluate`.
        wrapped: As for `evaluate`.

    Returns:
        A row a step: `episode`, `epoch`, `phase`, `state`, `action`, the `next_state` and the
        amount `offered`, the policy's `accept_probability`, whether it `accepted`, and what `step`
        returned: `reward`, `terminated` and `truncated`. A state with a single action shows no
        offer, so two of those are null. Labels are text unless all are whole numbers.

    Raises:
        InputError: For a policy or an environment that does not fit, or too many episodes.

    Example:
        >>> import planners, smdp_gym
        >>> town = smdp_gym.routing()
        >>> planners.record(town, planners.solve(town).policy, episodes=10)["state"][0].as_py()
        'Home'
    """
    import pyarrow as pa

    stack, count = Stack.of(model), whole_number("episodes", episodes, 1)
    numbers: list[int] = []
    indices, rows = [], []
    with (
        Decider(stack, policy, deterministic, wrapped) as decider,
        Progress("Recording", count) as progress,
    ):
        for number, steps in enumerate(decider.episodes(whole_number("seed", seed), 0, count)):
            numbers += [number] * len(steps)
            indices.append(np.concatenate([step.indices for step in steps]))
            rows.append(np.array([step[2:] for step in steps], np.float64))
            progress.update(number)
            if number + 1 == _SAMPLED_EPISODES:
                size = _BYTES_PER_STEP * len(numbers) * count // _SAMPLED_EPISODES
                require_memory(size, f"a table of {count:,} episodes")
    offers = offers_shown(stack.model, np.concatenate(indices))
    probability, accepted, reward, terminated, truncated = np.concatenate(rows).T
    unseen, states = offers.next_state < 0, stack.model.states
    return pa.table(
        {
            "episode": np.array(numbers, np.int64),
            "epoch": offers.epoch,
            "phase": offers.phase,
            "state": label_column(states, offers.state),
            "action": label_column(stack.model.actions, offers.action),
            "next_state": label_column(states, offers.next_state),
            "offered": pa.array(offers.reward, mask=unseen),
            "accept_probability": pa.array(np.where(unseen, 1.0, probability), from_pandas=True),
            "accepted": unseen | (accepted == 1),
            "reward": reward,
            "terminated": terminated == 1,
            "truncated": truncated == 1,
        }
    )


def label_column(labels: Labels, indices: Ints) -> "pa.Array":
    """The labels at `indices`, null for -1: whole numbers if all labels are, and otherwise text."""
    import pyarrow as pa

    picks = pa.array(indices.astype(np.int64), mask=indices < 0)
    if isinstance(labels, range):
        return picks
    is_whole = all(type(label) is int and abs(label) < 2**63 for label in labels)
    texts = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return pa.array(labels if is_whole else list(texts)).take(picks)
