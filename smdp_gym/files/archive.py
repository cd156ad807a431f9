"""Open and check a saved model. `model.writing` writes it."""

import json
import zipfile
from typing import Any, TypeAlias

import numpy as np

from ..model.builders.rows import SUM_TOLERANCE, check_probabilities, check_rewards
from ..model.core import Model, assemble
from ..model.data import MOVES
from ..model.labels import Labels, Names
from ..model.rewards import Distributions, Level, Rewards, SharedRewards, Support
from ..model.stage import Stage
from ..model.timing import MEANINGS, timing_of
from ..model.transitions import Transitions
from ..model.tuples import named_tuple
from ..model.writing import (
    ARCHIVE_FORMAT,
    ARCHIVE_PARTS,
    ARCHIVE_VERSION,
    MANIFEST,
    NETWORK_MANIFEST,
)
from ..support.arrays import Array, Bools
from ..support.errors import InputError, notify, quote
from ..support.memory import require_memory
from ..support.output import PathLike
from .source import naming, read_bytes, unpacking

_MAX_BYTES = 2**33
_BYTES_PER_LABEL = 200

Json: TypeAlias = Any  # A part of the manifest, not yet checked.


def load(path: PathLike) -> Model:
    """Open a file that `Model.save` wrote, of at most 8 GiB unpacked. It is checked in full.

    Args:
        path: The file.

    Returns:
        A model equal to the one that was saved. A `Notice` says if it takes two epochs an offer.

    Raises:
        InputError: If the file is missing, damaged, or of a newer format.

    Example:
        >>> from smdp_gym import grid, load
        >>> grid(2, 3).save("grid.smdp")
        >>> load("grid.smdp")
        <Model: 6 states, 5 actions, horizon 9, discount 1>
    """
    with (
        naming(path),
        unpacking(read_bytes(path, _MAX_BYTES), _MAX_BYTES, "a saved model") as archive,
    ):
        if NETWORK_MANIFEST in archive.NameToInfo:
            raise InputError(
                "this is a saved network, not a model: open it with smdp_gym.read_network"
            )
        manifest = json.loads(archive.read(MANIFEST))
        require(manifest["format"] == ARCHIVE_FORMAT, "another format")
        if manifest["version"] not in range(1, ARCHIVE_VERSION + 1):
            raise InputError(
                f"this model has format version {quote(manifest['version'])}, and this release "
                f"reads up to version {ARCHIVE_VERSION}: upgrade smdp-gym"
            )
        start, terminal_rewards = (
            read_array(archive, name) for name in ("start", "terminal_rewards")
        )
        names = Names(labels_from_json(manifest["states"]), labels_from_json(manifest["actions"]))
        require(len(start) == len(names.states), "the start has the wrong length")
        # No array bounds this count, as an action need not be available anywhere.
        require_memory(_BYTES_PER_LABEL * len(names.actions), "the list of actions")
        stages = _read_stages(
            archive, manifest["stages"], _read_distributions(archive, manifest), names
        )
        is_marked = any(stage.transitions.unseen is not None for stage in stages)
        require(is_marked == (manifest["version"] == 3), "the unseen actions are missing")
        require(len(stages) in (1, manifest["horizon"]), "the stages do not fit the horizon")
        cells = None if manifest["grid"] is None else _read_cells(archive, manifest["grid"], names)
        require(cells is None or all(each.rewards.is_by_state for each in stages), "not a grid")
        require(
            (timing := manifest.get("timing")) in (None, "plain", *MEANINGS), "an unknown timing"
        )
        settings = manifest["horizon"], start, terminal_rewards, manifest["discount"]
        parts = stages, names.states, names.actions, *settings, manifest.get("cut") is True
        model = assemble(*parts, timing=timing, layout=cells)
    if timing is None:
        model = assemble(*parts, timing=(timing := timing_of(model)), layout=cells)
    if timing == "paired":
        notify(
            f"{MEANINGS[timing]}. Even its standard value knows each offer's level. For cut-offs "
            "by offer, use `smdp offers --cutoffs`"
        )
    return model


def require(condition: object, problem: str) -> None:
    """Within `unpacking`, report the file as damaged unless `condition` holds."""
    if not condition:
        raise ValueError(problem)


def read_array(archive: zipfile.ZipFile, name: str, kind: str = "<f8") -> Array:
    """The member `name`, as numbers of this `kind`."""
    return np.frombuffer(archive.read(name), kind).astype(kind[1:])


