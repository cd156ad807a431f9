"""A history's fitted ways of deciding, in words: the schedule, the fixed cut-off and the rule."""

import math
import re
from decimal import ROUND_FLOOR, Context

import numpy as np

from smdp_gym.support import plural

from ...workflows.history import HistoryStudy

_UNIT = re.compile(
    r"(second|minute|hour|day|night|week|month|mile|kilo|tonne|seat|room|unit|item)s?", re.I
)
# A fixed cut-off is rounded only so far that it decides this share of the rows differently.
_ROUNDED_ROWS = 0.002
_MOST_RUNS = 12


def schedule_text(study: HistoryStudy) -> str:
    """What the schedule takes."""
    offers = study.scheduled
    names = study.position_names
    assert offers is not None
    parts = []
    for run in np.split(offers, np.flatnonzero(np.diff(offers) > 1) + 1):
        span = f"{names[run[0]]} through {names[run[-1]]}"
        parts += [span] if len(run) > 4 else [names[n] for n in run]
    if len(parts) > _MOST_RUNS:
        parts[_MOST_RUNS - 1 :] = ["more (--json lists them all)"]
    taken = "no offer"
    if parts:
        taken = _joined(parts, "and")
        if not names[0].startswith("offer"):
            taken = f"the offer{'s' * (len(offers) > 1)} {_preposition(taken)} {taken}"
    if study.episode_name is None:
        whatever = f", whatever {'the cost' if study.is_cost else 'the amount'}" * bool(parts)
        return f"in each {study.noun}, take {taken}{whatever}."
    return (
        f"in each {study.noun}, take the offers with the best forecasts. For "
        f"{study.episode_name}, take {taken}."
    )


def fixed_cutoff_text(study: HistoryStudy) -> str:
    """What the fixed cut-off takes."""
    size = study.request.size
    per = ""
    must_fill = study.request.must_fill
    if not math.isfinite(study.rule.rate):
        return f"take no offer{' until you must, to fill the capacity' * must_fill}."
    if size is not None:
        unit = _unit(size)
        per = f" {'an' if unit in ('hour', 'item') else 'a'} {unit}" if unit else ""
        per = per or f" per unit of {size}"
    return (
        f"take any offer that {_verb(study)} {study.sign * _round_rate(study) + 0.0:,.15g}{per}"
        f"{', or that you need to fill the capacity' * must_fill}. This figure is fitted on "
        f"{_fitted_on(study)}."
    )


def _round_rate(study: HistoryStudy) -> float:
    """The fixed cut-off in few digits. It is some row's own rate, so it is only rounded down."""
    history = study.history
    unit = study.unit
    sized = history.sizes > 0
    rates = history.rewards[sized] / history.sizes[sized] / unit
    rate = study.rule.rate / unit
    for digits in range(2, 13):
        rounded = float(Context(digits, ROUND_FLOOR).create_decimal(f"{rate:.14g}"))
        is_near = rate - rounded <= 0.01 * abs(rate)
        if is_near and np.mean((rates >= rounded) & (rates < rate)) <= _ROUNDED_ROWS:
            return rounded
    return rate


