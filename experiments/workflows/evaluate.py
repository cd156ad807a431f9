"""A policy's value, exact and by Monte Carlo: of one that is named, or one that is trained here."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import planners
from planners import Estimate
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.evaluation.coverage import RareOutcomes
from planners.evaluation.monte_carlo import summarise
from planners.evaluation.network_rollout import notify_of_rare_requests
from planners.policies.plan import PolicyLike
from planners.wrappers.chain import Problem, WrapperChain
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.model.core import model_of
from smdp_gym.support import Floats, require_memory

from ..loading.problem_names import network_refusal
from ..scoring import ReferenceValues
from .inputs import named_policy, open_observed, running
from .requests import ProblemSource

if TYPE_CHECKING:
    import pyarrow as pa

_RECORDED_EPISODES = 1000
_CURVE_POINTS = 25


@dataclass(frozen=True)
class Simulation:
    """The value of the first of `names`, less that of any second."""

    model: Model | ResourceNetwork
    names: list[str]
    seed: int
    exact: float | None  # None for a network, and if a policy has memory
    estimate: Estimate
    steps: "pa.Table | None"  # the first policy's episodes, if they were recorded


def simulate_policy(
    problem: Problem | ResourceNetwork,
    names: list[str],
    episodes: int | None,
    seed: int,
    precision: float | None,
    greedy: bool,
    variance_reduction: bool,
    record: bool,
) -> Simulation:
    """Play one policy, or two on the same draws. The options are those of `planners.simulate`."""
    encoder = WrapperChain.of(problem).encoder
    steps = None
    if record and episodes is None and precision is None:
        episodes = _RECORDED_EPISODES

    def fresh_policies() -> list[PolicyLike]:
        return [named_policy(problem, name) for name in names]

    policies = fresh_policies()
    exact = None
    has_memory = False
    with running(*names):
        try:
            if not isinstance(problem, ResourceNetwork):
                first, *others = (
                    planners.evaluate(problem, each, deterministic=greedy).value
                    for each in policies
                )
                exact = first - sum(others)
        except NeedsEpisodes:  # Finding that out has left traces in the policy's memory.
            has_memory = True
            policies = fresh_policies()
        if record and len(names) == 1 and precision is None and not variance_reduction:
            # Played once, so that this holds for a policy that tosses its own coins too.
            assert episodes is not None
            steps = planners.record(problem, policies[0], episodes, seed, deterministic=greedy)
            estimate = summarise(_returns(steps), 0.95)
            if isinstance(encoder, NetworkFeatures):
                notify_of_rare_requests(encoder, estimate.stderr, episodes)
            else:
                rare = RareOutcomes(model_of(problem))
                rare.notify_if_too_narrow(estimate.mean, estimate.stderr, episodes, None)
        else:
            estimate = planners.simulate(
                problem,
                policies[0],
                episodes,
                seed,
                against=policies[1] if len(names) > 1 else None,
                precision=precision,
                deterministic=greedy,
                stepwise=has_memory or record,
                variance_reduction=variance_reduction,
            )
            if record:
                steps = _replay(problem, fresh_policies(), estimate.returns, seed, greedy)
    return Simulation(encoder.problem, names, seed, exact, estimate, steps)


def _returns(table: "pa.Table") -> Floats:
    return np.bincount(table["episode"].to_numpy(), table["reward"].to_numpy()).astype(float)


def _replay(
    problem: Problem | ResourceNetwork,
    policies: list[PolicyLike],
    returns: Floats,
    seed: int,
    greedy: bool,
) -> "pa.Table":
    """The first policy's part of the episodes that gave `returns`."""
    tables = [
        planners.record(problem, p, len(returns), seed, deterministic=greedy) for p in policies
    ]
    first, *others = map(_returns, tables)
    if not np.allclose(first - sum(others), returns, rtol=0, atol=1e-9 * np.abs(first).max()):
        raise InputError(
            "the policy plays other episodes each time for one seed, so --record cannot go with "
            "--against, --precision or --variance-reduction: let it give a probability of "
            "accepting instead of tossing its own coins"
        )
    return tables[0]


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
    model = open_observed(source)
    every = max(steps // _CURVE_POINTS, 1)
    if isinstance(model, ResourceNetwork):
        raise network_refusal(source.problem)
    references = ReferenceValues.of(model)
    if learner == "ppo":
        from ..agents.callback import RegretCallback
        from ..agents.deep import save_agent, train_ppo

        callback = RegretCallback(model, every)
        agent = train_ppo(model, steps, seed, one_hot=one_hot, callback=callback)
        title = "PPO"
        curve = callback.history
        if save is not None:
            save_agent(agent, save)
    else:
        from ..agents.q_learning import train_q_learning

        title = "Q-learning"
        (agent, curve) = train_q_learning(model, steps, seed, every)
    values = {}
    for name in ("random", "standard", learner, "optimal"):
        policy = agent if name == learner else named_policy(model, name)
        value = planners.evaluate(model, policy).value
        values[name] = value, planners.simulate(model, policy, episodes, seed)
    return ScoredTraining(model_of(model), title, curve, references, values)
