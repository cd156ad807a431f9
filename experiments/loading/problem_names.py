"""The problem behind a name: an environment id, a file, `file.py:name` or `module:name`."""

import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Callable, Hashable, Sequence
from contextlib import redirect_stdout, suppress
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import gymnasium as gym

from planners.wrappers.chain import exact_chain
from smdp_gym import (
    InputError,
    Model,
    ResourceNetwork,
    from_gymnasium,
    load,
    read_network,
    read_table,
)
from smdp_gym.envs.registry import (
    ENV_IDS,
    NETWORK_ID,
    PROBLEMS,
    TASK_IDS,
    build_network,
    build_problem,
    call_with,
    reader_for,
)
from smdp_gym.envs.single import SequentialEnv
from smdp_gym.files.cells.headers import MissingColumnError
from smdp_gym.files.networks.reading import is_network_file
from smdp_gym.files.tables.logs import keep_log_unseen, log_of
from smdp_gym.model.data import unseen_actions
from smdp_gym.model.diagnostics import notify_end_states, notify_identical_actions
from smdp_gym.model.network import network_of
from smdp_gym.model.tuples import field_orders, read_tuple
from smdp_gym.support import (
    Placeholder,
    advice,
    listing,
    message_of,
    notify,
    option,
    quote,
    whole_number,
)
from smdp_gym.tasks.definitions import task_problem

from .user_code import UserModule

_SETTINGS = ("horizon", "start", "terminal_rewards", "discount")
_THIRD_PARTY_ID = re.compile(r"[A-Za-z_][\w.]*:\w[\w/.-]*")  # Gymnasium's module:id
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(]*\))")
_NO_STEP_LIMIT = -1  # as Gymnasium's max_episode_steps

_Builder: TypeAlias = Callable[..., Any]


class UnknownProblem(InputError):
    """A name that is no file, id or function."""


def named_problem(name: str, keywords: dict[str, Any]) -> Model:
    """The model, after any notices about it. A network is refused."""
    problem = model_or_network(name, keywords)
    if isinstance(problem, ResourceNetwork):
        raise network_refusal(name)
    return problem


def network_refusal(name: str) -> InputError:
    """For a command that needs listed states."""
    return InputError(
        f"{name} is a network of resources, and this needs a problem whose states are listed. "
        "smdp solve, explain and simulate take a network; in Python, network.to_model() lists "
        "a small one"
    )


