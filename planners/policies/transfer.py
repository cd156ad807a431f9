"""Carry a plan's policy over to another model.

Throughout, *own* means the model that the plan was solved for, and *other* the one it now plays.
"""

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.model.data import expanded, stage_at
from smdp_gym.model.labels import LabelIndex, Labels
from smdp_gym.model.rewards import Level
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Bools, Floats, Ints, notify, quote, run_starts

from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from .markov import MarkovPolicy, PlannedPolicy
from .offers import NOT_SHOWN, OfferBatch, find_outcomes, offers_of


class TransferredPolicy(MarkovPolicy):
    """A planned policy on another model's offers: by labels and amounts, never by indices."""

    def __init__(self, origin: PlannedPolicy, model: Model) -> None:
        own = origin.problem
        solver = solver_for(model)
        if solver.most_epochs > solver_for(own).most_epochs:
            wanted = "no horizon" if solver.is_stationary else f"horizon {model.horizon}"
            raise InputError(
                f"the plan ends after {own.horizon} epochs, and this model has {wanted}: solve "
                "the plan's model again with that horizon"
            )

        super().__init__(expanded(model))
        self._origin = origin
        # For each of the other model's states and actions, the plan's own index, or -1.
        self._states = _matches(model.states, own.states, "state")
        self._actions = _matches(model.actions, own.actions, "action")
        self._noticed: set[str] = set()

    @property
    @override
    def origin(self) -> PlannedPolicy:
        return self._origin

    @override
    def rule(self, epoch: int, threads: Threads | None = None) -> DecisionRule:
        stage = stage_at(self.model, epoch)
        offered = np.flatnonzero(stage.transitions.outcome_offered)
        accept = np.ones(stage.n_expanded)
        accept[offered] = self.answers(epoch, offers_of(stage, epoch, offered))
        return DecisionRule(stage.transitions.alike_if_unseen(accept))

    @override
    def judge(self, epoch: int, pair: Ints, next_state: Ints, amounts: Floats) -> Array:
        stage = stage_at(self.model, epoch)
        amounts = self.amounts_or_means(epoch, pair, amounts)
        offers = offers_of(stage, epoch, stage.transitions.first_outcome[pair])
        return self.answers(epoch, offers._replace(next_state=next_state, reward=amounts))

    def answers(self, epoch: int, offers: OfferBatch) -> Floats:
        """(n_offers,) the probability of accepting each of the other model's offers in `epoch`."""
        own_epoch = solver_for(self.origin.model).rule_epoch(epoch)
        own = stage_at(self.origin.model, own_epoch).expanded()
        other = stage_at(self.model, epoch)

        # Put the offers in the plan's own indices.
        own_pair_of = self._own_pairs(own.transitions, other.transitions)
        other_pair = other.transitions.first_pair[offers.state] + offers.phase
        pair = own_pair_of[other_pair]
        next_state = self._states[offers.next_state]
        is_known = (pair >= 0) & ((next_state >= 0) | offers.is_unseen)
        next_state[offers.is_unseen] = NOT_SHOWN

        if not is_known.all():
            self._notice(
                "the plan's model lacks some states or actions, and their offers are rejected",
                offers.take(~is_known),
            )
            offers = offers.take(is_known)
            pair = pair[is_known]
            other_pair = other_pair[is_known]
            next_state = next_state[is_known]

        in_other_phase = own.transitions.pair_phase[pair] != offers.phase
        is_reordered = in_other_phase | own.transitions.pair_forced[pair]
        if is_reordered.any():
            self._notice(
                "the plan is for another viewing order, and keeps the thresholds of its own",
                offers.take(is_reordered),
            )

        # Where the plan's model has the same outcome, its rule answers. If an action pays a single
        # amount in both models, the next state alone tells the outcome.
        amount_matters = _pays_several(own)[pair] | _pays_several(other)[other_pair]
        same_move, same_amount = find_outcomes(own, pair, next_state, offers.reward)
        outcome = np.where(amount_matters, same_amount, same_move)
        accept = self.origin.expanded_rule(own_epoch).accept
        answers = accept[outcome].astype(np.float64)

        # Any other offer is judged against the plan's thresholds.
        new = outcome < 0
        if new.any():
            amounts = np.where(amount_matters, offers.reward, np.nan)[new]
            answers[new] = self.origin.judge(own_epoch, pair[new], next_state[new], amounts)

        # Where the plan picks an action unseen, it waits for that one, in any viewing order.
        if own.transitions.has_unseen:
            chosen = _chosen_pairs(own.transitions, accept)
            must_wait = _precedes_chosen(other.transitions, own_pair_of, chosen)
            answers[must_wait[other_pair]] = 0

        probabilities = np.zeros(len(is_known))
        probabilities[is_known] = answers
        return probabilities

    def _own_pairs(self, own: Transitions, other: Transitions) -> Ints:
        """For each pair of the other model, the plan's pair with the same labels, or -1."""
        if not own.n_pairs:
            return np.full(other.n_pairs, -1)

        # A key is one number for a state and an action, both in the plan's own indices.
        n_actions = self.origin.model.n_actions
        own_keys = own.pair_state.astype(np.int64) * n_actions + own.action
        state = self._states[other.pair_state]
        action = self._actions[other.action]
        wanted_keys = state * n_actions + action

        order = np.argsort(own_keys)
        place = np.searchsorted(own_keys, wanted_keys, sorter=order)
        nearest = order[np.minimum(place, own.n_pairs - 1)]
        is_match = (own_keys[nearest] == wanted_keys) & (state >= 0) & (action >= 0)
        return np.where(is_match, nearest, -1)

    def _notice(self, message: str, offers: OfferBatch) -> None:
        """Give the notice once, with the first of `offers` as an example."""
        if message in self._noticed:
            return
        self._noticed.add(message)

        states = self.model.states
        action = self.model.actions[offers.action[0]]
        example = f"action {quote(action)} from state {quote(states[offers.state[0]])}"
        if not offers.is_unseen[0]:
            example += f" to {quote(states[offers.next_state[0]])}"
        notify(f"{message}; the first is {example}")


