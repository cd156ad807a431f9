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
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.support import notify, quote

from ..loading.problem_names import model_or_network, named_problem
from ..loading.user_code import UserModule
from ..scoring import random_policy
from ..support.extras import require_extra
from .requests import ProblemSource, everyday_number

# These keywords hold labels, names or lists, in which a comma is no decimal mark.
_NOT_NUMBERS = {
    *("start", "destination", "sheet", "weight", "roads"),
    *("rewards", "rounds", "seasons", "unseen"),
}


def open_problem(source: ProblemSource) -> Model:
    """The model that `source` names, after any notices about it."""
    return named_problem(source.problem, _keywords(source))


def open_model_or_network(source: ProblemSource) -> Model | ResourceNetwork:
    """As `open_problem`, for a command that takes a network too."""
    return model_or_network(source.problem, _keywords(source))


def _keywords(source: ProblemSource) -> dict[str, Any]:
    keywords = {key: _keyword(key, text) for key, text in _pairs("--set", source.keywords).items()}
    if source.horizon is not None:
        keywords["horizon"] = _keyword("horizon", source.horizon)
    if str(keywords.get("horizon")).lower() in ("inf", "infinity"):
        keywords["horizon"] = None
    if source.columns:
        keywords["columns"] = _pairs("--column", source.columns)
    for option in ("discount", "start", "encoding", "decimal", "sheet"):
        if getattr(source, option) is not None:
            keywords[option] = getattr(source, option)
    return keywords


def open_observed(source: ProblemSource) -> Problem | ResourceNetwork:
    """As `open_model_or_network`, but an environment if `--set observation=` picks an encoding."""
    keywords = _pairs("--set", source.keywords)
    observation = keywords.pop("observation", None)
    model = open_model_or_network(replace(source, keywords=list(map("=".join, keywords.items()))))
    if observation is None:
        return model
    if isinstance(model, ResourceNetwork):
        return NetworkFeatures(model, observation).network  # It refuses any but its own.
    return gym.make("SMDP-v0", model=model, observation=_parse(observation))


def _pairs(option: str, items: list[str] | None) -> dict[str, str]:
    """The KEY=VALUE items of a repeated option."""
    for item in items or ():
        if "=" not in item:
            raise InputError(f"{option} needs KEY=VALUE, not {quote(item)}")
    return {key.strip(): value for key, _, value in (item.partition("=") for item in items or ())}


def _keyword(key: str, text: str) -> object:
    try:
        number = None if key in _NOT_NUMBERS else everyday_number(text)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    if number is None:
        return _parse(text)
    if re.fullmatch(r"\s*[+-]?[1-9][0-9]*,[0-9]+\s*", text):
        notify(f"{key}={text} was read as the number {number}; a list needs brackets, [{text}]")
    return number


def _parse(text: str) -> object:
    """A JSON value if `text` is one, and otherwise the text itself."""
    if re.fullmatch(r"-?\.[0-9]+", text):  # JSON wants a digit before the point.
        return float(text)
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except (ValueError, RecursionError):
        if text.startswith("{"):  # JSON has no numbers as keys, as in {1: 0.9, 5: 0.1}.
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                return ast.literal_eval(text)
        return text


def named_policy(problem: Problem | ResourceNetwork, name: str) -> PolicyLike:
    """The policy that `--policy` names, for a model, a network or an environment."""
    if name == "random":
        return random_policy
    known = "optimal, standard, random"
    if isinstance(problem, ResourceNetwork):
        known = "plan, first-come, optimal, random"
        if name in ("plan", "first-come", "optimal"):
            return _network_policy(problem, name)
    elif name in ("optimal", "standard"):
        return (planners.solve if name == "optimal" else planners.solve_standard)(problem).policy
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
            f"policy {quote(name)} is not {known}, an agent's file, or module:function"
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
    """Where these policies may run users' code: its errors are one line, and it spoils no JSON."""
    theirs = [name for name in names if ":" in name]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # The user's code may do anything.
        if not theirs:
            raise
        culprits = theirs
        place = ""
        for frame in traceback.extract_tb(error.__traceback__):
            file = Path(frame.filename)
            if owners := [name for name in theirs if _file_stem(name) == file.stem]:
                culprits = owners
                place = f" at line {frame.lineno} of {file.name}"
        raise InputError(
            f"policy {' or '.join(map(quote, culprits))} failed{place}: "
            f"{type(error).__name__}: {error}"
        ) from None


def _file_stem(name: str) -> str:
    return Path(name.rpartition(":")[0]).name.removesuffix(".py").rpartition(".")[2]
