"""The problem behind a name: an environment id, a file, `file.py:name` or `module:name`."""

import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Hashable, Sequence
from contextlib import redirect_stdout, suppress
from functools import partial
from itertools import compress
from typing import Any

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
    build_network,
    build_problem,
    call_with,
    reader_for,
)
from smdp_gym.envs.single import SequentialEnv
from smdp_gym.files.networks.reading import is_network_file
from smdp_gym.files.tables.logs import keep_log_unseen, log_of
from smdp_gym.model.data import unseen_actions
from smdp_gym.model.diagnostics import notify_end_states, notify_identical_actions
from smdp_gym.model.network import network_of
from smdp_gym.model.tuples import field_orders, read_tuple
from smdp_gym.support import listing, notify, quote, whole_number

from .user_code import UserModule

SET_ADVICE = ", or add --set"  # The benchmark, which has no such flag, cuts a message here.
_SETTINGS = ("horizon", "start", "terminal_rewards", "discount")
_THIRD_PARTY_ID = re.compile(r"[A-Za-z_][\w.]*:\w[\w/.-]*")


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
    name = name.removeprefix("smdp_gym:") if name.removeprefix("smdp_gym:") in ENV_IDS else name
    # Only a user's function may have a keyword of this name; any other model is marked afterwards.
    own = keywords
    keywords = {key: value for key, value in keywords.items() if key != "unseen"}
    model: Model | ResourceNetwork
    if name == NETWORK_ID:
        _refuse_settings(own)
        model = build_network(own)
    elif name in PROBLEMS:
        model = _marked(build_problem(name, keywords), own)
    elif name.endswith(".py") or name.rpartition(":")[0].endswith(".py"):
        model = _run_problem_file(name, own)
    elif os.path.exists(name) and (_names_resources(own) or is_network_file(name)):
        _refuse_settings(own, is_finished=reader_for(name) is load)
        model = call_with(partial(read_network, name), own, name)
    elif os.path.exists(name):
        model = _marked(_read_model(name, keywords), own)
        if reader_for(name) is read_table:
            notify_end_states(model)
    elif _is_problem_in_module(name):
        model = _run_problem_file(name, own)
    elif name in gym.registry or _THIRD_PARTY_ID.fullmatch(name):
        model = _marked(_convert(name, keywords), own)
    else:
        ours = ", ".join(each for each in ENV_IDS if each != "SMDP-v0")
        raise UnknownProblem(
            f"{quote(name)} is neither a file nor an environment id such as {ours} or FrozenLake-v1"
        )
    if isinstance(model, Model):
        notify_identical_actions(model)
    return model


def _read_model(path: str, keywords: dict[str, Any]) -> Model:
    try:
        return build_problem("SMDP-v0", {**keywords, "model": path})
    except InputError as error:
        if "no state column" not in str(error):
            raise
        raise InputError(
            f"{error}. For a network, give the file of requests, and add resources=FILE"
        ) from None


def _names_resources(keywords: dict[str, Any]) -> bool:
    """Whether these keywords say where a network's resources are, or how they are headed."""
    roles = columns if isinstance(columns := keywords.get("columns"), dict) else ()
    return bool(
        {"resources", "resources_sheet"} & {*keywords} or {"resource", "capacity"} & {*roles}
    )


def _refuse_settings(keywords: dict[str, Any], *, is_finished: bool = False) -> None:
    """Refuse any of these settings that only a model can have."""
    if keywords.get("horizon", 1) is None:
        advice = "leave it out" if is_finished else "give a number"
        raise InputError(f"horizon=None does not apply to a network of resources: {advice}")
    for key in keywords:
        if key in ("start", "discount", "terminal_rewards", "unseen"):
            flag = f"--{key}" if key in ("start", "discount") else f"--set {key}"
            raise InputError(f"{flag} does not apply to a network of resources: leave it out")


def _finished(network: ResourceNetwork, keywords: dict[str, Any]) -> ResourceNetwork:
    """A network that is already built, which no keyword can change."""
    _refuse_settings(keywords, is_finished=True)
    for key in keywords:
        flag = "horizon=" if key == "horizon" else f"--set {key}"
        raise InputError(
            f"{flag} cannot change a finished network: build it in a function that takes {key}"
        )
    return network


def _marked(model: Model, keywords: dict[str, Any]) -> Model:
    """The model with any `unseen` among the keywords: a list, or labels between commas."""
    if (given := keywords.get("unseen")) is None:
        return model
    if isinstance(given, str) and given not in model.actions:
        given = [label.strip() for label in re.split(r",(?![^(]*\))", given) if label.strip()]
    marked = model.replace(unseen=given if isinstance(given, list) else [given])
    if given and (shown := unseen_actions(model) & ~unseen_actions(marked)).any():
        names = listing(map(quote, compress(model.actions, shown)))
        notify(
            f"--set unseen replaces the problem's own marks, so it shows {names}: list those too"
        )
    if (log := log_of(model)) is not None:
        keep_log_unseen(log, marked)
    return marked


def model_behind(env: Any, settings: dict[str, Any], name: str) -> Model:
    """The model of one of our environments, or that of a toy-text one, with these settings."""
    if isinstance(env.unwrapped, SequentialEnv) or not isinstance(env, gym.Env):
        model = exact_chain(env).model
        return call_with(model.replace, settings, name) if settings else model
    limit = env.spec and env.spec.max_episode_steps
    if "horizon" not in settings and limit is None and env.has_wrapper_attr("P"):
        raise InputError(f"{name} has no step limit of its own: give horizon=")
    return from_gymnasium(env, **{"horizon": limit, **settings})


