"""Markov decision processes with sequentially observed transitions: models and environments.

Importing the package registers its environments with Gymnasium. Its parts import one way: each of
`support`, `model`, `files`, `problems`, `tasks` and `envs` uses only those before it.
"""

from .envs.registry import register as _register
from .files.archive import load
from .files.networks.reading import read_network
from .files.tables.reading import read_table
from .model.builders.function import Unseen
from .model.core import Model
from .model.distribution import Distribution
from .model.network import Request, ResourceNetwork
from .problems.admissions import admissions
from .problems.conversions import from_gymnasium, from_mdptoolbox, from_quantecon
from .problems.grid import grid, read_map
from .problems.investment import investment
from .problems.networks import airline, cargo, hotel
from .problems.offers import offers
from .problems.routing import routing
from .support.errors import InputError, Notice, OutOfMemoryError, SolverError

__version__ = "1.2.0"
__all__ = [
    "Distribution",
    "InputError",
    "Model",
    "Notice",
    "OutOfMemoryError",
    "Request",
    "ResourceNetwork",
    "SolverError",
    "Unseen",
    "admissions",
    "airline",
    "cargo",
    "from_gymnasium",
    "from_mdptoolbox",
    "from_quantecon",
    "grid",
    "hotel",
    "investment",
    "load",
    "offers",
    "read_map",
    "read_network",
    "read_table",
    "routing",
]

_register()
