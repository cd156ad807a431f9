"""Lets the plans and policies that releases 1.0.0 and 1.1.0 pickled open as today's."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from smdp_gym.model.data import expanded, with_unseen

from ..backups.distributions import backup_for
from ..backups.rule import DecisionRule
from ..policies.markov import PlannedPolicy
from ..policies.offer_policy import OfferPolicy
from ..policies.plan import Evaluation, Plan
from ..policies.policy import Policy, adapted
from ..wrappers.chain import exact_chain
from .constrained import ConstrainedPlan
from .plans import optimal_plan

# In those releases, each kind of plan had a class of policy of its own.
_POLICY_CLASSES = (
    "ThresholdPolicy",
    "StandardPolicy",
    "EndingPolicy",
    "EndingStandardPolicy",
    "TablePolicy",
    "ConstrainedPolicy",
    "_TransferredPolicy",
)


class _OlderPolicy(Policy):
    """Stands in for each of those classes, and becomes a `Policy` as it is read."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        policy = _rebuilt(type(self).__name__, state)
        vars(self).update(vars(policy) | {"_generator": state["_generator"]})
        self.__class__ = Policy  # type: ignore[assignment]


def _rebuilt(class_name: str, state: dict[str, Any]) -> Policy:
    """Today's policy for the attributes `state` of an instance of the older class."""
    model = state["_model"]
    encoding = state.get("_encoding")
    if encoding is None:
        encoding = exact_chain(model).encoding
    if "_transfer" in state:
        return adapted(state["_transfer"].policy, encoding)

    rules = None
    solved_model = model
    if "_given" in state:
        rules = [DecisionRule(accept) for accept in state["_given"]]
        solved_model = expanded(model)
    elif "Standard" in class_name:
        solved_model = with_unseen(model, np.ones(model.n_actions, bool))
    backup = backup_for(solved_model)

    # A shortest path's values do not say which ties go to a rule that ends, so it is solved again.
    if "Ending" in class_name:
        return optimal_plan(backup, encoding).policy
    return Policy(encoding, PlannedPolicy(model, state["_values"], backup, rules))


def register_older_names() -> None:
    """Put a class wherever such a pickle looks for one."""
    policies = {name: type(name, (_OlderPolicy,), {}) for name in _POLICY_CLASSES}
    classes_by_module: dict[str, dict[str, type]] = {
        "planners.plan": {"Evaluation": Evaluation, "Plan": Plan},
        "planners.policies": {**policies, "Transfer": SimpleNamespace},
        "planners.offers": {"OfferPolicy": OfferPolicy},
        "planners.constrained": {},
        "planners.constrained.solve": {"ConstrainedPlan": ConstrainedPlan},
    }
    for name, classes in classes_by_module.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(classes)
