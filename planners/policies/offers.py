"""Offers by their amounts, and rules that are written in the user's own labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import EPOCH, PHASE, STATE, Offer, decode
from smdp_gym.model.data import stage_at
from smdp_gym.model.labels import Labels
from smdp_gym.model.stage import Stage
from smdp_gym.support import Array, Floats, Ints, grouped, quote


class Offers(NamedTuple):
    """Offers by a model's indices. Unlike an observation, each holds its amount."""

    epoch: Ints
    state: Ints
    phase: Ints
    action: Ints
    next_state: Ints
    reward: Floats

    def take(self, rows: Any) -> "Offers":
        return Offers._make(column[rows] for column in self)


def offers_of(stage: Stage, epoch: int, outcomes: Ints) -> Offers:
    """The offers of these outcomes."""
    transitions = stage.transitions
    pair = transitions.outcome_pair[outcomes]
    return Offers(
        np.full(len(pair), epoch),
        transitions.pair_state[pair],
        transitions.pair_phase[pair],
        transitions.action[pair],
        transitions.next_state[outcomes],
        stage.outcome_rewards(outcomes),
    )


def offers_shown(model: Model, indices: Ints) -> Offers:
    """What index observations show. With a single action, next_state is -1 and reward NaN."""
    count = len(indices)
    action, next_state, reward = np.empty(count, int), np.full(count, -1), np.full(count, np.nan)
    for epoch, rows in grouped(indices[:, EPOCH]):
        transitions, here = stage_at(model, epoch).transitions, indices[rows]
        action[rows] = transitions.action[transitions.first_pair[here[:, STATE]] + here[:, PHASE]]
        _, outcome, reward[rows] = decode(stage_at(model, epoch), here)
        rows, outcome = rows[outcome >= 0], outcome[outcome >= 0]
        next_state[rows] = transitions.next_state[outcome]
    epochs, state, phase = (indices[:, entry] for entry in (EPOCH, STATE, PHASE))
    return Offers(epochs, state, phase, action, next_state, reward)


def find_outcomes(stage: Stage, pair: Ints, next_state: Ints, reward: Floats) -> tuple[Ints, Ints]:
    """Each pair's first outcome with this next state, and the one that also pays this reward.

    Either is -1 where there is none, and where the pair is -1.
    """
    transitions = stage.transitions
    last = transitions.n_outcomes - 1
    start, end = (np.where(pair >= 0, transitions.first_outcome[pair + k], 0) for k in (0, 1))

    def first_from(least: Floats) -> Ints:
        low, high = start.astype(np.int64), end
        while (searching := low < high).any():
            middle = np.minimum((low + high) // 2, last)
            target = transitions.next_state[middle]
            before = (target == next_state) & (stage.outcome_rewards(middle) < least)
            before = searching & (before | (target < next_state))
            low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
        found = np.minimum(low, last)
        return np.where((low < end) & (transitions.next_state[found] == next_state), found, -1)

    if last < 0:
        return np.full(len(pair), -1), np.full(len(pair), -1)
    exact = first_from(reward)
    exact = np.where(stage.outcome_rewards(exact) == reward, exact, -1)
    return first_from(np.full(len(pair), -np.inf)), exact


def labelled(model: Model, offers: Offers) -> Offer:
    """`offers` in the model's labels, as one `Offer` of arrays."""
    state, next_state = np.split(
        _pick(model.states, np.concatenate([offers.state, offers.next_state])), 2
    )
    columns: list[Any] = [offers.reward, offers.epoch]
    return Offer(state, _pick(model.actions, offers.action), next_state, *columns)


def _pick(labels: Labels, indices: Ints) -> Array:
    if isinstance(labels, range):
        return indices.astype(np.int64)
    distinct, position = np.unique(indices, return_inverse=True)
    chosen = [labels[index] for index in distinct.tolist()]
    if set(map(type, chosen)) in ({int}, {float}):
        return np.array(chosen)[position]
    return np.fromiter(chosen, object, len(chosen))[position]


@dataclass(frozen=True)
class OfferPolicy:
    """What `offer_policy` makes. Called on an environment's `offer`, it gives the rule's answer."""

    rule: Callable[[Any], Any]
    batch: bool

    def __call__(self, offer: Offer | None) -> Any:
        if offer is None:
            return 1
        if not isinstance(offer, Offer):
            raise InputError(
                f"an offer policy takes env.unwrapped.offer, not an observation: {quote(offer)}"
            )
        if not self.batch:
            return self.rule(offer)
        columns = (_pick([field], np.zeros(1, int)) for field in offer)
        return np.ravel(self.rule(Offer._make(columns)))[0]

    def answers(self, model: Model, offers: Offers) -> Any:
        """The rule's answers, unchecked."""
        columns: Any = labelled(model, offers)
        if self.batch:
            return self.rule(columns)
        answers = []
        for offer in map(Offer._make, zip(*(column.tolist() for column in columns), strict=True)):
            try:
                answers.append(self.rule(offer))
            except Exception as error:
                error.add_note(f"The policy was asked about {offer}.")
                raise
        return answers


def offer_policy(rule: Callable[[Any], Any], *, batch: bool = False) -> OfferPolicy:
    """A policy from a rule in your own labels and amounts.

    Args:
        rule: Takes an offer with the fields `state`, `action`, `next_state`, `reward` and `epoch`,
            and gives True, False or a probability of accepting. The reward is not discounted, and
            a cost is a negative reward.
        batch: Ask about many offers at once, which is quicker. Each field is then an array.

    Returns:
        A policy for `evaluate`, `simulate` and the others, on any model and under any wrapper.
        In a loop of your own, call it on `env.unwrapped.offer`.

    Raises:
        InputError: If `rule` cannot be called.

    Example:
        >>> import planners, smdp_gym
        >>> picky = planners.offer_policy(lambda offer: offer.reward >= 7)
        >>> round(planners.evaluate(smdp_gym.admissions(), picky).value, 2)
        36.81
    """
    if not callable(rule):
        raise InputError(f"offer_policy needs a function of an offer, not {quote(rule)}")
    return OfferPolicy(rule, bool(batch))
