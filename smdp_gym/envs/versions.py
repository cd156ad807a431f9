"""What differs between the versions of Gymnasium that we support.

Gymnasium 1.0 restarts an ended copy in the next step, and has no name for that. Version 1.1 added
the other autoreset modes and `options["reset_mask"]`.
"""

from enum import Enum
from typing import TYPE_CHECKING

import gymnasium as gym

from ..support.errors import InputError, quote

__all__ = ["AutoresetMode", "checked_mode", "require_reset_mask"]

HAS_AUTORESET_MODES = hasattr(gym.vector, "AutoresetMode")

if TYPE_CHECKING or HAS_AUTORESET_MODES:
    from gymnasium.vector import AutoresetMode
else:

    class AutoresetMode(Enum):
        """The modes, by the names that later versions give them."""

        NEXT_STEP = "NextStep"
        SAME_STEP = "SameStep"
        DISABLED = "Disabled"


def checked_mode(given: AutoresetMode | str) -> AutoresetMode:
    """The mode of this name, if the installed Gymnasium has it. Its wrappers miscount in others."""
    try:
        mode = AutoresetMode(given)
    except ValueError:
        known = ", ".join(repr(each.value) for each in AutoresetMode)
        raise InputError(f"autoreset_mode must be one of {known}, not {quote(given)}") from None
    if not HAS_AUTORESET_MODES and mode is not AutoresetMode.NEXT_STEP:
        raise _too_old(f"autoreset_mode={mode.value!r}", "use 'NextStep'")
    return mode


def require_reset_mask(env: object) -> None:
    """Refuse a vector environment or wrapper of Gymnasium's that cannot reset only some copies."""
    pools = gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv
    if not HAS_AUTORESET_MODES and isinstance(
        env, (*pools, gym.wrappers.vector.RecordEpisodeStatistics)
    ):
        raise _too_old(
            f"restarting one copy of a {type(env).__name__}",
            "use the native vector environment, without RecordEpisodeStatistics",
        )


def _too_old(what: str, advice: str) -> InputError:
    return InputError(
        f"{what} needs Gymnasium 1.1 or later, and {gym.__version__} is installed: upgrade it, "
        f"or {advice}"
    )
