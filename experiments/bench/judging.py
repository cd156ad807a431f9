"""The value of an agent in the middle of training: through its wrappers, or by sampling."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorEnv

import planners
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.evaluation.sampling import CutShort, simulate_in_batches, simulate_through
from planners.wrappers.chain import Effect, WrapperChain, inner_slot
from smdp_gym import InputError, Model
from smdp_gym.model.data import total_outcomes

from ..scoring import ReferenceValues
from .agents import real_environment

EPISODES, FINAL_EPISODES = 200, 1000
MOST_EXACT = 2_000_000  # outcomes over all epochs
_LARGEST_MAP = 500_000  # epochs times states
# Of the score. An agent that does this much better without its wrappers may be misread with them.
_SUSPICIOUS = 0.01
_SAY_WHICH = (
    "give the agent a method get_env() that returns the wrapped environment for which predict "
    "answers, or None if it answers for the arena's own"
)


class Verdict(NamedTuple):
    value: float
    stderr: float | None  # None if the value is exact
    regret: planners.Regret | None  # of a final policy with an exact value


def judge(task: WrapperChain, agent: Any, stepped: list[Any], seed: int, is_final: bool) -> Verdict:
    """The agent's value on the task, whatever its wrappers do to rewards or time limits.

    `stepped` is what `calling_objects` gave during one of its steps.
    """
    is_declared = hasattr(agent, "get_env")
    envs = [agent.get_env()] if is_declared else _held_environments(agent, stepped)
    with ExitStack() as exits:
        stacks = [exits.enter_context(_unsealed(task, env)) for env in envs]
        stacks = [stack for stack in stacks if _wrappers(stack)]
        if not stacks:
            return _verdict(task, agent, seed, is_final)
        if len(set(map(_wrappers, stacks))) > 1:
            raise InputError(f"the agent holds environments with different wrappers: {_SAY_WHICH}")
        if is_declared:
            return _verdict(stacks[0], agent, seed, is_final)
        return _undeclared(stacks[0], agent, seed, is_final)


def _wrappers(stack: WrapperChain) -> tuple[str, ...]:
    """The names of those that may change what the agent sees or does."""
    return tuple(dict.fromkeys(stack.observing + stack.changing))


def _undeclared(stack: WrapperChain, agent: Any, seed: int, is_final: bool) -> Verdict:
    """Such an agent's `predict` may do the work of the wrappers itself."""
    for layer in stack.links:
        if isinstance(layer.wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper):
            raise InputError(f"{layer.name} changes actions: {_SAY_WHICH}")
    try:
        wrapped = _verdict(stack, agent, seed, is_final)
    except CutShort:
        raise
    except Exception:
        with suppress(Exception):
            return _verdict(WrapperChain(stack.encoding), agent, seed, is_final)
        raise
    bare = None
    if is_final:
        with suppress(Exception):
            bare = _verdict(WrapperChain(stack.encoding), agent, seed, is_final)
    if bare is not None:
        score = ReferenceValues.of(stack.model).score
        noise = 3 * ((bare.stderr or 0) + (wrapped.stderr or 0))
        if score(bare.value - noise) > score(wrapped.value) + _SUSPICIOUS:
            raise InputError(
                f"the agent scores {score(wrapped.value):.3f} through "
                f"{', '.join(_wrappers(stack))} and {score(bare.value):.3f} without: {_SAY_WHICH}"
            )
    return wrapped


def _verdict(problem: Any, agent: Any, seed: int, is_final: bool) -> Verdict:
    episodes = FINAL_EPISODES if is_final else EPISODES
    if problem.changing:
        if played := simulate_through(problem, agent, episodes, seed):
            return Verdict(played.mean, played.stderr, None)
        problem = WrapperChain(problem.encoding)
    options: dict[str, Any] = {"threads": 1, "wrapped": bool(problem.links) or None}
    try:
        if is_too_large(problem.model):
            estimate = simulate_in_batches(problem, agent, episodes, seed, options["wrapped"])
            return Verdict(estimate.mean, estimate.stderr, None)
        value = planners.evaluate(problem, agent, **options).value
    except NeedsEpisodes:
        options.update(stepwise=True, variance_reduction=True)
        estimate = planners.simulate(problem, agent, episodes, seed, **options)
        return Verdict(estimate.mean, estimate.stderr, None)
    if not (is_final and has_losses(problem.model)):
        return Verdict(value, None, None)
    return Verdict(value, None, planners.regret(problem, agent, **options))


def is_too_large(model: Model) -> bool:
    """Whether asking an agent about every offer would take longer than training it."""
    return total_outcomes(model) > MOST_EXACT


def has_losses(model: Model) -> bool:
    """Whether a run keeps its regret by epoch and state."""
    return model.horizon is not None and model.horizon * model.n_states <= _LARGEST_MAP


def calling_objects() -> list[Any]:
    """The objects whose `step` is under way, which finds wrappers wherever the agent keeps them."""
    found, frame = [], inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("step", "step_wait"):
            found.append(frame.f_locals.get("self"))
        frame = frame.f_back
    return found


def _held_environments(agent: Any, stepped: list[Any]) -> list[Any]:
    """The outermost wrappers among `stepped`, the agent's attributes, and its lists."""
    held = list(stepped)
    for value in getattr(agent, "__dict__", {}).values():
        held += value[:1] if isinstance(value, list | tuple) else [value]
    envs = [
        each
        for each in held
        if isinstance(each, gym.Env | VectorEnv) or hasattr(type(each), "step_wait")
    ]
    inside = {id(place[key]) for env in envs for place, key in _places(env)}
    return [env for env in envs if id(env) not in inside]


def _places(env: Any) -> Iterator[tuple[Any, Any]]:
    """A container and a key for everything that `env` wraps, at any depth."""
    if slot := inner_slot(env):
        place = env.envs if slot == "envs" else vars(env)
        for key in range(len(place)) if slot == "envs" else [slot]:
            yield place, key
            yield from _places(place[key])


@contextmanager
def _unsealed(task: WrapperChain, env: Any) -> Iterator[WrapperChain]:
    """The agent's wrappers around real environments, which stand in for the arena's meanwhile."""
    # The arena's environments are bare instances of these two classes.
    sealed = [
        (place, key, place[key])
        for place, key in _places(env)
        if type(place[key]) in (gym.Env, VectorEnv)
    ]
    try:
        for place, key, own in sealed:
            copies = own.num_envs if isinstance(own, VectorEnv) else None
            place[key] = real_environment(task.model, copies, 0, task.encoding.name)
        stack = WrapperChain.of(env if sealed else task)
        yield replace(stack, links=tuple(each for each in stack.links if not _only_trains(each)))
    finally:
        for place, key, own in sealed:
            place[key] = own


def _only_trains(layer: Any) -> bool:
    """Whether a wrapper shapes rewards or cuts episodes short, which the task's value ignores."""
    shapers = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    return layer.effect is Effect.CHANGES_PLAY and (
        isinstance(layer.wrapper, shapers) or layer.known_as in ("NormalizeReward", "TimeLimit")
    )
