"""The files that `smdp offers` writes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from planners import Backtest
from planners.histories.fitting import FittedRule, History
from smdp_gym import InputError
from smdp_gym.problems.offers import history_model, level_model
from smdp_gym.support import Floats, notify, require_memory, track
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from ..reports.fitted import Fitted


def write_offer_files(
    history: History,
    rule: FittedRule,
    result: Backtest | None,
    title: str,
    *,
    cutoffs: Path | None,
    plot: Path | None,
    page: Path | None,
    save: Path | None,
    is_cost: bool,
    size_unit: float,
) -> None:
    """Write each file that has a path. Only the saved model counts in units of `size_unit`."""
    fitted = Fitted(history, rule, result, is_cost, size_unit)
    if cutoffs is not None:
        _write_cutoffs(cutoffs, fitted)
    if page is not None:
        from ..reports.offer_page import write_offer_page

        write_offer_page(page, fitted, title)
    if plot is not None:
        from ..reports.history_figure import draw_offers

        draw_offers(plot, fitted, title)
    if save is not None:
        rows = history.rewards, history.sizes, history.terms
        model = level_model(*rows, rule.levels) if len(rule.levels.edges) else history_model(*rows)
        model.save(save)
        if size_unit != 1:
            notify(f"the saved model's states count the capacity left in units of {size_unit:g}")


def _write_cutoffs(path: Path, fitted: Fitted) -> None:
    """As `smdp solve` does, it has a row wherever there is a choice."""
    rule = fitted.rule
    require_memory(17 * rule.values[..., 1:].size * len(fitted.sizes), "the table of cut-offs")
    cutoffs = np.stack([rule.cutoffs(size) for size in fitted.sizes], axis=2)
    count = np.count_nonzero(np.isfinite(cutoffs))
    if path.suffix.lower() == ".xlsx" and count >= MAX_SHEET_ROWS:
        raise InputError(f"there are {count:,} cut-offs, too many for xlsx: use .csv")
    header = ["epoch", "state", "action", "next_state", "cutoff"]
    header += ["highest_cost", "size"] if fitted.is_cost else ["size"]
    if len(rule.levels.edges):
        ends = ["cost_above", "cost_up_to"] if fitted.is_cost else ["reward_from", "reward_below"]
        header += ["level", *ends]
    write_rows(path, header, _rows(fitted, cutoffs), ())


def _rows(fitted: Fitted, cutoffs: Floats) -> Iterator[tuple[Any, ...]]:
    """`cutoffs` go by epoch, capacity left, size and level."""
    terms, sizes = fitted.rule.terms, fitted.sizes.tolist()
    units = [fitted.in_units(count) for count in range(terms.capacity + 1)]
    limits = [None, *(fitted.sign * fitted.rule.levels.edges + 0.0).tolist(), None]
    levels = [(k, *limits[k : k + 2][:: fitted.sign]) for k in range(len(limits) - 1)]
    for epoch in track(range(len(cutoffs)), "Writing the cut-offs"):
        for left, board in enumerate(cutoffs[epoch]):
            chosen = np.isfinite(board)
            for (kind, level), cutoff in zip(
                np.argwhere(chosen).tolist(), board[chosen].tolist(), strict=True
            ):
                after = max(left - sizes[kind] - terms.wait, 0)
                yield (
                    *(epoch if fitted.is_timed else None, units[left], "take", units[after]),
                    *((cutoff, 0.0 - cutoff) if fitted.is_cost else (cutoff,)),
                    units[sizes[kind]],
                    *(levels[level] if len(levels) > 1 else ()),
                )
