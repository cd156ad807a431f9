"""The value of a rule that is fitted on one half of a log, and judged on the other.

The interval comes from the delta method. An observation moves the value by its influence: over
all epochs, how often its action is looked at, times what accepting it gains over rejecting it.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from smdp_gym import InputError, Model, Notice, read_table
from smdp_gym.files.source import TableSource
from smdp_gym.files.tables.logs import TransitionLog, log_of
from smdp_gym.model.data import decision_epochs, stage_at, stages_of, with_stages
from smdp_gym.model.labels import Names
from smdp_gym.model.stage import Stage
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Floats, Ints, message_of, notify, offsets, plural, track

from ..backups.backup import outcome_values, values_after
from ..backups.distributions import backup_for
from ..backups.occupancy import next_density, transition_matrix
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..horizons.choice import solver_for
from ..policies.plan import Evaluation, Plan
from ..policies.policy import planned_of
from ..solvers import ordering
from ..solvers.plans import rule_values
from ..solvers.rearranging import Rearranger
from ..solvers.solve import solve

# A variance needs two held-out observations, and says little with fewer than five. So a group that
# the rule looks at needs `_LEAST` in all, and those with under `_FEW` may get only a few looks.
_LEAST = 4
_FEW = 10
_MOST_ON_FEW = 0.05  # as a fraction of all looks
# Beyond this many observations, tossing a coin for each leaves enough in both halves.
_MOST_DEALT = 64
# The margins of the two halves seldom differ by this factor unless one missed something.
_FAR_WIDER = 3
_UPPER_QUANTILE = 0.975  # of a 95% interval
_UNDATED = -1  # the epoch of a log's rows that hold in any epoch


class HeldOut(NamedTuple):
    """What a rule that was fitted on half of a log is worth on the other half."""

    value: float
    low: float
    high: float
    fitted_value: float  # what the same rule promised, on its own half
    n_fitted: int
    n_held_out: int


def held_out(
    path: TableSource,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    best_order: bool = False,
    heuristic: bool = False,
    **keywords: Any,
) -> HeldOut | None:
    """Fit a rule on half of a log of transitions, and value it exactly on the other half.

    Each state and action's observations are halved at random, the same way every time.

    Args:
        path: A log, as for `read_table`.
        horizon: As for `read_table`.
        best_order: Also fit the viewing order on the first half.
        heuristic: As `best_order`, by that function's heuristic.
        **keywords: For `read_table`.

    Returns:
        A named tuple: `value`, with `low` and `high`, a 95% interval for the true value of that
        rule; `fitted_value`, which the rule promised; and `n_fitted` and `n_held_out`. Or None,
        with a `Notice` that says why, if the log is too short.

    Raises:
        InputError: If the table cannot be read, or states its probabilities.

    Example:
        >>> import warnings, planners, pyarrow as pa
        >>> trip = {"state": "home", "action": "bus", "to": "work", "count": 500}
        >>> log = pa.Table.from_pylist([{**trip, "cost": 2}, {**trip, "cost": 4}])
        >>> with warnings.catch_warnings(action="ignore"):  # The notice that this is a log.
        ...     result = planners.held_out(log)
        >>> result.low < -3 < result.high
        True
    """
    log = log_of(read_table(path, horizon, **keywords))
    if log is None:
        raise InputError("a held-out value needs a log, but this table states its probabilities")
    return judge_log(log, best_order, heuristic)


def judge_log(
    log: TransitionLog, best_order: bool = False, heuristic: bool = False
) -> HeldOut | None:
    """`held_out`, for a log that is read already."""
    try:
        # The whole log has had its notices, and those about a half would only confuse.
        with warnings.catch_warnings(action="ignore", category=Notice):
            return _judge(Halves(log), best_order, heuristic)
    except _Untestable as error:
        notify(
            message_of(error)
            + ". The values are fitted and judged on the same rows, and may be too high"
        )
        return None


class _Untestable(Exception):
    """Why a log gives no held-out value."""


class Halves:
    """A log's observations, split in two within each group: an epoch, a state and an action.

    Attributes:
        keys: (n_groups,) the log's key of each group, ascending.
        first_row: (n_groups,) a row of the log that belongs to it.
        totals: (n_groups,) its number of observations.
        group: (n_rows,) the group of each row of the log.
        fitted: (n_rows,) how many of the row's observations are in the first half.
        held: (n_rows,) how many are in the second, which is held out.
    """

    def __init__(self, log: TransitionLog) -> None:
        if (log.counts % 1).any():
            raise _Untestable("a held-out value needs counts that are whole numbers")
        self.log = log
        counts = log.counts.astype(np.int64)
        row_keys = log.key(log.epochs, log.rows.state, log.rows.action)
        self.keys, self.first_row, self.group = np.unique(
            row_keys, return_index=True, return_inverse=True
        )
        self.totals = np.bincount(self.group, counts)
        self.held = self._held_counts(counts)
        self.fitted = counts - self.held

    def _held_counts(self, counts: Ints) -> Ints:
        """(n_rows,) how many of each row's `counts` are held out."""
        generator = np.random.default_rng(0)
        is_dealt = self.totals[self.group] <= _MOST_DEALT

        # In a large group, a coin is tossed for each observation.
        tossed = generator.binomial(np.where(is_dealt, 0, counts), 0.5)

        # A small group is shuffled and dealt out like cards. Each card is the row it came from.
        cards = np.repeat(np.flatnonzero(is_dealt), counts[is_dealt])
        cards = generator.permutation(cards)
        cards = cards[np.argsort(self.group[cards], kind="stable")]
        card_group = self.group[cards]
        place_in_group = np.arange(len(cards)) - np.searchsorted(card_group, card_group)
        every_second = cards[place_in_group % 2 == 1]
        return tossed + np.bincount(every_second, minlength=len(counts))

    def fit(self, best_order: bool, heuristic: bool) -> Plan:
        """The best plan for the first half's model."""
        model = self.log.estimate(self.fitted, self.group)
        if best_order or heuristic:
            model = ordering.best_order(model, heuristic=heuristic)
        return solve(model)

    def held_model(self, like: Model) -> Model:
        """The second half's model, in the viewing order of `like`."""
        # A single observation stands in both halves; a rule that needs it is refused later.
        counts = np.where(self.totals[self.group] == 1, self.fitted, self.held)
        model = self.log.estimate(counts, self.group)

        stages = []
        reordered = {}  # Epochs with the same stage and the same order share the result.
        n_stages = max(len(stages_of(model)), len(stages_of(like)))
        for epoch in range(n_stages):
            stage = stage_at(model, epoch)
            wanted = stage_at(like, epoch).transitions
            key = (id(stage), wanted.action.tobytes())
            if key not in reordered:
                reordered[key] = self._in_order_of(wanted, stage, epoch)
            stages.append(reordered[key])
        return with_stages(model, stages)

    def _in_order_of(self, wanted: Transitions, stage: Stage, epoch: int) -> Stage:
        """`stage`, with each state's actions in the order that they have in `wanted`."""
        groups = self.groups_of(stage.transitions, epoch)
        wanted_groups = self.groups_of(wanted, epoch)
        if (groups == wanted_groups).all():
            return stage

        pairs_by_group = np.argsort(groups)
        wanted_ranks = np.argsort(np.argsort(wanted_groups))
        return Rearranger(Threads(1))(stage, pairs_by_group[wanted_ranks])

    def groups_of(self, transitions: Transitions, epoch: int) -> Ints:
        """(n_pairs,) the epoch's own group if there is one, and otherwise the undated one."""
        dated_keys = self.log.key(epoch, transitions.pair_state, transitions.action)
        undated_keys = self.log.key(_UNDATED, transitions.pair_state, transitions.action)
        dated = np.minimum(np.searchsorted(self.keys, dated_keys), len(self.keys) - 1)
        undated = np.searchsorted(self.keys, undated_keys)
        return np.where(self.keys[dated] == dated_keys, dated, undated)

    def require_enough(self, looks: Floats) -> None:
        """Raise if the rule rests on groups that were seen too rarely.

        `looks` is (n_groups,) how often the rule is expected to look at each.
        """
        looks_at_rare = np.where(self.totals < _FEW, looks, 0)
        if looks_at_rare.sum() <= _MOST_ON_FEW * looks.sum():
            looks_at_rare = np.where(self.totals < _LEAST, looks, 0)
        if not looks_at_rare.any():
            return

        log = self.log
        group = int(looks_at_rare.argmax())
        row = self.first_row[group]
        epoch = None if log.epochs[row] == _UNDATED else int(log.epochs[row])
        names = Names(log.model.states, log.model.actions, epoch)
        raise _Untestable(
            "the log is too short for a held-out value: the rule needs "
            f"{names.place(log.rows.state[row], log.rows.action[row])}, which has "
            f"{plural(int(self.totals[group]), 'observation')}; log at least {_FEW}"
        )


