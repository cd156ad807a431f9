"""The environment ids, the problem behind each, and the reader that a file needs."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from typing_extensions import override

from ..files.archive import load
from ..files.networks.reading import read_network
from ..files.source import PARQUET_MAGIC, ZIP_MAGIC, is_frame, name_of, naming
from ..files.tables.reading import read_table
from ..model.core import Model, model_of
from ..model.network import ResourceNetwork, network_of
from ..model.writing import MANIFEST
from ..problems.admissions import admissions
from ..problems.grid import grid, read_map
from ..problems.investment import investment
from ..problems.maps import looks_like_map
from ..problems.networks import airline
from ..problems.offers import offers, sample_fares
from ..problems.routing import routing
from ..support.errors import ArgumentError, InputError, quote
from ..support.messages import option
from ..support.output import PathLike
from ..tasks.definitions import DEFINITIONS, NETWORK_SUITE, task_problem
from .versions import AutoresetMode

_Built = TypeVar("_Built")

_LONGEST_LISTED_RANGE = 1_000_000  # such as of seeds. A longer one stays out of memory.
_HEAD_BYTES = 4096  # So much of a file is read to tell its kind.
_FIRST_ENTRY_BYTES = 64  # A zip file names its first entry within these.
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"


def _given_model(model: Any = None, **keywords: object) -> Model:
    """The model of `SMDP-v0`. `keywords` go to its reader, or else to `Model.replace`."""
    if model is None:
        raise InputError(
            "SMDP-v0 needs a problem: pass " + option("model") + ", a Model, a data frame or a path"
        )
    if is_frame(model):
        return call_with(partial(read_table, model), keywords, name_of(model))
    if isinstance(model, str | os.PathLike):
        reader = reader_for(model)
        if reader is not load:
            return call_with(partial(reader, model), keywords, os.fspath(model))
        model = load(model)

    finished = model_of(model)
    if not keywords:
        return finished
    return call_with(finished.replace, keywords, "a finished model")


def _offers(rewards: Any = None, **keywords: object) -> Model:
    """By default a shift of two hours on made-up taxi fares, which come three minutes apart."""
    if rewards is None:
        rewards, minutes = sample_fares(500)
        keywords = {"capacity": 120, "sizes": minutes, "wait": 3, **keywords}
    return call_with(partial(offers, rewards), keywords, "SMDPOffers-v0")


PROBLEMS: dict[str, Callable[..., Model]] = {
    "SMDP-v0": _given_model,
    "SMDPGrid-v0": grid,
    "SMDPRouting-v0": routing,
    "SMDPAdmissions-v0": admissions,
    "SMDPInvestment-v0": investment,
    "SMDPOffers-v0": _offers,
}
NETWORK_ID = "SMDPNetwork-v0"
ENV_IDS = (*PROBLEMS, NETWORK_ID)
TASK_IDS = {f"SMDP/{name}": name for name in DEFINITIONS}


def call_with(build: Callable[..., _Built], keywords: Mapping[str, object], name: str) -> _Built:
    """Call `build` with users' `keywords`, and name any that it does not take."""
    parameters = inspect.signature(build).parameters.values()
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    if not takes_any_keyword:
        known = [parameter.name for parameter in parameters]
        for keyword in keywords:
            if keyword not in known:
                # TorchRL tries a keyword, and drops it on reading Python's own words.
                raise ArgumentError(
                    f"unexpected keyword argument {quote(keyword)}: "
                    f"{name} has no keyword {quote(keyword)}; it takes {', '.join(known)}"
                )
    return build(**keywords)


def build_task(env_id: str, keywords: Mapping[str, object]) -> Model | ResourceNetwork:
    """The problem of one of the benchmark's tasks. The keywords are `instance` and `split`."""
    return call_with(partial(task_problem, TASK_IDS[env_id]), keywords, env_id)


def build_problem(env_id: str, keywords: Mapping[str, object]) -> Model:
    """The model of a registered environment."""
    if env_id in TASK_IDS:
        return model_of(build_task(env_id, keywords))
    return call_with(PROBLEMS[env_id], keywords, env_id)