def model_or_network(name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """The problem, after any notices about it."""
    bare_name = name.removeprefix("smdp_gym:")
    is_ours = bare_name in ENV_IDS or bare_name in TASK_IDS
    problem = _find_problem(bare_name if is_ours else name, keywords)
    if isinstance(problem, Model):
        notify_identical_actions(problem)
    return problem


def _find_problem(name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """Try `name` as one of our ids, a Python file, a file of data, a module and another's id."""
    # Only a user's function may have a keyword `unseen`; any other model is marked afterwards.
    for_builder = _without(keywords, "unseen")

    if name == NETWORK_ID:
        _refuse_settings(keywords)
        return build_network(keywords)
    if name in PROBLEMS:
        return _marked(build_problem(name, for_builder), keywords)
    if name in TASK_IDS:
        return _build(partial(task_problem, TASK_IDS[name]), name, keywords)
    if name.endswith(".py") or name.rpartition(":")[0].endswith(".py"):
        return _run_problem_file(name, keywords)
    if os.path.exists(name):
        return _read_file(name, keywords)
    if _is_problem_in_module(name):
        return _run_problem_file(name, keywords)
    if name in gym.registry or _THIRD_PARTY_ID.fullmatch(name):
        return _marked(_convert(name, for_builder), keywords)

    for env_id, task in TASK_IDS.items():
        if name == task:
            raise UnknownProblem(f"{quote(name)} is a task of the benchmark: its id is {env_id}")
    ours = ", ".join(each for each in ENV_IDS if each != "SMDP-v0")
    raise UnknownProblem(
        f"{quote(name)} is neither a file nor an environment id such as {ours}, "
        "SMDP/seasons-24-v0 or FrozenLake-v1"
    )


def _without(keywords: dict[str, Any], *unwanted: str) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if key not in unwanted}


def _read_file(path: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """The network or the model in a file of data."""
    if _names_resources(keywords) or is_network_file(path):
        _refuse_settings(keywords, is_finished=reader_for(path) is load)
        network: ResourceNetwork = call_with(partial(read_network, path), keywords, path)
        return network

    try:
        model = build_problem("SMDP-v0", {**_without(keywords, "unseen"), "model": path})
    except MissingColumnError as error:
        if error.role != "state":
            raise
        hint = ". For a network, give the file of requests, and add "
        raise InputError(
            message_of(error) + hint + option("resources", Placeholder("FILE"))
        ) from None

    model = _marked(model, keywords)
    if reader_for(path) is read_table:
        notify_end_states(model)
    return model


def _names_resources(keywords: dict[str, Any]) -> bool:
    """Whether these keywords say where a network's resources are, or how they are headed."""
    if "resources" in keywords or "resources_sheet" in keywords:
        return True
    columns = keywords.get("columns")
    return isinstance(columns, dict) and ("resource" in columns or "capacity" in columns)


def _refuse_settings(keywords: dict[str, Any], *, is_finished: bool = False) -> None:
    """Refuse any of these settings that only a model can have."""
    if "horizon" in keywords and keywords["horizon"] is None:
        remedy = "leave it out" if is_finished else "give a number"
        raise InputError(
            option("horizon", None) + f" does not apply to a network of resources: {remedy}"
        )

    # Only the command gives these, so their flags are written out.
    for key in keywords:
        if key in ("start", "discount", "terminal_rewards", "unseen"):
            flag = f"--{key}" if key in ("start", "discount") else f"--set {key}"
            raise InputError(f"{flag} does not apply to a network of resources: leave it out")


def _finished(network: ResourceNetwork, keywords: dict[str, Any]) -> ResourceNetwork:
    """A network that is already built, which no keyword can change."""
    _refuse_settings(keywords, is_finished=True)
    for key in keywords:
        flag = option("horizon") if key == "horizon" else f"--set {key}"
        raise InputError(
            flag + f" cannot change a finished network: build it in a function that takes {key}"
        )
    return network


def _marked(model: Model, keywords: dict[str, Any]) -> Model:
    """The model with any `unseen` among the keywords: a list, or labels between commas."""
    unseen = keywords.get("unseen")
    if unseen is None:
        return model

    if isinstance(unseen, str) and unseen not in model.actions:
        labels = [label.strip() for label in _COMMA_OUTSIDE_BRACKETS.split(unseen)]
        unseen = [label for label in labels if label]
    marked = model.replace(unseen=unseen if isinstance(unseen, list) else [unseen])

    newly_shown = unseen_actions(model) & ~unseen_actions(marked)
    if unseen and newly_shown.any():
        names = listing(map(quote, compress(model.actions, newly_shown)))
        notify(
            f"--set unseen replaces the problem's own marks, so it shows {names}: list those too"
        )

    log = log_of(model)
    if log is not None:
        keep_log_unseen(log, marked)
    return marked


def model_behind(env: Any, settings: dict[str, Any], name: str) -> Model:
    """The model of one of our environments, or that of a toy-text one, with these settings."""
    if isinstance(env.unwrapped, SequentialEnv) or not isinstance(env, gym.Env):
        model = exact_chain(env).model
        return call_with(model.replace, settings, name) if settings else model

    limit = None if env.spec is None else env.spec.max_episode_steps
    if "horizon" not in settings and limit is None and env.has_wrapper_attr("P"):
        raise InputError(f"{name} has no step limit of its own: give " + option("horizon"))
    return from_gymnasium(env, **{"horizon": limit, **settings})


def _convert(env_id: str, keywords: dict[str, Any]) -> Model:
    """The model of another library's environment. Keywords other than our settings make it."""
    settings = {key: keywords[key] for key in _SETTINGS if key in keywords}
    for_env = _without(keywords, *_SETTINGS)

    step_limit = for_env.get("max_episode_steps")
    if step_limit not in (None, _NO_STEP_LIMIT):
        whole_number("max_episode_steps", step_limit, 1)
        if settings.get("horizon", step_limit) != step_limit:
            raise InputError(
                option("horizon") + " and max_episode_steps both set the horizon: give only one"
            )
    return model_behind(_make(env_id, for_env), settings, env_id)


def _make(env_id: str, keywords: dict[str, Any]) -> gym.Env[object, object]:
    if ":" in env_id and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # The module may be the user's own.
    try:
        with redirect_stdout(sys.stderr):
            return gym.make(env_id, **keywords)
    except Exception as error:  # Another library's constructor, on the user's keywords.
        raise InputError(f"cannot make {env_id}: {error}") from None


def _is_problem_in_module(name: str) -> bool:
    """Whether this is `module:name`, and not Gymnasium's `module:id`."""
    module, _, attribute = name.rpartition(":")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        return False
    with suppress(Exception, SystemExit), redirect_stdout(sys.stderr):  # Reported when it is run.
        importlib.import_module(UserModule.find(module).name)
    # An id in a namespace, such as SMDP/grid-v0, is never meant by its bare name.
    return all(attribute != spec.name or spec.namespace for spec in gym.registry.values())


def _run_problem_file(name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """The model in the user's file. Whatever goes wrong there is one line, with its place."""
    file, attribute = _split_name(name)
    try:
        module = UserModule.find(os.path.abspath(file) if file.endswith(".py") else file)
    except (ImportError, OSError) as error:
        raise InputError(f"{name}: {error}") from None

    imported_before = sys.modules.get(module.name)
    try:
        with redirect_stdout(sys.stderr):
            return _build(_look_up(module, attribute), attribute, keywords)
    except MemoryError:
        raise
    except InputError as error:
        raise type(error)(f"{_place_of(error, module, file)}: " + message_of(error)) from None
    except (Exception, SystemExit) as error:  # The user's code may do anything.
        place = _place_of(error, module, file)
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    finally:
        # No other process could import it, so pickle must not refer to its classes.
        if module.is_lone:
            sys.modules.pop(module.name, None)
            if imported_before is not None:
                sys.modules[module.name] = imported_before


def _split_name(name: str) -> tuple[str, str]:
    """The file or module, and the attribute, of `file.py:attribute` or `module:attribute`."""
    if name.endswith(".py"):
        file = name
        attribute = ""
    else:
        file, _, attribute = name.rpartition(":")

    if file.endswith(".py") and not os.path.isfile(file):
        raise InputError(f"{file}: there is no such file")
    if not attribute:
        raise InputError(f"say which model in the file is meant, as in {file}:model")
    return file, attribute


def _look_up(module: UserModule, attribute: str) -> object:
    """Run the module, and give what it calls `attribute`."""
    namespace = module.load("__dict__")
    if attribute not in namespace:
        candidates = [key for key, each in namespace.items() if _may_be_model(each, module.name)]
        known = listing(candidates) if candidates else "none"
        raise InputError(f"there is no {quote(attribute)}; it has {known}")
    return namespace[attribute]


def _place_of(error: BaseException, module: UserModule, file: str) -> str:
    """`file`, with the last of its lines that `error` passed through, if there is one."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == module.path]
    return f"{file}, line {lines[-1]}" if lines else file


def _may_be_model(value: object, module: str) -> bool:
    return isinstance(value, Model | ResourceNetwork) or (
        inspect.isfunction(value) and value.__module__ == module
    )


def _build(given: object, name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """The problem from the user's model, network or function, which they call `name`."""
    takes_unseen = callable(given) and "unseen" in keywords and _has_parameter(given, "unseen")
    if "unseen" in keywords and not takes_unseen:
        built = _build(given, name, _without(keywords, "unseen"))
        if isinstance(built, ResourceNetwork):
            return _finished(built, {"unseen": keywords["unseen"]})
        return _marked(built, keywords)

    if isinstance(given, ResourceNetwork):
        return _finished(given, keywords)
    if isinstance(given, Model):
        return call_with(given.replace, keywords, "a finished model") if keywords else given
    if not callable(given):
        raise InputError(f"{name} must be a Model or a function that gives one, not {quote(given)}")
    return _build_by_function(given, name, keywords)


def _has_parameter(function: _Builder, name: str) -> bool:
    return name in inspect.signature(function).parameters


def _build_by_function(
    function: _Builder, name: str, keywords: dict[str, Any]
) -> Model | ResourceNetwork:
    """The function gets the keywords that it takes. Other settings go to the finished model."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    not_taken = [] if takes_any else [key for key in _SETTINGS if key not in parameters]
    arguments = _without(keywords, *not_taken)
    settings = {key: keywords[key] for key in not_taken if key in keywords}

    for key, parameter in parameters.items():
        is_starred = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not is_starred and key not in arguments:
            raise InputError(
                f"{name} must give a Model, and needs a value for {key}: give it a default"
                + advice(", or add " + option("set", {key: Placeholder("VALUE")}))
            )

    if isinstance(arguments.get("start"), str):
        text = arguments.pop("start")
        arguments["start"] = _label_like(_example_states(function, name, arguments), text)

    problem = _call(function, name, arguments)
    if isinstance(problem, ResourceNetwork):
        return _finished(problem, settings)
    return problem.replace(**settings) if settings else problem


def _call(function: _Builder, name: str, arguments: dict[str, Any]) -> Model | ResourceNetwork:
    """What the function gives; or, if that is one of our environments, the problem behind it."""
    result = call_with(function, arguments, name)
    unwrapped = getattr(result, "unwrapped", None)
    if hasattr(unwrapped, "network"):
        return network_of(result)
    if hasattr(unwrapped, "model"):
        return exact_chain(result).model
    if not isinstance(result, Model | ResourceNetwork):
        raise InputError(f"{name} must return a Model, not {quote(result)}")
    return result


def _example_states(function: _Builder, name: str, arguments: dict[str, Any]) -> Sequence[Hashable]:
    """Some of the problem's states: only they can tell which kind of label a typed start means."""
    start = inspect.signature(function).parameters.get("start")
    if start is not None and start.default is not None:
        return [start.default]

    try:
        problem = _call(function, name, arguments)
    except InputError:  # It may not build without a start.
        return [None]
    return problem.states if isinstance(problem, Model) else [None]


def _label_like(examples: Sequence[Hashable], text: str) -> Hashable:
    """The label that `text` stands for, which need not be among `examples`."""
    if text in examples:
        return text

    orders = field_orders(examples)
    parts = read_tuple(text, orders if orders else None)
    if parts is not None:
        for example in examples:
            if isinstance(example, tuple) and len(example) == len(parts):
                return _shaped_like(example, parts)

    if all(isinstance(example, str) for example in examples):
        return text
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text if parts is None else parts


def _shaped_like(example: Hashable, value: Hashable) -> Hashable:
    """`value`, with each tuple in it made the kind of named tuple that `example` has there."""
    if isinstance(example, tuple) and isinstance(value, tuple) and len(example) == len(value):
        return tuple.__new__(type(example), map(_shaped_like, example, value))
    return value
