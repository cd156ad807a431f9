"""Exact planners, and exact and Monte Carlo policy evaluation, for `smdp_gym` models."""

from .evaluation.episodes import record
from .evaluation.estimators import estimate_off_policy, estimate_values
from .evaluation.exact import evaluate
from .evaluation.monte_carlo import Estimate, simulate
from .evaluation.recording import RecordRegret
from .evaluation.regret import Mistake, Regret, regret
from .histories.backtest import Backtest, backtest
from .histories.logs import held_out
from .networks.solve import NetworkPlan, solve_network
from .policies.offer_policy import offer_policy
from .policies.plan import Evaluation, Plan
from .policies.policy import Policy
from .solvers.constrained import ConstrainedPlan, solve_constrained
from .solvers.older_pickles import register_older_names
from .solvers.ordering import best_order
from .solvers.solve import solve, solve_lookahead, solve_standard

__all__ = [
    "Backtest",
    "ConstrainedPlan",
    "Estimate",
    "Evaluation",
    "Mistake",
    "NetworkPlan",
    "Plan",
    "Policy",
    "RecordRegret",
    "Regret",
    "backtest",
    "best_order",
    "estimate_off_policy",
    "estimate_values",
    "evaluate",
    "held_out",
    "offer_policy",
    "record",
    "regret",
    "simulate",
    "solve",
    "solve_constrained",
    "solve_lookahead",
    "solve_network",
    "solve_standard",
]

register_older_names()
