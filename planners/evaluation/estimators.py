"""Monte Carlo estimates from recorded episodes. The model's probabilities never enter a value."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.support import Bools, Floats, Ints, frozen, grouped, notify, segment_cumsum
from smdp_gym.support.messages import option

from ..horizons.choice import solver_for
from ..policies.offers import label_column
from ..policies.plan import PolicyLike
from ..wrappers.chain import Problem, WrapperChain
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless
from .coverage import RareOutcomes
from .episode_table import EpisodeTable
from .monte_carlo import Estimate, check_confidence, summarise

if TYPE_CHECKING:
    import pyarrow as pa

# Below this effective sample size, intervals cover the value noticeably less often than they say.
_FEW_EPISODES = 100
# Rewards that were discounted by less than this have lost digits, or are 0.
_LEAST_DISCOUNT = 1e-290
_ROUNDING = 1e-12
# The mean of the weights is suspect if it misses 1 by this many standard errors, and by this much.
_FAR_STDERRS = 5
_FAR_FROM_ONE = 0.01


def estimate_values(model: Problem, episodes: Any) -> "pa.Table":
    """First-visit Monte Carlo estimates of the values of the policy that played `episodes`.

    Args:
        model: The `Model` or environment that was played. Its probabilities serve only to tell
            when the episodes may have missed an outcome.
        episodes: What `record` gave, or whole episodes of it: a `pyarrow.Table`, or a pandas or
            polars frame. With no horizon, each episode's rows must be in order of play.

    Returns:
        A row for each epoch and state in which a step was taken, with the columns `epoch`,
        `state`, `value`, `stderr` and `visits`. Values are discounted to their own epoch, as
        `plan.values` are. `stderr` is infinite after one visit, and where the returns were all
        equal but need not be. With no horizon, `epoch` is 0.

    Raises:
        InputError: If an episode is truncated or incomplete, or the table does not fit the model.

    Example:
        >>> import planners, smdp_gym
        >>> model = smdp_gym.Model.from_outcomes([("here", "stay", "here", 1.0, 5)], horizon=2)
        >>> episodes = planners.record(model, planners.solve(model).policy, episodes=10)
        >>> planners.estimate_values(model, episodes)["value"].to_pylist()
        [10.0, 5.0]
    """
    import pyarrow as pa

    wrappers = WrapperChain.of(model)
    model = wrappers.model
    log = EpisodeTable(wrappers, episodes)
    rare = RareOutcomes(model)

    # The table's rewards are discounted to epoch 0, and a value to its own epoch.
    rows = _first_visits(log, model)
    discount = model.discount ** log.epoch[rows].astype(np.float64)
    is_lost = discount < _LEAST_DISCOUNT
    if is_lost.any():
        notify(
            f"epochs from {log.epoch[rows[is_lost]].min()} on are left out: the discount, "
            f"{model.discount:g}, leaves nothing of their rewards in the table"
        )
    rows = rows[~is_lost]
    to_go = log.to_go()
    returns = to_go[rows] / discount[~is_lost]

    # A group is the visits to one state in one epoch.
    place = log.epoch[rows] * model.n_states + log.state[rows]
    places, group, visits = np.unique(place, return_inverse=True, return_counts=True)
    values = np.bincount(group, returns) / visits
    squares = np.bincount(group, (returns - values[group]) ** 2)
    stderr = np.where(visits > 1, np.sqrt(squares / visits / np.maximum(visits - 1, 1)), np.inf)

    # Equal returns prove nothing where they could have differed.
    is_random = np.bincount(group, _chance_ahead(log, rare)[rows]) > 0
    stderr[is_random & (stderr <= _ROUNDING * np.abs(values))] = np.inf

    overall = summarise(to_go[log.first[:-1]], confidence=0.95)
    if overall.stderr > _ROUNDING * abs(overall.mean):
        visited = np.bincount(log.state, log.phase == 0, model.n_states).astype(np.float64)
        rare.notify_if_too_narrow(overall.mean, overall.stderr, len(overall.returns), visited)

    epoch, state = np.divmod(places, model.n_states)
    return pa.table(
        {
            "epoch": epoch,
            "state": label_column(model.states, state),
            "value": values,
            "stderr": stderr,
            "visits": visits,
        }
    )


def _first_visits(log: EpisodeTable, model: Model) -> Ints:
    """The rows at which an epoch begins. With no horizon, only an episode's first in each state."""
    rows = np.flatnonzero(log.phase == 0)
    if not solver_for(model).is_stationary:
        return rows
    episode_and_state = log.episode[rows] * model.n_states + log.state[rows]
    _, first = np.unique(episode_and_state, return_index=True)
    return rows[first]


