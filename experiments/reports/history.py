"""The answer of `smdp offers` in words: the verdict, the rule, and what it promised and earned."""

import math
import re
import shutil
import textwrap
from dataclasses import fields
from decimal import ROUND_FLOOR, Context
from pathlib import Path

import numpy as np

from planners import Backtest
from planners.histories.backtest import FEWEST_BLOCKS
from smdp_gym.support import notify, number, printable

from ..workflows.history import HistoryStudy
from .text import announce_files, print_json, print_table, with_flags

_UNIT = re.compile(
    r"(second|minute|hour|day|night|week|month|mile|kilo|tonne|seat|room|unit|item)s?", re.I
)
# A fixed cut-off is rounded only so far that it decides this share of the rows differently.
_ROUNDED_ROWS = 0.002


def report_study(study: HistoryStudy, files: dict[str, Path], as_json: bool) -> None:
    """Print the one screen, and where `files` are; or the JSON."""
    if as_json:
        print_json(_summary(study))
    else:
        _print_screen(study)
        announce_files(files)


def notify_doubts(study: HistoryStudy, as_json: bool) -> None:
    """Give a notice of a short history or dependent offers, unless the verdict on screen will."""
    if as_json and study.backtest is None:
        notify(_verdict(study))
    if study.doubt and (as_json or study.backtest is None or study.pays):
        notify(study.doubt)


def _summary(study: HistoryStudy) -> dict[str, object]:
    names = [field.name for field in fields(Backtest) if field.name != "blocks"]
    return {
        "value": study.rule.value,
        "backtest": study.backtest and {name: getattr(study.backtest, name) for name in names},
        "fixed_rate": study.rule.rate / study.unit,
        "recommended": study.verdict.recommended,
        "rows": study.rows,
        "skipped": study.skipped,
    }


def _print_screen(study: HistoryStudy) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    for paragraph in filter(None, (_verdict(study), _recommendation(study), _rule(study))):
        print(textwrap.fill(printable(paragraph), width, break_on_hyphens=False), end="\n\n")
    result = study.backtest
    if result is None:
        noun = "cost" if study.is_cost else "reward"
        print(f"Untested, it promises a {noun} of {_amount(study, study.rule.value)} an episode.")
        return
    rows = {
        "The rule promised": result.promised,
        "The rule paid" if study.is_cost else "The rule earned": result.earned,
        "Taking everything": result.accept_all,
        "The best fixed cut-off": result.fixed_cutoff,
        "Hindsight": result.hindsight,
    }
    cells = {name: _amount(study, value) for name, value in rows.items()}
    print_table(
        f"Backtest: {result.episodes:,} blocks of {_length(study)} that the rule had not seen",
        ("An episode", "Cost" if study.is_cost else "Reward"),
        [(name, cell.rjust(max(map(len, cells.values())))) for name, cell in cells.items()],
    )


def _verdict(study: HistoryStudy) -> str:
    """Whether the rule beat taking everything, and if it did not, why."""
    result = study.backtest
    if result is None:
        needed = FEWEST_BLOCKS * study.rule.episode.most_offers / study.request.holdout
        return (
            f"The history is too short to tell whether the rule pays, so it could not be tested. "
            f"A test needs {FEWEST_BLOCKS} held-out blocks of {_length(study)}, which takes "
            f"{math.ceil(needed - 1e-9):,} rows, and the file has {study.rows:,}."
        )
    low, high = result.gain_interval
    gain, noun = result.earned - result.accept_all, "saving" if study.is_cost else "gain"
    figures = f"its {noun} was {_short(gain)} an episode {_within(low, high)}"
    if study.pays:
        return f"The rule beat taking everything: {figures}."
    if high < 0:
        text = (
            "The rule gains nothing, and did worse than taking everything: it lost "
            f"{_short(-gain)} an episode {_within(-high, -low)}."
        )
    elif low == high:
        text = "The rule gains nothing: it did just as well as taking everything in every block."
    else:
        text = (
            "The rule did not beat taking everything. It gains nothing that can be told from "
            f"luck: {figures}."
        )
    if result.hindsight <= result.accept_all:
        return f"{text} Even hindsight could not have done better."
    if study.doubt:
        return f"{text} The likely reason: {with_flags(study.doubt, of_history=True)}."
    return text if high < 0 or low == high else f"{text} A longer history would narrow that."


def _recommendation(study: HistoryStudy) -> str | None:
    if not study.fixed_will_do:
        return None
    size, per = study.request.size, ""
    if size is not None:
        unit = _unit(size)
        per = f" {'an' if unit in ('hour', 'item') else 'a'} {unit}" if unit else ""
        per = per or f" per unit of {size}"
    forced = ", or that you need to fill the capacity" if study.request.must_fill else ""
    low, high = study.interval("earned", "fixed_cutoff")
    return (
        f"Use a fixed cut-off, which is easier to follow: take any offer that {_verb(study)} "
        f"{study.sign * _round_rate(study) + 0.0:,.15g}{per}{forced}. This figure is fitted on "
        f"{_fitted_on(study)}. In the backtest, the full rule did no better than a fixed cut-off "
        f"beyond luck {_within(low, high)}."
    )


