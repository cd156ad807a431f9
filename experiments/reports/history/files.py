"""The files that `smdp offers` writes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from smdp_gym import InputError
from smdp_gym.problems.offers import history_model, level_model
from smdp_gym.support import Bools, Floats, notify, require_memory, track
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from ...workflows.history import HistoryStudy


def write_study(study: HistoryStudy, files: dict[str, Path]) -> None:
    """Write `files`, whose keys are the names of their flags."""
    if "cutoffs" in files:
        _write_cutoffs(files["cutoffs"], study)
    if "page" in files:
        from ..pages import write_history_page

        write_history_page(files["page"], study)
    if "plot" in files:
        from .figure import draw_history

        draw_history(files["plot"], study, study.request.file)
    if "save" in files:
        history = study.history
        levels = study.rule.levels
        expected, errors = history.split(0, len(history.rewards))
        rows = errors, history.sizes, history.episode
        if len(levels.edges):
            level_model(*rows, levels, expected).save(files["save"])
        else:
            history_model(*rows, expected).save(files["save"])
        if study.unit != 1:
            notify(f"the saved model's states count the capacity left in units of {study.unit:g}")


def _write_cutoffs(path: Path, study: HistoryStudy) -> None:
    """As `smdp solve` does, it has a row wherever there is a choice; see `_is_listed`."""
    rule = study.rule
    require_memory(17 * rule.values[..., 1:].size * len(study.sizes), "the table of cut-offs")
    cutoffs = np.stack([rule.cutoffs(size) for size in study.sizes], axis=2)
    count = np.count_nonzero(_is_listed(study, cutoffs))
    if path.suffix.lower() == ".xlsx" and count >= MAX_SHEET_ROWS:
        raise InputError(f"there are {count:,} cut-offs, too many for xlsx: use .csv")
    header = ["epoch", "state", "action", "next_state", "cutoff"]
    header += ["highest_cost", "size"] if study.is_cost else ["size"]
    if len(rule.levels.edges):
        ends = ["cost_above", "cost_up_to"] if study.is_cost else ["reward_from", "reward_below"]
        header += ["level", *ends]
    calendar = _calendar(study)
    write_rows(
        path,
        [*header, *calendar],
        _rows(study, cutoffs, calendar),
        study.position_names if calendar else (),
    )


def _is_listed(study: HistoryStudy, cutoffs: Floats) -> Bools:
    """A calendar's table has the forced offers too, as the schedule may take them."""
    return np.isfinite(cutoffs) if study.rule.expected is None else ~np.isnan(cutoffs)


def _calendar(study: HistoryStudy) -> dict[str, Sequence[object]]:
    """The columns that a calendar adds, by heading, with a cell for each offer of the episode."""
    if (expected := study.rule.expected) is None:
        return {}
    columns: dict[str, Sequence[object]] = {
        "position": study.position_names,
        "expected_cost" if study.is_cost else "expected_reward": (
            study.sign * expected + 0.0
        ).tolist(),
    }
    if study.scheduled is not None:
        columns["schedule"] = [
            "take" if n in study.scheduled else "pass" for n in range(len(expected))
        ]
    return columns


def _rows(
    study: HistoryStudy, cutoffs: Floats, calendar: dict[str, Sequence[object]]
) -> Iterator[tuple[object, ...]]:
    """`cutoffs` go by epoch, capacity left, size and level."""
    episode = study.rule.episode
    sizes = study.sizes.tolist()
    units = [study.in_units(count) for count in range(episode.capacity + 1)]
    edges = study.rule.levels.edges
    expected = study.rule.expected
    for epoch in track(range(len(cutoffs)), "Writing the cut-offs"):
        amounts = edges if expected is None else edges + expected[epoch]
        limits = [None, *(study.sign * amounts + 0.0).tolist(), None]
        levels = [(k, *limits[k : k + 2][:: study.sign]) for k in range(len(limits) - 1)]
        place = [column[epoch] for column in calendar.values()]
        for left, board in enumerate(cutoffs[epoch]):
            chosen = _is_listed(study, board)
            for (kind, level), cutoff in zip(
                np.argwhere(chosen).tolist(), board[chosen].tolist(), strict=True
            ):
                after = max(left - sizes[kind] - episode.wait, 0)
                yield (
                    *(epoch if study.is_timed else None, units[left], "take", units[after]),
                    *((cutoff, 0.0 - cutoff) if study.is_cost else (cutoff,)),
                    units[sizes[kind]],
                    *(levels[level] if len(levels) > 1 else ()),
                    *place,
                )