def _read_stages(
    archive: zipfile.ZipFile, entries: Json, shared: list[Distributions], names: Names
) -> list[Stage]:
    blocks = {
        block: _read_transitions(archive, block, names) for block in {entry[0] for entry in entries}
    }
    rewards = {
        key: read_array(archive, f"rewards/{key}") for key in {entry[1] for entry in entries}
    }
    stages = {}
    for block, key, level, *drawn in dict.fromkeys(map(tuple, entries)):
        transitions = blocks[block]
        paid = Rewards(rewards[key], Level[level.upper()])
        sizes = transitions.n_states, transitions.n_pairs, transitions.n_outcomes
        require(len(paid.amount) == sizes[paid.level], "rewards have the wrong length")
        stage = Stage(transitions, paid)
        check_rewards(stage, names)
        if len(repeats := np.flatnonzero(transitions.rank)):
            ascending = stage.outcome_rewards(repeats) > stage.outcome_rewards(repeats - 1)
            require(ascending.all(), "outcomes are out of order")
        if drawn:
            stage = Stage(transitions, SharedRewards(paid.amount, paid.level, shared[drawn[0]]))
            require(_distributions_fit(stage, shared[drawn[0]]), "distributions do not fit")
        stages[block, key, level, *drawn] = stage
    return [stages[tuple(entry)] for entry in entries]


def _read_distributions(archive: zipfile.ZipFile, manifest: Json) -> list[Distributions]:
    """Version 1 has none."""
    entries = manifest.get("draws", ())
    supports = {key: read_support(archive, key) for key in set().union(*entries)}
    return [
        Distributions(
            tuple(supports[key] for key in entry),
            read_array(archive, f"draws/{index}/support", "<i4"),
            read_array(archive, f"draws/{index}/scale"),
        )
        for index, entry in enumerate(entries)
    ]


def read_support(archive: zipfile.ZipFile, key: int) -> Support:
    """The values and probabilities that are stored under this number."""
    values, shares = (
        read_array(archive, f"supports/{key}/{part}") for part in ("values", "probabilities")
    )
    require(len(values) == len(shares) and np.isfinite(values).all(), "a value is missing")
    require((values[1:] > values[:-1]).all(), "values are out of order")
    is_whole = ((shares > 0) & (shares <= 1)).all() and abs(shares.sum() - 1) < SUM_TOLERANCE
    require(is_whole, "a distribution's probabilities do not sum to 1")
    return Support(values, shares)


def _distributions_fit(stage: Stage, shared: Distributions) -> bool:
    rank = stage.transitions.rank
    is_drawn = shared.support >= 0
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(
            stage.rewards.level == Level.OUTCOME
            and len(shared.support) == len(shared.scale) == len(rank)
            and ((shared.support >= -1) & (shared.support < len(shared.supports))).all()
            and np.where(is_drawn, shared.scale > 0, shared.scale == 0).all()
            and not (rank + np.append(rank[1:], 0))[is_drawn].any()
            and np.isfinite(stage.reward_range()).all()
        )


def _read_transitions(archive: zipfile.ZipFile, block: int, names: Names) -> Transitions:
    """The kernels check no index, so every one is checked here."""
    read = Transitions(
        *(
            read_array(archive, f"transitions/{block}/{part}", kind)
            for part, kind in ARCHIVE_PARTS.items()
        )
    )
    for first, n_segments, n_entries, least in (
        (read.first_pair, len(names.states), read.n_pairs, 0),
        (read.first_outcome, read.n_pairs, read.n_outcomes, 1),
    ):
        fits = len(first) == n_segments + 1 and first[0] == 0 and first[-1] == n_entries
        require(fits and (np.diff(first.astype(np.int64)) >= least).all(), "offsets do not fit")
    for index, labels in ((read.action, names.actions), (read.next_state, names.states)):
        require(((index >= 0) & (index < len(labels))).all(), "an index is out of range")
    require(
        len(read.probability) == read.n_outcomes and read.probability.all(),
        "a probability is missing",
    )
    falls = np.flatnonzero(np.diff(read.next_state) < 0) + 1
    require(np.isin(falls, read.first_outcome).all(), "outcomes are out of order")
    check_probabilities(read, names)
    if (name := f"transitions/{block}/unseen") not in archive.NameToInfo:
        return read
    require(len(unseen := read_array(archive, name, "<i4")) == read.n_pairs, "a mark is missing")
    return read.marked(unseen != 0)


def _read_cells(archive: zipfile.ZipFile, shape: list[int], names: Names) -> Bools:
    height, width = shape
    cells = read_array(archive, "cells", "<u1").astype(bool).reshape(height, width)
    require(cells.sum() == len(names.states) and names.actions == tuple(MOVES), "not a grid")
    return cells


def labels_from_json(stored: int | list[object]) -> Labels:
    """The inverse of `labels_to_json`."""

    def restored(label: object) -> object:
        if isinstance(label, dict):
            ((name, fields),) = label.items()
            return named_tuple(name, tuple(fields))._make(map(restored, fields.values()))
        return tuple(map(restored, label)) if isinstance(label, list) else label

    if isinstance(stored, int):
        require(0 < stored < 2**31, "a count of labels is out of range")
        return range(stored)
    labels = tuple(map(restored, stored))
    require(len(set(labels)) == len(labels), "labels repeat")
    return labels
