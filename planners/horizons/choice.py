"""The one place that tests a model's kind of horizon."""

from smdp_gym import Model

from .discounted import DiscountedSolver
from .finite import FiniteHorizonSolver
from .shortest_path import ShortestPathSolver
from .solver import Solver


def solver_for(model: Model) -> Solver:
    """The solver for a finite horizon, a discount, or neither."""
    if model.horizon is not None:
        return FiniteHorizonSolver(model)
    if model.discount < 1:
        return DiscountedSolver(model)
    return ShortestPathSolver(model)
