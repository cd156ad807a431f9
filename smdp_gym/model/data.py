"""What a model holds, how to read it, and the checks of its horizon, start and terminal rewards."""

from collections.abc import Hashable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..support.arrays import Array, Bools, Floats, distinct
from ..support.errors import InputError, float_array, notify, quote, real_number, whole_number
from ..support.memory import require_memory
from ..support.messages import argument
from .ends import idle_states, made_terminal
from .frozen import FrozenArrays
from .labels import Label, LabelIndex, Labels
from .packing import PackedRewards, pack
from .rewards import EXPANDING
from .stage import Stage, share
from .transitions import Transitions

# A state's label, probabilities by label, or probabilities by index. None is the default.
Start: TypeAlias = Hashable | Mapping[Label, float] | Sequence[float] | Array | None
# One number for all states, numbers by label, or numbers by index. None is the default.
TerminalRewards: TypeAlias = float | Mapping[Label, float] | Sequence[float] | Array | None

# "deadline": the last stages force a capacity to be filled, so they are tied to the horizon.
# "paired": an offer takes two epochs. One would not do: a model forgets a rejected outcome, but
# the level of the offers must be remembered after one is passed.
Timing: TypeAlias = Literal["plain", "deadline", "paired"]

_M = TypeVar("_M", bound="ModelData")

_START_TOLERANCE = 1e-6  # by which the start's probabilities may miss a sum of 1
_ROUNDING = 1e-14  # A sum this close to 1 is left as it is, so that a saved start keeps its bits.
_BYTES_AN_OUTCOME = 32
_BYTES_AN_EPOCH = 16

# The actions of a model with a layout, in viewing order, each with its change of (row, column).
MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


@dataclass(frozen=True, eq=False, repr=False)
class ModelData(FrozenArrays):
    """The fields of a `Model`, which is all that its writers need. Pickles rely on their order."""

    states: Labels
    actions: Labels
    horizon: int | None
    discount: float
    start: Floats
    terminal_rewards: Floats
    _stages: tuple[Stage, ...]  # One for each epoch, or one for all.
    _layout: Bools | None = None  # See `layout_of`.
    # Whether later epochs, now dropped, were not like the one stage that is left.
    _is_cut: bool = field(default=False, compare=False)
    _timing: Timing | None = field(default=None, compare=False)  # None in an old pickle.

    @property
    def n_states(self) -> int:
        """The number of states, terminal ones included."""
        return len(self.states)

    @property
    def n_actions(self) -> int:
        """The number of action labels; a state may offer fewer."""
        return len(self.actions)

    def state_index(self, state: Label) -> int:
        """The index of the state with this label, matched by value and then by text.

        Args:
            state: A label.

        Returns:
            Its place in `states`, which is its number in arrays and observations.

        Raises:
            InputError: If no state has this label.

        Example:
            >>> from smdp_gym import Model
            >>> Model.from_outcomes([("home", "bus", "work", 1, -3)], 1).state_index("work")
            1
        """
        return self._state_index.find(state, "state")

    def outcomes(self, epoch: int = 0) -> Iterator[tuple[Label, Label, Label, float, float]]:
        """One epoch's `(state, action, next_state, probability, reward)` rows, in viewing order.

        Args:
            epoch: Counts from 0.

        Returns:
            An iterator of rows, in the model's labels.

        Raises:
            InputError: If `epoch` is not before the horizon.

        Example:
            >>> from smdp_gym import Model
            >>> list(Model.from_outcomes([("home", "bus", "work", 1, -3)], 1).outcomes())
            [('home', 'bus', 'work', 1.0, -3.0)]
        """
        stage = stage_at(self, check_epoch(self, epoch)).expanded()
        transitions = stage.transitions
        action = transitions.action[transitions.outcome_pair]
        return zip(
            map(self.states.__getitem__, transitions.outcome_state.tolist()),
            map(self.actions.__getitem__, action.tolist()),
            map(self.states.__getitem__, transitions.next_state.tolist()),
            transitions.probability.tolist(),
            stage.outcome_rewards().tolist(),
            strict=True,
        )

    @cached_property
    def _state_index(self) -> LabelIndex:
        return LabelIndex(self.states, "state")

    @cached_property
    def _packed(self) -> dict[int, PackedRewards] | None:
        return pack(self._stages)

    @cached_property
    def _transitions(self) -> tuple[Transitions, ...]:
        return tuple(distinct(stage.transitions for stage in self._stages))


def stages_of(model: ModelData) -> tuple[Stage, ...]:
    """One stage for each epoch, or one for all."""
    return model._stages


def stage_at(model: ModelData, epoch: int) -> Stage:
    """The stage of `epoch`, and beyond the horizon the last one."""
    return model._stages[min(epoch, len(model._stages) - 1)]


def transitions_of(model: ModelData) -> tuple[Transitions, ...]:
    """The distinct transitions among the stages."""
    return model._transitions


