"""From a table of requests and a table of resources to a network."""

import difflib
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.network import MOST_UNITS, PROBABILITY_SLACK, Request, ResourceNetwork
from ...support.arrays import Bools, Floats, Ints
from ...support.errors import InputError, listing, number, quote
from ...support.memory import require_memory
from ..cells.columns import (
    bare_percentages,
    matches,
    name_columns,
    numbers_or_nan,
    read_amounts,
    read_labels,
    read_numbers,
)
from ..cells.headers import NoHeaderError, given_columns
from ..cells.sheets import Cells, Sheet, cells_in, open_cells
from ..source import TableSource, name_of, naming_table
from ..tables.totals import totals_across
from .headings import (
    DEMANDS,
    REQUEST_ROLES,
    RESOURCE_ROLES,
    RequestFinder,
    ResourceFinder,
    units_role,
)

# With a request in one epoch of five, a count's variance is at least 80% of a Poisson count's.
_EPOCHS_A_REQUEST = 5
_NOTE = re.compile(r"#|(note|comment|description|remark)s?(\b|_)", re.IGNORECASE)


class TableFile(NamedTuple):
    """Where a table is."""

    source: TableSource
    data: bytes | None  # the file's bytes if they were read already, as a pipe gives them once
    sheet: str | None

    def cells(self, encoding: str | None) -> Cells:
        if self.data is None:
            return open_cells(self.source, encoding, self.sheet)
        return cells_in(self.data, name_of(self.source), encoding, self.sheet)


def read_tables(
    requests: TableFile,
    resources: TableFile,
    horizon: int | None,
    columns: Mapping[str, str | int] | None,
    encoding: str | None,
    decimal: str | None,
) -> ResourceNetwork:
    """See `read_network`. A `horizon` of None is taken from the tables."""
    given = given_columns(columns)
    roles = RESOURCE_ROLES | REQUEST_ROLES
    for role in (role for role in given if role not in roles):
        raise InputError(f"columns= has no role {quote(role)}; the roles are {', '.join(roles)}")
    with naming_table(resources.source):
        try:
            stock = name_columns(resources.cells(encoding), decimal, ResourceFinder(given))
        except InputError as error:
            message = str(error).replace(" sheet=", " resources_sheet=")
            if isinstance(error, NoHeaderError):
                message = f"found no table of resources, which resources= can name: {message}"
            raise InputError(message) from None
        stock = replace(stock, subject="resource")
        is_total = _totals(stock, "resource", ["capacity"], [])
        _capacities(stock.take(~is_total))  # Its faults come before those that they would cause.
        _refuse_discount(stock)
        stated = _stated_horizon(stock, None)
    with naming_table(requests.source):
        names = _texts(stock, "resource")
        labels = list(dict.fromkeys(filter(None, names)))
        demands = sorted(DEMANDS, key=lambda role: role not in given)
        finders = [RequestFinder(labels, given, role) for role in demands]
        try:
            sheet = name_columns(requests.cells(encoding), decimal, *finders)
        except NoHeaderError as error:
            message = str(error).replace("reward, probability", "reward, and probability or count")
            raise InputError(f"found no table of requests: {message}") from None
        used = {label: units_role(place) for place, label in enumerate(labels)}
        used = {label: role for label, role in used.items() if role in sheet.roles}
    with naming_table(resources.source):
        # A total that requests use is a resource too, as the seats of all cabins can be.
        is_used = np.array([name in used for name in names])
        for row in np.flatnonzero(is_total & is_used):
            stock.notify(
                f"{quote(names[row])} adds up other rows, but was read as a resource, since the "
                "requests have a column for it; if both are totals, delete them"
            )
        capacities = _capacities(_without_totals(stock, is_total & ~is_used))
    with naming_table(requests.source):
        sheet = replace(sheet, subject="name")
        demands = [role for role in DEMANDS if role in sheet.roles]
        sheet = _without_totals(sheet, _totals(sheet, "name", demands, list(used.values())))
        labels = list(capacities)
        _check_other_columns(sheet, labels, [label for label in labels if label not in used])
        stated = _stated_horizon(sheet, stated)
        made, horizon = _requests(sheet, used, horizon or stated)
        return ResourceNetwork(capacities, made, horizon)


def _texts(sheet: Sheet, role: str) -> list[str]:
    if role not in sheet.roles:
        return [""] * len(sheet.row_numbers)
    labels, (codes,) = read_labels(sheet, role)
    return [labels[code] for code in codes.tolist()]