def _chosen_pairs(transitions: Transitions, accept: Array) -> Bools:
    """(n_pairs,) whether it is the action that is taken, in a state that shows no outcome at all.

    `accept` is (n_outcomes,) the rule's probability of accepting.
    """
    shown_per_state = np.bincount(transitions.pair_state, transitions.pair_shown)
    shows_nothing = shown_per_state[transitions.pair_state] == 0
    is_accepted = accept[transitions.first_outcome[:-1]] == 1
    accepted = np.flatnonzero(is_accepted & shows_nothing)

    first_of_each_state = accepted[run_starts(transitions.pair_state[accepted])]
    chosen = np.zeros(transitions.n_pairs, bool)
    chosen[first_of_each_state] = True
    return chosen


def _precedes_chosen(other: Transitions, own_pair_of: Ints, chosen: Bools) -> Bools:
    """For each pair of the other model, whether its state's chosen action is still to come.

    `own_pair_of` is the result of `_own_pairs`, and `chosen` that of `_chosen_pairs`.
    """
    is_chosen = (own_pair_of >= 0) & chosen[own_pair_of]
    chosen_phase = np.full(other.n_states, -1)
    chosen_phase[other.pair_state[is_chosen]] = other.pair_phase[is_chosen]
    precedes: Bools = other.pair_phase < chosen_phase[other.pair_state]
    return precedes


def _matches(labels: Labels, known: Labels, kind: str) -> Ints:
    """The index of each of `labels` among `known`, or -1."""
    if labels == known:
        return np.arange(len(labels))
    found = map(LabelIndex(known, kind).get, labels)
    matches = np.array([-1 if index is None else index for index in found])
    if matches.max() < 0:
        raise InputError(
            f"the plan is for another problem: it has no {kind} of this model, such as "
            f"{quote(labels[0])}, but {kind}s such as {quote(known[0])}"
        )
    return matches


def _pays_several(stage: Stage) -> Bools:
    """(n_pairs,) whether the action's outcomes pay more than one amount."""
    first = stage.transitions.first_outcome[:-1]
    if stage.rewards.level != Level.OUTCOME:
        return np.zeros(len(first), bool)

    lowest = np.minimum.reduceat(stage.rewards.amount, first)
    highest = np.maximum.reduceat(stage.rewards.amount, first)
    differ: Bools = lowest < highest
    return differ
