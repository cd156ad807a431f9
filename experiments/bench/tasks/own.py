"""From what the user asks for to tasks: the suites' by name, and their own problems."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from functools import partial

import cloudpickle
import gymnasium as gym
import numpy as np

from planners.wrappers.chain import WrapperChain
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.envs.registry import TASK_IDS
from smdp_gym.model.data import stages_of
from smdp_gym.model.network import demand_of, holds_network, network_of
from smdp_gym.model.rewards import Rewards
from smdp_gym.support import label_text, listing, notify, quote
from smdp_gym.support.messages import Advice, Message, NoValue, argument, message_of, option
from smdp_gym.tasks.definitions import DEFINITIONS, NETWORK_EPISODES

from ...loading.problem_names import UnknownProblem, model_behind, model_or_network
from .suites import GROUPS, NAMED, Task, TaskProblem, our_task

Request = tuple[str | None, object]  # a name, if the user gave one, and a task or an agent

OWN_STEPS = 300_000  # The budget on a user's own model.
# A file's reader takes these keywords, but the benchmark has no way to pass them on.
_READER_KEYWORDS = {
    *("columns", "encoding", "decimal", "sheet"),
    *("start", "discount", "rewards", "resources"),
}


def find_tasks(
    requests: Iterable[Request], horizon: int | None, observation: str, instance: int = 0
) -> dict[str, Task]:
    """The tasks by name. Ours come first, in their own order."""
    ours: set[str] = set()
    own: dict[str, Task] = {}
    for name, problem in requests:
        if isinstance(problem, str):  # A task's id means the task, with its budget and its split.
            problem = _without_namespace(problem)
        if name is None and isinstance(problem, str) and _is_ours(problem):
            ours.update(GROUPS.get(problem, [problem]))
            continue

        if name is None:
            name, problem = _with_name(problem, len(own) + 1)
        name = name.encode(errors="replace").decode()  # A lone surrogate cannot be saved as JSON.
        if not name or _is_ours(name):
            raise InputError(f"a task of your own cannot be named {quote(name)}")

        task = _own_task(name, _load_problem(problem, horizon, observation))
        first_of_that_name = own.setdefault(name, task)
        if first_of_that_name.sha256 != task.sha256:
            raise InputError(f"two tasks are named {quote(name)}")

    if horizon is not None and not own:
        raise InputError("a horizon can be given only to tasks of your own: ours never change")
    names = [name for name in NAMED if name in ours]
    if instance != 0:
        _require_instances(names, list(own))
    return {name: our_task(name, instance) for name in names} | own


def _without_namespace(name: str) -> str:
    """The task's name if this is its environment's id, and otherwise `name` as it is."""
    return TASK_IDS.get(name.removeprefix("smdp_gym:"), name)


def _require_instances(ours: list[str], own: list[str]) -> None:
    """Refuse the tasks with these names, unless each has other instances than 0."""
    if own:
        raise InputError(
            argument("instance") + f" applies only to our tasks, and not to {listing(own)}"
        )
    fixed = [name for name in ours if DEFINITIONS[name].seed_keyword is None]
    if fixed:
        raise InputError(
            f"there is nothing to vary in {listing(fixed)}: leave out "
            + argument("instance")
            + ", or choose among the grids and the suites hard, network and transfer"
        )


def _is_ours(name: object) -> bool:
    """Whether this is the name of one of our tasks, or of a group of them."""
    return name in GROUPS or name in NAMED


def _with_name(problem: object, number: int) -> tuple[str, object]:
    """A name and the problem: from `NAME=PROBLEM`, or else its path, or else "task `number`"."""
    if isinstance(problem, str) and "=" in problem and not os.path.exists(problem):
        name, _, problem = problem.partition("=")
        return name, problem
    if isinstance(problem, str | os.PathLike):
        return os.fspath(problem), problem
    return f"task {number}", problem


def _load_problem(problem: object, horizon: int | None, observation: str) -> TaskProblem:
    """The model or the network behind anything that may be given as a task."""
    settings = {} if horizon is None else {"horizon": horizon}

    if isinstance(problem, ResourceNetwork) or holds_network(problem):
        if horizon is not None:
            raise InputError(
                option("horizon") + " cannot change a finished network: build it with that horizon"
            )
        if hasattr(getattr(problem, "unwrapped", None), "encoding"):
            _notify_if_seen_otherwise(WrapperChain.of(problem), "features")
        return network_of(problem)

    if isinstance(problem, Model):
        return problem if horizon is None else problem.replace(horizon=horizon)

    if isinstance(problem, gym.Env | gym.vector.VectorEnv):
        model = model_behind(problem, settings, "the environment")
        if hasattr(problem.unwrapped, "encoding"):
            _notify_if_seen_otherwise(WrapperChain.of(problem), observation)
        return model

    if not isinstance(problem, str | os.PathLike):
        raise InputError(
            f"a task is a name, a path, a Model, a network or an environment, not {quote(problem)}"
        )
    if isinstance(problem, str) and _is_ours(_without_namespace(problem)):
        raise InputError(f"{quote(problem)} keeps its own name: give it without another")
    return _load_named(os.fspath(problem), settings)


def _notify_if_seen_otherwise(chain: WrapperChain, observation: str) -> None:
    """Give a notice if the user's environment shows observations that agents will not get."""
    is_network = isinstance(chain.encoder.problem, ResourceNetwork)
    reason = "" if is_network else ", as " + option("observation") + " says,"
    if chain.observing or chain.encoder.name not in ("indices", observation):
        notify(
            f"a task is the environment's {chain.encoder.noun} alone: agents see {observation!r}"
            + reason
            + " and put on wrappers of their own"
        )


