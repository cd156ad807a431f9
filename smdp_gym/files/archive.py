"""The saved-model file: a zip archive of one JSON manifest and raw little-endian arrays."""

import json
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from ..model.build import check_probabilities, check_rewards
from ..model.core import Model, assemble
from ..model.labels import Labels, Names
from ..model.stage import Level, Stage, Transitions
from ..problems.grid import MOVES
from ..support.arrays import Array, Bools
from ..support.atomic import PathLike, atomic_write
from ..support.errors import InputError, quote
from ..support.memory import require_memory
from .source import naming, read_bytes, unpacking

MANIFEST = "model.json"
_FORMAT, _VERSION = "smdp-gym model", 1
_MAX_BYTES = 2**33
_BYTES_PER_LABEL = 200
_PARTS = {
    field.name: "<f8" if field.name == "probability" else "<i4" for field in fields(Transitions)
}


def save(model: Model, path: PathLike) -> None:
    """See `Model.save`."""
    blocks = {id(each): index for index, each in enumerate(model._transitions)}
    rewards = {id(stage.reward): stage.reward for stage in model._stages}
    reward_index = {key: index for index, key in enumerate(rewards)}
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "states": _labels_to_json(model.states),
        "actions": _labels_to_json(model.actions),
        "horizon": model.horizon,
        "discount": model.discount,
        "grid": None if model._cells is None else model._cells.shape,
        "stages": [
            [
                blocks[id(stage.transitions)],
                reward_index[id(stage.reward)],
                stage.level.name.lower(),
            ]
            for stage in model._stages
        ],
    }
    manifest |= {"cut": True} if model._is_cut else {}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def write(name: str, data: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

        write(MANIFEST, json.dumps(manifest).encode())
        write("start", model.start.astype("<f8").tobytes())
        write("terminal_rewards", model.terminal_rewards.astype("<f8").tobytes())
        if model._cells is not None:
            write("cells", model._cells.tobytes())
        for index, transitions in enumerate(model._transitions):
            for part, kind in _PARTS.items():
                write(
                    f"transitions/{index}/{part}", getattr(transitions, part).astype(kind).tobytes()
                )
        for index, reward in enumerate(rewards.values()):
            write(f"rewards/{index}", reward.astype("<f8").tobytes())


def load(path: PathLike) -> Model:
    """Open a file that `Model.save` wrote, of at most 8 GiB unpacked. It is checked in full."""
    with (
        naming(path),
        unpacking(read_bytes(path, _MAX_BYTES), _MAX_BYTES, "a saved model") as archive,
    ):
        manifest = json.loads(archive.read(MANIFEST))
        _require(manifest["format"] == _FORMAT, "another format")
        if manifest["version"] != _VERSION:
            raise InputError(
                f"this model has format version {quote(manifest['version'])}, and this release "
                f"reads version {_VERSION}: upgrade smdp-gym"
            )
        start, terminal_rewards = (_array(archive, name) for name in ("start", "terminal_rewards"))
        names = Names(_labels_from_json(manifest["states"]), _labels_from_json(manifest["actions"]))
        _require(len(start) == len(names.states), "the start has the wrong length")
        # No array bounds this count, as an action need not be available anywhere.
        require_memory(_BYTES_PER_LABEL * len(names.actions), "the list of actions")
        stages = _read_stages(archive, manifest["stages"], names)
        _require(len(stages) in (1, manifest["horizon"]), "the stages do not fit the horizon")
        cells = None if manifest["grid"] is None else _read_cells(archive, manifest["grid"], names)
        _require(cells is None or all(s.level == Level.STATE for s in stages), "not a grid")
        settings = manifest["horizon"], start, terminal_rewards, manifest["discount"]
        is_cut = manifest.get("cut") is True
        return assemble(stages, names.states, names.actions, *settings, cells, is_cut)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _array(archive: zipfile.ZipFile, name: str, kind: str = "<f8") -> Array:
    return np.frombuffer(archive.read(name), kind).astype(kind[1:])


def _read_stages(archive: zipfile.ZipFile, entries: Any, names: Names) -> list[Stage]:
    blocks = {
        block: _read_transitions(archive, block, names) for block in {entry[0] for entry in entries}
    }
    rewards = {key: _array(archive, f"rewards/{key}") for key in {entry[1] for entry in entries}}
    stages = {}
    for block, key, level in dict.fromkeys(map(tuple, entries)):
        stage = Stage(transitions := blocks[block], rewards[key], Level[level.upper()])
        sizes = (transitions.n_states, transitions.n_pairs, transitions.n_outcomes)
        _require(len(stage.reward) == sizes[stage.level], "rewards have the wrong length")
        check_rewards(stage, names)
        if len(repeats := np.flatnonzero(transitions.rank)):
            ascending = stage.outcome_rewards(repeats) > stage.outcome_rewards(repeats - 1)
            _require(ascending.all(), "outcomes are out of order")
        stages[block, key, level] = stage
    return [stages[tuple(entry)] for entry in entries]


def _read_transitions(archive: zipfile.ZipFile, block: int, names: Names) -> Transitions:
    """The kernels check no index, so every one is checked here."""
    read = Transitions(
        *(_array(archive, f"transitions/{block}/{part}", kind) for part, kind in _PARTS.items())
    )
    for first, n_segments, n_entries, least in (
        (read.first_pair, len(names.states), read.n_pairs, 0),
        (read.first_outcome, read.n_pairs, read.n_outcomes, 1),
    ):
        fits = len(first) == n_segments + 1 and first[0] == 0 and first[-1] == n_entries
        _require(fits and (np.diff(first.astype(np.int64)) >= least).all(), "offsets do not fit")
    for index, labels in ((read.action, names.actions), (read.next_state, names.states)):
        _require(((index >= 0) & (index < len(labels))).all(), "an index is out of range")
    _require(
        len(read.probability) == read.n_outcomes and read.probability.all(),
        "a probability is missing",
    )
    falls = np.flatnonzero(np.diff(read.next_state) < 0) + 1
    _require(np.isin(falls, read.first_outcome).all(), "outcomes are out of order")
    check_probabilities(read, names)
    return read


def _read_cells(archive: zipfile.ZipFile, shape: Any, names: Names) -> Bools:
    height, width = shape
    cells = _array(archive, "cells", "<u1").astype(bool).reshape(height, width)
    _require(cells.sum() == len(names.states) and names.actions == tuple(MOVES), "not a grid")
    return cells


def _labels_to_json(labels: Labels) -> Any:
    """A count for 0, 1, 2, ...; otherwise a list, in which tuples become lists."""

    def plain(label: Any) -> Any:
        label = label.item() if isinstance(label, np.generic) else label
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        if not isinstance(label, str | int | float | None):
            raise InputError(
                f"cannot save the label {quote(label)}: labels must be text, numbers, None, or "
                "tuples of those"
            )
        return label

    return len(labels) if isinstance(labels, range) else [plain(label) for label in labels]


def _labels_from_json(stored: Any) -> Labels:
    def restored(label: Any) -> Any:
        return tuple(map(restored, label)) if isinstance(label, list) else label

    if isinstance(stored, int):
        _require(0 < stored < 2**31, "a count of labels is out of range")
        return range(stored)
    labels = tuple(map(restored, stored))
    _require(len(set(labels)) == len(labels), "labels repeat")
    return labels