def build_network(keywords: Mapping[str, Any]) -> ResourceNetwork:
    """The network of a task, or of `SMDPNetwork-v0`: `network=` or its file, or an `airline`."""
    others = dict(keywords)
    if others.get("problem") in TASK_IDS:
        task_id = others.pop("problem")
        return network_of(build_task(task_id, others))

    network = others.pop("network", None)
    if network is None:
        return call_with(airline, others, NETWORK_ID)
    if isinstance(network, str | os.PathLike):
        return call_with(partial(read_network, network), others, os.fspath(network))
    if others:
        raise ArgumentError(
            f"unexpected keyword argument {quote(min(others))}: a finished network takes none"
        )
    return network_of(network)


class _ModelSpec(EnvSpec):
    """The spec of an environment whose problem is given as an object, which JSON cannot hold."""

    @override
    def to_json(self) -> str:
        if self.kwargs.get("network") is not None:
            raise ArgumentError(
                "JSON cannot hold a ResourceNetwork: call network.save('network.smdp'), and make "
                f"the environment with gym.make('{NETWORK_ID}', network='network.smdp')"
            )
        # Minari passes on the message of a TypeError, and goes on without the spec.
        raise ArgumentError(
            "JSON cannot hold a Model: call model.save('problem.smdp'), and make the environment "
            "with gym.make('SMDP-v0', model='problem.smdp')"
        )


class _SharedKeywords(dict[str, object]):
    """A spec's keywords, whose copies share the values: one may be a history of a million rows."""

    def __deepcopy__(self, memo: object) -> "_SharedKeywords":
        return _SharedKeywords(self)


def _plain(value: object) -> object:
    """The plain value that means the same as a keyword's value, or else the value itself."""
    if isinstance(value, range) and len(value) <= _LONGEST_LISTED_RANGE:
        return list(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, AutoresetMode):
        return value.value
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    return value


def portable(spec: EnvSpec) -> EnvSpec:
    """`spec` in a form that `to_json` can write, or else one that says how to get there."""
    plain = {key: _plain(value) for key, value in spec.kwargs.items()}
    if any(plain[key] is not value for key, value in spec.kwargs.items()):
        spec = replace(spec, kwargs=plain)
    if not all(isinstance(each, str | int | float | None) for each in spec.kwargs.values()):
        spec = replace(spec, kwargs=_SharedKeywords(spec.kwargs))

    problem = spec.kwargs.get("model", spec.kwargs.get("network"))
    is_object = problem is not None and not isinstance(problem, str)
    if not is_object and not is_frame(spec.kwargs.get("rewards")):
        return spec
    arguments = {field.name: getattr(spec, field.name) for field in fields(spec) if field.init}
    return _ModelSpec(**arguments)


def register() -> None:
    """Make every id known to Gymnasium."""
    register_model = partial(
        gym.register,
        entry_point="smdp_gym.envs.single:SequentialEnv",
        vector_entry_point="smdp_gym.envs.vector:SequentialVectorEnv",
    )
    register_network = partial(
        gym.register,
        entry_point="smdp_gym.envs.networks.environments:NetworkEnv",
        vector_entry_point="smdp_gym.envs.networks.environments:NetworkVectorEnv",
    )
    for env_id in PROBLEMS:
        register_model(env_id, kwargs={"problem": env_id})
    register_network(NETWORK_ID)
    for env_id, name in TASK_IDS.items():
        register_task = register_network if name in NETWORK_SUITE else register_model
        keywords = {"problem": env_id}
        observation = DEFINITIONS[name].observation
        if observation is not None:
            keywords["observation"] = observation
        register_task(env_id, kwargs=keywords)


def reader_for(path: PathLike) -> Callable[..., Model]:
    """`load`, `read_map` or `read_table`: by the name's ending, or else by the first bytes."""
    suffix = Path(path).suffix.lower()
    if suffix == ".smdp":
        return load
    if suffix == ".map":
        return read_map
    if not Path(path).is_file():
        return read_table

    with naming(path), open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(ZIP_MAGIC):  # A saved model, or a workbook.
        is_saved_model = MANIFEST.encode() in head[:_FIRST_ENTRY_BYTES]
        return load if is_saved_model else read_table
    if head.startswith(PARQUET_MAGIC) or suffix in (".csv", ".tsv"):
        return read_table

    # Without its NUL bytes and byte-order mark, a map in any Unicode encoding is ASCII.
    text = head.replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS).decode(errors="ignore")
    return read_map if looks_like_map(text) else read_table
