"""The exact value and the recorded episodes of `smdp simulate`."""

from pathlib import Path
from typing import Any

import numpy as np

import planners
from planners.evaluation.agents.memory import NeedsEpisodes
from smdp_gym import InputError
from smdp_gym.support import require_sheet
from smdp_gym.support.output import write_rows


def exact_lead(problem: Any, players: list[Any], greedy: bool) -> float | None:
    """The first one's value less that of any second, or None if one has memory."""
    try:
        values = [planners.evaluate(problem, each, deterministic=greedy).value for each in players]
    except NeedsEpisodes:
        return None
    return values[0] - sum(values[1:])


def returns_of(table: Any) -> Any:
    return np.bincount(table["episode"].to_numpy(), table["reward"].to_numpy())


def replay(problem: Any, players: list[Any], returns: Any, seed: int, greedy: bool) -> Any:
    """The first player's part of the episodes that gave `returns`."""
    tables = [
        planners.record(problem, each, len(returns), seed, deterministic=greedy) for each in players
    ]
    first, *others = map(returns_of, tables)
    if not np.allclose(first - sum(others), returns, rtol=0, atol=1e-9 * np.abs(first).max()):
        raise InputError(
            "the policy plays other episodes each time for one seed, so --record cannot go with "
            "--against, --precision or --variance-reduction: let it give a probability of "
            "accepting instead of tossing its own coins"
        )
    return tables[0]


def write_episodes(path: Path, table: Any) -> None:
    def plain(cell: Any) -> Any:
        if isinstance(cell, bool):
            return int(cell) if path.suffix.lower() == ".xlsx" else cell
        return cell if isinstance(cell, int | float | None) else str(cell)

    require_sheet(path, table.num_rows + 1, table.num_columns)
    columns = [list(map(plain, column.to_pylist())) for column in table.columns]
    labels = {cell for column in columns for cell in column if isinstance(cell, str)}
    write_rows(path, table.column_names, zip(*columns, strict=True), labels)
