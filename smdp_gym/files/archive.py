"""Open and check a saved model. `model.writing` writes it."""

import json
import zipfile
from functools import partial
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
_VERSION_WITH_UNSEEN = 3  # Only a model with unseen actions is saved in this version.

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
        manifest = _read_manifest(archive)
        start = read_array(archive, "start")
        terminal_rewards = read_array(archive, "terminal_rewards")
        names = Names(labels_from_json(manifest["states"]), labels_from_json(manifest["actions"]))
        require(len(start) == len(names.states), "the start has the wrong length")
        # No array bounds this count, as an action need not be available anywhere.
        require_memory(_BYTES_PER_LABEL * len(names.actions), "the list of actions")

        distributions = _read_distributions(archive, manifest)
        stages = _read_stages(archive, manifest["stages"], distributions, names)
        has_unseen = any(stage.transitions.has_unseen for stage in stages)
        needs_unseen = manifest["version"] == _VERSION_WITH_UNSEEN
        require(has_unseen == needs_unseen, "the unseen actions are missing")
        require(len(stages) in (1, manifest["horizon"]), "the stages do not fit the horizon")

        cells = None
        if manifest["grid"] is not None:
            cells = _read_cells(archive, manifest["grid"], names)
            require(all(stage.rewards.is_by_state for stage in stages), "not a grid")

        timing = manifest.get("timing")
        require(timing in (None, "plain", *MEANINGS), "an unknown timing")
        build = partial(
            assemble,
            stages,
            names.states,
            names.actions,
            manifest["horizon"],
            start,
            terminal_rewards,
            manifest["discount"],
            is_cut=manifest.get("cut") is True,
            layout=cells,
        )
        model = build(timing=timing)

    if timing is None:  # The file does not state it, so the model's shape must tell.
        timing = timing_of(model)
        model = build(timing=timing)
    if timing == "paired":
        notify(
            f"{MEANINGS[timing]}. Even its standard value knows each offer's level. For cut-offs "
            "by offer, use `smdp offers --cutoffs`"
        )
    return model


def _read_manifest(archive: zipfile.ZipFile) -> Json:
    """The description of a saved model, if it is one in a version that this release reads."""
    if NETWORK_MANIFEST in archive.NameToInfo:
        raise InputError("this is a saved network, not a model: open it with smdp_gym.read_network")
    manifest = json.loads(archive.read(MANIFEST))
    require(manifest["format"] == ARCHIVE_FORMAT, "another format")
    require_known_version("model", manifest["version"], ARCHIVE_VERSION)
    return manifest


