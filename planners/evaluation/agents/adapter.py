"""Ask any kind of policy what it accepts: for all offers at once, or step by step in an episode."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from copy import copy, deepcopy
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.observations import NEXT_STATE, STATE, observation_sizes
from smdp_gym.model.data import (
    decision_epochs,
    shares_distributions,
    stage_at,
    total_outcomes,
    with_stages,
)
from smdp_gym.support import Array, Floats, Ints, grouped, quote, random_word, require_memory

from ...backups.threads import Sweeper, flow
from ...policies.offers import OfferPolicy, Offers, find_outcomes, labelled, offers_of, offers_shown
from ...policies.plan import Plan
from ...policies.policy import Policy, ThresholdPolicy, Transfer
from ...solvers.chains import Rule, rule_from_cutoffs, rule_from_flow, runs_until_end
from ...wrappers.chain import Stack
from ...wrappers.snapshot import Replica, each_array
from .agent import Agent, as_numbers, sight
from .batches import Batches, Questions

_PROBES = 256
_FEWEST_REPLAYED, _MOST_REPLAYED = 48, 500
# float32 networks answer a little differently in batches of different sizes.
_SAME = 1e-4
# Only play can show that a policy with a memory never ends.
_MOST_STEPS = 200_000
_HAS_STATE = "the policy has a memory: its predict returns a state"


class NeedsEpisodes(InputError):
    """A policy that is no table over offers, so that only playing it can give its value."""


class Step(NamedTuple):
    """One step of an episode."""

    indices: Ints  # the index observation, as a batch of one
    observation: Any  # what the policy saw of it, if it reads observations
    probability: float  # of accepting; NaN if the policy keeps it to itself
    accepted: bool
    reward: float
    terminated: bool
    truncated: bool


class Decider:
    """A policy, facing a stack. Use it as a context manager, which gives the environment back.

    Attributes:
        native: The policy for this model, if it is a plan's.
    """

    def __init__(
        self, stack: Stack, policy: Any, deterministic: bool = True, wrapped: bool | None = None
    ) -> None:
        self._stack, self._model, self._exits = stack, stack.model, ExitStack()
        policy = policy.policy if isinstance(policy, Plan) else policy
        self._policy: Any = policy
        self.native = policy._for(stack.encoding) if isinstance(policy, Policy) else None
        self._agent, self._sight, self._normaliser = None, Stack(stack.encoding), None
        self._rule: Any = policy.rule if isinstance(policy, OfferPolicy) else policy
        self._known: dict[bytes, float] = {}
        self._all: Questions | None = None
        if not isinstance(policy, Policy | OfferPolicy):
            self._agent = Agent(policy, deterministic)
            self._sight, self._normaliser = sight(self._agent, stack, wrapped)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    @property
    def goes_by_cutoffs(self) -> bool:
        """Whether this is a plan that can be followed without listing the model's distributions."""
        return isinstance(self.native, ThresholdPolicy) and shares_distributions(self._model)

    def cutoffs(self, epoch: int) -> Floats:
        """By stored outcome, the least amount that a plan accepts."""
        assert self.native is not None
        return self.native._cutoffs(epoch)

    def rule(self, sweep: Sweeper) -> tuple[Model, Rule]:
        """With no horizon: what the policy does, and the model whose stored outcomes that is by."""
        if self.goes_by_cutoffs:
            return self._model, rule_from_cutoffs(sweep, self.cutoffs(0))
        listed = with_stages(self._model, [stage_at(self._model, 0).expanded()])
        return listed, rule_from_flow(listed, flow(sweep, 0, self.table(sweep, 0)))

    def table(self, sweep: Sweeper, epoch: int, states: Ints | None = None) -> Array:
        """(n_outcomes,) the probability of accepting, which is 1 for a last action.

        If `states` is given, the others' entries mean nothing.
        """
        if self.native is not None:
            return self.native._make_table(sweep, epoch)
        transitions = stage_at(self._model, epoch).expanded().transitions
        if states is not None:
            questions = Questions.about(transitions, states)
        else:
            if self._all is None or self._all.transitions is not transitions:
                self._all = Questions.about(transitions)
            questions = self._all
        table = np.ones(transitions.n_outcomes)
        for rows, answers in self._ask(epoch, questions):
            table[questions.outcomes[rows]] = answers
        return table

    def probabilities(self, offers: Offers) -> Floats:
        """The probability of accepting each of these shown offers."""
        if isinstance(self._policy, OfferPolicy):
            return self._ask_offers(offers)
        probabilities = np.empty(len(offers.epoch))
        transfer = self.native and Transfer(self.native._origin, self._model)
        for epoch, rows in grouped(offers.epoch):
            stage, some = stage_at(self._model, epoch).expanded(), offers.take(rows)
            if transfer:
                probabilities[rows] = transfer.probabilities(epoch, some)
                continue
            pair = stage.transitions.first_pair[some.state] + some.phase
            outcomes = find_outcomes(stage, pair, some.next_state, some.reward)[1]
            if (outcomes < 0).any():
                raise InputError(
                    f"{self._name(some, int(outcomes.argmin()))} is no outcome of this model, so "
                    "it has no observation; an offer_policy or a plan can judge any amount"
                )
            distinct, position = np.unique(outcomes, return_inverse=True)
            probabilities[rows] = self._ask_outcomes(epoch, distinct)[position]
        return probabilities

    def require_memoryless(self) -> None:
        """Raise `NeedsEpisodes` unless the policy is a table over offers."""
        if self.memory is not None:
            raise NeedsEpisodes(
                f"{self.memory}. So it has no exact value here: planners.simulate plays it step "
                "by step, and variance_reduction=True narrows the interval"
            )

    @cached_property
    def memory(self) -> str | None:
        """Why the policy is no table over offers, or None if nothing shows that."""
        agent = self._agent
        if self.native is not None:
            return None
        if opaque := self._sight.opaque:
            return f"what the policy sees through {', '.join(opaque)} is not the offer alone"
        if agent is not None and agent.hides_probabilities:
            return (
                "deterministic=False needs the agent's true probabilities, which its predict does "
                "not give"
            )
        if _can_reset(self._rule):
            # Its reset may forget more than an episode, so only a copy is tried that way.
            shared = (self._stack.core, *(layer.wrapper for layer in self._stack.layers))
            with suppress(Exception):
                twin = copy(self)
                twin._policy, twin._rule, twin._agent = deepcopy(
                    (self._policy, self._rule, agent), {id(each): each for each in shared}
                )
                return twin._examine(resets=True)
        return self._examine(resets=False)

    def episodes(
        self, seed: int, first: int, last: int, stepwise: bool = True
    ) -> Iterator[list[Step]]:
        """Play the environment as given. An episode's draws depend on its seed and number alone.

        Unless the user asked for `stepwise` play, a policy is reset only if it shows a memory.
        """
        resets = _can_reset(self._rule) and (stepwise or self.memory is not None)
        require_memory(64 * (last - first), f"a run of {last - first:,} episodes")  # Their seeds.
        key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        seeds = random_word(key, np.arange(first, last, dtype=np.uint64)) >> np.uint64(2)
        coins = np.random.default_rng([seed, first])
        longest = None
        if runs_until_end(self._model):
            longest = _MOST_STEPS + 10 * stage_at(self._model, 0).transitions.n_pairs
        with ExitStack() as exits:
            if self._agent and self._agent.hides_probabilities and "torch" in sys.modules:
                exits.enter_context(sys.modules["torch"].random.fork_rng([]))
                sys.modules["torch"].manual_seed(int(seeds[0]))
            for each in seeds.tolist():
                episode = self._episode(self._replica, each, coins, resets, asks_always=True)
                steps = list(islice(episode, longest))
                if not (steps[-1].terminated or steps[-1].truncated):
                    state = self._model.states[steps[-1].indices[0, STATE]]
                    raise InputError(
                        f"the policy may never end: after {longest:,} steps an episode is still "
                        f"going, in state {quote(state)}. Give the model a horizon or a discount "
                        "below 1"
                    )
                yield steps

    @cached_property
    def _replica(self) -> Replica:
        return Replica(self._stack, self._exits)

    @cached_property
    def _viewer(self) -> Replica:
        return self._replica if self._sight is self._stack else Replica(self._sight, self._exits)

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return observation_sizes(self._model)

    def _episode(
        self,
        replica: Replica,
        seed: int,
        coins: np.random.Generator,
        resets: bool,
        asks_always: bool,
    ) -> Iterator[Step]:
        agent, is_own = self._agent, self._sight.layers and replica is self._viewer
        if resets:
            self._rule.reset()
        played, start, ended = replica.reset(seed), True, False
        while not ended:
            indices = replica.indices()
            shown = indices[0, NEXT_STATE] < self._model.n_states
            seen, probability = None, 1.0
            if agent is None:
                probability = self._decide(replica, indices) if shown else 1.0
            elif shown or asks_always:
                seen = self._normalised(played) if is_own else self._view(indices)
                try:
                    probability = float(self._ask_agent(seen, indices, shown, start)[0])
                except Exception:  # A table over offers need not cover a step without a choice.
                    if shown:
                        raise
                start = False
            accepted = probability >= 1 or (probability > 0 and coins.random() < probability)
            played, reward, terminated, truncated = replica.step(int(accepted))
            ended = terminated or truncated
            probability = np.nan if agent is not None and agent.hides_probabilities else probability
            yield Step(indices, seen, probability, accepted, reward, terminated, truncated)

    def _decide(self, replica: Replica, indices: Ints) -> float:
        if self.native is None:
            answer = float(as_numbers(self._policy(replica.offer()), 1)[0])
            if not 0 <= answer <= 1:
                raise _no_probability(answer, self._name(offers_shown(self._model, indices), 0))
            return answer
        if (key := indices.tobytes()) not in self._known:
            self._known[key] = float(self.native._probabilities(indices)[0])
        return self._known[key]

    def _examine(self, resets: bool) -> str | None:
        """A table would freeze a policy's own coin tosses, even one toss for a whole batch."""
        for epoch in decision_epochs(self._model):
            transitions = stage_at(self._model, epoch).expanded().transitions
            if len(pairs := np.flatnonzero(~transitions.pair_forced)[:_PROBES]):
                break
        else:
            return None
        outcomes = np.resize(transitions.outcomes_in(pairs), min(_PROBES, self._batches.least))
        first = self._ask_outcomes(epoch, outcomes)
        if self._agent is not None and self._agent.has_state:
            return _HAS_STATE
        try:
            self._ask_outcomes(epoch, outcomes[:1])
        except Exception:  # It takes only real batches, so it cannot be played step by step.
            repeats, replays = [outcomes], False
        else:
            is_uniform = np.ptp(first) == 0 and not (self._agent and self._agent.is_stock)
            repeats, replays = [outcomes, *[outcomes[:1]] * (_FEWEST_REPLAYED * is_uniform)], True
        for asked in repeats:
            change = np.abs(self._ask_outcomes(epoch, asked) - first[: len(asked)])
            if change.max() > _SAME:
                offers = offers_of(stage_at(self._model, epoch).expanded(), epoch, asked)
                return self._two_answers(offers, int(change.argmax()))
        return self._replay(resets) if replays else None

    def _replay(self, resets: bool) -> str | None:
        """Play a few real episodes, and then ask about their offers as a table would."""
        if self._agent is not None and self._agent.is_stock and not self._sight.observing:
            return None
        wanted = min(max(4 * total_outcomes(self._model), _FEWEST_REPLAYED), _MOST_REPLAYED)
        coins = np.random.default_rng(0)
        # An agent's own training environment may hold another model, so it only lends its view.
        is_given = self._sight is self._stack
        bare = Stack(self._stack.encoding, self._stack.core)
        replica = self._replica if is_given else Replica(bare, self._exits)
        played_steps = chain.from_iterable(
            self._episode(replica, seed, coins, resets, asks_always=False) for seed in range(wanted)
        )
        steps = [
            step
            for step in islice(played_steps, wanted)
            if step.indices[0, NEXT_STATE] < self._model.n_states
        ]
        if self._agent is not None and self._agent.has_state:
            return _HAS_STATE
        if not steps:
            return None
        steps.sort(key=lambda step: step.indices.tolist())
        indices = np.concatenate([step.indices for step in steps])
        offers = offers_shown(self._model, indices)
        if self._agent is None:
            answers = self._ask_offers(offers)
        else:
            seen = self._view(indices)
            played = each_array(
                lambda *parts: np.concatenate(parts), *(s.observation for s in steps)
            )
            agree: list[bool] = []
            each_array(lambda a, b: agree.append(np.allclose(a, b, 1e-5, 1e-6)), seen, played)
            if not all(agree):
                names = ", ".join(self._sight.observing + self._sight.changing)
                return f"what the policy sees through {names} is not the offer alone"
            answers = self._ask_agent(seen, indices)
        change = np.abs(answers - [step.probability for step in steps])
        if change.max() <= _SAME or (self._agent is not None and self._agent.is_stock):
            return None
        return self._two_answers(offers, int(change.argmax()))

    def _two_answers(self, offers: Offers, row: int) -> str:
        return (
            f"the policy gave two answers for {self._name(offers, row)}: it has a memory, draws at "
            "random (a function can give its probability of accepting instead), reads the "
            "environment, or does not answer each row of a batch on its own"
        )

    def _name(self, offers: Offers, row: int) -> str:
        *labels, reward, epoch = (each[0] for each in labelled(self._model, offers.take([row])))  # type: ignore[index]
        state, action, next_state = map(quote, labels)
        return f"the offer of {action} from {state} to {next_state} for {reward:g} in epoch {epoch}"

    @cached_property
    def _batches(self) -> Batches:
        width = sum(self._sizes) + int(getattr(self._sight.encoding.space, "n", 0))
        agent = self._agent
        return Batches(1 if agent is None else width, grows=not (agent and agent.is_stock))

    def _ask(self, epoch: int, questions: Questions) -> Iterator[tuple[slice, Floats]]:
        stage = stage_at(self._model, epoch).expanded()

        def ask(rows: slice) -> Floats:
            if self._agent is None:
                return self._ask_offers(offers_of(stage, epoch, questions.outcomes[rows]))
            indices = questions.indices(rows, epoch, len(self._sizes))
            return self._ask_agent(self._view(indices), indices)

        return self._batches.each(len(questions.outcomes), ask)

    def _ask_outcomes(self, epoch: int, outcomes: Ints) -> Floats:
        questions = Questions(stage_at(self._model, epoch).expanded().transitions, outcomes)
        return np.concatenate([[], *(answers for _, answers in self._ask(epoch, questions))])

    def answers(self, indices: Ints) -> Floats:
        """The probability of accepting each of these shown index observations."""
        if self.native is not None:
            return self.native._probabilities(indices)
        if self._agent is None:
            return self._ask_offers(offers_shown(self._model, indices))
        batches = self._batches.each(
            len(indices), lambda rows: self._ask_agent(self._view(indices[rows]), indices[rows])
        )
        return np.concatenate([answers for _, answers in batches])

    def _view(self, indices: Ints) -> Any:
        encoding = self._sight.encoding
        if not self._sight.layers:
            is_plain = encoding.name == "indices"
            return self._normalised(indices if is_plain else encoding.encode(indices.copy()))
        return self._normalised(self._viewer.view(encoding, indices.copy()))

    def _normalised(self, seen: Any) -> Any:
        return seen if self._normaliser is None else self._normaliser.normalize_obs(seen)

    def _ask_offers(self, offers: Offers) -> Floats:
        answers = as_numbers(self._policy.answers(self._model, offers), len(offers.epoch))
        if (row := _invalid(answers)) is not None:
            raise _no_probability(answers[row], self._name(offers, row))
        return answers

    def _ask_agent(
        self, seen: Any, indices: Ints, shown: bool = True, start: bool | None = None
    ) -> Floats:
        assert self._agent is not None
        masks = self._viewer.masks(indices, shown) if self._agent.takes_masks else None
        try:
            answer = self._agent.answers(each_array(np.array, seen), len(indices), masks, start)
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


def _can_reset(rule: Any) -> bool:
    try:
        inspect.signature(rule.reset).bind()
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def _invalid(answers: Floats) -> int | None:
    if not len(answers) or (answers.min() >= 0 and answers.max() <= 1):
        return None
    return int(np.argmin((answers >= 0) & (answers <= 1)))


def _no_probability(answer: float, place: str) -> InputError:
    return InputError(
        f"the policy gave {answer} for {place}; an action is 0 or 1, and a probability of "
        "accepting lies between them"
    )
