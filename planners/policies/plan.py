"""What planners and exact evaluation return."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from typing_extensions import override

from smdp_gym import InputError, Model
from smdp_gym.model.data import check_epoch, most_actions, stage_at
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import (
    Floats,
    PathLike,
    argument,
    real_number,
    require_memory,
    weighted_sum,
    whole_number,
)

from ..backups.occupancy import next_density, transition_matrix
from ..horizons.choice import solver_for
from ..wrappers.chain import Problem, WrapperChain
from .cutoffs import cutoff_of, cutoff_table
from .explain import explain
from .markov import PlannedPolicy
from .offer_policy import OfferPolicy
from .policy import Policy, adapted, planned_of
from .tables import write_rule

if TYPE_CHECKING:
    import pyarrow as pa
    from scipy.sparse import csc_array


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Exact expected total rewards.

    Attributes:
        model: The model that they belong to.
        values: (horizon + 1, n_states) by epoch and state, discounted to that epoch; the last row
            is the terminal reward. With no horizon, one row holds for every epoch.
        error_bound: With no horizon, the most that any value can be off. Otherwise 0.

    Example:
        >>> import planners, smdp_gym
        >>> planners.solve_lookahead(smdp_gym.grid()).values.shape
        (10, 100)
    """

    model: Model
    values: Floats
    error_bound: float

    @property
    def value(self) -> float:
        """The expected total reward from the start distribution."""
        return weighted_sum(self.model.start, self.values[0])

    @override
    def __repr__(self) -> str:
        return f"<{type(self).__name__}: value {self.value!r}>"


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Evaluation):
    """A solved model: a policy, its values, and ways to read its rule.

    `cutoffs`, `accepts` and `explain` speak in the model's labels. `thresholds`, `acceptance`,
    `transition_matrix` and `density` give the arrays that the paper defines.

    Attributes:
        policy: Plays in the environments, and works with `evaluate` and `simulate`.

    Example:
        >>> import planners, smdp_gym
        >>> plan = planners.solve(smdp_gym.routing("three-exits"))
        >>> round(plan.value, 2)
        -10.35
    """

    policy: Policy

    def cutoffs(self) -> "pa.Table":
        """The whole rule as cut-offs: accept a move if its reward is at least its cut-off.

        Returns:
            A `pyarrow.Table` of `epoch`, `state`, `action`, `next_state` and `cutoff`, with a row
            for each move. A state's last action is forced, and has none. With no horizon, epoch 0
            stands for all. Labels are text, unless all are whole numbers.

        Raises:
            InputError: For a constrained plan, which has no cut-offs.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.cutoffs()["cutoff"].to_numpy().round(2).tolist()
            [-10.7, -17.0]
        """
        return cutoff_table(self._planned)

    def cutoff(
        self, state: Hashable, action: Hashable, next_state: Hashable, epoch: int = 0
    ) -> float:
        """The least reward to accept: what rejecting is worth, less the next state's value.

        Args:
            state: The state's label.
            action: The label of the action on offer.
            next_state: The label of the state that it would lead to; or None, if it is unseen.
            epoch: The epoch, from 0.

        Returns:
            The cut-off. A cost is a negative reward, so -12 means "a cost of at most 12". It is
            -inf for a state's last action, and -inf or inf for an unseen action or a standard plan.

        Raises:
            InputError: For a move that the model lacks in that epoch, or a constrained plan.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.admissions())
            >>> round(plan.cutoff("2 left", "admit", "1 left", epoch=12), 2)
            5.86
        """
        cutoff, _ = cutoff_of(self._planned, state, action, next_state, epoch)
        return cutoff

    def accepts(
        self, state: Hashable, action: Hashable, next_state: Hashable, reward: float, epoch: int = 0
    ) -> bool:
        """Whether the plan accepts this offer, for any amount, seen before or not.

        Args:
            state: The state's label.
            action: The label of the action on offer.
            next_state: The label of the state that it would lead to; or None, if it is unseen.
            reward: What it would pay, not discounted. A cost is a negative reward.
            epoch: The epoch, from 0.

        Returns:
            Whether the reward reaches the cut-off, or misses it only by rounding.

        Raises:
            InputError: As `cutoff` does, and for a reward that is not a finite number.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.admissions())
            >>> plan.accepts("2 left", "admit", "1 left", 6.25, epoch=12)
            True
        """
        _, least = cutoff_of(self._planned, state, action, next_state, epoch)

        # An unseen action's offer holds NaN, and its cut-off is -inf to take it or inf to pass.
        is_nan = reward != reward
        if np.isinf(least) and is_nan:
            return least < 0
        return real_number("reward", reward) >= least

    def explain(self, state: Hashable, epoch: int = 0) -> list[str]:
        """One state's decision in plain words, as `smdp explain` prints it.

        Args:
            state: The state's label.
            epoch: The epoch, from 0.

        Returns:
            A heading, then a line for each action in viewing order.

        Raises:
            InputError: For an unknown state, or an epoch beyond the horizon.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.explain("street")[0]
            'State street, in epoch 0, has an expected cost of 10.35.'
        """
        return explain(self._planned, self.model.state_index(state), epoch)

    def write_rule(self, path: PathLike) -> None:
        """Write the whole rule: a row for each epoch and outcome, with what each choice is worth.

        Args:
            path: A .csv, .tsv or .xlsx file, which is written whole or not at all.

        Raises:
            InputError: For another kind of file, or more rows than a sheet holds.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.write_rule("rule.csv")
        """
        write_rule(self._planned, path)

    def policy_for(self, other: Problem) -> Policy:
        """This plan's rule, for the observations of another model or another encoding.

        States and actions are matched by label. Wherever an action pays more than one amount, an
        optimal plan judges the amount on offer against its own threshold. A standard plan keeps
        its action.

        Args:
            other: A `Model`, or an environment that holds one.

        Returns:
            A policy for the unwrapped observations of `other`. With a `Notice`, it rejects offers
            that name a state or an action that the plan does not know.

        Raises:
            InputError: If `other` shares no label or has a longer horizon. A constrained plan's
                policy raises it on meeting an amount that the plan has not seen.

        Example:
            >>> import gymnasium as gym, planners, smdp_gym
            >>> env = gym.make("SMDPRouting-v0", observation="features")
            >>> policy = planners.solve(smdp_gym.routing()).policy_for(env)
            >>> policy(env.reset(seed=0)[0])
            0
        """
        return adapted(self.policy, WrapperChain.of(other).encoding)

    def thresholds(self, epoch: int = 0) -> Floats:
        """What rejecting is worth in each state and phase k, which is the paper's W(k + 1).

        Args:
            epoch: The epoch, from 0.

        Returns:
            An (n_states, n_phases) table, with NaN where a state has no choice in that phase.
            The plan is followed after the rejection.

        Raises:
            InputError: For an epoch beyond the horizon.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.thresholds()[0].round(2).tolist()
            [-10.7, -17.0]
        """
        epoch = check_epoch(self.model, epoch)
        transitions = stage_at(self.model, epoch).transitions
        n_states = self.model.n_states
        n_actions = most_actions(self.model)
        require_memory(8 * n_states * n_actions, "the table of thresholds")

        table = np.full((n_states, n_actions), np.nan)
        table[transitions.pair_state, transitions.pair_phase] = self._planned.continuation(epoch)
        n_phases = max(n_actions - 1, 1)  # No state can reject in the last column.
        return table[:, :n_phases]

    def acceptance(self, state: Hashable, epoch: int = 0) -> Floats:
        """How likely one state is to accept each move, which is the paper's P_i(j, k, t).

        Args:
            state: The state's label.
            epoch: The epoch, from 0.

        Returns:
            A matrix with a row for each next state and a column for each of the state's actions.
            Entry (j, k) is the probability of accepting a move to j shown in phase k, averaged
            over the outcomes that lead to j. It is 0 if there is none, and 1 for the last action.

        Raises:
            InputError: For an unknown state, or an epoch beyond the horizon.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.acceptance("street")[1].tolist()
            [0.5, 0.7, 1.0]
        """
        epoch = check_epoch(self.model, epoch)
        transitions = stage_at(self.model, epoch).expanded().transitions
        pairs = transitions.pairs_of(self.model.state_index(state))
        accept = self._planned.expanded_rule(epoch).accept

        matrix = np.zeros((self.model.n_states, len(pairs)))
        for phase, pair in enumerate(pairs):
            outcomes = transitions.outcomes_of(pair)
            target = transitions.next_state[outcomes]
            probability = transitions.probability[outcomes]
            offered = np.bincount(target, probability)
            taken = np.bincount(target, probability * accept[outcomes])
            matrix[target, phase] = taken[target] / offered[target]
        matrix[:, -1:] = 1.0
        return matrix

    def transition_matrix(self, epoch: int = 0) -> "csc_array":
        """The paper's M_t as a SciPy sparse array: entry (j, i) is the probability of i -> j.

        Args:
            epoch: The epoch, from 0.

        Returns:
            The (n_states, n_states) matrix. A terminal state's column is zero.

        Raises:
            InputError: For an epoch beyond the horizon.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.transition_matrix().toarray().round(9).tolist()
            [[0.0, 0.0], [1.0, 0.0]]
        """
        transitions, taken = self._occupancy(epoch)
        return transition_matrix(transitions, taken).T

    def density(self, epochs: int | None = None) -> Floats:
        """Where the plan leads from the start: the paper's x(t), with x(t + 1) = M_t x(t).

        Args:
            epochs: How many to follow; by default the horizon.

        Returns:
            (epochs + 1, n_states) the probability of each state in each epoch. A terminal state
            counts only on arrival.

        Raises:
            InputError: If `epochs` exceeds the horizon, or there is neither.

        Example:
            >>> import planners, smdp_gym
            >>> plan = planners.solve(smdp_gym.routing("three-exits"))
            >>> plan.density().round(9).tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        model = self.model
        solver = solver_for(model)
        if epochs is None and solver.is_stationary:
            raise InputError("with no horizon there is no last epoch: say density(epochs=...)")
        count = whole_number("epochs", model.horizon if epochs is None else epochs)
        if count > solver.most_epochs:
            raise InputError(
                argument("epochs") + f" must be at most the horizon, {model.horizon}, not {count}"
            )
        require_memory(8 * (count + 1) * model.n_states, "the density")

        density = np.empty((count + 1, model.n_states))
        density[0] = model.start
        for epoch in range(count):
            transitions, taken = self._occupancy(epoch)
            density[epoch + 1] = next_density(transitions, density[epoch], taken)
        return density

    @property
    def _planned(self) -> PlannedPolicy:
        return planned_of(self.policy)

    def _occupancy(self, epoch: int) -> tuple[Transitions, Floats]:
        """The epoch's transitions, and the chance that a visit to its state takes each outcome."""
        policy = self._planned
        epoch = check_epoch(self.model, epoch)
        taken = policy.backup.occupancy(epoch, policy.cached_rule(epoch))
        return stage_at(policy.model, epoch).transitions, taken


class Predictor(Protocol):
    """An agent in the manner of Stable-Baselines3."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike: TypeAlias = Plan | Policy | OfferPolicy | Predictor | Callable[[Any], Any]