def _numbers(sheet: Sheet, role: str, blank: float) -> Floats:
    """A column's numbers, with `blank` for empty cells, or for all if there is no such column."""
    values = np.full(len(sheet.row_numbers), blank, float)
    filled = sheet.filled(role)
    if filled.any():
        values[filled] = read_numbers(sheet.take(filled), role)
    return values


def _whole(sheet: Sheet, role: str, blank: int = 0, least: int = 0) -> Ints:
    values = _numbers(sheet, role, blank)
    is_wrong = sheet.filled(role) & ((values % 1 != 0) | (values < least) | (values > MOST_UNITS))
    sheet.refuse(is_wrong, role, f"must be a whole number from {least} to {MOST_UNITS:,}")
    return values.astype(np.int64)


def _totals(sheet: Sheet, label: str, amounts: list[str], units: list[str]) -> Bools:
    """Which rows add up others, in the columns of `amounts` and of `units`."""
    price = "reward" if "reward" in sheet.roles else None
    with np.errstate(over="ignore", invalid="ignore"):
        columns = [numbers_or_nan(sheet, role) for role in amounts]
        amount = np.nan_to_num(np.nansum(columns, axis=0), posinf=0, neginf=0)
        return totals_across(sheet, label, amount, amounts, units, price)


def _without_totals(sheet: Sheet, is_total: Bools) -> Sheet:
    if is_total.any():
        sheet.notify(f"skipped the total in row {listing(map(str, sheet.row_numbers[is_total]))}")
    return sheet.take(~is_total)


def _capacities(sheet: Sheet) -> dict[str, int]:
    for role in ("resource", "capacity"):
        sheet.refuse(~sheet.filled(role), role, f"must give the {role}")
    labels = _texts(sheet, "resource")
    sheet.refuse(_repeats(labels), "resource", "is listed twice")
    return dict(zip(labels, _whole(sheet, "capacity").tolist(), strict=True))


def _refuse_discount(sheet: Sheet) -> None:
    for heading in sheet.unused_headings:
        if re.fullmatch(r"(model[_ ]?)?discount([_ ]?factor)?", heading.strip(), re.IGNORECASE):
            raise InputError(f"a network has no discount: remove the column {quote(heading)}")


def _repeats(keys: Sequence[Hashable]) -> Bools:
    """Which of `keys` equal an earlier one."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, row) != row for row, key in enumerate(keys)])


def _stated_horizon(sheet: Sheet, earlier: int | None) -> int | None:
    """The one number in the column `model_horizon`, which must agree with an `earlier` one."""
    stated = _whole(sheet, "model_horizon", least=1)
    if not stated.any():
        return earlier
    horizon = earlier or int(stated[stated > 0][0])
    problem = f"differs from the horizon of {horizon} that is given before it"
    sheet.refuse((stated > 0) & (stated != horizon), "model_horizon", problem)
    return horizon


def _check_other_columns(sheet: Sheet, labels: list[str], missing: list[str]) -> None:
    """Refuse a column that may be a resource under another name, and report what is not used."""
    known = f"The resources are {listing(map(quote, labels))}"
    for role in (role for role in sheet.roles if role not in sheet.known):
        heading = sheet.heading(role)
        values = numbers_or_nan(sheet, role)
        is_index = sheet.roles[role] == 0 and heading in ("", "Unnamed: 0", "index")
        if _NOTE.match(heading) or not sheet.filled(role).any():
            continue
        if (
            is_index
            and values[0] in (0, 1)
            and (values == values[0] + np.arange(len(values))).all()
        ):
            continue
        close = difflib.get_close_matches(heading[:100], missing or labels, 1)
        guess = f" Is it {quote(close[0])}?" if close else ""
        sheet.refuse(
            np.isfinite(values),
            role,
            f"stands under an unknown resource.{guess} {known}. Correct the heading, give it a "
            "role with columns=, or start it with 'note' to leave the column out",
        )
        sheet.notify(f"column {sheet.title(role)} is not used.{guess}")
    if len(missing) == len(labels):
        raise InputError(f"the requests need a column for each resource that they use. {known}")
    if missing:
        sheet.notify(f"no request uses {listing(map(quote, missing))}: no column has that heading")


def _requests(sheet: Sheet, used: dict[str, str], horizon: int | None) -> tuple[list[Request], int]:
    """The requests and the horizon. `used` has the role of each resource that has a column."""
    rewards = read_amounts(sheet, "reward").tolist()
    units = np.column_stack([_units(sheet, role) for role in used.values()])
    sheet.refuse(units.sum(axis=1) == 0, "reward", "is for a request that uses no resource")
    chances = _probabilities(sheet, horizon)
    names = _texts(sheet, "name")
    labels = list(used)
    cells = [sheet.columns[role].to_pylist() for role in sheet.roles if role in REQUEST_ROLES]
    rows = list(zip(*cells, map(bytes, units), strict=True))
    if (repeated := _repeats(rows)).any():
        numbers = listing(map(str, sheet.row_numbers[repeated]))
        sheet.notify(f"row {numbers} repeats an earlier request, and adds to its demand")
    requests = [
        Request(
            {labels[place]: int(row[place]) for place in np.flatnonzero(row)},
            reward,
            chance if np.ptp(chance) else float(chance[0]),
            name or None,
        )
        for row, reward, chance, name in zip(units, rewards, chances, names, strict=True)
    ]
    return requests, chances.shape[1]


def _units(sheet: Sheet, role: str) -> Ints:
    """A resource's column. Spreadsheets often show 0 as a dash."""
    kept = ~matches(sheet.columns[role], "^[-\u2013\u2014]$")
    units = np.zeros(len(kept), np.int64)
    if kept.any():
        units[kept] = _whole(sheet.take(kept), role)
    return units