def _chance_ahead(log: EpisodeTable, rare: RareOutcomes) -> Bools:
    """By row: whether a draw or the policy's coin can change the rest of the episode's return."""
    is_random = np.zeros(len(log.state), bool)
    with suppress(InputError):  # A table need not give the policy's probabilities.
        is_random[log.is_choice] = _needs_coin(log.numbers("accept_probability", log.is_choice))
    for epoch, rows in grouped(log.epoch):
        is_random[rows] |= rare.matters(epoch)[log.state[rows]]
    return log.to_go(is_random.astype(np.float64)) > 0


def _needs_coin(probabilities: Floats) -> Bools:
    """Whether each is a fraction, and not a sure 0 or 1."""
    return np.not_equal(probabilities, np.floor(probabilities))


def estimate_off_policy(
    model: Problem,
    episodes: Any,
    policy: PolicyLike,
    *,
    weighted: bool = True,
    confidence: float = 0.95,
    deterministic: bool = True,
    wrapped: bool | None = None,
) -> Estimate:
    """Estimate the value of `policy` from another policy's episodes, by importance sampling.

    An episode's weight is how much likelier `policy` is to make its choices than the logged policy
    was. A `Notice` says when the weights are worth fewer than 100 episodes: (sum w)^2 / sum w^2.

    Args:
        model: As for `estimate_values`.
        episodes: As for `estimate_values`, with the logged policy's `accept_probability`.
        policy: The target, as for `evaluate`.
        weighted: Divide by the sum of the weights, which has a small bias and far less noise.
            False divides by the number of episodes: ordinary importance sampling, unbiased.
        confidence: The level of the interval.
        deterministic: As for `evaluate`.
        wrapped: As for `evaluate`.

    Returns:
        An `Estimate` whose `returns` are the logged returns times their weights, so that their
        mean is the estimate. Their quantiles are not those of `policy`.

    Raises:
        InputError: If `policy` makes a choice that the logged policy never would, has memory, or
            would play none of the episodes; and as for `estimate_values`.

    Example:
        >>> import planners, smdp_gym
        >>> model = smdp_gym.grid(2, 2, horizon=2)
        >>> plan = planners.solve(model)
        >>> episodes = planners.record(model, planners.offer_policy(lambda offer: 0.5), 5000)
        >>> estimate = planners.estimate_off_policy(model, episodes, plan.policy)
        >>> abs(estimate.mean - plan.value) < 4 * estimate.stderr
        True
    """
    check_confidence(confidence)
    wrappers = WrapperChain.of(model)
    log = EpisodeTable(wrappers, episodes)
    with PolicyAdapter(wrappers, policy, deterministic, wrapped) as adapter:
        require_memoryless(adapter)
        target = adapter.probabilities(log.offers()) if log.is_choice.any() else np.zeros(0)

    log_weights = _log_weights(log, target)
    largest = log_weights.max()
    if largest == -np.inf:
        raise InputError(
            f"the policy would play none of these {len(log_weights):,} episodes as they were "
            "logged: record more, or with a policy that is closer to it"
        )

    # The weights are `scale * relative`, of which only the scale can overflow.
    relative = np.exp(log_weights - largest)
    with np.errstate(over="ignore"):
        scale = float(np.exp(largest))
    is_trusted = _check_weights(relative, scale)

    returns = log.to_go()[log.first[:-1]]
    if weighted:
        estimate = _weighted(relative / relative.mean(), returns, confidence)
    elif math.isfinite(scale * scale):
        estimate = summarise(frozen(scale * relative * returns), confidence)
    else:
        raise InputError("the weights overflow float64: use " + option("weighted", True))

    if is_trusted:
        # Only the episodes with some weight count as a sample of the target's play.
        count = int(np.count_nonzero(relative))
        is_counted = (log.phase == 0) & (relative[log.episode] > 0)
        visited = np.bincount(log.state, is_counted, wrappers.model.n_states).astype(np.float64)
        has_coin = bool(_needs_coin(target).any())
        rare = RareOutcomes(wrappers.model)
        rare.notify_if_too_narrow(estimate.mean, estimate.stderr, count, visited, has_coin)
    return estimate


