"""The base classes of encodings, which turn where an episode stands into what an agent sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from gymnasium import spaces
from typing_extensions import override

from ..model.core import Model
from ..model.data import find_state, has_unseen, stage_at
from ..model.network import ResourceNetwork
from ..model.packing import INDEX, RANK_BIT, PackedRewards
from ..model.transitions import Transitions
from ..support.arrays import Array, Bools, Floats, Ints, bisect_each, owners
from ..support.errors import InputError, quote
from ..support.messages import option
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
    shows_outcome,
    write,
)
from .positions import NO_CHOICE, UNSEEN, is_choice, is_shown

Space: TypeAlias = spaces.Space[Any]
Observation: TypeAlias = Any  # An array, or an int with observation="discrete".
Start: TypeAlias = Any  # A state's index, or DRAWN_START. For a network, what is left.

DRAWN_START = -1  # The state is drawn from `model.start`.
NO_PAIR = -1


class MoveOutcomes(NamedTuple):
    """The outcomes of each of n *moves*, in ascending order of their amounts.

    A move is a pair with one next state. Its outcome of rank r is `first + r * stride`.
    """

    first: Ints  # (n,)
    n_ranks: Ints  # (n,) 0 if no such move is shown
    stride: Ints  # (n,)


class ProblemEncoding(ABC):
    """The interface through which environments and evaluators observe any problem.

    It holds only what models and networks have in common, so code that is written against it serves
    both. `ModelEncoding` implements it for a model, whose states are listed. `NetworkFeatures`
    implements it for a network, whose states are too many to list.

    An *index observation* is a row of whole numbers that says where an episode stands. Below,
    `indices` is an (n, len(sizes)) batch of those, and `outcomes` is (n,) what each one shows (see
    `positions`).
    """

    name: ClassVar[str]  # the value of `observation=` that selects it
    noun: ClassVar[str]  # for the problem, in messages

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Like the problem, its tables never change.

    @property
    @abstractmethod
    def problem(self) -> Model | ResourceNetwork:
        """What is observed."""

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords of an environment that select this encoding."""
        return {"observation": self.name}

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
        """What an agent sees at each index observation: a batch in `space`."""

    @abstractmethod
    def observe(self, indices: Ints, outcomes: Ints) -> Array:
        """As `encode`, but quicker: an environment knows its outcomes and needs no checks."""

    @abstractmethod
    def locate(self, indices: Ints) -> Ints:
        """The outcome that each index observation shows, or UNSEEN or NO_CHOICE."""

    @abstractmethod
    def describe_choices(self, indices: Ints, outcomes: Ints) -> list[Offer]:
        """The offer at each of these positions, all of which are choices."""

    @abstractmethod
    def has_choice(self, indices: Ints) -> Bools:
        """Whether rejecting is a real choice at each index observation of an episode under way."""

    def offers(self, indices: Ints, outcomes: Ints) -> tuple[Offer | None, ...]:
        """What is on offer at each position, in labels and amounts; None if there is no choice."""
        offers: list[Offer | None] = [None] * len(indices)
        rows = np.flatnonzero(is_choice(outcomes))
        described = self.describe_choices(indices[rows], outcomes[rows])
        for row, offer in zip(rows.tolist(), described, strict=True):
            offers[row] = offer
        return tuple(offers)

    def checked_batch(self, observations: object, kind: str) -> Array:
        """One observation or many as a batch. `kind` describes one, for the error."""
        shape = self.space.shape or ()
        batch = as_array(observations)
        if batch.dtype.kind not in "iuf" or shape not in (batch.shape, batch.shape[1:]):
            raise InputError(
                "with "
                + option("observation", self.name)
                + f", an observation of this {self.noun} is {kind}, not {quote(observations)}"
            )
        return batch.reshape(-1, *shape)

    def require_valid(self, valid: Bools | np.bool_, batch: Array) -> None:
        """Raise for the first observation in `batch` that is not `valid`."""
        if not valid.all():
            invalid = batch[np.argmin(valid)].tolist()
            raise InputError(
                f"{quote(invalid)} is no observation of this {self.noun} with "
                + option("observation", self.name)
                + f"; is it another {self.noun}'s, or changed by a wrapper?"
            )


