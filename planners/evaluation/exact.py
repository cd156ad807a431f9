"""Exact policy evaluation."""

from functools import lru_cache
from typing import Any

from smdp_gym.model.core import model_of
from smdp_gym.support.arrays import Floats

from .. import kernels
from ..exact.induction import induct
from ..exact.recursion import Recursion
from ..flows import flow, values_after
from ..plan import Evaluation
from ..policies import ThresholdPolicy
from ..sweep import Sweeper, discounted
from .tabulate import Tabulator


def evaluate(
    model: Any, policy: Any, *, deterministic: bool = True, threads: int | None = None
) -> Evaluation:
    """The exact value of `policy`, with no sampling.

    Args:
        model: A `Model`, or an environment that holds one.
        policy: A plan's policy, anything with Stable-Baselines3's `predict`, or a function from
            a batch of observations to probabilities of accepting. It must have no memory,
            and draw nothing at random itself.
        deterministic: If False, a Stable-Baselines3 agent is taken at its true probabilities
            instead of its greedy action. Other policies always are.
        threads: All cores by default. The values are the same on any number.
    """
    model = model_of(model)
    with Sweeper(model, threads) as sweep:
        tabulator = Tabulator(sweep, policy, deterministic)
        table, own = lru_cache(1)(tabulator.table), tabulator.native

        def step(epoch: int, next_values: Floats, values: Floats) -> None:
            if type(own) is ThresholdPolicy:
                believed = discounted(values_after(own._values, epoch), model.discount)
                sweep(kernels.follow_thresholds, epoch, next_values, values, believed)
            else:
                sweep(kernels.follow, epoch, next_values, values, table(epoch), None)

        recursion = Recursion("Evaluating", step, lambda values: flow(sweep, 0, table(0)))
        return Evaluation(model, *induct(model, recursion))