def _judge(halves: Halves, best_order: bool, heuristic: bool) -> HeldOut:
    """Fit on the first half, and value that rule on the second. It may raise `_Untestable`."""
    try:
        plan = halves.fit(best_order, heuristic)
        model = halves.held_model(plan.model)
        fitted = planned_of(plan.policy)

        def rules(epoch: int) -> DecisionRule:
            """The plan's cut-offs, on the same states and actions with other outcomes."""
            stage = stage_at(model, epoch)
            pair = stage.transitions.outcome_pair
            next_state = stage.transitions.next_state
            return DecisionRule(fitted.judge(epoch, pair, next_state, stage.outcome_rewards()))

        result = rule_values(model, rules)
    except InputError as error:
        if solver_for(halves.log.model).always_ends:
            raise
        # Half of a log may lack the only way out of a loop.
        raise _Untestable(
            "the log is too short for a held-out value: on half of it, " + message_of(error)
        ) from None

    looks, variances = _influence(halves, result, rules)
    halves.require_enough(looks)
    margin = _margin(variances, np.bincount(halves.group, halves.held))

    # A rare outcome that matters may have fallen in the fitted half alone.
    _, fitted_variances = _influence(halves, plan, fitted.rule)
    fitted_margin = _margin(fitted_variances, np.bincount(halves.group, halves.fitted))
    if fitted_margin > _FAR_WIDER * margin:
        margin = fitted_margin

    return HeldOut(
        value=result.value,
        low=result.value - margin,
        high=result.value + margin,
        fitted_value=plan.value,
        n_fitted=int(halves.fitted.sum(dtype=float)),
        n_held_out=int(halves.held.sum(dtype=float)),
    )


