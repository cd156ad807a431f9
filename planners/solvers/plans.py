"""Run a model's solver on a backup, and wrap what it finds as a plan or an evaluation."""

from collections.abc import Callable

from smdp_gym import Model
from smdp_gym.envs.base_encoding import ModelEncoding

from ..backups.backup import Backup
from ..backups.distributions import backup_for
from ..backups.fixed import FixedBackup
from ..backups.rule import DecisionRule
from ..horizons.choice import solver_for
from ..horizons.solution import NO_LIMITS, Limits
from ..policies.markov import PlannedPolicy
from ..policies.plan import Evaluation, Plan
from ..policies.policy import Policy


def optimal_plan(backup: Backup, encoding: ModelEncoding, limits: Limits = NO_LIMITS) -> Plan:
    """The best plan that `backup` allows, for the model and the observations of `encoding`."""
    solution = solver_for(backup.model).optimise(backup, limits)
    policy = PlannedPolicy(encoding.model, solution.values, backup, solution.rules)
    return Plan(encoding.model, solution.values, solution.error_bound, Policy(encoding, policy))


def policy_values(model: Model, backup: FixedBackup) -> Evaluation:
    """The values of the backup's policy on `model`."""
    solution = solver_for(model).evaluate(backup)
    return Evaluation(model, solution.values, solution.error_bound)


def rule_values(model: Model, rules: Callable[[int], DecisionRule]) -> Evaluation:
    """The values of following `rules`, which gives each epoch's rule by the model's outcomes."""
    return policy_values(model, FixedBackup(backup_for(model), rules))
