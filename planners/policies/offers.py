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

NOT_SHOWN = -1  # the next state of an offer that shows nothing


class OfferBatch(NamedTuple):
    """Offers by a model's indices. Unlike an observation, each holds its amount.

    Every array is (n_offers,). Where nothing is shown, the next state is `NOT_SHOWN` and the
    reward NaN.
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
        """Only these offers, given as indices or as a mask."""
        return OfferBatch._make(column[rows] for column in self)


def offers_of(stage: Stage, epoch: int, outcomes: Ints) -> OfferBatch:
    """The offers of these outcomes."""
    transitions = stage.transitions
    pair = transitions.outcome_pair[outcomes]
    is_unseen = transitions.pair_unseen[pair]
    return OfferBatch(
        epoch=np.full(len(pair), epoch),
        state=transitions.pair_state[pair],
        phase=transitions.pair_phase[pair],
        action=transitions.action[pair],
        next_state=np.where(is_unseen, NOT_SHOWN, transitions.next_state[outcomes]),
        reward=np.where(is_unseen, np.nan, stage.outcome_rewards(outcomes)),
    )


def offers_shown(model: Model, indices: Ints) -> OfferBatch:
    """The offer that each row of index observations shows."""
    count = len(indices)
    action = np.empty(count, int)
    next_state = np.full(count, NOT_SHOWN)
    reward = np.full(count, np.nan)
    for epoch, rows in grouped(indices[:, EPOCH]):
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        observations = indices[rows]
        pair = transitions.first_pair[observations[:, STATE]] + observations[:, PHASE]
        action[rows] = transitions.action[pair]

        _, outcome, amounts = decode(stage, observations)
        reward[rows] = amounts
        shown = ~np.isnan(amounts)
        next_state[rows[shown]] = transitions.next_state[outcome[shown]]
    return OfferBatch(
        epoch=indices[:, EPOCH],
        state=indices[:, STATE],
        phase=indices[:, PHASE],
        action=action,
        next_state=next_state,
        reward=reward,
    )


def find_outcomes(stage: Stage, pair: Ints, next_state: Ints, reward: Floats) -> tuple[Ints, Ints]:
    """Each pair's first outcome with this next state, and the one that also pays this reward.

    Either is -1 where there is none, and where the pair is -1.
    """
    transitions = stage.transitions
    if transitions.n_outcomes == 0:
        return np.full(len(pair), -1), np.full(len(pair), -1)

    # A pair's outcomes are sorted by next state and then by reward, so they can be bisected.
    last = transitions.n_outcomes - 1
    has_pair = pair >= 0
    start = np.where(has_pair, transitions.first_outcome[pair], 0)
    end = np.where(has_pair, transitions.first_outcome[pair + 1], 0)

    def first_paying(least: Floats) -> Ints:
        """The first outcome that leads to `next_state` and pays `least` or more, or else -1."""

        def comes_before(outcomes: Ints) -> Bools:
            outcomes = np.minimum(outcomes, last)
            target = transitions.next_state[outcomes]
            pays_less = (target == next_state) & (stage.outcome_rewards(outcomes) < least)
            is_before: Bools = (target < next_state) | pays_less
            return is_before

        place = bisect_each(start.astype(np.int64), end, comes_before)
        outcome = np.minimum(place, last)
        is_found = (place < end) & (transitions.next_state[outcome] == next_state)
        return np.where(is_found, outcome, -1)

    first = first_paying(np.full(len(pair), -np.inf))
    nearest = first_paying(reward)
    exact = np.where(stage.outcome_rewards(nearest) == reward, nearest, -1)
    return first, exact


def labelled(model: Model, offers: OfferBatch) -> Offer:
    """`offers` in the model's labels, as one `Offer` of arrays."""
    # The two columns of states are looked up together, so that they get the same type.
    both = label_array(model.states, np.concatenate([offers.state, offers.next_state]))
    state, next_state = np.split(both, 2)
    is_unseen = offers.is_unseen
    if is_unseen.any():
        next_state = np.where(is_unseen, None, next_state)  # type: ignore[call-overload]

    # The fields of an `Offer` are declared for single values.
    reward: Any = offers.reward
    epoch: Any = offers.epoch
    return Offer(state, label_array(model.actions, offers.action), next_state, reward, epoch)


def label_array(labels: Labels, indices: Ints) -> Array:
    """The labels at `indices`: as numbers if all are of one kind, and otherwise as objects."""
    if isinstance(labels, range):
        return indices.astype(np.int64)
    distinct, position = np.unique(indices, return_inverse=True)
    chosen = [labels[index] for index in distinct.tolist()]
    types = set(map(type, chosen))
    if types in ({int}, {float}):
        return np.array(chosen)[position]
    return np.fromiter(chosen, object, len(chosen))[position]


def label_column(labels: Labels, indices: Ints) -> "pa.Array":
    """The labels at `indices`, null for -1: whole numbers if all labels are, and otherwise text."""
    import pyarrow as pa

    picks = pa.array(indices.astype(np.int64), mask=indices < 0)
    if isinstance(labels, range):
        return picks
    if all(type(label) is int and abs(label) < 2**63 for label in labels):
        return pa.array(labels).take(picks)

    # Arrow holds only valid UTF-8, so a lone surrogate is written as an escape.
    texts = [label_text(label).encode(errors="backslashreplace").decode() for label in labels]
    return pa.array(texts).take(picks)