class ModelEncoding(ProblemEncoding):
    """The part of `ProblemEncoding` that all encodings of a `Model` share.

    It adds what only listed states allow: the `tables` on which the environments step, and `decode`
    from an observation back to its indices. A subclass chooses what the agent sees, by defining
    `space`, `observe` and `decode`.

    Index observations are laid out as in `observations`. Pairs and outcomes are numbered as in the
    tables, through all of the model's stages.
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
            return DRAWN_START
        state = find_state(self.model, options["state"], 'options["state"]')
        if stage_at(self.model, 0).transitions.n_available[state] == 0:
            raise InputError(f'options["state"]: state {quote(options["state"])} is terminal')
        return state

    @override
    def has_choice(self, indices: Ints) -> Bools:
        return has_choice(self.model, indices)

    @cached_property
    def tables(self) -> Tables:
        """The model's stages as flat arrays."""
        return build_tables(self.model)

    @cached_property
    def packed(self) -> PackedRewards | None:
        """The amounts of the tables' outcomes, or None if the model has no distribution."""
        return build_packed(self.model)

    @cached_property
    def views(self) -> tuple[Tables, PackedRewards | None]:
        """`tables` and `packed` for the single environment, which is interpreted."""
        packed = None if self.packed is None else as_views(self.packed)
        return as_views(self.tables), packed

    @cached_property
    def counts(self) -> Ints:
        """(n_outcomes,) how many amounts each outcome of the tables can pay."""
        epochs = blocks_of(self.model).first_epochs
        return joined([stage_at(self.model, epoch).counts for epoch in epochs])

    @cached_property
    def pair_unseen(self) -> Bools | None:
        """(n_pairs,) whether each pair of the tables is unseen; None if the model has none."""
        if not has_unseen(self.model):
            return None
        return joined([each.pair_unseen for each in self.transitions])

    @property
    def transitions(self) -> list[Transitions]:
        """The transitions that the tables join, in order."""
        epochs = blocks_of(self.model).first_epochs
        return [stage_at(self.model, epoch).transitions for epoch in epochs]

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
        """(n, 4 or 5) the index observations of these positions."""
        tables = self.tables
        shown = is_shown(outcomes)
        drawn = np.maximum(outcomes, 0, dtype=np.int64)  # Outcome 0 stands in for a marker.
        index = drawn & INDEX
        next_state = np.where(shown, tables.next_state[index], tables.n_states)
        rank = np.where(shown, tables.rank[index], 0) + (drawn >> RANK_BIT)

        indices = np.empty((len(outcomes), len(self.sizes)), np.int64)
        write(indices.T, state, phase, next_state, epoch, rank)
        return indices

    @override
    def locate(self, indices: Ints) -> Ints:
        epoch = indices[:, EPOCH]
        state = indices[:, STATE]
        phase = indices[:, PHASE]
        rank = indices[:, RANK] if indices.shape[1] > RANK else 0
        move = self.move_outcomes(epoch, state, phase, indices[:, NEXT_STATE])
        shown = shows_outcome(indices, self.model.n_states)
        unseen = self.unseen_pairs(epoch, state, phase) != NO_PAIR

        # With nothing shown, only an unseen action can be in a later phase.
        valid_if_hidden = (unseen | (phase == 0)) & (rank == 0)
        self.require_valid(np.where(shown, rank < move.n_ranks, valid_if_hidden), indices)

        marker = np.where(unseen, UNSEEN, NO_CHOICE)
        return np.where(shown, move.first + rank * move.stride, marker)

    @override
    def describe_choices(self, indices: Ints, outcomes: Ints) -> list[Offer]:
        states = self.model.states
        actions = self.model.actions
        amounts = np.where(is_shown(outcomes), self.amounts(indices, outcomes), np.nan)
        offers = []
        for row, amount in zip(indices[:, :RANK].tolist(), amounts.tolist(), strict=True):
            state, phase, next_state, epoch = row
            transitions = stage_at(self.model, epoch).transitions
            pair = transitions.first_pair[state] + phase
            action = actions[transitions.action[pair]]
            landing = states[next_state] if next_state < len(states) else None
            offers.append(Offer(states[state], action, landing, amount, epoch))
        return offers

    def amounts(self, indices: Ints, outcomes: Ints) -> Floats:
        """(n,) the undiscounted reward of each outcome; any number where none is shown."""
        # The model's very first outcome stands in where none is shown.
        shown = is_shown(outcomes)
        epoch = indices[:, EPOCH] * shown
        state = indices[:, STATE] * shown
        phase = indices[:, PHASE] * shown
        _, _, amounts = look_up(self.tables, self.packed, epoch, state, phase, outcomes * shown)
        return np.asarray(amounts)

    @cached_property
    def move_keys(self) -> Ints:
        """(n_outcomes,) each outcome's pair and next state as one number. They ascend."""
        pair = owners(self.tables.first_outcome).astype(np.int64)
        return pair * (self.model.n_states + 1) + self.tables.next_state

    def move_outcomes(
        self, epoch: Ints, state: Ints, phase: Ints, next_state: Ints
    ) -> MoveOutcomes:
        """The outcomes that each of these n positions can show with that next state."""
        tables = self.tables
        pair, exists = self._pairs(epoch, state, phase)
        shown = exists & tables.pair_shown.take(pair, mode="clip")

        key = pair * (tables.n_states + 1) + next_state
        first = np.searchsorted(self.move_keys, key, "left")
        end = np.searchsorted(self.move_keys, key, "right")
        n_outcomes = np.where(shown, end - first, 0)

        # A move has either one outcome with a distribution, or one outcome for each amount.
        n_values = self.counts[np.minimum(first, len(self.counts) - 1)]
        stride = np.where(n_values > 1, 1 << RANK_BIT, 1)
        return MoveOutcomes(first, n_outcomes * n_values, stride)

    def outcomes_paying(
        self, indices: Ints, move: MoveOutcomes, seen: Array, scale: Callable[[Floats], Array]
    ) -> Ints:
        """(n,) the first outcome of each move that pays what was `seen` or more, or else its last.

        `indices` are the moves' positions. An observation holds an amount only as `scale` rounds
        it, so amounts are compared in that form. A move with no ranks gives its `first`.
        """

        def pays_too_little(ranks: Ints) -> Bools:
            amounts = self.amounts(indices, move.first + ranks * move.stride)
            return np.less(scale(amounts), seen)

        lowest = np.zeros_like(move.n_ranks)
        highest = np.maximum(move.n_ranks - 1, 0)
        return move.first + bisect_each(lowest, highest, pays_too_little) * move.stride

    def unseen_pairs(self, epoch: Ints, state: Ints, phase: Ints) -> Ints:
        """(n,) the pair of the tables at each position if it is unseen, and otherwise NO_PAIR."""
        if self.pair_unseen is None:
            return np.full(len(state), NO_PAIR)
        pair, exists = self._pairs(epoch, state, phase)
        unseen = exists & self.pair_unseen.take(pair, mode="clip")
        return np.where(unseen, pair, NO_PAIR)

    def _pairs(self, epoch: Ints, state: Ints, phase: Ints) -> tuple[Ints, Bools]:
        """(n,) the pair of the tables at each position, and (n,) whether there is one."""
        tables = self.tables
        stage = np.minimum(epoch, tables.n_stages - 1)
        slot = tables.state_base[stage] + state
        pair = tables.first_pair[slot] + phase
        has_phase = pair < tables.first_pair[slot + 1]
        has_epoch = epoch < max(tables.horizon, 1)  # With no horizon, the epoch is always 0.
        return pair, has_phase & has_epoch
