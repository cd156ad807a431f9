"""Train one agent, and score it beside the random, standard and optimal policies."""

from dataclasses import dataclass
from pathlib import Path

import planners
from planners import Estimate
from smdp_gym import Model
from smdp_gym.model.core import model_of
from smdp_gym.support import require_memory

from ..scoring import ReferenceValues
from .inputs import named_policy, open_observed
from .requests import ProblemSource

_CURVE_POINTS = 25


@dataclass(frozen=True)
class ScoredTraining:
    """An agent's learning curve, and each policy's exact and sampled value."""

    model: Model
    learner: str  # as a title
    curve: list[dict[str, float]]
    references: ReferenceValues
    values: dict[str, tuple[float, Estimate]]


def train_and_score(
    source: ProblemSource,
    learner: str,
    steps: int,
    episodes: int,
    seed: int,
    one_hot: bool,
    save: Path | None,
) -> ScoredTraining:
    """`learner` is ppo or q-learning. The agent is saved before it is scored."""
    require_memory(24 * episodes, f"--episodes {episodes}")  # Before the training, not after it.
    model, every = open_observed(source), max(steps // _CURVE_POINTS, 1)
    references = ReferenceValues.of(model)
    if learner == "ppo":
        from ..agents.callback import RegretCallback
        from ..agents.deep import save_agent, train_ppo

        callback = RegretCallback(model, every)
        agent = train_ppo(model, steps, seed, one_hot=one_hot, callback=callback)
        title, curve = "PPO", callback.history
        if save is not None:
            save_agent(agent, save)
    else:
        from ..agents.q_learning import train_q_learning

        title, (agent, curve) = "Q-learning", train_q_learning(model, steps, seed, every)
    values = {}
    for name in ("random", "standard", learner, "optimal"):
        policy = agent if name == learner else named_policy(model, name)
        value = planners.evaluate(model, policy).value
        values[name] = value, planners.simulate(model, policy, episodes, seed)
    return ScoredTraining(model_of(model), title, curve, references, values)
