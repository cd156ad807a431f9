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
from smdp_gym.model.network import holds_network
from smdp_gym.support import Floats, require_memory

from ..loading.problem_names import network_refusal
from ..scoring import ReferenceValues
from .inputs import named_policy, open_observed, running
from .requests import ProblemSource

if TYPE_CHECKING:
    import pyarrow as pa

_RECORDED_EPISODES = 1000
_CURVE_POINTS = 25
_BYTES_PER_EPISODE = 24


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
    *,
    precision: float | None,
    deterministic: bool,
    variance_reduction: bool,
    record: bool,
) -> Simulation:
    """Play one policy, or two on the same draws. The options are those of `planners.simulate`."""
    model = WrapperChain.of(problem).encoder.problem
    if record and episodes is None and precision is None:
        episodes = _RECORDED_EPISODES
    is_plain_mean = len(names) == 1 and precision is None and not variance_reduction

    def fresh_policies() -> list[PolicyLike]:
        return [named_policy(problem, name) for name in names]

    policies = fresh_policies()
    with running(*names):
        exact = None
        has_memory = False
        try:
            exact = _exact_lead(problem, policies, deterministic)
        except NeedsEpisodes:  # Finding that out has left traces in the policy's memory.
            has_memory = True
            policies = fresh_policies()

        if record and is_plain_mean:
            # Played once, so that this holds for a policy that tosses its own coins too.
            assert episodes is not None
            played = planners.record(
                problem, policies[0], episodes, seed, deterministic=deterministic
            )
            estimate = _estimate_from(problem, played, episodes)
            return Simulation(model, names, seed, exact, estimate, played)

        estimate = planners.simulate(
            problem,
            policies[0],
            episodes,
            seed,
            against=policies[1] if len(names) > 1 else None,
            precision=precision,
            deterministic=deterministic,
            stepwise=has_memory or record,
            variance_reduction=variance_reduction,
        )
        steps = None
        if record:
            steps = _replay(problem, fresh_policies(), estimate.returns, seed, deterministic)
    return Simulation(model, names, seed, exact, estimate, steps)


def _exact_lead(
    problem: Problem | ResourceNetwork, policies: list[PolicyLike], deterministic: bool
) -> float | None:
    """The first policy's exact value, less that of any second; None for a network."""
    if isinstance(problem, ResourceNetwork) or holds_network(problem):
        return None
    values = [
        planners.evaluate(problem, policy, deterministic=deterministic).value for policy in policies
    ]
    return values[0] - sum(values[1:])


def _estimate_from(
    problem: Problem | ResourceNetwork, steps: "pa.Table", episodes: int
) -> Estimate:
    """The mean return of recorded episodes, with a notice if they are too few for rare events."""
    estimate = summarise(_returns(steps), 0.95)

    encoder = WrapperChain.of(problem).encoder
    if isinstance(encoder, NetworkFeatures):
        notify_of_rare_requests(encoder, estimate.stderr, episodes)
    else:
        rare = RareOutcomes(model_of(problem))
        rare.notify_if_too_narrow(estimate.mean, estimate.stderr, episodes, None)
    return estimate


def _returns(steps: "pa.Table") -> Floats:
    """(n_episodes,) the sum of each recorded episode's rewards."""
    episode = steps["episode"].to_numpy()
    reward = steps["reward"].to_numpy()
    return np.bincount(episode, weights=reward).astype(float)


def _replay(
    problem: Problem | ResourceNetwork,
    policies: list[PolicyLike],
    returns: Floats,
    seed: int,
    deterministic: bool,
) -> "pa.Table":
    """Play again the episodes that gave `returns`, and give the first policy's steps."""
    tables = [
        planners.record(problem, policy, len(returns), seed, deterministic=deterministic)
        for policy in policies
    ]

    replayed = [_returns(table) for table in tables]
    lead = replayed[0] - sum(replayed[1:])
    rounding = 1e-9 * np.abs(replayed[0]).max()
    if not np.allclose(lead, returns, rtol=0, atol=rounding):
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
    # Checked before the training, so that none is wasted.
    require_memory(_BYTES_PER_EPISODE * episodes, f"--episodes {episodes}")
    model = open_observed(source)
    if isinstance(model, ResourceNetwork) or holds_network(model):
        raise network_refusal(source.problem)
    references = ReferenceValues.of(model)

    every = max(steps // _CURVE_POINTS, 1)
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
        agent, curve = train_q_learning(model, steps, seed, every)

    values = {}
    for name in ("random", "standard", learner, "optimal"):
        policy = agent if name == learner else named_policy(model, name)
        value = planners.evaluate(model, policy).value
        estimate = planners.simulate(model, policy, episodes, seed)
        values[name] = (value, estimate)
    return ScoredTraining(model_of(model), title, curve, references, values)
