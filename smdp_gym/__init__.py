"""Markov decision processes with sequentially observed transitions: models and environments.

Importing the package registers its environments with Gymnasium.
"""

from .envs.registry import register as _register
from .files.archive import load
from .files.maps import read_map
from .files.tables.reading import read_table
from .model import Model
from .problems.admissions import admissions
from .problems.grid import grid
from .problems.investment import investment
from .problems.routing import routing
from .problems.toolkits import from_mdptoolbox, from_quantecon
from .problems.toy_text import from_gymnasium
from .support.errors import InputError, Notice, OutOfMemoryError, SolverError

__version__ = "1.0.0"
__all__ = [
    "InputError",
    "Model",
    "Notice",
    "OutOfMemoryError",
    "SolverError",
    "admissions",
    "from_gymnasium",
    "from_mdptoolbox",
    "from_quantecon",
    "grid",
    "investment",
    "load",
    "read_map",
    "read_table",
    "routing",
]

_register()
