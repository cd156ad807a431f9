"""Ask a policy about index observations, of a model or of a network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from functools import cached_property
from types import MethodType
from typing import Any, Self

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.observations import Offer
from smdp_gym.envs.view import View
from smdp_gym.support import Floats, Ints, quote

from ...policies.offer_policy import OfferPolicy
from ...wrappers.chain import WrapperChain
from ...wrappers.layers import is_playable
from ...wrappers.snapshot import Snapshot, each_array
from .agent import Agent, as_numbers, notify_beneath, observation_pipeline
from .batches import Batches
from .copying import copy_sharing


class Player(ABC):
    """A policy, facing a chain of wrappers. Use it as a context manager, which gives those back.

    Attributes:
        wrappers: The environment as given.
        pipeline: The encoding and the wrappers that make the policy's observations.
        by_plan: If the policy is a plan's, a function from index observations to its
            probabilities of accepting them.
        agent: The policy, if it reads observations. None for a plan's or an offer policy.
        user_object: What may have a `reset`: the user's function or agent, or the object whose
            method they gave.
    """

    def __init__(
        self,
        wrappers: WrapperChain,
        policy: Any,
        by_plan: Callable[[Ints], Floats] | None,
        deterministic: bool,
        wrapped: bool | None,
    ) -> None:
        self.wrappers = wrappers
        self.policy = policy
        self.by_plan = by_plan
        self.user_object = _user_object(policy)
        self.exits = ExitStack()

        self.agent = None
        self.pipeline = WrapperChain(wrappers.encoder)
        self._normaliser = None
        if by_plan is None and not isinstance(policy, OfferPolicy):
            self.agent = Agent(policy, deterministic)
            self.pipeline, self._normaliser = observation_pipeline(self.agent, wrappers, wrapped)

        # Only play shows whether a wrapper of the user's own changes what a function would see.
        is_function = self.agent is not None and not self.agent.predicts
        self._may_miss_wrappers = (
            is_function and wrapped is None and not wrappers.observing and bool(wrappers.changing)
        )

    @property
    def is_stock_agent(self) -> bool:
        """Whether the policy is one of Stable-Baselines3's own agents."""
        return self.agent is not None and self.agent.is_stock

    @property
    def has_state(self) -> bool:
        """Whether the policy is an agent whose `predict` has returned a state."""
        return self.agent is not None and self.agent.has_state

    def notify_if_unwrapped(self, played: Any, seen: Any) -> None:
        """Give one notice if a function has `seen` something else than the environment gave."""
        if self._may_miss_wrappers and not np.array_equal(np.ravel(played), np.ravel(seen)):
            self._may_miss_wrappers = False
            notify_beneath(self.wrappers.changing)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.exits.close()

    def copy(self) -> Self:
        """A player of a deep copy of the policy, on the same environment."""
        shared = [self.wrappers.core, *(link.wrapper for link in self.wrappers.links)]
        # One call copies all three, so that they still refer to each other.
        parts = (self.policy, self.user_object, self.agent)
        twin = copy(self)
        twin.policy, twin.user_object, twin.agent = copy_sharing(parts, shared)
        return twin

    @abstractmethod
    def shown(self, indices: Ints) -> Offer:
        """What these index observations offer, as one `Offer` of arrays."""

    @abstractmethod
    def probes(self, count: int) -> Ints:
        """`count` index observations with a choice, or none if the problem seems to have none."""

    @property
    @abstractmethod
    def n_outcomes(self) -> float:
        """About how many offers the problem has."""

    def answers(self, indices: Ints) -> Floats:
        """The probability of accepting each of these index observations."""
        if self.by_plan is not None:
            return self.by_plan(indices)
        if self.agent is None:
            return self.ask_offers(self.shown(indices))

        def ask(rows: slice) -> Floats:
            return self.ask_agent(self.view(indices[rows]), indices[rows])

        return np.concatenate([answers for _, answers in self.batches.each(len(indices), ask)])

    def answer(self, snapshot: Snapshot, indices: Ints) -> float:
        """The probability of accepting the offer that `snapshot` shows. Not for an `agent`."""
        if self.by_plan is not None:
            return float(self.by_plan(indices)[0])
        answer = float(as_numbers(self.policy(snapshot.offer()), 1)[0])
        if not 0 <= answer <= 1:
            raise _no_probability(answer, offer_name(self.shown(indices), 0))
        return answer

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
    def batches(self) -> Batches:
        """How much to ask at a time."""
        one_hot_width = 1
        if isinstance(self.pipeline.encoder, View):  # Its size does not grow with the states.
            one_hot_width = self.pipeline.encoder.width
        elif self.agent is not None:
            n_discrete = int(getattr(self.pipeline.encoder.space, "n", 0))
            one_hot_width = sum(self.wrappers.encoder.sizes) + n_discrete
        return Batches(one_hot_width, grows=not self.is_stock_agent)

    def view(self, indices: Ints) -> Any:
        """What the agent sees of these index observations."""
        encoding = self.pipeline.encoder
        if self.pipeline.links:
            observations = self.viewer.view(encoding, indices.copy())
        elif encoding.name == "indices":
            observations = indices
        else:
            observations = encoding.encode(indices.copy())
        return self.normalised(observations)

    def normalised(self, seen: Any) -> Any:
        """Observations after the agent's own VecNormalize, if it has one."""
        return seen if self._normaliser is None else self._normaliser.normalize_obs(seen)

    def ask_offers(self, offers: Offer) -> Floats:
        """An offer policy's probability of accepting each of `offers`, whose fields are arrays."""
        answers = as_numbers(self.policy.answers(offers), np.size(offers.epoch))
        row = _first_invalid(answers)
        if row is not None:
            raise _no_probability(answers[row], offer_name(offers, row))
        return answers

    def ask_agent(
        self, seen: Any, indices: Ints, has_choice: bool = True, start: bool | None = None
    ) -> Floats:
        """The agent's probability of accepting each row of `seen`, its view of `indices`.

        In a real episode, `start` says whether this is the first step. Otherwise it is None.
        """
        assert self.agent is not None
        masks = self.viewer.masks(indices, has_choice) if self.agent.takes_masks else None
        try:
            own_copy = each_array(np.array, seen)  # The agent may write into it.
            answer = self.agent.answers(own_copy, len(indices), masks, start)
        except InputError:
            raise
        except Exception as error:
            shape = each_array(np.shape, seen)
            error.add_note(f"A policy gets one observation a row, here {shape} in all.")
            raise

        answers = as_numbers(answer, len(indices))
        row = _first_invalid(answers)
        if row is not None:
            observation = each_array(lambda part: part[row].tolist(), seen)
            raise _no_probability(answers[row], f"observation {quote(observation)}")
        return answers


def _user_object(policy: Any) -> Any:
    """The user's function or agent; or their method's object, unless that is an environment."""
    given = policy.rule if isinstance(policy, OfferPolicy) else policy
    if isinstance(given, MethodType) and not is_playable(given.__self__):
        return given.__self__
    return given


def _first_invalid(answers: Floats) -> int | None:
    """The first row whose answer is no probability, or None."""
    if not len(answers) or (answers.min() >= 0 and answers.max() <= 1):
        return None
    return int(np.argmin((answers >= 0) & (answers <= 1)))


def _no_probability(answer: float, place: str) -> InputError:
    return InputError(
        f"the policy gave {answer} for {place}; an action is 0 or 1, and a probability of "
        "accepting lies between them"
    )


def offer_name(offers: Offer, row: int) -> str:
    """One of `offers`, whose fields are arrays, in words."""
    columns: Any = offers
    offer = Offer._make(column[row] for column in columns)
    name = f"the offer of {quote(offer.action)} from {quote(offer.state)}"
    if not np.isnan(offer.reward):  # An unseen action shows neither.
        name += f" to {quote(offer.next_state)} for {offer.reward:g}"
    return f"{name} in epoch {offer.epoch}"
