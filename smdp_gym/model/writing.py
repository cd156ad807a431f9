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
from .rewards import Distributions, Support
from .stage import Stage
from .transitions import Transitions

ARCHIVE_FORMAT = "smdp-gym model"
ARCHIVE_VERSION = 3
# Version 3 adds unseen actions. A model without any is saved so that older releases can open it.
_VERSION_WITHOUT_UNSEEN = 2
MANIFEST = "model.json"
NETWORK_FORMAT = "smdp-gym network"
NETWORK_VERSION = 1
NETWORK_MANIFEST = "network.json"
_OUTCOME_COLUMNS = "state", "action", "next_state", "probability", "reward"
# The arrays of a `Transitions`, each with its type in the file.
ARCHIVE_PARTS = {
    "first_pair": "<i4",
    "action": "<i4",
    "first_outcome": "<i4",
    "next_state": "<i4",
    "probability": "<f8",
}


class _StageStore:
    """Collects the arrays of stages for an archive. What they share is stored once, by number."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}  # by their names in the archive
        self.draws: list[list[int]] = []  # for each `Distributions`, the numbers of its supports
        self._numbers = defaultdict[str, dict[int, int]](dict)  # by folder, and by an object's id

    def add(self, stage: Stage) -> list[int | str]:
        """Store a stage. Its entry in the manifest is [transitions, rewards, level, any draws]."""
        rewards = stage.rewards
        entry: list[int | str] = [
            self._add_transitions(stage.transitions),
            self._add_amounts(rewards.amount),
            rewards.level.name.lower(),
        ]
        if rewards.distributions is not None:
            entry.append(self._add_distributions(rewards.distributions))
        return entry

    def _add_transitions(self, transitions: Transitions) -> int:
        parts = list(ARCHIVE_PARTS)
        if transitions.has_unseen:
            parts.append("unseen")
        return self._add_fields("transitions", transitions, parts)

    def _add_amounts(self, amounts: Array) -> int:
        number = self._number("rewards", amounts)
        self.arrays[f"rewards/{number}"] = amounts
        return number

    def _add_distributions(self, distributions: Distributions) -> int:
        number = self._add_fields("draws", distributions, ["support", "scale"])
        is_new = number == len(self.draws)
        if is_new:
            self.draws.append([self._add_support(each) for each in distributions.supports])
        return number

    def _add_support(self, support: Support) -> int:
        return self._add_fields("supports", support, ["values", "probabilities"])

    def _add_fields(self, folder: str, owner: FrozenArrays, fields: list[str]) -> int:
        number = self._number(folder, owner)
        for field in fields:
            self.arrays[f"{folder}/{number}/{field}"] = getattr(owner, field)
        return number

    def _number(self, folder: str, stored: object) -> int:
        """The number of this very object in `folder`: the next free one, if it is new."""
        numbers = self._numbers[folder]
        return numbers.setdefault(id(stored), len(numbers))


def write_archive(model: ModelData, path: PathLike) -> None:
    """See `Model.save`."""
    layout = layout_of(model)
    store = _StageStore()
    entries = [store.add(stage) for stage in stages_of(model)]
    manifest = {
        "format": ARCHIVE_FORMAT,
        "version": ARCHIVE_VERSION if has_unseen(model) else _VERSION_WITHOUT_UNSEEN,
        "states": labels_to_json(model.states),
        "actions": labels_to_json(model.actions),
        "horizon": model.horizon,
        "discount": model.discount,
        "grid": None if layout is None else layout.shape,
        "stages": entries,
        "draws": store.draws,
        "cut": was_cut(model),
        "timing": declared_timing(model),
    }

    arrays: dict[str, Array] = {}
    if layout is not None:
        arrays["cells"] = layout.astype(np.uint8)
    arrays["start"] = model.start
    arrays["terminal_rewards"] = model.terminal_rewards
    write_zip(path, MANIFEST, manifest, arrays | store.arrays)


def write_zip(path: PathLike, title: str, manifest: object, arrays: dict[str, Array]) -> None:
    """Write `manifest` as the JSON member `title`, and then each of `arrays` under its name."""
    file_types = {"f": "<f8", "u": "<u1"}  # by NumPy's kind; integers and truth values are "<i4"
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def write(name: str, data: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

        write(title, json.dumps(manifest).encode())
        for name, values in arrays.items():
            file_type = file_types.get(values.dtype.kind, "<i4")
            write(name, values.astype(file_type).tobytes())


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
    _require_distinct_texts("state", model.states)
    _require_distinct_texts("action", model.actions)
    model = expanded(model)
    header = _header(model)

    n_outcomes = sum(stage.transitions.n_outcomes for stage in stages_of(model))
    require_sheet(path, n_rows=1 + n_outcomes, n_columns=0)
    write_rows(path, header, _table_rows(model, header), chain(model.states, model.actions))


def _require_distinct_texts(kind: str, labels: Labels) -> None:
    """Refuse labels that could not be told apart in a table, such as 1 and "1"."""
    by_text: dict[str, object] = {}
    for label in labels:
        text = normal_form(label_text(label).strip())
        if not text or by_text.setdefault(text, label) != label:
            raise InputError(f"{kind} {quote(label)} is blank or not unique as text; use save")


def _header(model: ModelData) -> list[str]:
    """The columns that it takes to read this model back."""
    header = list(_OUTCOME_COLUMNS)
    if len(stages_of(model)) > 1:
        header.append("epoch")
    if not _in_natural_order(model):
        header.append("viewing_order")
    if _needs_state_rows(model):
        header += ["terminal_reward", "start_probability"]
    header += ["model_horizon", "model_discount"]
    if has_unseen(model):
        header.append("seen")
    return header


def _table_rows(model: ModelData, header: list[str]) -> Iterator[list[object]]:
    """The cells under `header`, with None for a blank."""
    records = _outcome_records(model)
    if "terminal_reward" in header:
        records = chain(_state_records(model), records)

    horizon = "inf" if model.horizon is None else model.horizon
    settings = {"model_horizon": horizon, "model_discount": model.discount}
    for record in records:
        yield [record.get(column, settings.get(column)) for column in header]
        settings = {}  # Only the first row has them.


def _state_records(model: ModelData) -> Iterator[dict[str, object]]:
    """A row for each state, by heading."""
    rewards = model.terminal_rewards.tolist()
    start = model.start.tolist()
    for state, reward, probability in zip(model.states, rewards, start, strict=True):
        yield {
            "state": label_text(state),
            "terminal_reward": reward,
            "start_probability": probability,
        }


def _outcome_records(model: ModelData) -> Iterator[dict[str, object]]:
    """A row for each outcome of each stage, by heading."""
    for epoch, stage in enumerate(stages_of(model)):
        phases = stage.transitions.pair_phase.tolist()
        is_marked = stage.transitions.pair_marked.tolist()
        pairs = stage.transitions.outcome_pair.tolist()
        for pair, outcome in zip(pairs, model.outcomes(epoch), strict=True):
            state, action, next_state, probability, reward = outcome
            yield {
                "state": label_text(state),
                "action": label_text(action),
                "next_state": label_text(next_state),
                "probability": probability,
                "reward": reward,
                "epoch": epoch,
                "viewing_order": phases[pair],
                "seen": "no" if is_marked[pair] else "yes",
            }


def _in_natural_order(model: ModelData) -> bool:
    """Whether the reader would work out the viewing order from the labels alone."""
    tables = transitions_of(model)
    state = np.concatenate([each.pair_state for each in tables])
    action = np.concatenate([each.action for each in tables])
    phase = np.concatenate([each.pair_phase for each in tables])

    unused = np.zeros(len(state))
    rows = Rows(state, action, next_state=state, probability=unused, reward=unused)
    names = Names(model.states, [label_text(label).strip() for label in model.actions])
    rises = np.diff(viewing_order(rows, names)) > 0
    is_same_state = phase[1:] > 0
    return bool(rises[is_same_state].all())


def _needs_state_rows(model: ModelData) -> bool:
    """Whether the outcomes alone would lose a state, or its index, start or terminal reward."""
    active = stages_of(model)[0].transitions.is_active
    if model.terminal_rewards.any() or not np.array_equal(model.start, active / active.sum()):
        return True

    # The reader would index the states as it meets them in the rows.
    moves = [
        np.column_stack((each.outcome_state, each.next_state)) for each in transitions_of(model)
    ]
    mentions = np.concatenate(moves).ravel()
    _, first_mention = np.unique(mentions, return_index=True)
    by_appearance = mentions[np.sort(first_mention)]
    read, _ = index_labels([label_text(model.states[state]) for state in by_appearance.tolist()])
    return tuple(read) != tuple(map(label_text, model.states))
