"""Carry a plan's policy over to another model."""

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
from .markov import MarkovPolicy, PlannedPolicy
from .offers import OfferBatch, find_outcomes, offers_of


class TransferredPolicy(MarkovPolicy):
    """A planned policy on another model's offers: by labels and amounts, never by indices."""

    def __init__(self, origin: PlannedPolicy, model: Model) -> None:
        own = origin.problem
        if own.horizon is not None and (model.horizon or np.inf) > own.horizon:
            wanted = "no horizon" if model.horizon is None else f"horizon {model.horizon}"
            raise InputError(
                f"the plan ends after {own.horizon} epochs, and this model has {wanted}: solve "
                "the plan's model again with that horizon"
            )
        super().__init__(expanded(model))
        self._origin = origin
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
        """The probability of accepting each of one epoch's offers."""
        own_epoch = epoch if self.origin.model.horizon else 0
        own = stage_at(self.origin.model, own_epoch).expanded()
        other = stage_at(self.model, epoch)
        pairs = self._pairs(own.transitions, other.transitions)
        their_pair = other.transitions.first_pair[offers.state] + offers.phase
        pair = pairs[their_pair]
        next_state = self._states[offers.next_state]
        next_state[blind := offers.next_state < 0] = -1

        probabilities = np.zeros(len(pair))
        known = (pair >= 0) & ((next_state >= 0) | blind)
        if not known.all():
            self._notice(
                "the plan's model lacks some states or actions, and their offers are rejected",
                offers.take(~known),
            )
            offers = offers.take(known)
            pair = pair[known]
            their_pair = their_pair[known]
            next_state = next_state[known]
        moved = own.transitions.pair_phase[pair] != offers.phase
        if (moved := moved | own.transitions.pair_forced[pair]).any():
            self._notice(
                "the plan is for another viewing order, and keeps the thresholds of its own",
                offers.take(moved),
            )
        varies = _pays_several(own)[pair] | _pays_several(other)[their_pair]
        first, exact = find_outcomes(own, pair, next_state, offers.reward)
        outcome = np.where(varies, exact, first)
        accept = self.origin.expanded_rule(own_epoch).accept
        answers = accept[outcome].astype(np.float64)
        if (new := outcome < 0).any():
            amounts = np.where(varies, offers.reward, np.nan)[new]
            answers[new] = self.origin.judge(own_epoch, pair[new], next_state[new], amounts)
        if own.transitions.unseen is not None:
            chosen = _chosen_pairs(own.transitions, accept)
            answers[self._comes_later(other.transitions, pairs, chosen)[their_pair]] = 0
        probabilities[known] = answers
        return probabilities

    def _pairs(self, own: Transitions, other: Transitions) -> Ints:
        """For each pair of the other model, the plan's pair with the same labels, or -1."""
        if not own.n_pairs:
            return np.full(other.n_pairs, -1)
        n_actions = self.origin.model.n_actions
        keys = own.pair_state.astype(np.int64) * n_actions + own.action
        state = self._states[other.pair_state]
        action = self._actions[other.action]
        wanted = state * n_actions + action
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        return np.where((keys[found] == wanted) & (state >= 0) & (action >= 0), found, -1)

    @staticmethod
    def _comes_later(other: Transitions, pairs: Ints, chosen: Bools) -> Bools:
        """For each pair of the other model, whether a chosen action is still to come after it."""
        is_chosen = (pairs >= 0) & chosen[pairs]
        phase = np.full(other.n_states, -1)
        phase[other.pair_state[is_chosen]] = other.pair_phase[is_chosen]
        later: Bools = other.pair_phase < phase[other.pair_state]
        return later

    def _notice(self, message: str, offers: OfferBatch) -> None:
        if message not in self._noticed:
            self._noticed.add(message)
            states = self.model.states
            action = self.model.actions[offers.action[0]]
            target = f" to {quote(states[offers.next_state[0]])}" * int(offers.next_state[0] >= 0)
            notify(
                f"{message}; the first is action {quote(action)} from state "
                f"{quote(states[offers.state[0]])}{target}"
            )


def _chosen_pairs(transitions: Transitions, accept: Array) -> Bools:
    """(n_pairs,) the one action that is taken, in each state that shows nothing."""
    looks = np.bincount(transitions.pair_state, transitions.pair_shown)[transitions.pair_state] > 0
    accepted = np.flatnonzero((accept[transitions.first_outcome[:-1]] == 1) & ~looks)
    chosen = np.zeros(transitions.n_pairs, bool)
    chosen[accepted[run_starts(transitions.pair_state[accepted])]] = True
    return chosen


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
    return np.minimum.reduceat(stage.rewards.amount, first) < np.maximum.reduceat(
        stage.rewards.amount, first
    )