def with_stages(model: _M, stages: Sequence[Stage]) -> _M:
    """The same labels and settings around other stages."""
    return replace(model, _stages=tuple(stages))


def shares_distributions(model: ModelData) -> bool:
    """Whether some rewards are drawn from shared distributions."""
    return model._packed is not None


def packed_at(model: ModelData, epoch: int) -> PackedRewards | None:
    """The rewards of `epoch` as kernels read them; None if the model shares no distribution."""
    return None if model._packed is None else model._packed[id(stage_at(model, epoch))]


def averaged(model: _M) -> _M:
    """The model with each distribution replaced by its mean."""
    if not shares_distributions(model):
        return model
    return with_stages(model, [stage.averaged() for stage in model._stages])


def expanded(model: _M) -> _M:
    """The model with an outcome for each value of each distribution, which may be huge."""
    if not shares_distributions(model):
        return model
    size = sum(stage.n_expanded for stage in distinct(model._stages))
    require_memory(_BYTES_AN_OUTCOME * size, f"{EXPANDING}, which this needs,")
    return with_stages(model, [stage.expanded() for stage in model._stages])


def has_unseen(model: ModelData) -> bool:
    """Whether some action is marked unseen."""
    return any(each.has_unseen for each in model._transitions)


def unseen_actions(model: ModelData) -> Bools:
    """(n_actions,) whether the action is marked unseen in some state."""
    marks = np.zeros(model.n_actions, bool)
    for each in model._transitions:
        if each.has_unseen:
            marks[each.action[each.pair_marked]] = True
    return marks


def with_unseen(model: _M, actions: Bools) -> _M:
    """The model in which these actions, (n_actions,), are unseen in every state, and no others."""
    # Looking the new objects up by the ids of the old keeps shared whatever epochs shared.
    marked = {id(each): each.marked(actions[each.action]) for each in model._transitions}
    new_stages = {}
    for stage in distinct(model._stages):
        new_stages[id(stage)] = Stage(marked[id(stage.transitions)], stage.rewards)
    return with_stages(model, [new_stages[id(stage)] for stage in model._stages])


def layout_of(model: ModelData) -> Bools | None:
    """For a grid: (height, width), True where there is a state. None for any other model.

    Several grids lie one below the other here. `grids_of` takes them apart.
    """
    return model._layout


def was_cut(model: ModelData) -> bool:
    """Whether it varies in time, and nothing is known of the epochs beyond its horizon."""
    return model._is_cut


def declared_timing(model: ModelData) -> Timing | None:
    """None for a model from release 1.1.0 or before. `timing_of` works it out for those."""
    return model._timing


def find_state(model: ModelData, label: object, argument: str) -> int:
    """The index of the state that the user gave as `argument`."""
    return model._state_index.find(label, argument)


def decision_epochs(model: ModelData) -> range:
    """The epochs with a decision. With no end, epoch 0 stands for them all."""
    return range(1 if model.horizon is None else model.horizon)


def check_epoch(model: ModelData, epoch: int) -> int:
    """`epoch` as an index of `decision_epochs`."""
    epoch = whole_number("epoch", epoch)
    if model.horizon is None:
        return 0
    if epoch >= model.horizon:
        raise InputError(argument("epoch") + f" must be from 0 to {model.horizon - 1}, not {epoch}")
    return epoch


def most_actions(model: ModelData) -> int:
    """The largest number of actions that any state offers."""
    return max(int(np.max(each.n_available)) for each in model._transitions)


def most_ranks(model: ModelData) -> int:
    """The largest number of amounts that any move can pay."""
    counts = [1 + int(each.rank.max(initial=0)) for each in model._transitions]
    if shares_distributions(model):
        counts += [int(stage.counts.max(initial=1)) for stage in distinct(model._stages)]
    return max(counts)


def total_outcomes(model: ModelData) -> int:
    """The number of outcomes over all decision epochs: the size of one pass."""
    if len(model._stages) == 1:
        return model._stages[0].n_expanded * len(decision_epochs(model))
    return sum(stage.n_expanded for stage in model._stages)


class ModelSettings(NamedTuple):
    """The fields of a model that `checked_settings` works out."""

    horizon: int | None
    discount: float
    start: Floats  # (n_states,)
    terminal_rewards: Floats  # (n_states,)
    stages: tuple[Stage, ...]


