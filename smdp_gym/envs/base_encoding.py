"""What the encodings share: finding the outcome that an observation shows, and back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import find_state, has_unseen, stage_at
from ..model.network import ResourceNetwork
from ..model.packing import INDEX, RANK_BIT, PackedRewards
from ..model.transitions import Transitions
from ..support.arrays import Array, Bools, Floats, Ints, owners
from ..support.errors import InputError, quote
from .dynamics import Tables, as_views, blocks_of, build_packed, build_tables, joined, look_up
from .observations import (
    EPOCH,
    NEXT_STATE,
    PHASE,
    RANK,
    STATE,
    Index,
    Offer,
    as_array,
    as_batch,
    has_choice,
    observation_sizes,
    write,
)
from .positions import NO_CHOICE, UNSEEN, is_choice

Space: TypeAlias = spaces.Space[Any]
Observation: TypeAlias = Any  # An array, or an int with observation="discrete".
Start: TypeAlias = Any  # A state's index, or -1 to draw one. For a network, what is left.


class ProblemEncoding(ABC):
    """What the environments, and whatever plays them, need of a model or of a network.

    An *index observation* is a row of whole numbers that says where an episode stands.
    """

    name: ClassVar[str]
    noun: ClassVar[str]  # for the problem, in messages

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Like the problem, its tables never change.

    @property
    @abstractmethod
    def problem(self) -> Model | ResourceNetwork:
        """What is observed."""

    @cached_property
    @abstractmethod
    def space(self) -> Space:
        """The space of one observation."""

    @cached_property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of values that each index takes."""

    @abstractmethod
    def start(self, options: Mapping[str, object]) -> Start:
        """Where episodes begin under these options of `reset`."""

    @abstractmethod
    def encode(self, indices: Ints) -> Array:
        """A batch in `space` for index observations."""

    @abstractmethod
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        """`encode` for an environment, which knows its outcomes and needs no check."""

    @abstractmethod
    def locate(self, indices: Ints) -> Ints:
        """The outcome that each index observation shows, or UNSEEN or NO_CHOICE."""

    @abstractmethod
    def offers(self, indices: Ints, outcomes: Ints) -> tuple[Offer | None, ...]:
        """What is on offer, in labels and amounts."""

    @abstractmethod
    def has_choice(self, indices: Ints) -> Bools:
        """Whether rejecting is a real choice at each index observation of an episode under way."""

    def checked_batch(self, observations: object, kind: str) -> Array:
        """One observation or many as a batch. `kind` describes one, for the error."""
        shape = self.space.shape or ()
        batch = as_array(observations)
        if batch.dtype.kind not in "iuf" or shape not in (batch.shape, batch.shape[1:]):
            raise InputError(
                f"with observation={self.name!r}, an observation of this {self.noun} is {kind}, "
                f"not {quote(observations)}"
            )
        return batch.reshape(-1, *shape)

    def require_valid(self, valid: Bools | np.bool_, batch: Array) -> None:
        """Raise for the first observation in `batch` that is not `valid`."""
        if not valid.all():
            raise InputError(
                f"{quote(batch[np.argmin(valid)].tolist())} is no observation of this {self.noun} "
                f"with observation={self.name!r}; is it another {self.noun}'s, or changed by a "
                "wrapper?"
            )


