"""Let tests run on the oldest Gymnasium too. On the pinned one, none of this skips anything."""

import gymnasium as gym
import pytest

from smdp_gym.envs.versions import AutoresetMode

VERSION = tuple(map(int, gym.__version__.split(".")[:2]))
MODES = list(AutoresetMode) if VERSION >= (1, 1) else [AutoresetMode.NEXT_STEP]
CLIFF = next(name for name in gym.registry if name.startswith("CliffWalking-"))
# Our refusal, and the errors of a pool or a pickle that names a mode.
NEEDS_MODES = (
    r"Error: (.* needs Gymnasium 1\.1 or later|.*(argument 'autoreset_mode|'AutoresetMode)')"
)


def needs_gymnasium(*version):
    return pytest.mark.skipif(version > VERSION, reason=f"needs Gymnasium {version}")


def pool_keywords(mode):
    """The keywords that put a SyncVectorEnv or an AsyncVectorEnv in this mode."""
    return {} if mode is AutoresetMode.NEXT_STEP else {"autoreset_mode": mode}
