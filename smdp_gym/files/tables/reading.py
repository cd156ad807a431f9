"""From a table to a model."""

from collections.abc import Mapping
from typing import Any, Literal

from ...model.core import Model
from ...support.atomic import PathLike
from ..source import naming


def read_table(
    path: PathLike,
    horizon: int | Literal["auto"] | None = "auto",
    *,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    few: int = 10,
) -> Model:
    """Read a CSV, TSV or xlsx table of state, action, next state, probability and reward.

    A table without probabilities is a log of observed transitions, from which they are estimated.
    Labels stay text. What the reader assumed or adjusted, it reports as a `Notice`.

    Args:
        path: The file, of at most 1 GiB, also when unpacked.
        horizon: The number of decisions, or None for no end. `"auto"` takes the table's own
            `model_horizon`, else its number of epochs, else its longest episode.
        discount: By default the table's own `model_discount`, else 1.
        columns: Headings that the reader does not know, by role: `{"state": "Junction"}`.
        encoding: By default UTF-8 or UTF-16, and failing those Windows-1252.
        decimal: The decimal mark, if the numbers leave it open.
        sheet: The sheet to read, if several hold a table.
        few: A log's state-action pairs with fewer observations than this are reported.
    """
    # Arrow takes a tenth of a second to import, which users without tables need not pay.
    from .interpret import Table

    with naming(path):
        table = Table(path, columns, encoding, decimal, sheet)
        return table.model(horizon, start, terminal_rewards, discount, few)