def checked_settings(
    stages: Sequence[Stage],
    states: Labels,
    horizon: int | None,
    start: Start,
    terminal_rewards: TerminalRewards,
    discount: float,
) -> ModelSettings:
    """A model's horizon, discount, start, terminal rewards and stages, from what users gave."""
    horizon, discount = check_horizon(horizon, discount)
    if len(stages) > 1 and (horizon is None or horizon > len(stages)):
        wanted = "an infinite horizon" if horizon is None else f"horizon {horizon}"
        raise InputError(
            f"the model varies in time and describes {len(stages)} epochs, so {wanted} is not "
            "defined for it"
        )
    rewards = read_terminal_rewards(terminal_rewards, states)

    # With no horizon and no discount, a state that idles for ever is as good as an end.
    if horizon is None and discount == 1:
        idle = idle_states(stages[0])
        if idle.any():
            if _is_default_start(start, stages[0].transitions.is_active):
                start = None  # `replace` hands the default on, but it must now avoid these states.
            rewards = _without_idle_rewards(rewards, idle, states)
            stages = [made_terminal(stages[0], idle)]

    start = read_start(start, states, stages[0].transitions.is_active)
    if len(stages) not in (1, horizon):
        stages = share(list(stages[:horizon]))
    return ModelSettings(horizon, discount, start, rewards, tuple(stages))


def _is_default_start(start: Start, active: Bools) -> bool:
    """Whether `start` is the array that is uniform over the `active` states."""
    return isinstance(start, np.ndarray) and np.array_equal(start, active / active.sum())


def _without_idle_rewards(rewards: Floats, idle: Bools, states: Labels) -> Floats:
    """(n_states,) the terminal rewards, but 0 in `idle` states, with a notice if any is lost."""
    lost = idle & (rewards != 0)
    if lost.any():
        notify(
            f"state {quote(states[int(lost.argmax())])} never ends and pays nothing, so with "
            "no horizon it is worth 0, and its terminal reward is dropped"
        )
    return np.where(idle, 0.0, rewards)


def check_horizon(horizon: int | None, discount: float) -> tuple[int | None, float]:
    """The horizon and the discount, checked together."""
    discount = real_number("discount", discount, 0, 1)
    if horizon is None:
        return None, discount
    horizon = whole_number("horizon", horizon, 1)
    require_memory(_BYTES_AN_EPOCH * horizon, f"a horizon of {quote(horizon)}")
    return horizon, discount


def is_labelled(given: Any) -> bool:
    """Whether this is a mapping, or a pandas Series with an index of its own."""
    if isinstance(given, Mapping):
        return True
    is_series = hasattr(given, "items") and getattr(given, "ndim", 0) == 1
    return is_series and list(given.index) != list(range(len(given)))


def by_state(name: str, given: Any, states: Labels, default: float = 0.0) -> Floats:
    """One number for each state, from a number, a mapping of labels or an array."""
    if is_labelled(given):
        index = LabelIndex(states, "state")
        values = np.full(len(states), default)
        for label, value in given.items():
            values[index.find(label, name)] = real_number(f"{name}[{quote(label)}]", value)
        return values
    values = float_array(name, given)
    if values.shape not in ((), (len(states),)):
        raise InputError(f"{name} has shape {values.shape}, but the model has {len(states)} states")
    return np.broadcast_to(values, len(states)).copy()


def read_terminal_rewards(given: TerminalRewards, states: Labels) -> Floats:
    """Terminal rewards by state; 0 where none is given."""
    rewards = by_state("terminal_rewards", 0.0 if given is None else given, states)
    finite = np.isfinite(rewards)
    if not finite.all():
        state = int(np.argmin(finite))
        raise InputError(
            argument("terminal_rewards")
            + f" must be finite, but state {quote(states[state])} has {rewards[state]}"
        )
    return rewards


def read_start(given: Any, states: Labels, active: Bools) -> Floats:
    """The start distribution; `active` marks the states that are not terminal in epoch 0."""
    if not active.any():
        raise InputError("no state has an action in the first epoch")
    if given is None:
        return active / np.float64(active.sum())

    start = _start_probabilities(given, states)
    valid = (start >= 0) & (start <= 1 + _START_TOLERANCE)
    if not valid.all():
        state = int(np.argmin(valid))
        raise InputError(f"start gives state {quote(states[state])} probability {start[state]}")

    total = start.sum()
    if abs(total - 1) > _START_TOLERANCE:
        raise InputError(f"start: the probabilities sum to {total:.10g}, not 1")

    stuck = (start > 0) & ~active
    if stuck.any():
        raise InputError(f"start: state {quote(states[int(np.argmax(stuck))])} is terminal")
    return start if abs(total - 1) < _ROUNDING else start / total


def _start_probabilities(given: Any, states: Labels) -> Floats:
    """(n_states,) not yet checked, from one state's label or from probabilities."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    index = LabelIndex(states, "state")

    if not isinstance(given, Sized) or isinstance(given, str | bytes):
        is_label = True
    elif isinstance(given, tuple) and any(isinstance(state, tuple) for state in states):
        is_label = True  # Even if it is unknown: a mistaken label must not pass for probabilities.
    else:
        is_label = isinstance(given, Hashable) and index.get(given) is not None
    if not is_label:
        return by_state("start", given, states)

    start = np.zeros(len(states))
    start[index.find(given, "start")] = 1.0
    return start
