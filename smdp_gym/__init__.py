"""Markov decision processes with sequentially observed transitions: models and environments.

Importing the package registers its environments with Gymnasium.
"""

from .envs.registry import register as _register
from .model import Model
from .problems.grid import grid
from .problems.toy_text import from_gymnasium
from .support.errors import InputError, Notice

__version__ = "1.0.0"
__all__ = ["InputError", "Model", "Notice", "from_gymnasium", "grid"]

_register()
