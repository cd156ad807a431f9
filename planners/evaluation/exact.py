"""Exact policy evaluation."""

from functools import lru_cache, partial
from typing import Any

from smdp_gym.support import Floats

from .. import kernels
from ..exact.induction import induct
from ..exact.recursion import Recursion
from ..flows import flow, values_after
from ..plan import Evaluation
from ..policies import ThresholdPolicy
from ..stack import exact_stack
from ..sweep import Sweeper, discounted
from .decider import Decider


def evaluate(
    model: Any,
    policy: Any,
    *,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
) -> Evaluation:
    """The exact value of `policy`, with no sampling.

    Args:
        model: A `Model`, or an environment that holds one: single, vector or Stable-Baselines3's.
            A wrapper that changes play is ignored, with a `Notice`.
        policy: An `offer_policy`, a plan's policy, anything with Stable-Baselines3's `predict`, or
            a function from a batch of observations to probabilities of accepting.
        deterministic: If False, a Stable-Baselines3 agent is taken at its true probabilities
            instead of its greedy action. Other policies always are.
        threads: All cores by default. The values are the same on any number.
        wrapped: Whether observations pass through the wrappers. By default they do for an agent
            with `predict`, and do not for a function.

    Returns:
        The values by epoch and state, and `value` for the start.

    Raises:
        InputError: For a policy that has a memory or draws at random, which `simulate` can play,
            and for one that does not fit the environment.

    Example:
        >>> import planners, smdp_gym
        >>> round(planners.evaluate(smdp_gym.grid(), lambda observations: 0.5).value, 1)
        516.6
    """
    stack = exact_stack(model)
    with (
        Sweeper(stack.model, threads) as sweep,
        Decider(stack, policy, deterministic, wrapped) as decider,
    ):
        return follow(sweep, decider)


def follow(sweep: Sweeper, decider: Decider) -> Evaluation:
    """The values of the decider's policy."""
    decider.require_memoryless()
    model, table, own = sweep.model, lru_cache(1)(partial(decider.table, sweep)), decider.native

    def step(epoch: int, next_values: Floats, values: Floats) -> None:
        if type(own) is ThresholdPolicy:
            believed = discounted(values_after(own._values, epoch), model.discount)
            sweep(kernels.follow_thresholds, epoch, next_values, values, believed)
        else:
            sweep(kernels.follow, epoch, next_values, values, table(epoch), None)

    recursion = Recursion("Evaluating", step, lambda values: flow(sweep, 0, table(0)))
    return Evaluation(model, *induct(model, recursion))
