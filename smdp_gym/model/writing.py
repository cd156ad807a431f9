"""Write a model as a table, or as a zip archive of a JSON manifest and little-endian arrays."""

import json
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import chain
from typing import Any

import numpy as np

from ..support.errors import InputError, label_text, quote
from ..support.output import PathLike, atomic_write, require_sheet, write_rows
from .build import Rows, viewing_order
from .data import ModelData, stages_of
from .labels import Labels, Names, index_labels, normal_form
from .transitions import Transitions

ARCHIVE_FORMAT, ARCHIVE_VERSION = "smdp-gym model", 2
MANIFEST = "model.json"
_OUTCOME_COLUMNS = "state", "action", "next_state", "probability", "reward"
ARCHIVE_PARTS = {
    field.name: "<f8" if field.name == "probability" else "<i4" for field in fields(Transitions)
}


class _Numbered:
    """The distinct objects among some, each with a number."""

    def __init__(self, objects: Iterable[Any]) -> None:
        self.items = list({id(each): each for each in objects}.values())
        self._numbers = {id(each): number for number, each in enumerate(self.items)}

    def __getitem__(self, item: Any) -> int:
        return self._numbers[id(item)]


def write_archive(model: ModelData, path: PathLike) -> None:
    """See `Model.save`."""
    blocks = _Numbered(stage.transitions for stage in stages_of(model))
    rewards = _Numbered(stage.rewards.amount for stage in stages_of(model))
    draws = _Numbered(
        stage.rewards.distributions for stage in stages_of(model) if stage.rewards.distributions
    )
    supports = _Numbered(each for stage in draws.items for each in stage.supports)
    stages = [
        [blocks[each.transitions], rewards[each.rewards.amount], each.rewards.level.name.lower()]
        + ([draws[each.rewards.distributions]] if each.rewards.distributions else [])
        for each in stages_of(model)
    ]
    manifest = {
        "format": ARCHIVE_FORMAT,
        "version": ARCHIVE_VERSION,
        "states": _labels_to_json(model.states),
        "actions": _labels_to_json(model.actions),
        "horizon": model.horizon,
        "discount": model.discount,
        "grid": None if model._layout is None else model._layout.shape,
        "stages": stages,
        "draws": [[supports[each] for each in stage.supports] for stage in draws.items],
        "cut": model._is_cut,
        "timing": model._timing,
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def write(name: str, data: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

        write(MANIFEST, json.dumps(manifest).encode())
        write("start", model.start.astype("<f8").tobytes())
        write("terminal_rewards", model.terminal_rewards.astype("<f8").tobytes())
        if model._layout is not None:
            write("cells", model._layout.tobytes())
        for index, transitions in enumerate(blocks.items):
            for part, kind in ARCHIVE_PARTS.items():
                values = getattr(transitions, part).astype(kind)
                write(f"transitions/{index}/{part}", values.tobytes())
        for index, reward in enumerate(rewards.items):
            write(f"rewards/{index}", reward.astype("<f8").tobytes())
        for index, each in enumerate(draws.items):
            write(f"draws/{index}/support", each.support.astype("<i4").tobytes())
            write(f"draws/{index}/scale", each.scale.astype("<f8").tobytes())
        for index, support in enumerate(supports.items):
            write(f"supports/{index}/values", support.values.astype("<f8").tobytes())
            write(f"supports/{index}/probabilities", support.probabilities.astype("<f8").tobytes())


def _labels_to_json(labels: Labels) -> Any:
    """A count for 0, 1, 2, ...; otherwise a list, in which tuples become lists."""

    def plain(label: Any) -> Any:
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
        texts: dict[str, Any] = {}
        for label in labels:
            text = normal_form(label_text(label).strip())
            if not text or texts.setdefault(text, label) != label:
                raise InputError(f"{kind} {quote(label)} is blank or not unique as text; use save")
    header = list(_OUTCOME_COLUMNS)
    header += ["epoch"] * (len(model._stages) > 1)
    header += ["viewing_order"] * (not _in_natural_order(model))
    header += ["terminal_reward", "start_probability"] * _needs_state_rows(model)
    header += ["model_horizon", "model_discount"]

    require_sheet(path, 1 + sum(stage.transitions.n_outcomes for stage in model._stages), 0)

    def cells() -> Iterator[list[Any]]:
        settings = {"model_horizon": model.horizon or "inf", "model_discount": model.discount}
        for record in _records(model, "terminal_reward" in header):
            yield [record.get(column, settings.get(column)) for column in header]
            settings = {}

    write_rows(path, header, cells(), chain(model.states, model.actions))


def _records(model: ModelData, state_rows: bool) -> Iterator[dict[str, Any]]:
    if state_rows:
        amounts = zip(model.terminal_rewards.tolist(), model.start.tolist(), strict=True)
        for state, (reward, probability) in zip(model.states, amounts, strict=True):
            yield {
                "state": label_text(state),
                "terminal_reward": reward,
                "start_probability": probability,
            }
    for epoch, stage in enumerate(model._stages):
        phases = stage.transitions.pair_phase[stage.transitions.outcome_pair].tolist()
        for phase, row in zip(phases, model.outcomes(epoch), strict=True):
            record = dict(zip(_OUTCOME_COLUMNS, (*map(label_text, row[:3]), *row[3:]), strict=True))
            yield record | {"epoch": epoch, "viewing_order": phase}


def _in_natural_order(model: ModelData) -> bool:
    """Whether the reader would work out the viewing order from the labels alone."""
    state, action, phase = (
        np.concatenate([getattr(each, name) for each in model._transitions])
        for name in ("pair_state", "action", "pair_phase")
    )
    unused = np.zeros(len(state))
    names = Names(model.states, [label_text(label).strip() for label in model.actions])
    order = viewing_order(Rows(state, action, state, unused, unused), names)
    return bool((np.diff(order) > 0)[phase[1:] > 0].all())


def _needs_state_rows(model: ModelData) -> bool:
    """Whether the outcomes alone would lose a state, or its index, start or terminal reward."""
    active = model._stages[0].transitions.n_available > 0
    if model.terminal_rewards.any() or not np.array_equal(model.start, active / active.sum()):
        return True
    moves = [np.column_stack((each.outcome_state, each.next_state)) for each in model._transitions]
    mentions = np.concatenate(moves).ravel()
    by_appearance = mentions[np.sort(np.unique(mentions, return_index=True)[1])]
    read, _ = index_labels([label_text(model.states[state]) for state in by_appearance.tolist()])
    return tuple(read) != tuple(map(label_text, model.states))
