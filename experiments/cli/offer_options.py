"""What `smdp offers` is asked. This loads without NumPy, so that `--help` is quick."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from .options import flag, parse_option, text_option


def _number(description: str) -> Any:
    # Typer parses the default too, which is no text.
    return typer.Option(metavar="X", help=description, parser=lambda x: parse_option(str(x)))


@dataclass(frozen=True)
class Request:
    """A history's file, what there is to spend, and how to test the rule."""

    file: Annotated[str, typer.Argument(metavar="FILE", help="A table with a row for each offer.")]
    reward: Annotated[str | None, text_option("COLUMN", "What each offer pays.")] = None
    cost: Annotated[str | None, text_option("COLUMN", "Or what each offer costs.")] = None
    size: Annotated[
        str | None, text_option("COLUMN", "What each offer uses of the capacity; by default 1.")
    ] = None
    capacity: Annotated[float, _number("The units, money or time to spend.")] = 1
    horizon: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of offers in an episode.")
    ] = None
    wait: Annotated[float, _number("What each offer uses, taken or not.")] = 0
    must_fill: Annotated[bool, flag("--must-fill", "The whole capacity must be used.")] = False
    discount: Annotated[float, _number("The discount per offer, 0 to 1.")] = 1.0
    size_unit: Annotated[float, _number("Round sizes up to multiples of this, such as 0.1.")] = 1.0
    levels: Annotated[
        int, typer.Option(min=1, metavar="N", help="Follow the offers' level, among N quantiles.")
    ] = 1
    window: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Fit on the latest N rows only.")
    ] = None
    holdout: Annotated[float, _number("The share of the rows to test on.")] = 0.5
    date: Annotated[str | None, text_option("COLUMN", "Put the rows in this order of time.")] = None
    date_order: Annotated[
        str | None, text_option("ORDER", "How to read 01/02/2024: day-first or month-first.")
    ] = None
    encoding: Annotated[str | None, text_option("NAME", "The encoding of a text file.")] = None
    decimal: Annotated[str | None, text_option("MARK", "The decimal mark, . or ,")] = None
    sheet: Annotated[str | None, text_option("NAME", "The sheet of a workbook.")] = None
    skip_rows: Annotated[
        str | None, text_option("N,N", "Leave out these rows, numbered as in messages.")
    ] = None
    skip_unusable: Annotated[
        bool, flag("--skip-unusable", "Leave out rows with a bad amount, size or date.")
    ] = False
    keep_totals: Annotated[bool, flag("--keep-totals", "Take no row for a total.")] = False

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `read_history`."""
        names = "reward cost size date date_order encoding decimal sheet skip_unusable keep_totals"
        rows = (self.skip_rows or "").replace(",", " ").split()
        if not all(re.fullmatch("[0-9]{1,12}", row) for row in rows):
            raise typer.BadParameter("give row numbers such as 7,12", param_hint="--skip-rows")
        keywords = {name: getattr(self, name) for name in names.split()}
        return keywords | {"skip_rows": list(map(int, rows))}

    @property
    def is_cost(self) -> bool:
        return self.cost is not None
