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
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, Floats, Ints, notify, offsets, plural, track

from ..backups.backup import outcome_values, values_after
from ..backups.distributions import backup_for
from ..backups.occupancy import next_density, transition_matrix
from ..backups.rule import DecisionRule
from ..backups.threads import Threads
from ..policies.plan import Evaluation, Plan
from ..policies.policy import planned_of
from ..solvers import ordering
from ..solvers.horizons import rule_values
from ..solvers.rearranging import Rearranger
from ..solvers.solve import solve

# A variance needs two held-out observations, and says little with fewer than five.
_LEAST = 4
_FEW = 10
_MOST_ON_FEW = 0.05
# Beyond this many observations, tossing a coin for each leaves enough in both halves.
_MOST_DEALT = 64
# The margins of the two halves seldom differ by this factor unless one missed something.
_FAR_WIDER = 3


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
        notify(f"{error}. The values are fitted and judged on the same rows, and may be too high")
        return None


class _Untestable(Exception):
    """Why a log gives no held-out value."""


class Halves:
    """A log's observations, split within each group: an epoch, a state and an action."""

    def __init__(self, log: TransitionLog) -> None:
        if (log.counts % 1).any():
            raise _Untestable("a held-out value needs counts that are whole numbers")
        self.log = log
        counts = log.counts.astype(np.int64)
        self.keys, self.first_row, self.group = np.unique(
            log.key(log.epochs, log.rows.state, log.rows.action), True, True
        )
        self.totals = np.bincount(self.group, counts)
        generator = np.random.default_rng(0)
        is_dealt = self.totals[self.group] <= _MOST_DEALT
        self.held = generator.binomial(np.where(is_dealt, 0, counts), 0.5)
        cards = generator.permutation(np.repeat(np.flatnonzero(is_dealt), counts[is_dealt]))
        cards = cards[np.argsort(self.group[cards], kind="stable")]
        place = np.arange(len(cards)) - np.searchsorted(self.group[cards], self.group[cards])
        self.held += np.bincount(cards[place % 2 == 1], minlength=len(counts))
        self.fitted = counts - self.held

    def fit(self, best_order: bool, heuristic: bool) -> Plan:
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
        made = {}
        alone = Threads(1)
        for epoch in range(max(len(stages_of(model)), len(stages_of(like)))):
            stage = stage_at(model, epoch)
            wanted = stage_at(like, epoch).transitions
            if (key := (id(stage), wanted.action.tobytes())) not in made:
                own, other = (self.groups_of(each, epoch) for each in (stage.transitions, wanted))
                pairs = np.argsort(own)[np.argsort(np.argsort(other))]
                made[key] = stage if (own == other).all() else Rearranger(alone)(stage, pairs)
            stages.append(made[key])
        return with_stages(model, stages)

    def groups_of(self, transitions: Transitions, epoch: int) -> Ints:
        """(n_pairs,) the epoch's own group if there is one, and otherwise the undated one."""
        dated, undated = (
            self.log.key(each, transitions.pair_state, transitions.action) for each in (epoch, -1)
        )
        found = np.minimum(np.searchsorted(self.keys, dated), len(self.keys) - 1)
        return np.where(self.keys[found] == dated, found, np.searchsorted(self.keys, undated))

    def require_enough(self, looks: Floats) -> None:
        """Raise if the rule rests on groups that were seen too rarely."""
        thin = looks * (self.totals < _FEW)
        if thin.sum() <= _MOST_ON_FEW * looks.sum():
            thin = looks * (self.totals < _LEAST)
        if thin.any():
            group = int(thin.argmax())
            log = self.log
            row = self.first_row[group]
            epoch = None if log.epochs[row] < 0 else int(log.epochs[row])
            names = Names(log.model.states, log.model.actions, epoch)
            raise _Untestable(
                "the log is too short for a held-out value: the rule needs "
                f"{names.place(log.rows.state[row], log.rows.action[row])}, which has "
                f"{plural(int(self.totals[group]), 'observation')}; log at least {_FEW}"
            )


