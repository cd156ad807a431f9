"""What `smdp solve` and `smdp explain` show of a network of resources."""

import math
from collections.abc import Iterator, Mapping
from decimal import ROUND_CEILING, Decimal
from pathlib import Path

import numpy as np

from planners import NetworkPlan
from smdp_gym import InputError, ResourceNetwork
from smdp_gym.model.labels import Label
from smdp_gym.support import label_text, listing, printable, track
from smdp_gym.support.columns import Block, Coded, write_columns
from smdp_gym.support.output import require_sheet

from ...workflows.network import SolvedNetwork, Verdict
from ..text import announce, describe, print_json, print_table

_HEADER = ("resource", "epoch", "left", "price", "total")
_FILES = {"cutoffs": "Prices", "plot": "Picture", "save": "Network"}
_DECISIONS = {True: "accept", False: "reject", None: "depends on the amount"}
# Beyond this gap, the exact rule is advised if its table has at most this many entries.
_WIDE_GAP = 0.025
_QUICKLY_EXACT = 5_000_000
_Z_95 = 1.96  # standard errors to each side of a 95% interval
_MOST_EXTRA_PLACES = 11


def report_network(name: str, solved: SolvedNetwork, files: dict[str, Path], as_json: bool) -> None:
    """Write `files`, whose keys are the names of their flags, and print the value and the bound."""
    plan = solved.plan
    network = plan.network
    heading = describe(name, network)

    if "save" in files:
        network.save(files["save"])
    if "cutoffs" in files:
        labels = network.capacities
        write_columns(files["cutoffs"], _HEADER, _price_blocks(plan), labels, _n_prices(network))
    if "plot" in files:
        from .figure import draw_prices

        draw_prices(files["plot"], heading, plan)

    if as_json:
        print_json(_summary(solved))
        return

    _print_values(heading, solved)
    if plan.gap > _WIDE_GAP and _n_exact_entries(network) <= _QUICKLY_EXACT:
        proviso = ", without --cutoffs" if "cutoffs" in files else ""
        print(
            "This network is small enough to find the best rule itself: "
            f"give --group-size {len(network.capacities)}{proviso}."
        )
    announce({_FILES[flag]: path for flag, path in files.items()})


def _print_values(heading: str, solved: SolvedNetwork) -> None:
    """The table of the rule's value beside its yardsticks, and a sentence on the gap."""
    plan = solved.plan
    places = _places(max(plan.bound, plan.value), digits=4)
    first_come = _rounded(solved.first_come, places)
    value = _rounded(plan.value, places)
    bound = _rounded(plan.bound, places, up=True)
    lp_bound = _rounded(solved.lp_bound, places, up=True)

    def margin(stderr: float) -> str:
        return f"sampled, ± {_rounded(_Z_95 * stderr, places, up=True):,f}"

    rows = [
        ("First come, first served", first_come, margin(solved.first_come_stderr)),
        ("This rule", value, margin(plan.stderr)),
        ("Bound", bound, "no rule earns more on average"),
        ("Deterministic LP", lp_bound, "the customary bound"),
    ]
    print_table(heading, ("", "Value", ""), rows)

    noise = _Z_95 * plan.stderr + 1e-9 * plan.bound
    if plan.bound - plan.value > noise:
        percent = 100 * plan.gap
        gap = f"of {_rounded(percent, _places(percent, digits=2)):f}%"
    else:
        gap = "too small to measure"
    print(
        f"The rule earns about {value:,f}, and no rule can earn more than {bound:,f}: a gap {gap}."
    )


def _n_exact_entries(network: ResourceNetwork) -> int:
    """The size of the table of values for one group of all the resources."""
    return network.horizon * math.prod(units + 1 for units in network.capacities.values())


def _summary(solved: SolvedNetwork) -> dict[str, object]:
    plan = solved.plan
    network = solved.plan.network
    return {
        "value": plan.value,
        "stderr": plan.stderr,
        "bound": plan.bound,
        "gap": plan.gap,
        "first_come_value": solved.first_come,
        "first_come_stderr": solved.first_come_stderr,
        "lp_bound": solved.lp_bound,
        "n_resources": len(network.capacities),
        "n_requests": len(network.requests),
        "horizon": network.horizon,
        "group_size": solved.group_size,
    }


def require_price_table(path: Path, network: ResourceNetwork, group_size: int) -> None:
    """Refuse, before solving, a table of prices that would mislead or would not fit."""
    if group_size > 1:
        raise InputError(
            "--cutoffs lists prices resource by resource, but with --group-size a price also "
            "depends on what is left of the group's other resources: leave one of the two out, "
            "or judge a request with smdp explain --group-size"
        )
    require_sheet(path, 1 + _n_prices(network), len(_HEADER))


def _n_prices(network: ResourceNetwork) -> int:
    return network.horizon * sum(network.capacities.values())


