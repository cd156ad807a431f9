"""From the command line's --policy to a policy."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import planners
from smdp_gym import InputError
from smdp_gym.support import quote

from ..extras import require_extra
from ..scoring import random_policy
from ..user_code import UserModule


def named_policy(problem: Any, name: str) -> Any:
    """The policy that `--policy` names, for a model or an environment."""
    if name == "random":
        return random_policy
    if name in ("optimal", "standard"):
        return (planners.solve if name == "optimal" else planners.solve_standard)(problem).policy
    if Path(name).is_file():
        if name.endswith(".py"):
            raise InputError(f"say which policy in the file is meant, as in {name}:my_policy")
        require_extra("rl")
        from ..rl.deep import load_agent

        return load_agent(name)
    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(
            f"policy {quote(name)} is not optimal, standard, random, an agent's file, "
            "or module:function"
        )
    with running(name):
        policy = UserModule.find(module).load(attribute)
    if inspect.isclass(policy):
        raise InputError(f"policy {quote(name)} is a class: name an instance of it")
    return policy


@contextmanager
def running(*names: str | None) -> Iterator[None]:
    """Where these policies may run users' code: its errors are one line, and it spoils no JSON."""
    theirs = [name for name in names if name and ":" in name]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # The user's code may do anything.
        if not theirs:
            raise
        culprits, place = theirs, ""
        for frame in traceback.extract_tb(error.__traceback__):
            file = Path(frame.filename)
            if owners := [name for name in theirs if _file_stem(name) == file.stem]:
                culprits, place = owners, f" at line {frame.lineno} of {file.name}"
        raise InputError(
            f"policy {' or '.join(map(quote, culprits))} failed{place}: "
            f"{type(error).__name__}: {error}"
        ) from None


def _file_stem(name: str) -> str:
    return Path(name.rpartition(":")[0]).name.removesuffix(".py").rpartition(".")[2]
