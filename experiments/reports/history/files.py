"""The files that `smdp offers` writes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from smdp_gym import InputError
from smdp_gym.problems.offers import history_model, level_model
from smdp_gym.support import Bools, Floats, notify, require_memory, track
from smdp_gym.support.messages import Spelling
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from ...workflows.history import HistoryStudy

_BYTES_PER_CUTOFF = 17  # two floats while the table is stacked, and one truth value


def write_study(study: HistoryStudy, files: dict[str, Path], spelling: Spelling) -> None:
    """Write `files`, whose keys are the names of their flags."""
    if "cutoffs" in files:
        _write_cutoffs(files["cutoffs"], study)
    if "page" in files:
        from .page import write_history_page

        write_history_page(files["page"], study, spelling)
    if "plot" in files:
        from .figure import draw_history

        draw_history(files["plot"], study, study.request.file)
    if "save" in files:
        _save_model(files["save"], study)


def _save_model(path: Path, study: HistoryStudy) -> None:
    history = study.history
    levels = study.rule.levels
    expected, errors = history.expected_and_errors(0, len(history.rewards))
    if study.has_levels:
        model = level_model(errors, history.sizes, history.episode, levels, expected)
    else:
        model = history_model(errors, history.sizes, history.episode, expected)

    model.save(path)
    if study.unit != 1:
        notify(f"the saved model's states count the capacity left in units of {study.unit:g}")


def _write_cutoffs(path: Path, study: HistoryStudy) -> None:
    """Write a row for each epoch, capacity left, size and level in which there is a choice."""
    rule = study.rule
    n_cells = rule.values[..., 1:].size * len(study.sizes)
    require_memory(_BYTES_PER_CUTOFF * n_cells, "the table of cut-offs")
    cutoffs = np.stack([rule.cutoffs(size) for size in study.sizes], axis=2)

    count = np.count_nonzero(_is_listed(study, cutoffs))
    if path.suffix.lower() == ".xlsx" and count >= MAX_SHEET_ROWS:
        raise InputError(f"there are {count:,} cut-offs, too many for xlsx: use .csv")

    calendar = _calendar_columns(study)
    header = ["epoch", "state", "action", "next_state", "cutoff"]
    header += ["highest_cost", "size"] if study.is_cost else ["size"]
    if study.has_levels:
        ends = ["cost_above", "cost_up_to"] if study.is_cost else ["reward_from", "reward_below"]
        header += ["level", *ends]
    header += calendar.keys()

    labels = study.position_names if calendar else []
    write_rows(path, header, _rows(study, cutoffs, calendar), labels)


def _is_listed(study: HistoryStudy, cutoffs: Floats) -> Bools:
    """A calendar's table has the forced offers too, as the schedule may take them."""
    return np.isfinite(cutoffs) if study.rule.expected is None else ~np.isnan(cutoffs)


def _calendar_columns(study: HistoryStudy) -> dict[str, Sequence[object]]:
    """The columns that a calendar adds, by heading, with a cell for each offer of the episode."""
    expected = study.rule.expected
    if expected is None:
        return {}

    heading = "expected_cost" if study.is_cost else "expected_reward"
    columns: dict[str, Sequence[object]] = {
        "position": study.position_names,
        heading: study.as_amounts(expected).tolist(),
    }
    if study.scheduled is not None:
        columns["schedule"] = [
            "take" if offer in study.scheduled else "pass" for offer in range(len(expected))
        ]
    return columns


def _rows(
    study: HistoryStudy, cutoffs: Floats, calendar: dict[str, Sequence[object]]
) -> Iterator[list[object]]:
    """The table's rows. `cutoffs` is (n_epochs, capacity + 1, n_sizes, n_levels)."""
    episode = study.rule.episode
    sizes = study.sizes.tolist()
    in_units = [study.in_units(count) for count in range(episode.capacity + 1)]
    is_cost = study.is_cost

    for epoch in track(range(len(cutoffs)), "Writing the cut-offs"):
        epoch_cell = epoch if study.is_timed else None
        level_cells = _level_cells(study, epoch)
        calendar_cells = [column[epoch] for column in calendar.values()]

        for left, board in enumerate(cutoffs[epoch]):
            is_listed = _is_listed(study, board)
            places = np.argwhere(is_listed).tolist()
            for (size_index, level), cutoff in zip(places, board[is_listed].tolist(), strict=True):
                size = sizes[size_index]
                left_after = max(left - size - episode.wait, 0)
                row = [epoch_cell, in_units[left], "take", in_units[left_after], cutoff]
                if is_cost:
                    row.append(0.0 - cutoff)  # Unlike -cutoff, this gives no negative zero.
                row.append(in_units[size])
                row += level_cells[level]
                row += calendar_cells
                yield row


def _level_cells(study: HistoryStudy, epoch: int) -> list[list[object]]:
    """For each level, its number and its lower and upper amount. A single level has no cells."""
    if not study.has_levels:
        return [[]]

    edges = study.rule.levels.edges
    if study.rule.expected is not None:
        edges = edges + study.rule.expected[epoch]
    limits = [None, *study.as_amounts(edges).tolist(), None]

    cells: list[list[object]] = []
    for level, (worst, best) in enumerate(pairwise(limits)):
        cells.append([level, best, worst] if study.is_cost else [level, worst, best])
    return cells
