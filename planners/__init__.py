"""Exact planners, and exact and Monte Carlo policy evaluation, for `smdp_gym` models."""

from .constrained.solve import ConstrainedPlan, solve_constrained
from .evaluation.exact import evaluate
from .evaluation.monte_carlo import Estimate, simulate
from .evaluation.regret import Mistake, Regret, regret
from .exact.order import best_order
from .exact.solve import solve, solve_lookahead, solve_standard
from .plan import Evaluation, Plan
from .policies import Policy

__all__ = [
    "ConstrainedPlan",
    "Estimate",
    "Evaluation",
    "Mistake",
    "Plan",
    "Policy",
    "Regret",
    "best_order",
    "evaluate",
    "regret",
    "simulate",
    "solve",
    "solve_constrained",
    "solve_lookahead",
    "solve_standard",
]
