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
from ...support.messages import Option, message_of, option
from ..cells.columns import name_columns, read_labels
from ..cells.headers import MissingColumnError, NoHeaderError, given_columns
from ..cells.numbers import bare_percentages, matches, numbers_or_nan, read_amounts, read_numbers
from ..cells.sheets import Cells, Sheet, cells_in, open_cells
from ..source import TableSource, name_of, naming_table
from .headings import (
    DEMANDS,
    REQUEST_ROLES,
    RESOURCE_ROLES,
    RequestFinder,
    ResourceFinder,
    units_role,
)
from .totals import find_totals

# With a request in one epoch of five, a count's variance is at least 80% of a Poisson count's.
_EPOCHS_A_REQUEST = 5
_BYTES_A_PROBABILITY = 40  # with the working copies
_HORIZON_SOURCES = option("horizon") + " or a column model_horizon"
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
    """See `read_network`. A `horizon` of None is taken from the tables.

    The two are read in turns: the resources name the requests' columns, and those columns tell
    which rows of the resources are only totals.
    """
    given = given_columns(columns)
    roles = RESOURCE_ROLES | REQUEST_ROLES
    for role in given:
        if role not in roles:
            problem = f" has no role {quote(role)}; the roles are {', '.join(roles)}"
            raise InputError(option("columns") + problem)

    with naming_table(resources.source):
        stock = _resource_sheet(resources, given, encoding, decimal)
        is_total = find_totals(stock, "resource", summed=["capacity"], units=[])
        _capacities(stock.take(~is_total))  # Its faults come before those that they would cause.
        _refuse_discount(stock)
        stated_horizon = _stated_horizon(stock, None)

    with naming_table(requests.source):
        names = _texts(stock, "resource")
        labels = list(dict.fromkeys(name for name in names if name))
        sheet = _request_sheet(requests, labels, given, encoding, decimal)
        role_of = {label: units_role(place) for place, label in enumerate(labels)}
        used = {label: role for label, role in role_of.items() if role in sheet.roles}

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
        demands = [role for role in DEMANDS if role in sheet.roles]
        is_total = find_totals(sheet, "name", summed=demands, units=list(used.values()))
        sheet = _without_totals(sheet, is_total)
        unused = [label for label in capacities if label not in used]
        _check_other_columns(sheet, list(capacities), unused)
        stated_horizon = _stated_horizon(sheet, stated_horizon)
        if horizon is None:
            horizon = stated_horizon
        kinds, horizon = _requests(sheet, used, horizon)
        return ResourceNetwork(capacities, kinds, horizon)


def _resource_sheet(
    file: TableFile, given: Mapping[str, str], encoding: str | None, decimal: str | None
) -> Sheet:
    """The table of resources. `given` are the user's headings by role."""
    try:
        sheet = name_columns(file.cells(encoding), decimal, ResourceFinder(given))
    except InputError as error:
        message = message_of(error).with_options(_for_resources)
        if isinstance(error, NoHeaderError):
            lead = "found no table of resources, which " + option("resources") + " can name: "
            raise MissingColumnError(lead + message, error.role) from None
        raise InputError(message) from None
    return replace(sheet, subject="resource")


def _for_resources(named: Option) -> Option:
    """The option of `read_network` that stands for this one when the resources are read."""
    return Option("resources_sheet", named.value) if named.keyword == "sheet" else named


def _request_sheet(
    file: TableFile,
    resources: Sequence[str],
    given: Mapping[str, str],
    encoding: str | None,
    decimal: str | None,
) -> Sheet:
    """The table of requests, with a role for each column that names one of the `resources`."""
    given_first = sorted(DEMANDS, key=lambda role: role not in given)
    finders = [RequestFinder(resources, given, demand) for demand in given_first]
    try:
        sheet = name_columns(file.cells(encoding), decimal, *finders)
    except NoHeaderError as error:
        message = "found no table of requests: " + message_of(error)
        raise MissingColumnError(message, error.role) from None
    return replace(sheet, subject="name")


def _texts(sheet: Sheet, role: str) -> list[str]:
    """Each row's label in this column; all are empty if there is no such column."""
    if role not in sheet.roles:
        return [""] * sheet.n_rows
    labels, (codes,) = read_labels(sheet, role)
    return [labels[code] for code in codes.tolist()]


def _numbers(sheet: Sheet, role: str, blank: float) -> Floats:
    """A column's numbers, with `blank` for empty cells, or for all if there is no such column."""
    values = np.full(sheet.n_rows, blank, float)
    filled = sheet.filled(role)
    if filled.any():
        values[filled] = read_numbers(sheet.take(filled), role)
    return values