def _probabilities(sheet: Sheet, horizon: int | None) -> Floats:
    """(n_requests, horizon) from each row's probability or count, and its first and last epoch."""
    has_chance, has_count = map(sheet.filled, DEMANDS)
    role = next(role for role in DEMANDS if role in sheet.roles)
    sheet.refuse(~has_chance & ~has_count, role, "must give a probability or an expected count")
    sheet.refuse(has_chance & has_count, role, "stands beside an expected count: give only one")
    chance, count = (_numbers(sheet, each, 0) for each in DEMANDS)
    sheet.refuse((chance < 0) | (chance > 1), "probability", "must be from 0 to 1")
    bare = bare_percentages(sheet, "probability")
    if bare.any() and 0 < chance[bare].max() <= 0.01:
        sheet.notify(
            f"column {sheet.title('probability')} was read as percentages, so 0.5 is 0.5%; if it "
            "holds fractions, take the percent out of its heading"
        )
    sheet.refuse((count < 0) | (count > 1e12), "expected_count", "must be from 0 to 1e12")
    first = _whole(sheet, "first_epoch")
    horizon = horizon or _default_horizon(sheet, count)
    last = _whole(sheet, "last_epoch", horizon - 1)
    for role, epochs in (("first_epoch", first), ("last_epoch", last)):
        sheet.refuse(
            epochs >= horizon, role, f"is past the end: epochs run from 0 to {horizon - 1}"
        )
    sheet.refuse(last < first, "last_epoch", "is before the first epoch")
    if last.max() < horizon - 1:
        sheet.notify(
            f"no request comes after epoch {last.max():,}, though they run to {horizon - 1:,}. "
            "For shorter epochs, scale first_epoch and last_epoch as well"
        )
    require_memory(40 * len(first) * horizon, f"a network of {horizon:,} epochs")
    epochs = np.arange(horizon)
    is_open = (first[:, None] <= epochs) & (epochs <= last[:, None])
    chances: Floats = is_open * (chance + count / (last - first + 1))[:, None]
    totals = chances.sum(axis=0)
    if totals[epoch := int(totals.argmax())] > 1 + PROBABILITY_SLACK:
        row = chances[:, epoch].argmax()
        raise sheet.error(
            row,
            "probability" if has_chance[row] else "expected_count",
            f"is the largest part of {totals[epoch]:.10g} requests expected in epoch {epoch}. An "
            "epoch brings at most one request, so its probabilities cannot sum past 1: use more "
            "epochs" + ", each with smaller probabilities" * bool(has_chance.any()),
        )
    return chances


def _default_horizon(sheet: Sheet, counts: Floats) -> int:
    advice = "horizon= or a column model_horizon"
    if sheet.filled("last_epoch").all():
        horizon = int(_whole(sheet, "last_epoch").max()) + 1
        sheet.notify(f"the epochs were taken to run from 0 to {horizon - 1}; {advice} sets them")
        return horizon
    if any(sheet.filled(role).any() for role in ("probability", "first_epoch", "last_epoch")):
        raise InputError(f"give the number of epochs, with {advice}")
    horizon = max(math.ceil(round(_EPOCHS_A_REQUEST * counts.sum(), 6)), 1)
    sheet.notify(
        f"the {number(counts.sum())} expected requests were spread over {horizon:,} epochs; "
        f"{advice} sets another number. With fewer epochs, demand varies less"
    )
    return horizon