def _round_rate(study: HistoryStudy) -> float:
    """The fixed cut-off in few digits. It is some row's own rate, so it is only rounded down."""
    history, unit = study.history, study.unit
    sized = history.sizes > 0
    rates, rate = history.rewards[sized] / history.sizes[sized] / unit, study.rule.rate / unit
    for digits in range(2, 13):
        rounded = float(Context(digits, ROUND_FLOOR).create_decimal(f"{rate:.14g}"))
        is_near = rate - rounded <= 0.01 * abs(rate)
        if is_near and np.mean((rates >= rounded) & (rates < rate)) <= _ROUNDED_ROWS:
            return rounded
    return rate


def _rule(study: HistoryStudy) -> str:
    """The cut-offs at the start and halfway, for a few sizes or levels."""
    episode, edges = study.rule.episode, study.rule.levels.edges
    fitting = study.history.sizes[study.history.sizes <= episode.capacity]
    if not len(fitting):
        return f"The rule takes nothing, as no offer fits in {_fitted_on(study)}."
    shares = [0.5] if len(edges) else [0.1, 0.5, 0.9]
    sizes = np.unique(np.quantile(fitting, shares, method="lower")).tolist()
    text = f"The {'full ' * study.fixed_will_do}rule, fitted on {_fitted_on(study)}"
    if len(edges):
        text += f", has a cut-off for each of {len(edges) + 1} levels"
    text += f": at the start, {_cutoffs(study, 0, episode.capacity, sizes)}."
    if epoch := episode.most_offers // 2:
        most = episode.capacity - epoch * episode.wait
        timed = study.is_timed
        left = -(-episode.capacity // 2)
        left = min(max(left, most - epoch * int(fitting.max())), most) if timed else left
        when = [f"at offer {epoch + 1:,} of {episode.horizon:,}"] if timed else []
        when += [f"with {_size(study, left)} left"] * (episode.capacity > 1)
        if small := [size for size in sizes if size <= left]:
            later = _cutoffs(study, epoch * timed, left, small)
            text += f" Later, {' '.join(when)}, {later}."
    if episode.must_fill:
        text += " Take every offer once no more are left than you need."
    return f"{text} --cutoffs FILE lists every case."


def _cutoffs(study: HistoryStudy, epoch: int, left: int, sizes: list[int]) -> str:
    count = len(study.rule.levels.edges) + 1
    cases = []
    for size in sizes:
        cutoffs = study.rule.cutoffs(size)[epoch, left]
        if cutoffs[0] == -np.inf:
            return "take any offer"
        for level in sorted({0, count // 2, count - 1})[:: study.sign]:
            case = _amount(study, cutoffs[level])
            case += f" for {_size(study, size)}" if study.request.size is not None else ""
            cases.append(case + (f" ({_level(study, level)})" if count > 1 else ""))
    listed = f"{', '.join(cases[:-1])} or {cases[-1]}" if len(cases) > 1 else cases[0]
    return f"take an offer that {_verb(study)} {listed}"


def _level(study: HistoryStudy, level: int) -> str:
    ends = [_amount(study, e) for e in study.rule.levels.edges[max(level - 1, 0) : level + 1]]
    if len(ends) == 2:
        return "offers from {} to {}".format(*ends[:: study.sign])
    if study.is_cost:
        return f"offers {'up to' if level else 'over'} {ends[0]}"
    return f"offers {'from' if level else 'under'} {ends[0]}"


def _amount(study: HistoryStudy, reward: float) -> str:
    """A reward in the file's sign. Large amounts with a small spread need more than six digits."""
    value, spread = study.sign * reward, float(study.history.rewards.std())
    if not (math.isfinite(value) and 1e-12 * abs(value) < spread < 1e-3 * abs(value)):
        return number(value)
    return f"{value:,.{max(2 - math.floor(math.log10(spread)), 0)}f}"


def _size(study: HistoryStudy, units: int) -> str:
    amount, heading = units * study.unit, study.request.size
    if heading is None:
        return number(amount)
    if unit := _unit(heading):
        return f"{number(amount)} {unit}{'s' * (amount != 1)}"
    return f"{number(amount)} of {heading}"


def _unit(heading: str) -> str | None:
    """The singular of a heading that is a common unit."""
    match = _UNIT.fullmatch(heading.strip())
    return match[1].lower() if match else None


def _fitted_on(study: HistoryStudy) -> str:
    count = len(study.history.rewards)
    return f"{'all' if count == study.rows else 'the last'} {count:,} row{'s' * (count > 1)}"


def _length(study: HistoryStudy) -> str:
    count = study.rule.episode.most_offers
    return f"{count:,} offer{'s' * (count > 1)}"


def _verb(study: HistoryStudy) -> str:
    return "costs at most" if study.is_cost else "pays at least"


def _within(low: float, high: float) -> str:
    return f"(95% interval {_short(low)} to {_short(high)})"


def _short(value: float) -> str:
    return number(float(f"{value:.3g}"))