def _judge(halves: Halves, best_order: bool, heuristic: bool) -> HeldOut:
    try:
        plan = halves.fit(best_order, heuristic)
        model = halves.held_model(plan.model)
        fitted = planned_of(plan.policy)

        def rules(epoch: int) -> DecisionRule:
            """The plan's cut-offs, on the same states and actions with other outcomes."""
            stage = stage_at(model, epoch)
            offers = stage.transitions.outcome_pair, stage.transitions.next_state
            return DecisionRule(fitted.judge(epoch, *offers, stage.outcome_rewards()))

        result = rule_values(model, rules)
    except InputError as error:
        if halves.log.model.horizon or halves.log.model.discount < 1:
            raise
        # Half of a log may lack the only way out of a loop.
        raise _Untestable(
            f"the log is too short for a held-out value: on half of it, {error}"
        ) from None
    looks, spread = _influence(halves, result, rules)
    halves.require_enough(looks)
    margin = _margin(spread, np.bincount(halves.group, halves.held))
    # A rare outcome that matters may have fallen in the fitted half alone.
    _, spread = _influence(halves, plan, fitted.rule)
    fitted_margin = _margin(spread, np.bincount(halves.group, halves.fitted))
    if fitted_margin > _FAR_WIDER * margin:
        margin = fitted_margin
    sizes = (int(each.sum(dtype=float)) for each in (halves.fitted, halves.held))
    return HeldOut(result.value, result.value - margin, result.value + margin, plan.value, *sizes)


def _influence(
    halves: Halves, result: Evaluation, rules: Callable[[int], DecisionRule]
) -> tuple[Floats, Floats]:
    """By group: the discounted number of looks at it, and the variance of its influence."""
    model = result.model
    n_groups = len(halves.keys)
    # A group's outcomes are the same in every epoch that uses it, so each keeps one slot.
    first_slot = offsets(np.bincount(halves.group))
    looks = np.zeros(n_groups)
    (influence, probability) = np.zeros((2, first_slot[-1]))
    density = model.start
    is_dated = halves.log.epochs.max() >= 0

    @lru_cache(1)
    def places(epoch: int) -> tuple[Ints, Ints]:
        transitions = stage_at(model, epoch).transitions
        groups = halves.groups_of(transitions, epoch)
        shift = first_slot[groups] - transitions.first_outcome[:-1]
        slots = np.arange(transitions.n_outcomes) + shift[transitions.outcome_pair]
        probability[slots] = transitions.probability
        return groups, slots

    with (backup := backup_for(model)).threads.started():
        for epoch in track(decision_epochs(model), "Testing on held-out rows"):
            transitions = stage_at(model, epoch).transitions
            accept = (rule := rules(epoch)).accept
            groups, slots = places(epoch if is_dated or len(stages_of(model)) > 1 else 0)
            offered = backup.offer_probabilities(epoch, rule)
            if model.horizon is None:
                density = _visits(model, offered * accept)
            weight = model.discount**epoch * density[transitions.outcome_state] * offered
            looks[groups] += transitions.sum_by_pair(weight)
            next_values = values_after(result.values, epoch)
            rejecting = np.nan_to_num(backup.continuation(epoch, rule, next_values))
            gain = outcome_values(model, epoch, next_values) - rejecting[transitions.outcome_pair]
            influence[slots] += weight / transitions.probability * accept * gain
            density = next_density(transitions, density, offered * accept)
    mean = np.add.reduceat(probability * influence, first_slot[:-1])
    influence -= np.repeat(mean, np.diff(first_slot))
    return looks, np.add.reduceat(probability * influence**2, first_slot[:-1])


def _visits(model: Model, taken: Floats) -> Floats:
    """With no horizon, the discounted number of visits to each state."""
    from scipy.sparse import identity, linalg

    moves = transition_matrix(stage_at(model, 0).transitions, taken).T
    system = (identity(model.n_states) - model.discount * moves).tocsc()
    # Both solvers leave exactly 0 where the rule never goes; factors of a tangled graph are dense.
    visits, failed = linalg.gmres(system, model.start, restart=50, maxiter=20)
    return np.abs(linalg.spsolve(system, model.start) if failed else visits)  # type: ignore[no-any-return]


def _margin(spread: Floats, n: Array) -> float:
    """Half of Student's 95% interval, with Welch and Satterthwaite's degrees of freedom."""
    from scipy.special import stdtrit

    freedom = np.maximum(n - 1, 1)
    parts = spread / freedom
    if not (variance := parts.sum()):
        return 0.0
    return float(stdtrit(1 / np.sum((parts / variance) ** 2 / freedom), 0.975) * variance**0.5)