def _convert(env_id: str, keywords: dict[str, Any]) -> Model:
    keywords = dict(keywords)
    settings = {key: keywords.pop(key) for key in _SETTINGS if key in keywords}
    if (steps := keywords.get("max_episode_steps")) not in (None, -1):  # -1 lifts the limit.
        whole_number("max_episode_steps", steps, 1)
        if settings.get("horizon", steps) != steps:
            raise InputError("horizon= and max_episode_steps both set the horizon: give only one")
    return model_behind(_make(env_id, keywords), settings, env_id)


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
    return all(attribute != spec.name for spec in gym.registry.values())


def _run_problem_file(name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """The model in the user's file. Whatever goes wrong there is one line, with its place."""
    file, _, attribute = (f"{name}:" if name.endswith(".py") else name).rpartition(":")
    is_file = file.endswith(".py")
    if is_file and not os.path.isfile(file):
        raise InputError(f"{file}: there is no such file")
    if not attribute:
        raise InputError(f"say which model in the file is meant, as in {file}:model")
    try:
        module = UserModule.find(os.path.abspath(file) if is_file else file)
    except (ImportError, OSError) as error:
        raise InputError(f"{name}: {error}") from None
    before = sys.modules.get(module.name)
    try:
        with redirect_stdout(sys.stderr):
            names = module.load("__dict__")
            if attribute not in names:
                own = [key for key, each in names.items() if _may_be_model(each, module.name)]
                raise InputError(f"there is no {quote(attribute)}; it has {listing(own) or 'none'}")
            return _build(names[attribute], attribute, keywords)
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # The user's code may do anything.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == module.path]
        place = f"{file}, line {lines[-1]}" if lines else file
        if isinstance(error, InputError):
            raise type(error)(f"{place}: {error}") from None
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    finally:
        # No other process could import it, so pickle must not refer to its classes.
        if module.is_lone:
            sys.modules.pop(module.name, None)
            sys.modules.update({module.name: before} if before else {})


def _may_be_model(value: object, module: str) -> bool:
    return isinstance(value, Model | ResourceNetwork) or (
        inspect.isfunction(value) and value.__module__ == module
    )


def _build(given: object, name: str, keywords: dict[str, Any]) -> Model | ResourceNetwork:
    """A function gets the keywords that it takes. Other settings go to the finished model."""
    if "unseen" in keywords and not (
        callable(given) and "unseen" in inspect.signature(given).parameters
    ):
        others = {key: value for key, value in keywords.items() if key != "unseen"}
        if isinstance(built := _build(given, name, others), ResourceNetwork):
            return _finished(built, {"unseen": keywords["unseen"]})
        return _marked(built, keywords)
    if isinstance(given, ResourceNetwork):
        return _finished(given, keywords)
    if isinstance(given, Model):
        return call_with(given.replace, keywords, "a finished model") if keywords else given
    if not callable(given):
        raise InputError(f"{name} must be a Model or a function that gives one, not {quote(given)}")
    parameters = inspect.signature(given).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    later = {key for key in _SETTINGS if key not in parameters and not takes_all}
    own = {key: value for key, value in keywords.items() if key not in later}
    for key, each in parameters.items():
        is_starred = each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        if each.default is each.empty and not is_starred and key not in own:
            raise InputError(
                f"{name} must give a Model, and needs a value for {key}: give it a default"
                f"{SET_ADVICE} {key}=VALUE"
            )

    def call(own: dict[str, Any]) -> Model | ResourceNetwork:
        model = call_with(given, own, name)
        if hasattr(getattr(model, "unwrapped", None), "network"):
            return network_of(model)
        if hasattr(getattr(model, "unwrapped", None), "model"):
            return exact_chain(model).model
        if not isinstance(model, Model | ResourceNetwork):
            raise InputError(f"{name} must return a Model, not {quote(model)}")
        return model

    if isinstance(text := own.get("start"), str):
        del own["start"]
        default = parameters["start"].default if "start" in parameters else None
        # Only the problem's own states can tell which kind of label the text stands for.
        examples: Sequence[Hashable] = [default]
        if default is None:
            with suppress(InputError):  # It may not build without a start.
                examples = getattr(call(own), "states", examples)
        own["start"] = _label_like(examples, text)
    model = call(own)
    settings = {key: keywords[key] for key in later & keywords.keys()}
    if isinstance(model, ResourceNetwork):
        return _finished(model, settings)
    return model.replace(**settings) if settings else model


def _label_like(examples: Sequence[Hashable], text: str) -> Hashable:
    """The label that `text` stands for, which need not be among `examples`."""
    if text in examples:
        return text
    if (parts := read_tuple(text, field_orders(examples) or None)) is not None:
        for example in examples:
            if isinstance(example, tuple) and len(example) == len(parts):
                return _shaped_like(example, parts)
    if not all(isinstance(example, str) for example in examples):
        for read in (int, float):
            with suppress(ValueError):
                return read(text)
        return text if parts is None else parts
    return text


def _shaped_like(example: Hashable, value: Hashable) -> Hashable:
    if isinstance(example, tuple) and isinstance(value, tuple) and len(example) == len(value):
        return tuple.__new__(type(example), map(_shaped_like, example, value))
    return value
