"""The model that `problem.py:name` or `module:name` stands for."""

import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Hashable, Sequence
from contextlib import redirect_stdout, suppress

import gymnasium as gym

from planners.wrappers.chain import exact_chain
from smdp_gym import InputError, Model
from smdp_gym.envs.registry import call_with
from smdp_gym.model.tuples import field_orders, read_tuple
from smdp_gym.support import listing, quote

from .user_code import UserModule

_SETTINGS = ("horizon", "start", "terminal_rewards", "discount")


def is_problem_file(name: str) -> bool:
    """Whether this is `file.py:name`, or a `file.py` that lacks its name."""
    return name.endswith(".py") or name.rpartition(":")[0].endswith(".py")


def is_problem_in_module(name: str) -> bool:
    """Whether this is `module:name`, and not Gymnasium's `module:id`."""
    module, _, attribute = name.rpartition(":")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        return False
    with suppress(Exception, SystemExit), redirect_stdout(sys.stderr):  # Reported when it is run.
        importlib.import_module(UserModule.find(module).name)
    return all(attribute != spec.name for spec in gym.registry.values())


def run_problem_file(name: str, keywords: dict[str, object]) -> Model:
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
    return isinstance(value, Model) or (inspect.isfunction(value) and value.__module__ == module)


def _build(given: object, name: str, keywords: dict[str, object]) -> Model:
    """A function gets the keywords that it takes. Other settings go to the finished model."""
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
                f"{name} must give a Model, and needs a value for {key}: add --set {key}=VALUE"
            )

    def call(own: dict[str, object]) -> Model:
        model = call_with(given, own, name)
        if hasattr(getattr(model, "unwrapped", None), "model"):
            return exact_chain(model).model
        if not isinstance(model, Model):
            raise InputError(f"{name} must return a Model, not {quote(model)}")
        return model

    if isinstance(text := own.get("start"), str):
        del own["start"]
        default = parameters["start"].default if "start" in parameters else None
        # Only the problem's own states can tell which kind of label the text stands for.
        examples: Sequence[Hashable] = [default]
        if default is None:
            with suppress(InputError):  # It may not build without a start.
                examples = call(own).states
        own["start"] = _label_like(examples, text)
    model, settings = call(own), {key: keywords[key] for key in later & keywords.keys()}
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
