"""From the command line's PROBLEM to a model, and from its --policy to a policy."""

import ast
import inspect
import json
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

import planners
from planners.policies.plan import PolicyLike
from planners.wrappers.chain import Problem
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.model.network import holds_network, network_of
from smdp_gym.support import notify, quote

from ..loading.problem_names import model_or_network, named_problem
from ..loading.user_code import UserModule
from ..scoring import random_policy
from ..support.extras import require_extra
from .requests import ProblemSource, everyday_number

# These keywords hold labels, names or lists, in which a comma is no decimal mark.
_NOT_NUMBERS = {
    "destination",
    "rewards",
    "roads",
    "rounds",
    "seasons",
    "sheet",
    "start",
    "unseen",
    "weight",
}
_MAYBE_A_LIST = re.compile(r"\s*[+-]?[1-9][0-9]*,[0-9]+\s*")  # such as 3,5
_AS_JSON = {"True": "true", "False": "false", "None": "null"}


def open_problem(source: ProblemSource) -> Model:
    """The model that `source` names, after any notices about it."""
    return named_problem(source.problem, _keywords(source))


def open_model_or_network(source: ProblemSource) -> Model | ResourceNetwork:
    """As `open_problem`, for a command that takes a network too."""
    return model_or_network(source.problem, _keywords(source))


def _keywords(source: ProblemSource) -> dict[str, Any]:
    """The problem's keywords, from --set and from the flags that stand for one."""
    typed = _pairs("--set", source.keywords)
    keywords = {key: _read_value(key, text) for key, text in typed.items()}

    if source.horizon is not None:
        keywords["horizon"] = _read_value("horizon", source.horizon)
    if str(keywords.get("horizon")).lower() in ("inf", "infinity"):
        keywords["horizon"] = None
    if source.columns:
        keywords["columns"] = _pairs("--column", source.columns)
    for key in ("discount", "start", "encoding", "decimal", "sheet"):
        value = getattr(source, key)
        if value is not None:
            keywords[key] = value
    return keywords


def open_observed(source: ProblemSource) -> Problem | ResourceNetwork:
    """As `open_model_or_network`, but an environment if `--set observation=` picks an encoding."""
    keywords = _pairs("--set", source.keywords)
    observation = keywords.pop("observation", None)
    of_the_view: dict[str, Any] = {}
    if observation == "view" and "view_depth" in keywords:
        of_the_view["view_depth"] = _parse(keywords.pop("view_depth"))
    others = [f"{key}={text}" for key, text in keywords.items()]
    model = open_model_or_network(replace(source, keywords=others))

    if observation is None:
        return model
    if isinstance(model, ResourceNetwork):
        return gym.make("SMDPNetwork-v0", network=model, observation=observation)
    return gym.make("SMDP-v0", model=model, observation=_parse(observation), **of_the_view)


def _pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    """The KEY=VALUE items of a repeated flag."""
    pairs = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} needs KEY=VALUE, not {quote(item)}")
        pairs[key.strip()] = value
    return pairs


def _read_value(key: str, text: str) -> object:
    """A keyword's value from what was typed: a number such as 0,95 or 95%, JSON, or text."""
    try:
        number = None if key in _NOT_NUMBERS else everyday_number(text)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    if number is None:
        return _parse(text)

    if _MAYBE_A_LIST.fullmatch(text):
        notify(f"{key}={text} was read as the number {number}; a list needs brackets, [{text}]")
    return number


def _parse(text: str) -> object:
    """A JSON value if `text` is one, and otherwise the text itself."""
    if re.fullmatch(r"-?\.[0-9]+", text):  # JSON wants a digit before the point.
        return float(text)
    try:
        return json.loads(_AS_JSON.get(text, text))
    except (ValueError, RecursionError):
        if text.startswith("{"):  # JSON has no numbers as keys, as in {1: 0.9, 5: 0.1}.
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                return ast.literal_eval(text)
        return text


def named_policy(problem: Problem | ResourceNetwork, name: str) -> PolicyLike:
    """The policy that `--policy` names, for a model, a network or an environment."""
    if name == "random":
        return random_policy

    if isinstance(problem, ResourceNetwork) or holds_network(problem):
        if name in ("plan", "first-come", "optimal"):
            return _network_policy(network_of(problem), name)
        return _users_policy(name, built_in="plan, first-come, optimal, random")

    if name == "optimal":
        return planners.solve(problem).policy
    if name == "standard":
        return planners.solve_standard(problem).policy
    return _users_policy(name, built_in="optimal, standard, random")


def _users_policy(name: str, built_in: str) -> PolicyLike:
    """A saved agent, or `module:function`. A refusal lists the `built_in` names too."""
    if Path(name).is_file():
        if name.endswith(".py"):
            raise InputError(f"say which policy in the file is meant, as in {name}:my_policy")
        require_extra("rl")
        from ..agents.deep import load_agent

        agent: PolicyLike = load_agent(name)
        return agent

    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(
            f"policy {quote(name)} is not {built_in}, an agent's file, or module:function"
        )
    with running(name):
        policy: PolicyLike = UserModule.find(module).load(attribute)
    if inspect.isclass(policy):
        raise InputError(f"policy {quote(name)} is a class: name an instance of it")
    return policy


def _network_policy(network: ResourceNetwork, name: str) -> PolicyLike:
    if name == "plan":
        return planners.solve_network(network).policy
    if name == "first-come":  # An observation begins with the amount, which is 0 for none.
        return lambda observations: observations[:, 0] >= 0
    try:
        return planners.solve(network).policy
    except InputError:
        raise InputError(
            "this network has too many states for the optimal policy: the policy plan comes "
            "close, and smdp solve says how close"
        ) from None


@contextmanager
def running(*names: str) -> Iterator[None]:
    """A block in which the policies with these names may run a user's code.

    An error in that code becomes one line, and what it prints stays out of the results.
    """
    users_policies = [name for name in names if ":" in name]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # The user's code may do anything.
        if not users_policies:
            raise
        raise InputError(_describe_failure(error, users_policies)) from None


def _describe_failure(error: BaseException, names: list[str]) -> str:
    """Blame the policy whose file comes last in the traceback, or failing that all of them."""
    culprits = names
    place = ""
    for frame in traceback.extract_tb(error.__traceback__):
        file = Path(frame.filename)
        owners = [name for name in names if _file_stem(name) == file.stem]
        if owners:
            culprits = owners
            place = f" at line {frame.lineno} of {file.name}"

    quoted = " or ".join(map(quote, culprits))
    return f"policy {quoted} failed{place}: {type(error).__name__}: {error}"


def _file_stem(name: str) -> str:
    """Such as "mine", for both `folder/mine.py:policy` and `package.mine:policy`."""
    module, _, _ = name.rpartition(":")
    dotted = Path(module).name.removesuffix(".py")
    return dotted.split(".")[-1]
