"""Write a model as a table, or as a zip archive of a JSON manifest and little-endian arrays."""

import json
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError, label_text, quote
from ..support.output import PathLike, atomic_write, require_sheet, write_rows
from .builders.rows import Rows, viewing_order
from .data import (
    ModelData,
    declared_timing,
    expanded,
    has_unseen,
    layout_of,
    stages_of,
    transitions_of,
    was_cut,
)
from .frozen import FrozenArrays
from .labels import Labels, Names, index_labels, normal_form
from .stage import Stage

ARCHIVE_FORMAT = "smdp-gym model"
ARCHIVE_VERSION = 3
MANIFEST = "model.json"
NETWORK_FORMAT = "smdp-gym network"
NETWORK_VERSION = 1
NETWORK_MANIFEST = "network.json"
_OUTCOME_COLUMNS = "state", "action", "next_state", "probability", "reward"
ARCHIVE_PARTS = dict.fromkeys(["first_pair", "action", "first_outcome", "next_state"], "<i4")
ARCHIVE_PARTS["probability"] = "<f8"


def write_archive(model: ModelData, path: PathLike) -> None:
    """See `Model.save`. What several stages share is stored once, under a number."""
    layout = layout_of(model)
    draws = list[list[int]]()
    arrays: dict[str, Array] = {"start": model.start, "terminal_rewards": model.terminal_rewards}
    numbers = defaultdict[str, dict[int, int]](dict)

    def store(folder: str, owner: Array | FrozenArrays, *parts: str) -> int:
        number = numbers[folder].setdefault(id(owner), len(numbers[folder]))
        if isinstance(owner, np.ndarray):
            arrays[f"{folder}/{number}"] = owner
        arrays.update({f"{folder}/{number}/{part}": getattr(owner, part) for part in parts})
        return number

    def entry(stage: Stage) -> list[int | str]:
        block = store("transitions", stage.transitions, *ARCHIVE_PARTS)
        rewards = stage.rewards
        if stage.transitions.unseen is not None:
            store("transitions", stage.transitions, "unseen")
        fixed: list[int | str] = [
            block,
            store("rewards", rewards.amount),
            rewards.level.name.lower(),
        ]
        if (shared := rewards.distributions) is None:
            return fixed
        if (number := store("draws", shared, "support", "scale")) == len(draws):
            draws.append([store("supports", s, "values", "probabilities") for s in shared.supports])
        return [*fixed, number]

    manifest = {
        "format": ARCHIVE_FORMAT,
        # Version 3 adds unseen actions, which an older release would overlook.
        "version": ARCHIVE_VERSION if has_unseen(model) else 2,
        "states": labels_to_json(model.states),
        "actions": labels_to_json(model.actions),
        "horizon": model.horizon,
        "discount": model.discount,
        "grid": None if layout is None else layout.shape,
        "stages": [entry(stage) for stage in stages_of(model)],
        "draws": draws,
        "cut": was_cut(model),
        "timing": declared_timing(model),
    }
    cells = {} if layout is None else {"cells": layout.astype(np.uint8)}
    write_zip(path, MANIFEST, manifest, cells | arrays)


def write_zip(path: PathLike, title: str, manifest: object, arrays: dict[str, Array]) -> None:
    """Write `manifest` as the JSON member `title`, and then each of `arrays` under its name."""
    kinds = {"f": "<f8", "u": "<u1"}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def write(name: str, data: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

        write(title, json.dumps(manifest).encode())
        for name, values in arrays.items():
            write(name, values.astype(kinds.get(values.dtype.kind, "<i4")).tobytes())


def labels_to_json(labels: Labels) -> int | list[object]:
    """A count for 0, 1, 2, ...; otherwise a list, in which tuples become lists."""

    def plain(label: object) -> object:
        label = label.item() if isinstance(label, np.generic) else label
        if isinstance(label, tuple) and hasattr(label, "_fields"):
            return {type(label).__name__: dict(zip(label._fields, map(plain, label), strict=True))}
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        if not isinstance(label, str | int | float | None):
            raise InputError(
                f"cannot save the label {quote(label)}: labels must be text, numbers, None, or "
                "tuples of those"
            )
        return label

    return len(labels) if isinstance(labels, range) else [plain(label) for label in labels]


def write_table(model: ModelData, path: PathLike) -> None:
    """See `Model.to_table`."""
    for kind, labels in (("state", model.states), ("action", model.actions)):
        texts: dict[str, object] = {}
        for label in labels:
            text = normal_form(label_text(label).strip())
            if not text or texts.setdefault(text, label) != label:
                raise InputError(f"{kind} {quote(label)} is blank or not unique as text; use save")
    model = expanded(model)
    header = list(_OUTCOME_COLUMNS)
    header += ["epoch"] * (len(stages_of(model)) > 1)
    header += ["viewing_order"] * (not _in_natural_order(model))
    header += ["terminal_reward", "start_probability"] * _needs_state_rows(model)
    header += ["model_horizon", "model_discount"]
    header += ["seen"] * has_unseen(model)

    require_sheet(path, 1 + sum(stage.transitions.n_outcomes for stage in stages_of(model)), 0)

    def cells() -> Iterator[list[object]]:
        settings = {"model_horizon": model.horizon or "inf", "model_discount": model.discount}
        for record in _records(model, "terminal_reward" in header):
            yield [record.get(column, settings.get(column)) for column in header]
            settings = {}

    write_rows(path, header, cells(), chain(model.states, model.actions))


def _records(model: ModelData, state_rows: bool) -> Iterator[dict[str, object]]:
    if state_rows:
        amounts = zip(model.terminal_rewards.tolist(), model.start.tolist(), strict=True)
        for state, (reward, probability) in zip(model.states, amounts, strict=True):
            yield {
                "state": label_text(state),
                "terminal_reward": reward,
                "start_probability": probability,
            }
    for epoch, stage in enumerate(stages_of(model)):
        phases = stage.transitions.pair_phase.tolist()
        unseen = stage.transitions.unseen
        pairs = stage.transitions.outcome_pair.tolist()
        for pair, row in zip(pairs, model.outcomes(epoch), strict=True):
            record = dict(zip(_OUTCOME_COLUMNS, (*map(label_text, row[:3]), *row[3:]), strict=True))
            seen = "no" if unseen is not None and unseen[pair] else "yes"
            yield record | {"epoch": epoch, "viewing_order": phases[pair], "seen": seen}


def _in_natural_order(model: ModelData) -> bool:
    """Whether the reader would work out the viewing order from the labels alone."""
    state, action, phase = (
        np.concatenate([getattr(each, name) for each in transitions_of(model)])
        for name in ("pair_state", "action", "pair_phase")
    )
    unused = np.zeros(len(state))
    names = Names(model.states, [label_text(label).strip() for label in model.actions])
    order = viewing_order(Rows(state, action, state, unused, unused), names)
    return bool((np.diff(order) > 0)[phase[1:] > 0].all())


def _needs_state_rows(model: ModelData) -> bool:
    """Whether the outcomes alone would lose a state, or its index, start or terminal reward."""
    active = stages_of(model)[0].transitions.is_active
    if model.terminal_rewards.any() or not np.array_equal(model.start, active / active.sum()):
        return True
    moves = [
        np.column_stack((each.outcome_state, each.next_state)) for each in transitions_of(model)
    ]
    mentions = np.concatenate(moves).ravel()
    by_appearance = mentions[np.sort(np.unique(mentions, return_index=True)[1])]
    read, _ = index_labels([label_text(model.states[state]) for state in by_appearance.tolist()])
    return tuple(read) != tuple(map(label_text, model.states))
