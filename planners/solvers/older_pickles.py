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
from .horizons import optimal_plan


class _OlderPolicy:
    """Becomes a `Policy` as it is read. Each kind of plan had a class of its own."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state["_model"]
        kind = type(self).__name__
        encoding = state.get("_encoding") or exact_chain(model).encoding
        if "_transfer" in state:
            policy = adapted(state["_transfer"].policy, encoding)
        else:
            rules = None
            seen = model
            if "_given" in state:
                rules = list(map(DecisionRule, state["_given"]))
                seen = expanded(model)
            elif "Standard" in kind:
                seen = with_unseen(model, np.ones(model.n_actions, bool))
            backup = backup_for(seen)
            if "Ending" in kind:  # Its values do not say which ties go to a rule that ends.
                policy = optimal_plan(backup, encoding).policy
            else:
                policy = Policy(encoding, PlannedPolicy(model, state["_values"], backup, rules))
        vars(self).update(vars(policy) | {"_generator": state["_generator"]})
        self.__class__ = Policy  # type: ignore[assignment]


def register_older_names() -> None:
    """Put a class wherever such a pickle looks for one."""
    kinds = "Threshold", "Standard", "Ending", "EndingStandard", "Table", "Constrained"
    names = [f"{kind}Policy" for kind in (*kinds, "_Transferred")]
    policies = {name: type(name, (_OlderPolicy,), {}) for name in names}
    modules: dict[str, dict[str, type]] = {
        "planners.plan": {"Evaluation": Evaluation, "Plan": Plan},
        "planners.policies": {**policies, "Transfer": SimpleNamespace},
        "planners.offers": {"OfferPolicy": OfferPolicy},
        "planners.constrained": {},
        "planners.constrained.solve": {"ConstrainedPlan": ConstrainedPlan},
    }
    for module, classes in modules.items():
        vars(sys.modules.setdefault(module, ModuleType(module))).update(classes)
