"""What differs between the versions of Gymnasium that we support.

Gymnasium 1.0 restarts an ended copy in the next step, and has no name for that. Version 1.1 added
the other autoreset modes and `options["reset_mask"]`.
"""

from enum import Enum
from typing import TYPE_CHECKING

import gymnasium as gym

from ..support.errors import InputError, quote
from ..support.messages import argument, option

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
    """The mode of this name. One that Gymnasium lacks is refused: its wrappers would miscount."""
    try:
        mode = AutoresetMode(given)
    except ValueError:
        known = ", ".join(repr(each.value) for each in AutoresetMode)
        raise InputError(
            argument("autoreset_mode") + f" must be one of {known}, not {quote(given)}"
        ) from None
    if not HAS_AUTORESET_MODES and mode is not AutoresetMode.NEXT_STEP:
        raise _too_old(option("autoreset_mode", mode.value), 'use "NextStep"')
    return mode


def require_reset_mask(env: object) -> None:
    """Refuse a vector environment or wrapper of Gymnasium's that cannot reset only some copies."""
    if HAS_AUTORESET_MODES:
        return
    without_reset_mask = (
        gym.vector.SyncVectorEnv,
        gym.vector.AsyncVectorEnv,
        gym.wrappers.vector.RecordEpisodeStatistics,
    )
    if isinstance(env, without_reset_mask):
        raise _too_old(
            f"restarting one copy of a {type(env).__name__}",
            "use the native vector environment, without RecordEpisodeStatistics",
        )


def _too_old(what: str, advice: str) -> InputError:
    return InputError(
        what + f" needs Gymnasium 1.1 or later, and {gym.__version__} is installed: upgrade it, "
        f"or {advice}"
    )
