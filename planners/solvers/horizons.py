"""Pick the solver for a model's kind of horizon."""

from collections.abc import Callable
from typing import NamedTuple

from smdp_gym import Model
from smdp_gym.envs.base_encoding import ModelEncoding

from ..backups.backup import Backup
from ..backups.distributions import backup_for
from ..backups.fixed import FixedBackup
from ..backups.rule import DecisionRule
from ..policies.markov import PlannedPolicy
from ..policies.plan import Evaluation, Plan
from ..policies.policy import Policy
from . import chains, discounted, finite_horizon, shortest_path
from .solution import NO_LIMITS, Limits, Solution


class Solver(NamedTuple):
    """The methods for one kind of horizon."""

    optimise: Callable[[Backup, Limits], Solution]
    evaluate: Callable[[FixedBackup], Solution]
    always_ends: bool  # whatever the policy does


def solver_for(model: Model) -> Solver:
    """The solver for a finite horizon, a discount, or neither."""
    if model.horizon is not None:
        return Solver(finite_horizon.optimise, finite_horizon.optimise, True)
    if model.discount < 1:
        return Solver(discounted.optimise, discounted.optimise, True)
    return Solver(shortest_path.optimise, chains.evaluate, False)


def optimal_plan(backup: Backup, encoding: ModelEncoding, limits: Limits = NO_LIMITS) -> Plan:
    """The best plan that `backup` allows, for the model and the observations of `encoding`."""
    values, error_bound, rules = solver_for(backup.model).optimise(backup, limits)
    policy = PlannedPolicy(encoding.model, values, backup, rules)
    return Plan(encoding.model, values, error_bound, Policy(encoding, policy))


def policy_values(model: Model, backup: FixedBackup) -> Evaluation:
    """The values of the backup's policy on `model`."""
    values, error_bound, _ = solver_for(model).evaluate(backup)
    return Evaluation(model, values, error_bound)


def rule_values(model: Model, rules: Callable[[int], DecisionRule]) -> Evaluation:
    """The values of following `rules`, which gives a rule by the outcomes of `model`."""
    return policy_values(model, FixedBackup(backup_for(model), rules))
