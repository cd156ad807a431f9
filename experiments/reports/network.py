"""What `smdp solve` and `smdp explain` show of a network of resources."""

import math
from collections.abc import Iterator, Mapping
from decimal import ROUND_CEILING, Decimal
from pathlib import Path

import numpy as np

from planners import NetworkPlan
from smdp_gym import InputError, ResourceNetwork
from smdp_gym.model.labels import Label
from smdp_gym.support import label_text, listing, plural, printable, track
from smdp_gym.support.columns import Block, Coded, write_columns
from smdp_gym.support.output import require_sheet

from ..workflows.network import SolvedNetwork, Verdict
from .text import announce, print_json, print_table

_HEADER = ("resource", "epoch", "left", "price", "total")
_FILES = {"cutoffs": "Prices", "plot": "Picture", "save": "Network"}
_DECISIONS = {True: "accept", False: "reject", None: "depends on the amount"}
# Beyond this gap, the exact rule is advised if its table has at most this many entries.
_WIDE_GAP = 0.025
_QUICKLY_EXACT = 5_000_000


def report_network(name: str, solved: SolvedNetwork, files: dict[str, Path], as_json: bool) -> None:
    """Write `files`, whose keys are the names of their flags, and print the value and the bound."""
    plan = solved.plan
    network = solved.plan.network
    counts = plural(len(network.capacities), "resource"), plural(len(network.requests), "request")
    heading = f"{name}: {', '.join(counts)}, horizon {network.horizon}"
    if "save" in files:
        network.save(files["save"])
    if "cutoffs" in files:
        labels = network.capacities
        write_columns(files["cutoffs"], _HEADER, _price_blocks(plan), labels, _n_prices(network))
    if "plot" in files:
        from .network_figure import draw_prices

        draw_prices(files["plot"], heading, plan)
    if as_json:
        print_json(_summary(solved))
        return
    places = _places(max(plan.bound, plan.value), 4)

    def sampled(value: float, stderr: float) -> tuple[Decimal, str]:
        return _rounded(value, places), f"sampled, ± {_rounded(1.96 * stderr, places, True):,f}"

    rows = [
        ("First come, first served", *sampled(solved.first_come, solved.first_come_stderr)),
        ("This rule", *sampled(plan.value, plan.stderr)),
        ("Bound", _rounded(plan.bound, places, True), "no rule earns more on average"),
        ("Deterministic LP", _rounded(solved.lp_bound, places, True), "the customary bound"),
    ]
    print_table(heading, ("", "Value", ""), rows)
    is_measured = plan.bound - plan.value > 1.96 * plan.stderr + 1e-9 * plan.bound
    gap = f"of {_rounded(100 * plan.gap, _places(100 * plan.gap, 2)):f}%"
    print(
        f"The rule earns about {rows[1][1]:,f}, and no rule can earn more than {rows[2][1]:,f}: "
        f"a gap {gap if is_measured else 'too small to measure'}."
    )
    if plan.gap > _WIDE_GAP and _n_exact_entries(network) <= _QUICKLY_EXACT:
        print(
            "This network is small enough to find the best rule itself: "
            f"give --group-size {len(network.capacities)}"
            f"{', without --cutoffs' if 'cutoffs' in files else ''}."
        )
    announce({_FILES[flag]: path for flag, path in files.items()})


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
    labels = list(plan.network.capacities)
    for resource, label in enumerate(track(labels, "Writing the prices")):
        prices = plan.policy.prices.of_resource(resource)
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
        cutoff = _rounded(each.cutoff, places, True) if fits else None
        decision = _DECISIONS[each.accepts] if fits else "does not fit"
        rows.append((printable(each.request), reward, cutoff, decision))
    title = f"In epoch {epoch}, accept a request if it pays at least its cut-off"
    print_table(title, ("Request", "Pays", "Cut-off", "Decision"), rows)


def report_verdict(verdict: Verdict, epoch: int, as_json: bool) -> None:
    """Print the prices of what one request uses, their sum, and the decision."""
    if as_json:
        print_json({"epoch": epoch, **_details(verdict)})
        return
    what = "this request" if verdict.request is None else printable(verdict.request)
    what = f"request {what}" if isinstance(verdict.request, int) else what
    if math.isinf(verdict.cutoff):
        lacking = [
            f"{units:,} of {printable(label)} with {each.left[label]:,} left"
            for each in verdict.charges
            for label, units in each.uses.items()
            if units > each.left[label]
        ]
        print(f"Reject {what}: it does not fit, as it needs {listing(lacking)}.")
        return
    places = _places_apart(verdict)
    cutoff = _rounded(verdict.cutoff, places, True)
    # Rounding the running sum makes the column add up to the cut-off.
    sums = np.cumsum([0.0, *(each.price for each in verdict.charges)]).tolist()
    shown = [_rounded(each, places, True) for each in sums]
    rows = [
        (" + ".join(map(printable, each.uses)), _joined(each.left), _joined(each.uses), high - low)
        for each, low, high in zip(verdict.charges, shown, shown[1:], strict=False)
    ]
    header = "Resource", "Left", "Takes", "Price"
    print_table(f"The prices in epoch {epoch}", header, [*rows, ("Cut-off", None, None, cutoff)])
    if verdict.reward is None:
        print(f"Accept {what} if it pays at least {cutoff:,f}.")
        return
    decision, relation = ("Accept", "covers") if verdict.accepts else ("Reject", "is below")
    reward = _rounded(verdict.reward, places)
    print(f"{decision} {what}: it pays {reward:,f}, which {relation} the cut-off of {cutoff:,f}.")


def _details(verdict: Verdict) -> dict[str, object]:
    def by_text(units: Mapping[Label, int]) -> dict[str, int]:
        return {label_text(label): count for label, count in units.items()}

    details = verdict._asdict()
    details["prices"] = [
        {"uses": by_text(each.uses), "left": by_text(each.left), "price": each.price}
        for each in details.pop("charges")
    ]
    return details


def _joined(units: Mapping[Label, int]) -> int | str:
    counts = list(units.values())
    return counts[0] if len(counts) == 1 else " + ".join(map(str, counts))


def _places(value: float, digits: int) -> int:
    """The decimal places that show `digits` digits of `value`."""
    return max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))


def _places_apart(verdict: Verdict) -> int:
    """Two decimal places; more for small amounts, or if rounding would contradict the decision."""
    if math.isinf(verdict.cutoff):
        return max(2, _places(verdict.reward or 0, 3))
    least = max(2, _places(max(abs(verdict.reward or 0), verdict.cutoff), 3))
    for places in range(least, least + 12):
        if verdict.reward is None or verdict.accepts == (
            _rounded(verdict.reward, places) >= _rounded(verdict.cutoff, places, True)
        ):
            break
    return places


def _rounded(value: float, places: int, up: bool = False) -> Decimal:
    """`value` for people. Bounds and cut-offs go `up`, so that what is said of them stays true."""
    scaled = Decimal(f"{value + 0.0:.14g}").scaleb(places)
    whole = int(scaled.to_integral_value(ROUND_CEILING if up else None))
    return Decimal(whole).scaleb(-places)