def _influence(
    halves: Halves, result: Evaluation, rules: Callable[[int], DecisionRule]
) -> tuple[Floats, Floats]:
    """How much each group of the log matters to `result`, which is the value of `rules`.

    Both results are (n_groups,): the expected discounted number of looks at the group, and the
    variance of the influence of one of its observations.
    """
    model = result.model
    is_stationary = solver_for(model).is_stationary
    epochs_differ = (halves.log.epochs != _UNDATED).any() or len(stages_of(model)) > 1

    # A group's outcomes are the same in every epoch that uses it, so each keeps one slot.
    first_slot = offsets(np.bincount(halves.group))
    influence = np.zeros(first_slot[-1])
    probability = np.zeros(first_slot[-1])
    looks = np.zeros(len(halves.keys))

    @lru_cache(1)
    def groups_and_slots(epoch: int) -> tuple[Ints, Ints]:
        """Each pair's group, and each outcome's slot. It also fills the slots' `probability`."""
        transitions = stage_at(model, epoch).transitions
        groups = halves.groups_of(transitions, epoch)
        shift = first_slot[groups] - transitions.first_outcome[:-1]
        slots = np.arange(transitions.n_outcomes) + shift[transitions.outcome_pair]
        probability[slots] = transitions.probability
        return groups, slots

    density = model.start
    backup = backup_for(model)
    with backup.threads.started():
        for epoch in track(decision_epochs(model), "Testing on held-out rows"):
            transitions = stage_at(model, epoch).transitions
            groups, slots = groups_and_slots(epoch if epochs_differ else 0)
            rule = rules(epoch)
            offered = backup.offer_probabilities(epoch, rule)
            taken = offered * rule.accept
            if is_stationary:  # This one epoch stands for all.
                density = _visits(model, taken)

            # How often each outcome is on offer.
            weight = model.discount**epoch * density[transitions.outcome_state] * offered
            looks[groups] += transitions.sum_by_pair(weight)

            # What accepting it gains over rejecting it.
            next_values = values_after(result.values, epoch)
            rejecting = np.nan_to_num(backup.continuation(epoch, rule, next_values))
            gain = outcome_values(model, epoch, next_values) - rejecting[transitions.outcome_pair]
            influence[slots] += weight / transitions.probability * rule.accept * gain

            density = next_density(transitions, density, taken)

    means = np.add.reduceat(probability * influence, first_slot[:-1])
    deviations = influence - np.repeat(means, np.diff(first_slot))
    variances = np.add.reduceat(probability * deviations**2, first_slot[:-1])
    return looks, variances


def _visits(model: Model, taken: Floats) -> Floats:
    """(n_states,) the discounted number of visits to each state, with no horizon.

    `taken` is (n_outcomes,) the probability that a visit to its state ends in each outcome.
    """
    from scipy.sparse import identity, linalg

    moves = transition_matrix(stage_at(model, 0).transitions, taken).T
    system = (identity(model.n_states) - model.discount * moves).tocsc()

    # Iterating comes first, since the factors of a tangled graph are dense. Both ways leave
    # exactly 0 where the rule never goes.
    solution, failed = linalg.gmres(system, model.start, restart=50, maxiter=20)
    if failed:
        solution = linalg.spsolve(system, model.start)
    visits: Floats = np.abs(solution)
    return visits


def _margin(variances: Floats, counts: Array) -> float:
    """Half of Student's 95% interval for a sum of group means.

    Both arrays are (n_groups,): the variance of one observation, and the number of observations.
    """
    from scipy.special import stdtrit

    group_freedom = np.maximum(counts - 1, 1)
    variances_of_means = variances / group_freedom
    variance = variances_of_means.sum()
    if variance == 0:
        return 0.0

    # Welch and Satterthwaite's degrees of freedom.
    freedom = 1 / np.sum((variances_of_means / variance) ** 2 / group_freedom)
    return float(stdtrit(freedom, _UPPER_QUANTILE) * variance**0.5)
