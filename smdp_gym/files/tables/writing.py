"""Write rows as CSV, TSV or xlsx, so that no spreadsheet takes a label for a formula."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...model.build import Rows, viewing_order
from ...model.core import Model
from ...model.labels import Names, arrange
from ...support.atomic import PathLike, atomic_write
from ...support.errors import InputError, quote
from ...support.text import printable

# What `_guarded` puts before a label that looks like a formula, and the reader takes off again.
GUARDED_FORMULA = r"^'('*[=+\-@])"
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
MAX_SHEET_ROWS = 2**20
_FORMULA = re.compile(r"\s*'*[=+\-@]")
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def write_rows(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], labels: Iterable[Any]
) -> None:
    """Write text, numbers and None for blanks. `labels` are the users' texts among them."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise InputError(f"{path}: a table's name must end in {' or '.join(TABLE_SUFFIXES)}")
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_workbook(file, chain([header], rows))
            return
        # Excel garbles accents without a byte-order mark, but some scripts trip over one.
        encoding = "utf-8" if all(str(label).isascii() for label in labels) else "utf-8-sig"
        text = io.TextIOWrapper(file, encoding, "backslashreplace", newline="")
        writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",")
        writer.writerows(map(_guarded, row) for row in chain([header], rows))
        text.detach()


def _guarded(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value.lstrip()
    return value


def _write_workbook(file: BinaryIO, rows: Iterable[Sequence[Any]]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    sheet.freeze_panes = "A2"
    sheet.sheet_format.defaultColWidth = 18

    def cell(value: Any) -> Any:
        if value is None:
            return None
        # Setting the type last keeps "=1+1" a text, and a float at all of its 17 digits.
        made = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: printable(found[0]), str(value)))
        made.data_type = "s" if isinstance(value, str) else "n"
        return made

    try:
        for count, row in enumerate(rows, 1):
            if count > MAX_SHEET_ROWS:
                raise InputError(f"a sheet holds {MAX_SHEET_ROWS:,} rows at most: write a .csv")
            sheet.append([cell(value) for value in row])
    finally:
        book.save(file)  # Also after an error, as only this removes openpyxl's scratch file.


def write_model(model: Model, path: PathLike) -> None:
    """See `Model.to_table`."""
    for kind, labels in (("state", model.states), ("action", model.actions)):
        texts: dict[str, Any] = {}
        for label in labels:
            text = unicodedata.normalize("NFC", str(label).strip())
            if not text or texts.setdefault(text, label) != label:
                raise InputError(f"{kind} {quote(label)} is blank or not unique as text; use save")
    header = ["state", "action", "next_state", "probability", "reward"]
    header += ["epoch"] * (len(model._stages) > 1)
    header += ["viewing_order"] * (not _in_natural_order(model))
    header += ["terminal_reward", "start_probability"] * _needs_state_rows(model)
    header += ["model_horizon", "model_discount"]

    def cells() -> Iterator[list[Any]]:
        settings = {"model_horizon": model.horizon or "inf", "model_discount": model.discount}
        for record in _records(model, "terminal_reward" in header):
            yield [record.get(column, settings.get(column)) for column in header]
            settings = {}

    write_rows(path, header, cells(), chain(model.states, model.actions))


def _records(model: Model, state_rows: bool) -> Iterator[dict[str, Any]]:
    if state_rows:
        amounts = zip(model.terminal_rewards.tolist(), model.start.tolist(), strict=True)
        for state, (reward, chance) in zip(model.states, amounts, strict=True):
            yield {"state": str(state), "terminal_reward": reward, "start_probability": chance}
    for epoch, stage in enumerate(model._stages):
        phases = stage.transitions.pair_phase[stage.transitions.outcome_pair].tolist()
        for phase, row in zip(phases, model.outcomes(epoch), strict=True):
            yield {
                "state": str(row[0]),
                "action": str(row[1]),
                "next_state": str(row[2]),
                "probability": row[3],
                "reward": row[4],
                "epoch": epoch,
                "viewing_order": phase,
            }


def _in_natural_order(model: Model) -> bool:
    """Whether the reader would work out the viewing order from the labels alone."""
    state, action, phase = (
        np.concatenate([getattr(each, name) for each in model._transitions])
        for name in ("pair_state", "action", "pair_phase")
    )
    unused = np.zeros(len(state))
    names = Names(model.states, [str(label).strip() for label in model.actions])
    order = viewing_order(Rows(state, action, state, unused, unused), names)
    return bool((np.diff(order) > 0)[phase[1:] > 0].all())


def _needs_state_rows(model: Model) -> bool:
    """Whether the outcomes alone would lose a state, or its index, start or terminal reward."""
    active = model._stages[0].transitions.n_available > 0
    if model.terminal_rewards.any() or not np.array_equal(model.start, active / active.sum()):
        return True
    mentions = np.concatenate(
        [
            np.column_stack((each.outcome_state, each.next_state)).ravel()
            for each in model._transitions
        ]
    )
    by_appearance = mentions[np.sort(np.unique(mentions, return_index=True)[1])]
    read, _ = arrange([str(model.states[state]) for state in by_appearance.tolist()])
    return tuple(read) != tuple(map(str, model.states))