class ModelEncoding(ProblemEncoding):
    """Turns a model's index observations into those of `space`, and back.

    An *outcome* is as in `dynamics`, and negative if nothing is shown.
    """

    noun = "model"

    def __init__(self, model: Model) -> None:
        self.model = model

    @override
    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model,)

    @property
    @override
    def problem(self) -> Model:
        return self.model

    @cached_property
    @override
    def sizes(self) -> tuple[int, ...]:
        return observation_sizes(self.model)

    @override
    def start(self, options: Mapping[str, object]) -> int:
        if "state" not in options:
            return -1
        state = find_state(self.model, options["state"], 'options["state"]')
        if stage_at(self.model, 0).transitions.n_available[state] == 0:
            raise InputError(f'options["state"]: state {quote(options["state"])} is terminal')
        return state

    @override
    def has_choice(self, indices: Ints) -> Bools:
        return has_choice(self.model, indices)

    @cached_property
    def tables(self) -> Tables:
        return build_tables(self.model)

    @cached_property
    def packed(self) -> PackedRewards | None:
        return build_packed(self.model)

    @cached_property
    def views(self) -> tuple[Tables, PackedRewards | None]:
        """`tables` and `packed` for the single environment, which is interpreted."""
        return as_views(self.tables), self.packed and as_views(self.packed)

    @cached_property
    def counts(self) -> Ints:
        """(n_outcomes,) how many amounts each outcome of the tables can pay."""
        return joined([stage_at(self.model, each).counts for each in blocks_of(self.model)[0]])

    @cached_property
    def pair_unseen(self) -> Bools | None:
        """(n_pairs,) of the tables; None for a model without unseen actions."""
        if not has_unseen(self.model):
            return None
        return joined([each.pair_unseen for each in self.transitions])

    @property
    def transitions(self) -> list[Transitions]:
        """Those that the tables join."""
        return [stage_at(self.model, each).transitions for each in blocks_of(self.model)[0]]

    @override
    def encode(self, indices: Ints) -> Array:
        indices = as_batch(indices, self.sizes)
        return self.observe(indices, self.locate(indices))

    @abstractmethod
    def decode(self, observations: object) -> Ints:
        """(n, 4 or 5) indices for one observation or a batch."""

    def observe_one(self, epoch: int, state: int, phase: int, outcome: int) -> Observation:
        """`observe` for one position. Subclasses have quicker ways."""
        outcomes = np.array([outcome])
        return self.observe(self.indices(epoch, state, phase, outcomes), outcomes)[0]

    def indices(self, epoch: Index, state: Index, phase: Index, outcomes: Ints) -> Ints:
        """The index observations of these positions."""
        tables = self.tables
        shown = outcomes >= 0
        at = np.maximum(outcomes, 0, dtype=np.int64)
        indices = np.empty((len(outcomes), len(self.sizes)), np.int64)
        index = at & INDEX
        next_state = np.where(shown, tables.next_state[index], tables.n_states)
        rank = tables.rank[index] * shown + (at >> RANK_BIT)
        write(indices.T, state, phase, next_state, epoch, rank)
        return indices

    @override
    def locate(self, indices: Ints) -> Ints:
        epoch = indices[:, EPOCH]
        state = indices[:, STATE]
        phase = indices[:, PHASE]
        first, count, stride = self.move_outcomes(epoch, state, phase, indices[:, NEXT_STATE])
        rank = indices[:, RANK] if indices.shape[1] > RANK else 0
        shown = indices[:, NEXT_STATE] < self.model.n_states
        blind = self.blind_pairs(epoch, state, phase) >= 0
        valid = np.where(shown, rank < count, (blind | (phase == 0)) & (rank == 0))
        self.require_valid(valid, indices)
        return np.where(shown, first + rank * stride, np.where(blind, UNSEEN, NO_CHOICE))

    @override
    def offers(self, indices: Ints, outcomes: Ints) -> tuple[Offer | None, ...]:
        states = self.model.states
        actions = self.model.actions
        offered = is_choice(outcomes)
        offers: list[Offer | None] = [None] * len(indices)
        amounts = np.where(outcomes >= 0, self.amounts(indices, outcomes), np.nan).tolist()
        for row in np.flatnonzero(offered):
            state, phase, next_state, epoch = indices[row, :RANK].tolist()
            transitions = stage_at(self.model, epoch).transitions
            action = actions[transitions.action[transitions.first_pair[state] + phase]]
            landing = states[next_state] if next_state < len(states) else None
            offers[row] = Offer(states[state], action, landing, amounts[row], epoch)
        return tuple(offers)

    def amounts(self, indices: Ints, outcomes: Ints) -> Floats:
        """The undiscounted reward of each outcome; any number where there is none."""
        shown = outcomes >= 0
        place = (indices[:, entry] * shown for entry in (EPOCH, STATE, PHASE))
        return np.asarray(look_up(self.tables, self.packed, *place, outcomes * shown)[2])  # type: ignore[arg-type, call-arg]

    @cached_property
    def move_keys(self) -> Ints:
        """(n_outcomes,) pair and next state as one ascending number."""
        pair = owners(self.tables.first_outcome).astype(np.int64)
        return pair * (self.model.n_states + 1) + self.tables.next_state

    def move_outcomes(
        self, epoch: Ints, state: Ints, phase: Ints, next_state: Ints
    ) -> tuple[Ints, Ints, Ints]:
        """The outcomes that such an offer can show: the first, their number and their stride."""
        tables = self.tables
        pair, exists = self._pairs(epoch, state, phase)
        key = pair * (tables.n_states + 1) + next_state
        first, end = (np.searchsorted(self.move_keys, key, side) for side in ("left", "right"))
        count = (end - first) * (exists & tables.pair_shown.take(pair, mode="clip"))
        size = self.counts[np.minimum(first, len(self.counts) - 1)]
        return first, count * size, np.where(size > 1, 1 << RANK_BIT, 1)

    def blind_pairs(self, epoch: Ints, state: Ints, phase: Ints) -> Ints:
        """The pair of the tables at each position if it is blind, and otherwise -1."""
        if self.pair_unseen is None:
            return np.full(len(state), -1)
        pair, exists = self._pairs(epoch, state, phase)
        return np.where(exists & self.pair_unseen.take(pair, mode="clip"), pair, -1)

    def _pairs(self, epoch: Ints, state: Ints, phase: Ints) -> tuple[Ints, Bools]:
        """The pair of the tables at each position, and whether there is one."""
        tables = self.tables
        slot = tables.state_base[np.minimum(epoch, tables.n_stages - 1)] + state
        pair = tables.first_pair[slot] + phase
        return pair, (pair < tables.first_pair[slot + 1]) & (epoch < (tables.horizon or 1))