def _whole_numbers(sheet: Sheet, role: str, blank: int = 0, least: int = 0) -> Ints:
    """As `_numbers`, for a column of whole numbers of at least `least`."""
    values = _numbers(sheet, role, blank)
    is_wrong = sheet.filled(role) & ((values % 1 != 0) | (values < least) | (values > MOST_UNITS))
    sheet.refuse(is_wrong, role, f"must be a whole number from {least} to {MOST_UNITS:,}")
    return values.astype(np.int64)


def _without_totals(sheet: Sheet, is_total: Bools) -> Sheet:
    if is_total.any():
        sheet.notify(f"skipped the total in row {listing(map(str, sheet.row_numbers[is_total]))}")
    return sheet.take(~is_total)


def _capacities(sheet: Sheet) -> dict[str, int]:
    """The capacity of each resource, by its name."""
    for role in ("resource", "capacity"):
        sheet.refuse(~sheet.filled(role), role, f"must give the {role}")
    labels = _texts(sheet, "resource")
    sheet.refuse(_repeats(labels), "resource", "is listed twice")
    return dict(zip(labels, _whole_numbers(sheet, "capacity").tolist(), strict=True))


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
    stated = _whole_numbers(sheet, "model_horizon", least=1)
    if not stated.any():
        return earlier
    horizon = int(stated[stated > 0][0]) if earlier is None else earlier
    problem = f"differs from the horizon of {horizon} that is given before it"
    sheet.refuse((stated > 0) & (stated != horizon), "model_horizon", problem)
    return horizon


def _check_other_columns(sheet: Sheet, labels: list[str], missing: list[str]) -> None:
    """Refuse a column that may be a resource under another name, and report what is not used.

    `labels` names all resources, and `missing` those that have no column.
    """
    known = f"The resources are {listing(map(quote, labels))}"
    for role in sheet.roles:
        if role in sheet.known:
            continue
        heading = sheet.heading(role)
        if _NOTE.match(heading) or not sheet.filled(role).any() or _is_row_index(sheet, role):
            continue

        close = difflib.get_close_matches(heading[:100], missing or labels, n=1)
        guess = f" Is it {quote(close[0])}?" if close else ""
        problem = (
            f"stands under an unknown resource.{guess} {known}. Correct the heading, give it a "
            "role with " + option("columns") + ", or start it with 'note' to leave the column out"
        )
        sheet.refuse(np.isfinite(numbers_or_nan(sheet, role)), role, problem)
        sheet.notify(f"column {sheet.title(role)} is not used.{guess}")

    if len(missing) == len(labels):
        raise InputError(f"the requests need a column for each resource that they use. {known}")
    if missing:
        sheet.notify(f"no request uses {listing(map(quote, missing))}: no column has that heading")


def _is_row_index(sheet: Sheet, role: str) -> bool:
    """Whether this column only numbers the rows, as the index that pandas writes does."""
    if sheet.roles[role] != 0 or sheet.heading(role) not in ("", "Unnamed: 0", "index"):
        return False
    values = numbers_or_nan(sheet, role)
    return values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def _requests(sheet: Sheet, used: dict[str, str], horizon: int | None) -> tuple[list[Request], int]:
    """The requests and the horizon. `used` has the role of each resource that has a column."""
    rewards = read_amounts(sheet, "reward").tolist()
    units = np.column_stack([_units(sheet, role) for role in used.values()])
    sheet.refuse(units.sum(axis=1) == 0, "reward", "is for a request that uses no resource")
    chances = _probabilities(sheet, horizon)
    names = _texts(sheet, "name")
    _notify_repeats(sheet, units)

    labels = list(used)
    requests = []
    for taken, reward, by_epoch, name in zip(units, rewards, chances, names, strict=True):
        uses = {labels[place]: int(taken[place]) for place in np.flatnonzero(taken)}
        is_constant = np.ptp(by_epoch) == 0
        probability = float(by_epoch[0]) if is_constant else by_epoch
        requests.append(Request(uses, reward, probability, name or None))
    return requests, chances.shape[1]


def _notify_repeats(sheet: Sheet, units: Ints) -> None:
    """Give a notice if a row equals an earlier one. `units` is (n_requests, n_resources)."""
    cells = [sheet.columns[role].to_pylist() for role in sheet.roles if role in REQUEST_ROLES]
    rows = list(zip(*cells, map(bytes, units), strict=True))
    is_repeat = _repeats(rows)
    if is_repeat.any():
        numbers = listing(map(str, sheet.row_numbers[is_repeat]))
        sheet.notify(f"row {numbers} repeats an earlier request, and adds to its demand")


