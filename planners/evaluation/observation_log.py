"""Keep the observations of recorded episodes, and make columns of them."""

from typing import TYPE_CHECKING

import numpy as np

from smdp_gym.support import Array

from ..wrappers.layers import Observations
from ..wrappers.snapshot import concatenated, each_array
from .agents.player import Player
from .agents.playing import Step, seen_by

if TYPE_CHECKING:
    import pyarrow as pa


class ObservationLog:
    """What a player sees before and after each step.

    Attributes:
        n_bytes: The size of the observations so far.
    """

    def __init__(self, player: Player) -> None:
        self._player = player
        self._episodes: list[Observations] = []  # each with one row more than it has steps
        self._lengths: list[int] = []
        self.n_bytes = 0
        player.snapshot.keep_ends()

    def add(self, steps: list[Step]) -> None:
        """Keep the episode that has just ended."""
        snapshot = self._player.snapshot
        last_observation, last_indices = snapshot.end()
        observations = [step.observation for step in steps]
        observations.append(seen_by(self._player, snapshot, last_observation, last_indices))

        episode = concatenated(observations)
        self._episodes.append(episode)
        self._lengths.append(len(steps))
        each_array(self._count_bytes, episode)

    def columns(self) -> "dict[str, pa.Array]":
        """`observation` and `next_observation`, a row a step."""
        seen = concatenated(self._episodes)
        self._episodes = []  # That frees their memory.

        # Each earlier episode has one row more than it has steps.
        episode = np.repeat(np.arange(len(self._lengths)), self._lengths)
        rows = np.arange(len(episode)) + episode
        return {"observation": _column(seen, rows), "next_observation": _column(seen, rows + 1)}

    def _count_bytes(self, part: Array) -> None:
        self.n_bytes += part.nbytes


def _column(batch: Observations, rows: Array) -> "pa.Array":
    """These rows: arrays as lists of fixed size, and dictionaries and tuples as structs."""
    import pyarrow as pa

    if isinstance(batch, dict | tuple):
        parts = batch if isinstance(batch, dict) else dict(enumerate(batch))
        fields = [_column(part, rows) for part in parts.values()]
        return pa.StructArray.from_arrays(fields, [str(key) for key in parts])

    column = pa.array(batch[rows].ravel())
    for size in reversed(batch.shape[1:]):
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column
