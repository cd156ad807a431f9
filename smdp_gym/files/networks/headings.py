"""The columns of a network's two tables, and how their headers are found."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from typing_extensions import override

from ...model.labels import normal_form
from ...support.errors import InputError, quote
from ...support.output import GUARDED_FORMULA
from ..cells.headers import HeaderFinder, Role, one_spelling
from ..cells.workbooks import open_sheets
from ..tables.roles import ROLES

_HORIZON = {"model_horizon": Role("horizon", "other")}
RESOURCE_ROLES = {
    "resource": Role("resources resourcename name leg flight night date"),
    "capacity": Role("capacities", "amount"),
} | _HORIZON
REQUEST_ROLES = {
    "name": Role("request requests requestname product itinerary id", dispensable=True),
    "reward": Role("rewards fare price revenue profit payoff", "amount"),
    "probability": Role("p prob probabilities chance", "share"),
    "expected_count": Role(
        "expected count demand expecteddemand meandemand expectedrequests expectednumber", "amount"
    ),
    "first_epoch": Role("first fromepoch startepoch", "amount", summed=False),
    "last_epoch": Role("last toepoch endepoch", "amount", summed=False),
} | _HORIZON
DEMANDS = ("probability", "expected_count")


def units_role(resource: int) -> str:
    """The role of the requests' column for the resource with this index."""
    return f"units {resource}"


class ResourceFinder(HeaderFinder):
    """Finds the header of the resources."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        own = {role: heading for role, heading in columns.items() if role in RESOURCE_ROLES}
        own.pop("model_horizon", None)
        super().__init__(RESOURCE_ROLES, ("resource", "capacity"), own)


class RequestFinder(HeaderFinder):
    """Finds the header of the requests, in which each of the `resources` has a role.

    A resource's exact name comes first, then the usual headings, and then a name that differs from
    a resource's only in case, spacing or the spelling of a date. Punctuation counts, as "1-12" is
    not "11-2".
    """

    def __init__(self, resources: Sequence[str], columns: Mapping[str, str], demand: str) -> None:
        """`demand` is the one of `DEMANDS` that the header must name."""
        own = {role: heading for role, heading in columns.items() if role in REQUEST_ROLES}
        super().__init__(REQUEST_ROLES, ("reward", demand), own, others="all")
        self._demand = demand
        self._usual = HeaderFinder(REQUEST_ROLES, (), own)

        # Each resource's index by its name, and the indices that share each loose spelling.
        self._exact = {normal_form(label): place for place, label in enumerate(resources)}
        self._resources = resources
        self._loose = defaultdict[str, list[int]](list)
        for label, place in self._exact.items():
            self._loose[_loosely(label)].append(place)

        units = {units_role(place): Role(kind="amount") for place in range(len(resources))}
        self.known = REQUEST_ROLES | units

    @override
    def required_in_words(self) -> str:
        if self._demand == "probability":  # The user chose neither, so either would do.
            return "reward, and probability or count"
        return super().required_in_words()

    @override
    def candidates(self, row: Sequence[str]) -> dict[str, list[int]]:
        texts = [normal_form(re.sub(GUARDED_FORMULA, r"\1", cell.strip())) for cell in row]

        # A resource may be called "price", so its column is hidden from the usual headings.
        without_resources = list(row)
        for place, text in enumerate(texts):
            if text in self._exact and text not in self.given.values():
                without_resources[place] = ""
        found = self._usual.candidates(without_resources)

        taken = {place for places in found.values() for place in places}
        repeated = None
        for place, text in enumerate(texts):
            resource = self._resource_headed(text)
            if resource is None or place in taken:
                continue
            role = units_role(resource)
            if role in found:
                repeated = self._resources[resource]
            else:
                found[role] = [place]
        if repeated is not None and "reward" in found:
            raise InputError(f"resource {quote(repeated)} has two columns: rename or delete one")
        return found

    def _resource_headed(self, heading: str) -> int | None:
        """The index of the one resource that `heading` names, or None."""
        if heading in self._exact:
            return self._exact[heading]
        alike = self._loose.get(_loosely(heading), [])
        return alike[0] if len(alike) == 1 else None


def _loosely(text: str) -> str:
    """`text` without case, spaces or underscores, and with a date in one spelling."""
    return "".join(one_spelling(text).casefold().split()).replace("_", "")


def holds_both_tables(workbook: bytes) -> bool:
    """Whether a sheet has the header of resources, one that of requests, and none a model's."""
    rows = [row for page in open_sheets(workbook, None) for row in page.head]

    def has_header(roles: Mapping[str, Role], *required: str) -> bool:
        finder = HeaderFinder(roles, (), None)
        return any(set(required) <= set(finder.candidates(row)) for row in rows)

    return (
        has_header(RESOURCE_ROLES, "resource", "capacity")
        and any(has_header(REQUEST_ROLES, "reward", demand) for demand in DEMANDS)
        and not has_header(ROLES, "state", "action")
    )