def _load_named(name: str, settings: dict[str, int]) -> TaskProblem:
    """The problem in a file, an environment id or a module, with errors that fit the benchmark."""
    try:
        return model_or_network(name, settings)
    except UnknownProblem:
        raise InputError(
            f"unknown task {quote(name)}; choose {', '.join([*GROUPS, *NAMED])}, "
            "or give your own as a file, an environment id or my_module:make_model"
        ) from None
    except InputError as error:
        message = _without_useless_advice(message_of(error))
        if _asks_for_reader_keyword(message):
            raise InputError(
                message + ". The benchmark has no such option: build the model in a function, "
                "and give that as my_module:make_model"
            ) from None
        if message.parts != message_of(error).parts:
            raise InputError(message) from None
        raise


def _without_useless_advice(message: Message) -> Message:
    """Drop advice that the benchmark's user cannot take: they can set only a problem's horizon."""
    parts = []
    for part in message.parts:
        is_useless = isinstance(part, Advice) and any(
            each.keyword != "horizon" for each in part.clause.options()
        )
        parts.append(Message(part).spelled(lambda _: None) if is_useless else part)
    return Message(*parts)


def _asks_for_reader_keyword(message: Message) -> bool:
    to_give = {each.keyword for each in message.options() if each.value is not NoValue.AS_GIVEN}
    return not to_give.isdisjoint(_READER_KEYWORDS)


def _own_task(name: str, model: TaskProblem) -> Task:
    steps = OWN_STEPS
    if isinstance(model, ResourceNetwork):
        steps = NETWORK_EPISODES * model.horizon
    elif model.horizon is None and model.discount == 1:
        raise InputError(
            f"task {quote(name)} has no horizon and no discount, so an untrained agent may never "
            "end an episode: give it one or the other"
        )
    # Pickled once, so that every run gets this model, whatever happens to its file meanwhile.
    build = partial(cloudpickle.loads, cloudpickle.dumps(model))
    return Task("a problem of your own", build, steps, sha256=_fingerprint(model))


def _fingerprint(model: TaskProblem) -> str:
    """A hash that is the same for the same problem, in any process. Results folders hold it."""
    digest = hashlib.sha256()
    numbers_by_id: dict[int, int] = {}  # of the dataclasses that have been hashed

    def add(part: object) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.shape}".encode() + part.tobytes())
        elif isinstance(part, tuple):
            for each in part:
                add(each)
        elif isinstance(part, Rewards):
            add((part.amount, part.level, part.distributions))
        elif not is_dataclass(part):
            digest.update(f"{part!a},".encode())
        elif id(part) in numbers_by_id:
            # What several epochs share is read once, and after that named by its number.
            add(numbers_by_id[id(part)])
        else:
            numbers_by_id[id(part)] = len(numbers_by_id)
            values = [getattr(part, each.name) for each in fields(part)]
            add(tuple(each for each in values if each is not None))

    if isinstance(model, ResourceNetwork):
        add(demand_of(model))
    else:
        add((model.horizon, model.discount, model.start, model.terminal_rewards, stages_of(model)))
        states = [label_text(state) for state in model.states]
        actions = [label_text(action) for action in model.actions]
        add(ascii([states, actions]))
    return digest.hexdigest()
