"""RL baselines, the agent benchmark, figures and the `smdp` command.

Names load on first use, so that the command starts quickly and works without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support.extras import require_extra

if TYPE_CHECKING:
    from .agents.adapter import SB3VecEnv
    from .agents.callback import RegretCallback
    from .agents.deep import load_agent, train_ppo
    from .bench.api import benchmark, report
    from .bench.running.agents import Arena
    from .scoring import score

__all__ = [
    "Arena",
    "RegretCallback",
    "SB3VecEnv",
    "benchmark",
    "load_agent",
    "report",
    "score",
    "train_ppo",
]

_MODULE_OF = {
    "Arena": ".bench.running.agents",
    "RegretCallback": ".agents.callback",
    "SB3VecEnv": ".agents.adapter",
    "benchmark": ".bench.api",
    "load_agent": ".agents.deep",
    "report": ".bench.api",
    "score": ".scoring",
    "train_ppo": ".agents.deep",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULE_OF[name]
    if module.startswith(".agents."):  # These import Stable-Baselines3.
        require_extra("rl")
    return getattr(import_module(module, __name__), name)
