"""RL baselines, the agent benchmark, figures and the `smdp` command.

Names load on first use, so that the command starts quickly and works without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .extras import require_extra

if TYPE_CHECKING:
    from .bench.arena import Arena
    from .rl.adapter import SB3VecEnv
    from .rl.callback import RegretCallback
    from .rl.deep import load_agent, train_ppo
    from .scoring import score

__all__ = ["Arena", "RegretCallback", "SB3VecEnv", "load_agent", "score", "train_ppo"]

_HOMES = {
    "Arena": ".bench.arena",
    "RegretCallback": ".rl.callback",
    "SB3VecEnv": ".rl.adapter",
    "load_agent": ".rl.deep",
    "score": ".scoring",
    "train_ppo": ".rl.deep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name].startswith(".rl."):
        require_extra("rl")
    return getattr(import_module(_HOMES[name], __name__), name)
