"""What the commands are asked. This loads without NumPy, so that `--help` is quick."""

import re
from dataclasses import dataclass
from typing import Any, Literal

# Such as 0.95, -0,95, .5 or 95 %. The groups are the number and any per cent sign.
_EVERYDAY = re.compile(r"\s*([+-]?(?:[0-9]+(?:[.,][0-9]+)?|[.,][0-9]+))\s*(%?)\s*")
# Such as 1,250, in which the comma may as well separate thousands.
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def everyday_number(text: str) -> float | None:
    """The number in `text` if it has a decimal comma or a per cent sign, and otherwise None."""
    found = _EVERYDAY.fullmatch(text)
    if found is None:
        return None
    digits, percent = found.groups()
    if "," not in digits and not percent:
        return None

    with_point = digits.replace(",", ".")
    if _THOUSANDS.fullmatch(digits):
        whole = digits.replace(",", "")
        raise ValueError(
            f"{digits}{percent} could be {whole}{percent} or {with_point}{percent}: "
            "write one of those"
        )

    # An exponent rounds once, where dividing by 100 would round twice.
    exponent = "e-2" if percent else ""
    return float(with_point + exponent)


def split_rows(text: str | None) -> list[str]:
    """The items of --skip-rows, which commas or spaces separate."""
    return [] if text is None else text.replace(",", " ").split()


def read_number(text: str) -> float:
    """The number in `text`, or a ValueError that says what is wrong."""
    number = everyday_number(text)
    if number is not None:
        return number
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number such as 0.95, 0,95 or 95%") from None


@dataclass(frozen=True)
class ProblemSource:
    """Which problem is meant. `keywords` and `columns` hold KEY=VALUE items, as they were typed."""

    problem: str
    horizon: str | None = None
    discount: float | None = None
    start: str | None = None
    keywords: list[str] | None = None
    columns: list[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    @property
    def inputs(self) -> list[str]:
        """Whatever may name a file to read, the problem first."""
        values = [item.partition("=")[2] for item in self.keywords or ()]
        unquoted = [value.strip('"') for value in values]
        return [self.problem.removeprefix("smdp_gym:"), *values, *unquoted]


@dataclass(frozen=True)
class Goal:
    """What to optimise, and how."""

    method: Literal["threshold", "lp"]
    max_density: list[str] | None
    best_order: bool
    heuristic: bool
    tolerance: float | None
    max_iterations: int | None

    @property
    def limits(self) -> dict[str, Any]:
        """The solvers' keywords that were given."""
        given = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return {key: value for key, value in given.items() if value is not None}


@dataclass(frozen=True)
class NetworkQuestion:
    """Which request to judge, and when. `uses` and `left` hold RESOURCE=UNITS items."""

    epoch: int
    offer: float | None
    request: str | None
    uses: list[str] | None
    left: list[str] | None


@dataclass(frozen=True)
class HistoryRequest:
    """A history's file, what there is to spend, and how to test the rule."""

    file: str
    reward: str | None
    cost: str | None
    size: str | None
    capacity: float
    horizon: int | None
    wait: float
    must_fill: bool
    discount: float
    size_unit: float
    levels: int
    window: int | None
    holdout: float
    date: str | None
    per: str | None
    episode: str | None
    forecast: str | None
    outcome: str | None
    date_order: str | None
    encoding: str | None
    decimal: str | None
    sheet: str | None
    skip_rows: str | None
    skip_unusable: bool
    keep_totals: bool

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `read_history`."""
        return {
            "reward": self.reward,
            "cost": self.cost,
            "size": self.size,
            "date": self.date,
            "episode": self.episode,
            "forecast": self.forecast,
            "outcome": self.outcome,
            "date_order": self.date_order,
            "encoding": self.encoding,
            "decimal": self.decimal,
            "sheet": self.sheet,
            "skip_rows": [int(row) for row in split_rows(self.skip_rows)],
            "skip_unusable": self.skip_unusable,
            "keep_totals": self.keep_totals,
        }

    @property
    def episode_noun(self) -> str:
        """What people call an episode: "day", "week" or "episode"."""
        return "episode" if self.per is None else self.per