def _price_blocks(plan: NetworkPlan) -> Iterator[Block]:
    """The columns of `_HEADER`, one resource at a time."""
    labels = list(plan.network.capacities)
    for resource, label in enumerate(track(labels, "Writing the prices")):
        prices = plan.policy.prices.of_resource(resource)  # (horizon, capacity)
        epoch, unit = np.indices(prices.shape).reshape(2, -1)
        if prices.size:
            yield (
                Coded([label_text(label)], np.zeros_like(epoch)),
                Coded(range(len(prices)), epoch),
                Coded(range(1, prices.shape[1] + 1), unit),
                prices.ravel(),
                prices.cumsum(axis=1).ravel(),
            )


def report_cutoffs(verdicts: list[Verdict], epoch: int, as_json: bool) -> None:
    """Print each request's cut-off."""
    if as_json:
        print_json({"epoch": epoch, "requests": list(map(_details, verdicts))})
        return
    rows = []
    for each in verdicts:
        places = _places_apart(each)
        fits = math.isfinite(each.cutoff)
        reward = None if each.reward is None else _rounded(each.reward, places)
        cutoff = _rounded(each.cutoff, places, up=True) if fits else None
        decision = _DECISIONS[each.accepts] if fits else "does not fit"
        rows.append((printable(each.request), reward, cutoff, decision))
    title = f"In epoch {epoch}, accept a request if it pays at least its cut-off"
    print_table(title, ("Request", "Pays", "Cut-off", "Decision"), rows)


def report_verdict(verdict: Verdict, epoch: int, as_json: bool) -> None:
    """Print the prices of what one request uses, their sum, and the decision."""
    if as_json:
        print_json({"epoch": epoch, **_details(verdict)})
        return

    name = _request_name(verdict.request)
    if math.isinf(verdict.cutoff):
        print(f"Reject {name}: it does not fit, as it needs {listing(_shortages(verdict))}.")
        return

    places = _places_apart(verdict)
    cutoff = _rounded(verdict.cutoff, places, up=True)
    rows = [*_charge_rows(verdict, places), ("Cut-off", None, None, cutoff)]
    print_table(f"The prices in epoch {epoch}", ("Resource", "Left", "Takes", "Price"), rows)
    if verdict.reward is None:
        print(f"Accept {name} if it pays at least {cutoff:,f}.")
        return

    reward = _rounded(verdict.reward, places)
    if verdict.accepts:
        print(f"Accept {name}: it pays {reward:,f}, which covers the cut-off of {cutoff:,f}.")
    else:
        print(f"Reject {name}: it pays {reward:,f}, which is below the cut-off of {cutoff:,f}.")


def _request_name(request: Label | None) -> str:
    if request is None:
        return "this request"
    return f"request {request}" if isinstance(request, int) else printable(request)


def _shortages(verdict: Verdict) -> Iterator[str]:
    """Words for each resource of which too little is left."""
    for charge in verdict.charges:
        for label, units in charge.uses.items():
            if units > charge.left[label]:
                yield f"{units:,} of {printable(label)} with {charge.left[label]:,} left"


def _charge_rows(verdict: Verdict, places: int) -> Iterator[tuple[object, ...]]:
    """A row for each charge. Rounding the running sum makes the prices add up to the cut-off."""
    total = 0.0
    for charge in verdict.charges:
        shown_before = _rounded(total, places, up=True)
        total += charge.price
        price = _rounded(total, places, up=True) - shown_before

        resources = " + ".join(map(printable, charge.uses))
        yield resources, _units_cell(charge.left), _units_cell(charge.uses), price


def _details(verdict: Verdict) -> dict[str, object]:
    """A verdict as JSON."""

    def by_text(units: Mapping[Label, int]) -> dict[str, int]:
        return {label_text(label): count for label, count in units.items()}

    details = verdict._asdict()
    details["prices"] = [
        {"uses": by_text(each.uses), "left": by_text(each.left), "price": each.price}
        for each in details.pop("charges")
    ]
    return details


def _units_cell(units: Mapping[Label, int]) -> int | str:
    """Such as 3 for one resource, or "3 + 1" for a group."""
    counts = list(units.values())
    return counts[0] if len(counts) == 1 else " + ".join(map(str, counts))


def _places(value: float, digits: int) -> int:
    """The decimal places that show `digits` digits of `value`."""
    exponent = 0 if value == 0 else math.floor(math.log10(abs(value)))
    return max(0, digits - 1 - exponent)


def _places_apart(verdict: Verdict) -> int:
    """Two decimal places; more for small amounts, or if rounding would contradict the decision."""
    size = 0.0 if verdict.reward is None else abs(verdict.reward)
    fits = not math.isinf(verdict.cutoff)
    if fits:
        size = max(size, verdict.cutoff)
    least = max(2, _places(size, digits=3))
    if not fits or verdict.reward is None:
        return least

    most = least + _MOST_EXTRA_PLACES
    for places in range(least, most):
        reward = _rounded(verdict.reward, places)
        cutoff = _rounded(verdict.cutoff, places, up=True)
        if (reward >= cutoff) == verdict.accepts:
            return places
    return most


def _rounded(value: float, places: int, up: bool = False) -> Decimal:
    """`value` for people. Bounds and cut-offs go `up`, so that what is said of them stays true."""
    scaled = Decimal(f"{value + 0.0:.14g}").scaleb(places)
    whole = int(scaled.to_integral_value(ROUND_CEILING if up else None))
    return Decimal(whole).scaleb(-places)
