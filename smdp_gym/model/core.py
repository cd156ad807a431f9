"""The model that environments and planners share."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from typing_extensions import override

from ..support.arrays import Bools, Floats, Ints
from ..support.errors import InputError, notify, quote
from ..support.memory import within_memory
from ..support.messages import argument
from ..support.output import PathLike
from .builders.arrays import Matrix, stages_from_matrices
from .builders.function import Unseen, explore, terminal_rewards_of
from .builders.rows import Row, Rows, stage_from_labelled_rows
from .data import (
    ModelData,
    Start,
    TerminalRewards,
    Timing,
    check_horizon,
    checked_settings,
    declared_timing,
    layout_of,
    stage_at,
    stages_of,
    was_cut,
    with_unseen,
)
from .labels import Label, LabelIndex, Labels, compact
from .rewards import Rewards
from .stage import Stage, share
from .timing import MEANINGS, require_changeable, timing_of
from .tuples import picklable
from .writing import write_archive, write_table

_BYTES_AN_EPOCH = 1000  # roughly, at the least


class LogCounts(NamedTuple):
    """The observations that a model was estimated from. `TransitionLog` explains the fields."""

    rows: Rows
    order: Ints
    epochs: Ints
    counts: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelData):
    """A Markov decision process with sequentially observed transitions.

    It is frozen, checked and sparse. Build one with `from_function`, `from_outcomes`,
    `from_arrays` or `from_epochs`, not by calling the class. Those, and every reader, take three
    more keywords:

    - `start`: a state's label, a mapping of labels to probabilities, or an array. The default
      is uniform over the states that are not terminal.
    - `terminal_rewards`: a number, a mapping of labels to numbers, or an array. The default is 0.
    - `discount`: from 0 to 1, applied once an epoch.

    Attributes:
        states: The states' labels, by index.
        actions: The actions' labels, by index.
        horizon: The number of decisions, or None if there is no end.
        discount: The discount per epoch.
        start: (n_states,) the start distribution.
        terminal_rewards: (n_states,) paid on reaching a terminal state or the horizon.

    Example:
        >>> from smdp_gym import Model
        >>> model = Model.from_outcomes([("home", "bus", "work", 1, -3)], horizon=1)
        >>> model.states, model.start.tolist()
        (('home', 'work'), [1.0, 0.0])
    """

    # Not an argument of the class, so a changed, saved or pickled model starts without it.
    _counts: LogCounts | None = field(default=None, init=False, compare=False)

    @staticmethod
    def from_function(
        actions: Callable[..., Mapping[Label, Iterable[Row] | Unseen]],
        horizon: int | None,
        *,
        start: Start = None,
        terminal_rewards: TerminalRewards | Callable[[Label], float] = None,
        discount: float = 1.0,
        time_varying: bool = False,
        states: Iterable[Hashable] | None = None,
        max_states: int = 2_000_000,
    ) -> "Model":
        """Build a model from what can happen in one state, by exploring from the start.

        It finds every state that the start can reach, whatever the horizon. Whole numbers are
        indexed in ascending order, and other states in the order in which they are found.

        Args:
            actions: Takes a state, which is any hashable value. Returns a dictionary from each
                action, in viewing order, to its `(next_state, probability, reward)` outcomes; or
                `{}` if the state is terminal. A reward is a number or a `Distribution`. Each
                action shows its draw, unless its outcomes are wrapped in `Unseen`.
            horizon: The number of decisions, or None for no end.
            start: A state, or a mapping of states to probabilities. Optional with `states`.
            terminal_rewards: A function of the state, or as for any `Model`.
            discount: The discount per epoch, from 0 to 1.
            time_varying: Call `actions(state, epoch)`, for every state in every epoch.
            states: All the states, in index order, in place of exploring.
            max_states: The most states to find before giving up.

        Returns:
            The model.

        Raises:
            InputError: If the function fails or its answer is malformed, naming the state and
                the action; or if the states keep growing.

        Example:
            >>> from smdp_gym import Model
            >>> def actions(stock):
            ...     sell = [(stock - 1, 0.5, 10), (stock - 1, 0.5, 30)]
            ...     return {"sell": sell, "keep": [(stock, 1, 0)]} if stock else {}
            >>> Model.from_function(actions, horizon=5, start=3)
            <Model: 4 states, 2 actions, horizon 5, discount 1>
        """
        if time_varying and horizon is None:
            raise InputError("a model that varies in time needs a horizon")
        horizon, discount = check_horizon(horizon, discount)
        epochs = horizon if time_varying else None
        stages, state_labels, action_labels = explore(actions, epochs, start, states, max_states)
        rewards = terminal_rewards_of(terminal_rewards, state_labels)
        # Even if its epochs are all alike, nothing is known of later ones.
        is_cut = time_varying
        return assemble(
            stages, state_labels, action_labels, horizon, start, rewards, discount, is_cut
        )

    @staticmethod
    def from_outcomes(
        rows: Iterable[Row],
        horizon: int | None,
        *,
        start: Start = None,
        terminal_rewards: TerminalRewards = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from `(state, action, next_state, probability, reward)` rows.

        Within a state, numeric actions are viewed in ascending order and others in order of
        first appearance. A state without rows of its own is terminal.

        Args:
            rows: One row for each outcome. A label can be any hashable value.
            horizon: The number of decisions, or None for no end.
            start: Where episodes begin; see `Model`.
            terminal_rewards: What each state pays at the end; see `Model`.
            discount: The discount per epoch, from 0 to 1.

        Returns:
            The model.

        Raises:
            InputError: If a row is malformed, or an action's probabilities do not sum to 1.

        Example:
            >>> from smdp_gym import Model
            >>> rows = [("home", "bus", "work", 0.8, -2), ("home", "bus", "work", 0.2, -9)]
            >>> Model.from_outcomes([*rows, ("home", "walk", "work", 1, -5)], horizon=1)
            <Model: 2 states, 2 actions, horizon 1, discount 1>
        """
        stage, states, actions = stage_from_labelled_rows(rows, independent=False)
        return assemble([stage], states, actions, horizon, start, terminal_rewards, discount)

    @staticmethod
    def from_arrays(
        transitions: Matrix,
        rewards: Matrix,
        horizon: int | None,
        *,
        start: Start = None,
        terminal_rewards: TerminalRewards = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from dense or SciPy sparse arrays. Actions are viewed by index.

        Args:
            transitions: (S, A, S), or (S*A, S) with row `state * A + action`. A row of zeros
                makes that action unavailable.
            rewards: (S,), (S, A), (S, A, S) or (S*A, S). Entries that cannot occur are not read.
            horizon: The number of decisions, or None for no end.
            start: Where episodes begin; see `Model`.
            terminal_rewards: What each state pays at the end; see `Model`.
            discount: The discount per epoch, from 0 to 1.

        Returns:
            The model.

        Raises:
            InputError: If the shapes do not fit, or a row is not a distribution.

        Example:
            >>> import numpy as np
            >>> from smdp_gym import Model
            >>> Model.from_arrays(np.full((2, 3, 2), 0.5), [0, 1], horizon=4)
            <Model: 2 states, 3 actions, horizon 4, discount 1>
        """
        stages, states, actions = stages_from_matrices([(transitions, rewards)], numbered=False)
        return assemble(stages, states, actions, horizon, start, terminal_rewards, discount)

    @staticmethod
    def from_epochs(
        epochs: Iterable[tuple[Matrix, Matrix]],
        *,
        start: Start = None,
        terminal_rewards: TerminalRewards = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from one `(transitions, rewards)` an epoch, each as for `from_arrays`.

        Args:
            epochs: The pairs, in order. Their number is the horizon.
            start: Where episodes begin; see `Model`.
            terminal_rewards: What each state pays at the end; see `Model`.
            discount: The discount per epoch, from 0 to 1.

        Returns:
            The model.

        Raises:
            InputError: As `from_arrays` does, or if the epochs differ in size.

        Example:
            >>> import numpy as np
            >>> from smdp_gym import Model
            >>> transitions = np.full((2, 3, 2), 0.5)
            >>> Model.from_epochs([(transitions, [0, 1]), (transitions, [5, 0])]).horizon
            2
        """
        given = list(within_memory(epochs, _BYTES_AN_EPOCH, "epochs"))
        stages, states, actions = stages_from_matrices(given, numbered=True)
        return assemble(
            share(stages), states, actions, len(stages), start, terminal_rewards, discount
        )

    def replace(
        self,
        *,
        horizon: int | Literal["same"] | None = "same",
        start: Start = None,
        terminal_rewards: TerminalRewards | Callable[[Label], float] = None,
        discount: float | None = None,
        unseen: Iterable[Label] | None = None,
    ) -> "Model":
        """The same problem with other settings. One that varies in time can only be cut short.

        Args:
            horizon: The number of decisions, or None for no end.
            start: Where episodes begin; see `Model`.
            terminal_rewards: What each state pays at the end; see `Model`.
            discount: The discount per epoch, from 0 to 1.
            unseen: The labels of the actions that show nothing, in every state. All others are
                shown, so `()` shows them all.

        Returns:
            A new model. A setting that is left out stays as it is.

        Raises:
            InputError: If a setting is invalid, or the model has no rows for so long a horizon.
                A model of offers with `must_fill` keeps its horizon, and one with levels keeps all
                its settings.

        Example:
            >>> from smdp_gym import grid
            >>> grid().replace(horizon=3, discount=0.9)
            <Model: 100 states, 5 actions, horizon 3, discount 0.9>
        """
        settings: dict[str, object] = {
            "start": start,
            "terminal_rewards": terminal_rewards,
            "discount": discount,
            "unseen": unseen,
        }
        given = [name for name, value in settings.items() if value is not None]
        if horizon == "same":
            horizon = self.horizon
        else:
            given.insert(0, "horizon")
        if discount is None:
            discount = self.discount
        if start is None:
            start = self.start
        if terminal_rewards is None:
            terminal_rewards = self.terminal_rewards

        horizon, discount = check_horizon(horizon, discount)
        require_changeable(timing_of(self), given, is_new_horizon=horizon != self.horizon)
        is_longer = horizon is None or self.horizon is None or horizon > self.horizon
        if was_cut(self) and is_longer:
            raise InputError(
                f"the model varies in time and was cut to {self.horizon} epochs, so it cannot be "
                "made longer: build it again with the horizon that you want"
            )

        model = assemble(
            stages_of(self),
            self.states,
            self.actions,
            horizon,
            start,
            terminal_rewards_of(terminal_rewards, self.states),
            discount,
            is_cut=was_cut(self),
            timing=declared_timing(self),
            layout=layout_of(self),
        )
        if unseen is None:
            return model
        return with_unseen(model, _unseen_marks(unseen, self.actions))

    def save(self, path: PathLike) -> None:
        """Write one versioned file, without pickle, from which `load` gives an equal model.

        Args:
            path: The file, by custom with the ending `.smdp`. It is written whole or not at all.

        Returns:
            None.

        Raises:
            InputError: If a label is not text, a number, None or a tuple of those.
            OSError: If the file cannot be written.

        Example:
            >>> from smdp_gym import grid, load
            >>> grid().save("grid.smdp")
            >>> load("grid.smdp") == grid()
            True
        """
        write_archive(self, path)

    def to_table(self, path: PathLike) -> None:
        """Write a .csv, .tsv or .xlsx table that `read_table` reads back, with labels as text.

        Args:
            path: The file. Its ending picks the format.

        Returns:
            None.

        Raises:
            InputError: If the ending is unknown, or two labels are the same as text.
            OSError: If the file cannot be written.

        Example:
            >>> from smdp_gym import Model, read_table
            >>> Model.from_outcomes([("home", "bus", "work", 1, -3)], 1).to_table("trip.csv")
            >>> read_table("trip.csv").states
            ('home', 'work')
        """
        write_table(self, path)
        timing = timing_of(self)
        if timing != "plain":
            notify(
                f"{MEANINGS[timing]}. A table does not record that, so read it back with "
                "its own settings only, or save the model as .smdp"
            )

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        kind, (states, actions, *others) = super().__reduce__()
        return kind, (picklable(states), picklable(actions), *others)

    @override
    def __repr__(self) -> str:
        return (
            f"<Model: {self.n_states:,} states, {self.n_actions:,} actions, "
            f"horizon {self.horizon}, discount {self.discount:g}>"
        )


def counts_of(model: Model) -> LogCounts | None:
    """The observations behind a model that comes straight from a log; None for any other."""
    return model._counts


def set_counts(model: Model, counts: LogCounts) -> None:
    """Record the observations behind a model that has just been built."""
    object.__setattr__(model, "_counts", counts)


def _unseen_marks(labels: Iterable[Label], actions: Labels) -> Bools:
    """(n_actions,) whether each action is among the `labels` that were given as unseen."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(
            argument("unseen") + f" must be a list of action labels, such as [{quote(labels)}]"
        )
    index = LabelIndex(actions, "action")
    marks = np.zeros(len(actions), bool)
    for label in labels:
        marks[index.find(label, "unseen")] = True
    return marks


def assemble(
    stages: Sequence[Stage],
    states: Labels,
    actions: Labels,
    horizon: int | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float,
    is_cut: bool = False,
    *,
    timing: Timing | None = "plain",
    layout: Bools | None = None,
) -> Model:
    """Join checked stages and unchecked settings into a model.

    There is one stage for each epoch, or one for all. For `is_cut`, `timing` and `layout`, see
    `was_cut`, `Timing` and `layout_of`.
    """
    states = compact(states)
    settings = checked_settings(stages, states, horizon, start, terminal_rewards, discount)
    drops_epochs = settings.horizon is not None and len(stages) > settings.horizon
    return Model(
        states,
        compact(actions),
        settings.horizon,
        settings.discount,
        settings.start,
        settings.terminal_rewards,
        settings.stages,
        layout,
        is_cut or drops_epochs,
        timing,
    )


def with_rewards(model: Model, rewards: Sequence[Floats]) -> Model:
    """The model that pays these amounts, by epoch and outcome, undiscounted and nothing else."""
    stages = [
        Stage(stage_at(model, epoch).expanded().transitions, Rewards(reward))
        for epoch, reward in enumerate(rewards)
    ]
    return assemble(stages, model.states, model.actions, model.horizon, model.start, None, 1.0)


def model_of(problem: object) -> Model:
    """`problem` itself, or the model that this environment holds."""
    env = getattr(problem, "unwrapped", None)
    model = getattr(env, "model", problem)
    network = getattr(env, "network", problem)
    if hasattr(network, "to_model"):  # Importing `ResourceNetwork` here would make a circle.
        raise InputError(
            "this needs listed states, which a network of resources does not have. "
            "planners.solve_network gives a rule for it, planners.simulate values any policy, and "
            "SMDPNetwork-v0 is its environment; network.to_model() lists the states of a small one"
        )
    if not isinstance(model, Model):
        raise InputError(
            f"expected a Model or an smdp-gym environment, not {quote(problem)}; "
            "smdp_gym.from_gymnasium converts toy-text environments"
        )
    return model