def require_known_version(noun: str, version: object, newest: int) -> None:
    """Raise unless this release reads that format version of a saved model or network."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"this {noun} has format version {quote(version)}, and this release "
            f"reads up to version {newest}: upgrade smdp-gym"
        )


def require(condition: object, problem: str) -> None:
    """Within `unpacking`, report the file as damaged unless `condition` holds."""
    if not condition:
        raise ValueError(problem)


def read_array(archive: zipfile.ZipFile, name: str, kind: str = "<f8") -> Array:
    """The member `name`, as numbers of this `kind`."""
    native_kind = kind.removeprefix("<")
    return np.frombuffer(archive.read(name), kind).astype(native_kind)


def _read_stages(
    archive: zipfile.ZipFile, entries: Json, distributions: list[Distributions], names: Names
) -> list[Stage]:
    """A stage for each of the manifest's `entries`. Equal entries share one stage.

    An entry lists the number of its transitions, the number of its rewards, their level, and, if
    some rewards are drawn, the number of its distributions.
    """
    blocks = {entry[0] for entry in entries}
    transitions = {block: _read_transitions(archive, block, names) for block in blocks}
    keys = {entry[1] for entry in entries}
    amounts = {key: read_array(archive, f"rewards/{key}") for key in keys}

    stages = {}
    for entry in dict.fromkeys(map(tuple, entries)):
        block, key, level, *drawn = entry
        rewards = Rewards(amounts[key], Level[level.upper()])
        stage = _checked_stage(transitions[block], rewards, names)
        if drawn:
            shared = distributions[drawn[0]]
            stage = Stage(stage.transitions, SharedRewards(rewards.amount, rewards.level, shared))
            require(_distributions_fit(stage, shared), "distributions do not fit")
        stages[entry] = stage
    return [stages[tuple(entry)] for entry in entries]


def _checked_stage(transitions: Transitions, rewards: Rewards, names: Names) -> Stage:
    size_by_level = (transitions.n_states, transitions.n_pairs, transitions.n_outcomes)
    require(len(rewards.amount) == size_by_level[rewards.level], "rewards have the wrong length")
    stage = Stage(transitions, rewards)
    check_rewards(stage, names)

    # An action's outcomes with one next state must ascend in their rewards.
    repeats = np.flatnonzero(transitions.rank)
    if len(repeats):
        ascending = stage.outcome_rewards(repeats) > stage.outcome_rewards(repeats - 1)
        require(ascending.all(), "outcomes are out of order")
    return stage


def _read_distributions(archive: zipfile.ZipFile, manifest: Json) -> list[Distributions]:
    """The distributions of the rewards that are drawn. Version 1 has none."""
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
    values = read_array(archive, f"supports/{key}/values")
    shares = read_array(archive, f"supports/{key}/probabilities")
    require(len(values) == len(shares) and np.isfinite(values).all(), "a value is missing")
    require((values[1:] > values[:-1]).all(), "values are out of order")
    is_whole = ((shares > 0) & (shares <= 1)).all() and abs(shares.sum() - 1) < SUM_TOLERANCE
    require(is_whole, "a distribution's probabilities do not sum to 1")
    return Support(values, shares)


def _distributions_fit(stage: Stage, shared: Distributions) -> bool:
    """Whether every outcome has either no distribution, or a valid one with finite rewards."""
    rank = stage.transitions.rank
    if stage.rewards.level != Level.OUTCOME:
        return False
    if not len(shared.support) == len(shared.scale) == len(rank):
        return False
    if not ((shared.support >= -1) & (shared.support < len(shared.supports))).all():
        return False

    is_drawn = shared.support >= 0
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.where(is_drawn, shared.scale > 0, shared.scale == 0).all():
            return False
        # A drawn outcome must be the only one of its action with that next state.
        next_rank = np.append(rank[1:], 0)
        if (rank + next_rank)[is_drawn].any():
            return False
        return bool(np.isfinite(stage.reward_range()).all())


def _read_transitions(archive: zipfile.ZipFile, block: int, names: Names) -> Transitions:
    """The transitions under this number. The kernels check no index, so all are checked here."""

    def part(name: str) -> Array:
        return read_array(archive, f"transitions/{block}/{name}", ARCHIVE_PARTS[name])

    transitions = Transitions(
        first_pair=part("first_pair"),
        action=part("action"),
        first_outcome=part("first_outcome"),
        next_state=part("next_state"),
        probability=part("probability"),
    )
    _require_offsets(transitions.first_pair, len(names.states), transitions.n_pairs, least=0)
    _require_offsets(
        transitions.first_outcome, transitions.n_pairs, transitions.n_outcomes, least=1
    )
    _require_indices(transitions.action, len(names.actions))
    _require_indices(transitions.next_state, len(names.states))

    probability = transitions.probability
    is_complete = len(probability) == transitions.n_outcomes and probability.all()
    require(is_complete, "a probability is missing")
    # Next states ascend within an action, so they can fall only where another one starts.
    falls = np.flatnonzero(np.diff(transitions.next_state) < 0) + 1
    require(np.isin(falls, transitions.first_outcome).all(), "outcomes are out of order")
    check_probabilities(transitions, names)

    member = f"transitions/{block}/unseen"
    if member not in archive.NameToInfo:
        return transitions
    unseen = read_array(archive, member, "<i4")
    require(len(unseen) == transitions.n_pairs, "a mark is missing")
    return transitions.marked(unseen != 0)


def _require_offsets(first: Array, n_segments: int, n_entries: int, least: int) -> None:
    """Require that `first` cuts `n_entries` into `n_segments`, each of at least `least`."""
    spans_all = len(first) == n_segments + 1 and first[0] == 0 and first[-1] == n_entries
    lengths = np.diff(first.astype(np.int64))
    require(spans_all and (lengths >= least).all(), "offsets do not fit")


def _require_indices(index: Array, count: int) -> None:
    require(((index >= 0) & (index < count)).all(), "an index is out of range")


def _read_cells(archive: zipfile.ZipFile, shape: list[int], names: Names) -> Bools:
    """(height, width) which cells of a grid's layout are states."""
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