def rule_text(study: HistoryStudy) -> str:
    """The cut-offs at the start and halfway, for a few sizes or levels."""
    episode = study.rule.episode
    edges = study.rule.levels.edges
    fitting = study.history.sizes[study.history.sizes <= episode.capacity]
    if not len(fitting):
        return f"The rule takes nothing, as no offer fits in {_fitted_on(study)}."
    shares = [0.5] if len(edges) else [0.1, 0.5, 0.9]
    sizes = np.unique(np.quantile(fitting, shares, method="lower")).tolist()
    is_simpler = study.verdict.recommended in ("schedule", "fixed_cutoff")
    text = f"The {'full ' * is_simpler}rule, fitted on {_fitted_on(study)}"
    if len(edges):
        text += f", has a cut-off for each of {len(edges) + 1:,} levels"
    start = f"at the start, {_cutoffs(study, 0, episode.capacity, sizes)}."
    if study.history.calendar is None:
        text += f": {start}"
    else:
        expected = "its forecast" if study.episode_name else "its position's mean"
        amount = "cost" if study.is_cost else "amount"
        text += (
            f" of the error (the {amount} less {expected})."
            if len(edges)
            else (f", expects of each offer {expected}.")
        )
        name = study.episode_name or f"any {study.noun}"
        is_named = study.episode_name and study.verdict.recommended == "schedule"
        text += f" For {f'that {study.noun}' if is_named else name}: {start}"
    if epoch := episode.most_offers // 2:
        most = episode.capacity - epoch * episode.wait
        timed = study.is_timed
        left = -(-episode.capacity // 2)
        left = min(max(left, most - epoch * int(fitting.max())), most) if timed else left
        when = [_position(study, epoch)] if timed else []
        when += [f"with {_size(study, left)} left"] * (episode.capacity > 1)
        if small := [size for size in sizes if size <= left]:
            later = _cutoffs(study, epoch * timed, left, small)
            text += f" Later, {' '.join(when)}, {later}."
    if episode.must_fill:
        text += " Once you need all the offers that remain, take them."
    return f"{text} --cutoffs FILE lists every case."


def _position(study: HistoryStudy, epoch: int) -> str:
    name = study.position_names[epoch]
    if name.startswith("offer"):
        return f"at {name} of {study.rule.episode.horizon:,}"
    return f"{_preposition(name)} {name}"


def _preposition(time: str) -> str:
    return "on" if time[0].isalpha() else "at"


def _cutoffs(study: HistoryStudy, epoch: int, left: int, sizes: list[int]) -> str:
    count = len(study.rule.levels.edges) + 1
    cases = []
    for size in sizes:
        cutoffs = study.rule.cutoffs(size)[epoch, left]
        if cutoffs[0] == -np.inf:
            return "take any offer"
        for level in sorted({0, count // 2, count - 1})[:: study.sign]:
            case = study.cutoff_text(cutoffs[level])
            case += f" for {_size(study, size)}" if study.request.size is not None else ""
            cases.append(case + (f" ({_level(study, level)})" if count > 1 else ""))
    return f"take an offer that {_verb(study)} {_joined(cases, 'or')}"


def _level(study: HistoryStudy, level: int) -> str:
    noun = "offers" if study.history.calendar is None else "errors"
    ends = [study.cutoff_text(e) for e in study.rule.levels.edges[max(level - 1, 0) : level + 1]]
    if len(ends) == 2:
        return "{} from {} to {}".format(noun, *ends[:: study.sign])
    if study.is_cost:
        return f"{noun} {'up to' if level else 'over'} {ends[0]}"
    return f"{noun} {'from' if level else 'under'} {ends[0]}"


def _size(study: HistoryStudy, units: int) -> str:
    amount = f"{study.in_units(units):,}"
    heading = study.request.size
    if heading is None:
        return amount
    if unit := _unit(heading):
        return f"{amount} {unit}{'s' * (amount != '1')}"
    return f"{amount} of {heading}"


def _unit(heading: str) -> str | None:
    """The singular of a heading that is a common unit."""
    match = _UNIT.fullmatch(heading.strip())
    return match[1].lower() if match else None


def _fitted_on(study: HistoryStudy) -> str:
    count = len(study.history.rewards)
    if study.history.calendar is None:
        return f"{'all' if count == study.rows else 'the last'} {plural(count, 'row')}"
    episodes = plural(len(study.history.calendar.first_rows), study.noun)
    return f"the last {episodes}" if study.request.window else episodes


def _joined(parts: list[str], word: str) -> str:
    return f"{', '.join(parts[:-1])} {word} {parts[-1]}" if len(parts) > 1 else parts[0]


def _verb(study: HistoryStudy) -> str:
    return "costs at most" if study.is_cost else "pays at least"
