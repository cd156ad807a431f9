"""Ask any kind of policy what it accepts."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import Offer, encode
from smdp_gym.model.data import decision_epochs, expanded, stage_at, total_outcomes
from smdp_gym.support import Floats, Ints, grouped

from ...backups.distributions import backup_for
from ...backups.fixed import FixedBackup
from ...backups.rule import DecisionRule
from ...backups.threads import Threads
from ...networks.policy import NetworkPolicy
from ...networks.solve import NetworkPlan
from ...policies.markov import MarkovPolicy, PlannedPolicy
from ...policies.offer_policy import OfferPolicy
from ...policies.offers import OfferBatch, find_outcomes, labelled, offers_of, offers_shown
from ...policies.plan import Plan, PolicyLike
from ...policies.policy import Policy, adapted, rules_of
from ...policies.transfer import TransferredPolicy
from ...wrappers.chain import WrapperChain
from ...wrappers.snapshot import Snapshot
from .batches import ObservationBatch
from .player import Player, offer_name


class PolicyAdapter(Player):
    """A policy on a model, where it can be asked about every offer.

    Attributes:
        planned: The policy's rules on this model, if it is a plan's.
    """

    def __init__(
        self,
        wrappers: WrapperChain,
        policy: PolicyLike | NetworkPlan,
        deterministic: bool = True,
        wrapped: bool | None = None,
        threads: Threads | None = None,
    ) -> None:
        self.model = wrappers.model
        self.threads = threads or Threads()
        if isinstance(policy, NetworkPlan | NetworkPolicy):
            raise InputError(
                "a network's plan plays on its network, not on a Model: use "
                "planners.simulate(plan.network, plan)"
            )
        if isinstance(policy, Plan):
            policy = policy.policy
        self._cached_answers: dict[bytes, float] = {}  # a plan's, by index observation
        self._all_offers: ObservationBatch | None = None  # those of the latest transitions

        self.planned: MarkovPolicy | None = None
        by_plan = None
        if isinstance(policy, Policy):
            self.planned = rules_of(adapted(policy, wrappers.encoding))
            by_plan = self.planned.probabilities
        super().__init__(wrappers, policy, by_plan, deterministic, wrapped)

    @override
    def shown(self, indices: Ints) -> Offer:
        return labelled(self.model, offers_shown(self.model, indices))

    @override
    def probes(self, count: int) -> Ints:
        width = len(self.wrappers.encoder.sizes)
        for epoch in decision_epochs(self.model):
            transitions = stage_at(self.model, epoch).expanded().transitions
            pairs = np.flatnonzero(~transitions.pair_forced)[:count]
            if len(pairs):
                outcomes = np.resize(transitions.outcomes_in(pairs), count)
                return encode(transitions, epoch, outcomes, width)
        return np.zeros((0, width), np.int64)

    @property
    @override
    def n_outcomes(self) -> float:
        return total_outcomes(self.model)

    @override
    def answer(self, snapshot: Snapshot, indices: Ints) -> float:
        if self.planned is None:
            return super().answer(snapshot, indices)
        key = indices.tobytes()
        if key not in self._cached_answers:
            self._cached_answers[key] = super().answer(snapshot, indices)
        return self._cached_answers[key]

    @cached_property
    def rule_model(self) -> Model:
        """The model whose outcomes index `rule`: the expanded one, unless the policy is a plan."""
        return expanded(self.model) if self.planned is None else self.planned.model

    def backup(self) -> FixedBackup:
        """The backup that evaluates the policy."""
        plan = self.planned
        inner = backup_for(self.rule_model, self.threads)
        # A plan that was made by this kind of backup has its values already.
        if isinstance(plan, PlannedPolicy) and not plan.rules and type(plan.backup) is type(inner):
            return FixedBackup(inner, self.rule, plan.values)
        return FixedBackup(inner, self.rule)

    def rule(self, epoch: int, states: Ints | None = None) -> DecisionRule:
        """The rule of `epoch`. If `states` is given, the others' entries mean nothing."""
        if self.planned is not None:
            return self.planned.rule(epoch, self.threads)

        transitions = stage_at(self.rule_model, epoch).transitions
        if states is not None:
            batch = ObservationBatch.of(transitions, states)
        else:
            if self._all_offers is None or self._all_offers.transitions is not transitions:
                self._all_offers = ObservationBatch.of(transitions)
            batch = self._all_offers

        accept = np.ones(transitions.n_outcomes)
        for rows, answers in self._ask(epoch, batch):
            accept[batch.outcomes[rows]] = answers
        return DecisionRule(transitions.alike_if_unseen(accept))

    def expanded_rule(self, epoch: int, states: Ints | None = None) -> DecisionRule:
        """`rule`, by the outcomes of the expanded stage."""
        return self.rule(epoch, states).expanded(stage_at(self.rule_model, epoch))

    def probabilities(self, offers: OfferBatch) -> Floats:
        """The probability of accepting each of these offers."""
        if isinstance(self.policy, OfferPolicy):
            return self.ask_offers(labelled(self.model, offers))

        # A plan judges any amount this way, and not only the model's own.
        transferred = None
        if self.planned is not None:
            transferred = TransferredPolicy(self.planned.origin, self.model)

        probabilities = np.empty(len(offers.epoch))
        for epoch, rows in grouped(offers.epoch):
            of_epoch = offers.take(rows)
            if transferred is not None:
                probabilities[rows] = transferred.answers(epoch, of_epoch)
            else:
                outcomes = self._outcomes_of(epoch, of_epoch)
                distinct, position = np.unique(outcomes, return_inverse=True)
                probabilities[rows] = self.ask_outcomes(epoch, distinct)[position]
        return probabilities

    def _outcomes_of(self, epoch: int, offers: OfferBatch) -> Ints:
        """The expanded stage's outcome for each offer. An unseen action's first stands for it."""
        stage = stage_at(self.model, epoch).expanded()
        pair = stage.transitions.first_pair[offers.state] + offers.phase
        _, outcomes = find_outcomes(stage, pair, offers.next_state, offers.reward)
        outcomes = np.where(offers.is_unseen, stage.transitions.first_outcome[pair], outcomes)

        is_missing = outcomes < 0
        if is_missing.any():
            raise InputError(
                f"{self.name(offers, int(is_missing.argmax()))} is no outcome of this model, so "
                "it has no observation; an offer_policy or a plan can judge any amount"
            )
        return outcomes

    def name(self, offers: OfferBatch, row: int) -> str:
        """One of `offers` in words."""
        return offer_name(labelled(self.model, offers.take([row])), 0)

    def _ask(self, epoch: int, batch: ObservationBatch) -> Iterator[tuple[slice, Floats]]:
        """Slices that cover `batch`, each with the probabilities of accepting its offers."""
        stage = stage_at(self.model, epoch).expanded()

        def ask(rows: slice) -> Floats:
            if self.agent is None:
                offers = offers_of(stage, epoch, batch.outcomes[rows])
                return self.ask_offers(labelled(self.model, offers))
            indices = batch.indices(rows, epoch, len(self.wrappers.encoder.sizes))
            return self.ask_agent(self.view(indices), indices)

        return self.batches.each(len(batch.outcomes), ask)

    def ask_outcomes(self, epoch: int, outcomes: Ints) -> Floats:
        """The probability of accepting each of these outcomes of the expanded stage."""
        transitions = stage_at(self.model, epoch).expanded().transitions
        probabilities = np.empty(len(outcomes))
        for rows, answers in self._ask(epoch, ObservationBatch(transitions, outcomes)):
            probabilities[rows] = answers
        return probabilities