def _units(sheet: Sheet, role: str) -> Ints:
    """A resource's column. Spreadsheets often show 0 as a dash."""
    kept = ~matches(sheet.columns[role], "^[-\u2013\u2014]$")
    units = np.zeros(len(kept), np.int64)
    if kept.any():
        units[kept] = _whole_numbers(sheet.take(kept), role)
    return units


def _probabilities(sheet: Sheet, horizon: int | None) -> Floats:
    """(n_requests, horizon) from each row's probability or count, and its first and last epoch."""
    chance, count = _demands(sheet)
    first = _whole_numbers(sheet, "first_epoch")
    if horizon is None:
        horizon = _default_horizon(sheet, count)
    last = _whole_numbers(sheet, "last_epoch", blank=horizon - 1)
    _check_epochs(sheet, first, last, horizon)

    require_memory(
        _BYTES_A_PROBABILITY * sheet.n_rows * horizon, f"a network of {horizon:,} epochs"
    )
    epochs = np.arange(horizon)
    is_open = (first[:, None] <= epochs) & (epochs <= last[:, None])
    while_open = chance + count / (last - first + 1)
    chances: Floats = np.where(is_open, while_open[:, None], 0.0)
    _refuse_crowded_epoch(sheet, chances)
    return chances


def _demands(sheet: Sheet) -> tuple[Floats, Floats]:
    """Each request's probability and its expected count. The one that it does not give is 0."""
    has_chance = sheet.filled("probability")
    has_count = sheet.filled("expected_count")
    role = next(role for role in DEMANDS if role in sheet.roles)
    sheet.refuse(~has_chance & ~has_count, role, "must give a probability or an expected count")
    sheet.refuse(has_chance & has_count, role, "stands beside an expected count: give only one")

    chance = _numbers(sheet, "probability", blank=0)
    count = _numbers(sheet, "expected_count", blank=0)
    sheet.refuse((chance < 0) | (chance > 1), "probability", "must be from 0 to 1")
    bare = bare_percentages(sheet, "probability")
    if bare.any() and 0 < chance[bare].max() <= 0.01:
        sheet.notify(
            f"column {sheet.title('probability')} was read as percentages, so 0.5 is 0.5%; if it "
            "holds fractions, take the percent out of its heading"
        )
    sheet.refuse((count < 0) | (count > 1e12), "expected_count", "must be from 0 to 1e12")
    return chance, count


def _check_epochs(sheet: Sheet, first: Ints, last: Ints, horizon: int) -> None:
    """Check the `first` and the `last` epoch in which each request can come."""
    too_late = f"is past the end: epochs run from 0 to {horizon - 1}"
    sheet.refuse(first >= horizon, "first_epoch", too_late)
    sheet.refuse(last >= horizon, "last_epoch", too_late)
    sheet.refuse(last < first, "last_epoch", "is before the first epoch")
    if last.max() < horizon - 1:
        sheet.notify(
            f"no request comes after epoch {last.max():,}, though they run to {horizon - 1:,}. "
            "For shorter epochs, scale first_epoch and last_epoch as well"
        )


def _refuse_crowded_epoch(sheet: Sheet, chances: Floats) -> None:
    """Refuse (n_requests, horizon) probabilities that sum past 1 in some epoch."""
    totals = chances.sum(axis=0)
    epoch = int(totals.argmax())
    if totals[epoch] <= 1 + PROBABILITY_SLACK:
        return

    row = chances[:, epoch].argmax()
    has_chance = sheet.filled("probability")
    problem = (
        f"is the largest part of {totals[epoch]:.10g} requests expected in epoch {epoch}. An "
        "epoch brings at most one request, so its probabilities cannot sum past 1: use more epochs"
    )
    if has_chance.any():
        problem += ", each with smaller probabilities"
    raise sheet.error(row, "probability" if has_chance[row] else "expected_count", problem)


def _default_horizon(sheet: Sheet, counts: Floats) -> int:
    """The horizon of a table that states none, from its last epochs or its expected `counts`."""
    if sheet.filled("last_epoch").all():
        horizon = int(_whole_numbers(sheet, "last_epoch").max()) + 1
        assumption = f"the epochs were taken to run from 0 to {horizon - 1}; "
        sheet.notify(assumption + _HORIZON_SOURCES + " sets them")
        return horizon
    if any(sheet.filled(role).any() for role in ("probability", "first_epoch", "last_epoch")):
        raise InputError("give the number of epochs, with " + _HORIZON_SOURCES)

    # Rounding first keeps an error in the last digit from adding an epoch.
    horizon = max(math.ceil(round(_EPOCHS_A_REQUEST * counts.sum(), 6)), 1)
    sheet.notify(
        f"the {number(counts.sum())} expected requests were spread over {horizon:,} epochs; "
        + _HORIZON_SOURCES
        + " sets another number. With fewer epochs, demand varies less"
    )
    return horizon
