"""Batches of offers, by a model's indices and by its labels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smdp_gym import Model
from smdp_gym.envs.observations import EPOCH, PHASE, STATE, Offer, decode
from smdp_gym.model.data import stage_at
from smdp_gym.model.labels import Labels
from smdp_gym.model.stage import Stage
from smdp_gym.support import Array, Bools, Floats, Ints, bisect_each, grouped, label_text

if TYPE_CHECKING:
    import pyarrow as pa


class OfferBatch(NamedTuple):
    """Offers by a model's indices. Unlike an observation, each holds its amount.

    Where nothing is shown, the next state is -1 and the reward NaN.
    """

    epoch: Ints
    state: Ints
    phase: Ints
    action: Ints
    next_state: Ints
    reward: Floats

    @property
    def is_unseen(self) -> Bools:
        """Whether each offer is of an unseen action, which shows no next state and no reward."""
        return np.less(self.next_state, 0)

    def take(self, rows: Array | list[int]) -> "OfferBatch":
        return OfferBatch._make(column[rows] for column in self)


def offers_of(stage: Stage, epoch: int, outcomes: Ints) -> OfferBatch:
    """The offers of these outcomes."""
    transitions = stage.transitions
    pair = transitions.outcome_pair[outcomes]
    blind = transitions.pair_unseen[pair]
    return OfferBatch(
        np.full(len(pair), epoch),
        transitions.pair_state[pair],
        transitions.pair_phase[pair],
        transitions.action[pair],
        np.where(blind, -1, transitions.next_state[outcomes]),
        np.where(blind, np.nan, stage.outcome_rewards(outcomes)),
    )


def offers_shown(model: Model, indices: Ints) -> OfferBatch:
    """What index observations show."""
    count = len(indices)
    action = np.empty(count, int)
    next_state = np.full(count, -1)
    reward = np.full(count, np.nan)
    for epoch, rows in grouped(indices[:, EPOCH]):
        transitions = stage_at(model, epoch).transitions
        here = indices[rows]
        action[rows] = transitions.action[transitions.first_pair[here[:, STATE]] + here[:, PHASE]]
        _, outcome, reward[rows] = decode(stage_at(model, epoch), here)
        shown = ~np.isnan(reward[rows])
        next_state[rows[shown]] = transitions.next_state[outcome[shown]]
    epochs, state, phase = (indices[:, entry] for entry in (EPOCH, STATE, PHASE))
    return OfferBatch(epochs, state, phase, action, next_state, reward)


def find_outcomes(stage: Stage, pair: Ints, next_state: Ints, reward: Floats) -> tuple[Ints, Ints]:
    """Each pair's first outcome with this next state, and the one that also pays this reward.

    Either is -1 where there is none, and where the pair is -1.
    """
    transitions = stage.transitions
    last = transitions.n_outcomes - 1
    start, end = (np.where(pair >= 0, transitions.first_outcome[pair + k], 0) for k in (0, 1))

    def first_from(least: Floats) -> Ints:
        def comes_before(outcomes: Ints) -> Bools:
            outcomes = np.minimum(outcomes, last)
            target = transitions.next_state[outcomes]
            pays_less = (target == next_state) & (stage.outcome_rewards(outcomes) < least)
            is_before: Bools = (target < next_state) | pays_less
            return is_before

        low = bisect_each(start.astype(np.int64), end, comes_before)
        found = np.minimum(low, last)
        return np.where((low < end) & (transitions.next_state[found] == next_state), found, -1)

    if last < 0:
        return np.full(len(pair), -1), np.full(len(pair), -1)
    exact = first_from(reward)
    exact = np.where(stage.outcome_rewards(exact) == reward, exact, -1)
    return first_from(np.full(len(pair), -np.inf)), exact


def labelled(model: Model, offers: OfferBatch) -> Offer:
    """`offers` in the model's labels, as one `Offer` of arrays."""
    state, next_state = np.split(
        label_array(model.states, np.concatenate([offers.state, offers.next_state])), 2
    )
    if (blind := offers.next_state < 0).any():
        next_state = np.where(blind, None, next_state)  # type: ignore[call-overload]
    columns: list[Any] = [offers.reward, offers.epoch]
    return Offer(state, label_array(model.actions, offers.action), next_state, *columns)


def label_array(labels: Labels, indices: Ints) -> Array:
    """The labels at `indices`: as numbers if all are of one kind, and otherwise as objects."""
    if isinstance(labels, range):
        return indices.astype(np.int64)
    distinct, position = np.unique(indices, return_inverse=True)
    chosen = [labels[index] for index in distinct.tolist()]
    if set(map(type, chosen)) in ({int}, {float}):
        return np.array(chosen)[position]
    return np.fromiter(chosen, object, len(chosen))[position]


def label_column(labels: Labels, indices: Ints) -> "pa.Array":
    """The labels at `indices`, null for -1: whole numbers if all labels are, and otherwise text."""
    import pyarrow as pa

    picks = pa.array(indices.astype(np.int64), mask=indices < 0)
    if isinstance(labels, range):
        return picks
    is_whole = all(type(label) is int and abs(label) < 2**63 for label in labels)
    texts = (label_text(label).encode(errors="backslashreplace").decode() for label in labels)
    return pa.array(labels if is_whole else list(texts)).take(picks)