def _log_weights(log: EpisodeTable, target: Floats) -> Floats:
    """(episodes,) the logarithms of the importance weights, as a long product would overflow.

    `target` holds the target policy's probability of accepting, for each row that is a choice.
    """
    remedy = (
        ". Importance sampling needs it: record with a policy that gives its probabilities, such "
        "as an offer_policy that returns them, or an agent with " + option("deterministic", False)
    )
    logged_accepts = np.ones(len(log.is_choice))
    logged_accepts[log.is_choice] = log.numbers("accept_probability", log.is_choice, remedy)
    is_invalid = (logged_accepts < 0) | (logged_accepts > 1)
    log.refuse(is_invalid, "accept_probability must be from 0 to 1")
    target_accepts = np.ones(len(log.is_choice))
    target_accepts[log.is_choice] = target

    # Each policy's probability of the choice that was made.
    accepted = log.accepted | ~log.is_choice
    by_logged = np.where(accepted, logged_accepts, 1 - logged_accepts)
    by_target = np.where(accepted, target_accepts, 1 - target_accepts)
    log.refuse(by_logged == 0, "accept_probability says that this choice could not be made")

    # Choices that come after one that the target never makes need no cover.
    departs = (by_target == 0).astype(np.float64)
    is_reached = segment_cumsum(departs, log.first) == departs
    uncovered = {
        "accept": (logged_accepts == 0) & (target_accepts > 0),
        "reject": (logged_accepts == 1) & (target_accepts < 1),
    }
    for choice, is_uncovered in uncovered.items():
        log.refuse(
            is_reached & is_uncovered,
            f"the logged policy cannot cover the target, which may {choice} this offer where it "
            "never would. Record with a policy that gives both choices some probability",
        )

    with np.errstate(divide="ignore"):
        log_ratios = np.log(by_target) - np.log(by_logged)
    return np.add.reduceat(log_ratios, log.first[:-1])


def _check_weights(relative: Floats, scale: float) -> bool:
    """Whether the weights, `scale * relative`, can be trusted. If not, it gives a notice."""
    count = len(relative)
    effective = relative.sum() ** 2 / np.square(relative).sum()
    if effective < _FEW_EPISODES:
        notify(
            f"the effective sample is only {effective:.3g} of {count:,} episodes, so the estimate "
            "may lie far outside its interval: record more, or with a policy closer to the target"
        )
        return False

    # Weights average 1. The effective sample cannot see heavy ones that were never drawn; this can.
    mean = scale * float(relative.mean())
    stderr = scale * float(relative.std()) / math.sqrt(count)
    if abs(mean - 1) > max(_FAR_STDERRS * stderr, _FAR_FROM_ONE):
        notify(
            f"the weights average {mean:.3g} instead of 1, so the estimate may be biased: the "
            "episodes miss much of the target's play, or accept_probability is wrong"
        )
        return False
    return True


def _weighted(weights: Floats, returns: Floats, confidence: float) -> Estimate:
    """The weighted mean of `returns`, for `weights` that average 1.

    Its interval is the jackknife's, which is wider than the delta method's where few weights count.
    """
    count = len(weights)
    terms = frozen(weights * returns)
    mean = float(terms.mean())
    weight_of_others = weights.sum() - weights
    if weight_of_others.min() <= 0:  # One episode has all the weight.
        return Estimate(mean, math.inf, (-math.inf, math.inf), terms)

    influence = (count - 1) * weights * (returns - mean) / weight_of_others
    pseudo_values = mean + influence - influence.mean()
    return summarise(pseudo_values, confidence, terms)
