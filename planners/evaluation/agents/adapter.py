"""Ask any kind of policy what it accepts."""

from collections.abc import Iterator
from contextlib import ExitStack
from copy import copy, deepcopy
from functools import cached_property
from typing import Any, Self

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import observation_sizes
from smdp_gym.model.data import expanded, stage_at
from smdp_gym.support import Floats, Ints, grouped, quote

from ...backups.distributions import backup_for
from ...backups.fixed import FixedBackup
from ...backups.rule import DecisionRule
from ...backups.threads import Threads
from ...policies.markov import MarkovPolicy, PlannedPolicy
from ...policies.offer_policy import OfferPolicy
from ...policies.offers import OfferBatch, find_outcomes, labelled, offers_of, offers_shown
from ...policies.plan import Plan, PolicyLike
from ...policies.policy import Policy, adapted, rules_of
from ...policies.transfer import TransferredPolicy
from ...wrappers.chain import WrapperChain
from ...wrappers.snapshot import Snapshot, each_array
from .agent import Agent, as_numbers, observation_pipeline
from .batches import Batches, ObservationBatch


class PolicyAdapter:
    """A policy, facing a chain of wrappers. Use it as a context manager, which gives those back.

    Attributes:
        wrappers: The environment as given.
        pipeline: The encoding and the wrappers that make the policy's observations.
        planned: The policy's rules on this model, if it is a plan's.
        agent: The policy, if it reads observations.
        own: The user's own function or object, which may have a `reset`.
    """

    def __init__(
        self,
        wrappers: WrapperChain,
        policy: PolicyLike,
        deterministic: bool = True,
        wrapped: bool | None = None,
        threads: Threads | None = None,
    ) -> None:
        self.threads = threads or Threads()
        self.wrappers, self.model, self.exits = wrappers, wrappers.model, ExitStack()
        policy = policy.policy if isinstance(policy, Plan) else policy
        self.planned: MarkovPolicy | None = None
        self.agent, self.pipeline, self._normaliser = None, WrapperChain(wrappers.encoding), None
        self._policy: Any = policy
        self.own: Any = policy.rule if isinstance(policy, OfferPolicy) else policy
        self._known: dict[bytes, float] = {}
        self._all: ObservationBatch | None = None
        if isinstance(policy, Policy):
            self.planned = rules_of(adapted(policy, wrappers.encoding))
        elif not isinstance(policy, OfferPolicy):
            self.agent = Agent(policy, deterministic)
            self.pipeline, self._normaliser = observation_pipeline(self.agent, wrappers, wrapped)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.exits.close()

    def copy(self) -> "PolicyAdapter":
        """The adapter of a deep copy of the policy, on the same environment."""
        twin, shared = copy(self), [self.wrappers.core, *(w for w, _ in self.wrappers.links)]
        parts = self._policy, self.own, self.agent
        twin._policy, twin.own, twin.agent = deepcopy(parts, {id(each): each for each in shared})
        return twin

    @cached_property
    def rule_model(self) -> Model:
        """The model whose outcomes `rule` is by. Only a plan can do without expanding it."""
        return expanded(self.model) if self.planned is None else self.planned.model

    def backup(self) -> FixedBackup:
        """The backup that evaluates the policy."""
        plan, inner = self.planned, backup_for(self.rule_model, self.threads)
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
            if self._all is None or self._all.transitions is not transitions:
                self._all = ObservationBatch.of(transitions)
            batch = self._all
        accept = np.ones(transitions.n_outcomes)
        for rows, answers in self._ask(epoch, batch):
            accept[batch.outcomes[rows]] = answers
        return DecisionRule(transitions.alike_if_blind(accept))

    def expanded_rule(self, epoch: int, states: Ints | None = None) -> DecisionRule:
        """`rule`, by the outcomes of the expanded stage."""
        return self.rule(epoch, states).expanded(stage_at(self.rule_model, epoch))

    def probabilities(self, offers: OfferBatch) -> Floats:
        """The probability of accepting each of these offers."""
        if isinstance(self._policy, OfferPolicy):
            return self.ask_offers(offers)
        probabilities = np.empty(len(offers.epoch))
        transfer = TransferredPolicy(self.planned.origin, self.model) if self.planned else None
        for epoch, rows in grouped(offers.epoch):
            stage, some = stage_at(self.model, epoch).expanded(), offers.take(rows)
            if transfer:
                probabilities[rows] = transfer.answers(epoch, some)
                continue
            pair = stage.transitions.first_pair[some.state] + some.phase
            outcomes = find_outcomes(stage, pair, some.next_state, some.reward)[1]
            outcomes = np.where(
                some.next_state < 0, stage.transitions.first_outcome[pair], outcomes
            )
            if (outcomes < 0).any():
                raise InputError(
                    f"{self.name(some, int(outcomes.argmin()))} is no outcome of this model, so "
                    "it has no observation; an offer_policy or a plan can judge any amount"
                )
            distinct, position = np.unique(outcomes, return_inverse=True)
            probabilities[rows] = self.ask_outcomes(epoch, distinct)[position]
        return probabilities

    def answers(self, indices: Ints) -> Floats:
        """The probability of accepting each of these index observations."""
        if self.planned is not None:
            return self.planned.probabilities(indices)
        if self.agent is None:
            return self.ask_offers(offers_shown(self.model, indices))
        batches = self.batches.each(
            len(indices), lambda rows: self.ask_agent(self.view(indices[rows]), indices[rows])
        )
        return np.concatenate([answers for _, answers in batches])

    def answer(self, snapshot: Snapshot, indices: Ints) -> float:
        """The probability of accepting the offer that `snapshot` shows, unless an agent plays."""
        if self.planned is None:
            answer = float(as_numbers(self._policy(snapshot.offer()), 1)[0])
            if not 0 <= answer <= 1:
                raise _no_probability(answer, self.name(offers_shown(self.model, indices), 0))
            return answer
        if (key := indices.tobytes()) not in self._known:
            self._known[key] = float(self.planned.probabilities(indices)[0])
        return self._known[key]

    @cached_property
    def snapshot(self) -> Snapshot:
        """The stand-in for the environment as given."""
        return Snapshot(self.wrappers, self.exits)

    @cached_property
    def viewer(self) -> Snapshot:
        """The stand-in that makes the policy's observations."""
        is_given = self.pipeline is self.wrappers
        return self.snapshot if is_given else Snapshot(self.pipeline, self.exits)

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return observation_sizes(self.model)

    def name(self, offers: OfferBatch, row: int) -> str:
        """One of `offers` in words."""
        *labels, reward, epoch = (each[0] for each in labelled(self.model, offers.take([row])))  # type: ignore[index]
        state, action, next_state = map(quote, labels)
        move = f" to {next_state} for {reward:g}" * int(offers.next_state[row] >= 0)
        return f"the offer of {action} from {state}{move} in epoch {epoch}"

    @cached_property
    def batches(self) -> Batches:
        """How much to ask at a time."""
        width = sum(self._sizes) + int(getattr(self.pipeline.encoding.space, "n", 0))
        agent = self.agent
        return Batches(1 if agent is None else width, grows=not (agent and agent.is_stock))

    def _ask(self, epoch: int, batch: ObservationBatch) -> Iterator[tuple[slice, Floats]]:
        stage = stage_at(self.model, epoch).expanded()

        def ask(rows: slice) -> Floats:
            if self.agent is None:
                return self.ask_offers(offers_of(stage, epoch, batch.outcomes[rows]))
            indices = batch.indices(rows, epoch, len(self._sizes))
            return self.ask_agent(self.view(indices), indices)

        return self.batches.each(len(batch.outcomes), ask)

    def ask_outcomes(self, epoch: int, outcomes: Ints) -> Floats:
        """The probability of accepting each of these outcomes of the expanded stage."""
        batch = ObservationBatch(stage_at(self.model, epoch).expanded().transitions, outcomes)
        return np.concatenate([[], *(answers for _, answers in self._ask(epoch, batch))])

    def view(self, indices: Ints) -> Any:
        """What the agent sees of these index observations."""
        encoding = self.pipeline.encoding
        if not self.pipeline.links:
            is_plain = encoding.name == "indices"
            return self.normalised(indices if is_plain else encoding.encode(indices.copy()))
        return self.normalised(self.viewer.view(encoding, indices.copy()))

    def normalised(self, seen: Any) -> Any:
        """Observations after the agent's own VecNormalize, if it has one."""
        return seen if self._normaliser is None else self._normaliser.normalize_obs(seen)

    def ask_offers(self, offers: OfferBatch) -> Floats:
        """An offer policy's probability of accepting each of `offers`."""
        answers = as_numbers(self._policy.answers(self.model, offers), len(offers.epoch))
        if (row := _invalid(answers)) is not None:
            raise _no_probability(answers[row], self.name(offers, row))
        return answers

    def ask_agent(
        self, seen: Any, indices: Ints, shown: bool = True, start: bool | None = None
    ) -> Floats:
        """The agent's probability of accepting each row of `seen`. `start` is for real steps."""
        assert self.agent is not None
        masks = self.viewer.masks(indices, shown) if self.agent.takes_masks else None
        try:
            answer = self.agent.answers(each_array(np.array, seen), len(indices), masks, start)
        except InputError:
            raise
        except Exception as error:
            shape = each_array(np.shape, seen)
            error.add_note(f"A policy gets one observation a row, here {shape} in all.")
            raise
        answers = as_numbers(answer, len(indices))
        if (row := _invalid(answers)) is not None:
            observation = each_array(lambda part: part[row].tolist(), seen)
            raise _no_probability(answers[row], f"observation {quote(observation)}")
        return answers


def _invalid(answers: Floats) -> int | None:
    if not len(answers) or (answers.min() >= 0 and answers.max() <= 1):
        return None
    return int(np.argmin((answers >= 0) & (answers <= 1)))


def _no_probability(answer: float, place: str) -> InputError:
    return InputError(
        f"the policy gave {answer} for {place}; an action is 0 or 1, and a probability of "
        "accepting lies between them"
    )
