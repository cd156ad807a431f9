"""The model that environments and planners share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..support.arrays import Bools, Floats
from ..support.atomic import PathLike
from ..support.errors import InputError, quote, whole_number
from .build import stage_from_labelled_rows
from .labels import LabelIndex, Labels, compact
from .matrices import stages_from_matrices
from .settings import check_horizon, read_start, read_terminal_rewards
from .stage import FrozenArrays, Level, Stage, Transitions, share


@dataclass(frozen=True, eq=False, repr=False)
class Model(FrozenArrays):
    """A Markov decision process with sequentially observed transitions.

    It is frozen, checked and sparse. Build one with `from_outcomes`, `from_arrays` or
    `from_epochs`, not by calling the class. Those, and every reader, take three more keywords:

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
    """

    states: Labels
    actions: Labels
    horizon: int | None
    discount: float
    start: Floats
    terminal_rewards: Floats
    _stages: tuple[Stage, ...]  # One for each epoch, or one for all.
    _cells: Bools | None  # For a grid: (height, width), True where there is a state.
    # Whether later epochs, now dropped, were not like the one stage that is left.
    _is_cut: bool = field(default=False, compare=False)

    @staticmethod
    def from_outcomes(
        rows: Iterable[Sequence[Any]],
        horizon: int | None,
        *,
        start: Any = None,
        terminal_rewards: Any = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from `(state, action, next_state, probability, reward)` rows.

        Within a state, numeric actions are viewed in ascending order and others in order of
        first appearance. A state without rows of its own is terminal.
        """
        stage, states, actions = stage_from_labelled_rows(rows)
        return assemble([stage], states, actions, horizon, start, terminal_rewards, discount)

    @staticmethod
    def from_arrays(
        transitions: Any,
        rewards: Any,
        horizon: int | None,
        *,
        start: Any = None,
        terminal_rewards: Any = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from dense or SciPy sparse arrays. Actions are viewed by index.

        Args:
            transitions: (S, A, S), or (S*A, S) with row `state * A + action`. A row of zeros
                makes that action unavailable.
            rewards: (S,), (S, A), (S, A, S) or (S*A, S). Entries that cannot occur are not read.
            horizon: The number of decisions, or None for no end.
        """
        stages, n_states, n_actions = stages_from_matrices([(transitions, rewards)], False)
        states, actions = range(n_states), range(n_actions)
        return assemble(stages, states, actions, horizon, start, terminal_rewards, discount)

    @staticmethod
    def from_epochs(
        epochs: Iterable[tuple[Any, Any]],
        *,
        start: Any = None,
        terminal_rewards: Any = None,
        discount: float = 1.0,
    ) -> "Model":
        """Build a model from one `(transitions, rewards)` an epoch, each as for `from_arrays`."""
        stages, n_states, n_actions = stages_from_matrices(list(epochs), True)
        states, actions = range(n_states), range(n_actions)
        return assemble(
            share(stages), states, actions, len(stages), start, terminal_rewards, discount
        )

    @property
    def n_states(self) -> int:
        """The number of states, terminal ones included."""
        return len(self.states)

    @property
    def n_actions(self) -> int:
        """The number of action labels; a state may offer fewer."""
        return len(self.actions)

    def state_index(self, state: Any) -> int:
        """The index of the state with this label, matched by value and then by text."""
        return self._state_index.find(state, "state")

    def outcomes(self, epoch: int = 0) -> Iterator[tuple[Any, Any, Any, float, float]]:
        """One epoch's `(state, action, next_state, probability, reward)` rows, in viewing order."""
        stage = stage_at(self, check_epoch(self, epoch))
        transitions = stage.transitions
        return zip(
            map(self.states.__getitem__, transitions.outcome_state.tolist()),
            map(self.actions.__getitem__, transitions.action[transitions.outcome_pair].tolist()),
            map(self.states.__getitem__, transitions.next_state.tolist()),
            transitions.probability.tolist(),
            stage.outcome_rewards().tolist(),
            strict=True,
        )

    def replace(
        self,
        *,
        horizon: int | Literal["same"] | None = "same",
        start: Any = None,
        terminal_rewards: Any = None,
        discount: float | None = None,
    ) -> "Model":
        """The same problem with other settings. One that varies in time can only be cut short."""
        horizon, discount = check_horizon(
            self.horizon if horizon == "same" else horizon,
            self.discount if discount is None else discount,
        )
        if self._is_cut and (horizon or np.inf) > (self.horizon or 0):
            raise InputError(
                f"the model varies in time and was cut to {self.horizon} epochs, so it cannot be "
                "made longer: build it again with the horizon that you want"
            )
        return assemble(
            self._stages,
            self.states,
            self.actions,
            horizon,
            self.start if start is None else start,
            self.terminal_rewards if terminal_rewards is None else terminal_rewards,
            discount,
            self._cells,
            self._is_cut,
        )

    def save(self, path: PathLike) -> None:
        """Write one versioned file, without pickle, from which `load` gives an equal model."""
        from ..files.archive import save

        save(self, path)

    def to_table(self, path: PathLike) -> None:
        """Write a .csv, .tsv or .xlsx table that `read_table` reads back, with labels as text."""
        from ..files.tables.writing import write_model

        write_model(self, path)

    @cached_property
    def _state_index(self) -> LabelIndex:
        return LabelIndex(self.states, "state")

    @cached_property
    def _transitions(self) -> tuple[Transitions, ...]:
        """The distinct transitions among the stages."""
        return tuple({id(stage.transitions): stage.transitions for stage in self._stages}.values())

    def __repr__(self) -> str:
        return (
            f"<Model: {self.n_states:,} states, {self.n_actions:,} actions, "
            f"horizon {self.horizon}, discount {self.discount:g}>"
        )


def assemble(
    stages: Sequence[Stage],
    states: Labels,
    actions: Labels,
    horizon: int | None,
    start: Any,
    terminal_rewards: Any,
    discount: float,
    cells: Bools | None = None,
    is_cut: bool = False,
) -> Model:
    """Join checked stages and unchecked settings into a model."""
    horizon, discount = check_horizon(horizon, discount)
    if len(stages) > 1 and (horizon is None or horizon > len(stages)):
        wanted = "an infinite horizon" if horizon is None else f"horizon {horizon}"
        raise InputError(
            f"the model varies in time and describes {len(stages)} epochs, so {wanted} is not "
            "defined for it"
        )
    states = compact(states)
    return Model(
        states,
        compact(actions),
        horizon,
        discount,
        read_start(start, states, stages[0].transitions.n_available > 0),
        read_terminal_rewards(terminal_rewards, states),
        tuple(stages) if len(stages) in (1, horizon) else share(list(stages[:horizon])),
        cells,
        is_cut or len(stages) > (horizon or 1),
    )


def with_rewards(model: Model, rewards: Sequence[Floats]) -> Model:
    """The model that pays these amounts, by epoch and outcome, undiscounted and nothing else."""
    stages = [
        Stage(stage_at(model, epoch).transitions, reward, Level.OUTCOME)
        for epoch, reward in enumerate(rewards)
    ]
    return assemble(stages, model.states, model.actions, model.horizon, model.start, None, 1.0)


def model_of(problem: Any) -> Model:
    """`problem` itself, or the model that this environment holds."""
    model = getattr(getattr(problem, "unwrapped", None), "model", problem)
    if not isinstance(model, Model):
        raise InputError(
            f"expected a Model or an smdp-gym environment, not {quote(problem)}; "
            "smdp_gym.from_gymnasium converts toy-text environments"
        )
    return model


def stages_of(model: Model) -> tuple[Stage, ...]:
    """One stage for each epoch, or one for all."""
    return model._stages


def transitions_of(model: Model) -> tuple[Transitions, ...]:
    """The distinct transitions among the stages."""
    return model._transitions


def layout_of(model: Model) -> Bools | None:
    """For a grid: (height, width), True where there is a state."""
    return model._cells


def with_stages(model: Model, stages: Sequence[Stage]) -> Model:
    """The same labels and settings around other stages."""
    return replace(model, _stages=tuple(stages))


def stage_at(model: Model, epoch: int) -> Stage:
    """The stage that holds in `epoch`."""
    return model._stages[min(epoch, len(model._stages) - 1)]


def decision_epochs(model: Model) -> range:
    """The epochs with a decision. With no end, epoch 0 stands for them all."""
    return range(model.horizon or 1)


def check_epoch(model: Model, epoch: Any) -> int:
    """`epoch` as an index of `decision_epochs`."""
    epoch = whole_number("epoch", epoch)
    if model.horizon is None:
        return 0
    if epoch >= model.horizon:
        raise InputError(f"epoch must be from 0 to {model.horizon - 1}, not {epoch}")
    return int(epoch)


def most_actions(model: Model) -> int:
    """The largest number of actions that any state offers."""
    return max(int(np.max(transitions.n_available)) for transitions in model._transitions)


def total_outcomes(model: Model) -> int:
    """The number of outcomes over all decision epochs: the size of one pass."""
    if len(model._stages) == 1:
        return model._stages[0].transitions.n_outcomes * len(decision_epochs(model))
    return sum(stage.transitions.n_outcomes for stage in model._stages)
