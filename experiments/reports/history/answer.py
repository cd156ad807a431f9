"""The answer of `smdp offers` in words: the verdict, what to do, the warnings and the results."""

import math
import re
import shutil
import textwrap
from dataclasses import fields
from pathlib import Path

from planners import Backtest
from planners.histories.backtest import FEWEST_BLOCKS
from planners.histories.verdict import BASELINE, SIMPLEST_FIRST
from smdp_gym.support import notify, plural, printable, quote

from ...workflows.episodes import period_of_cycle
from ...workflows.history import HistoryStudy
from ..text import announce_files, print_json, print_table, with_flags
from .rule import fixed_cutoff_text, rule_text, schedule_text

_NAMES = {"schedule": "the schedule", "fixed_cutoff": "a fixed cut-off", "rule": "the rule"}
_CYCLE_ADVICE = re.compile(r"episodes=(, with a label for each cycle of ([0-9]+) rows)")


def report_study(study: HistoryStudy, files: dict[str, Path], as_json: bool) -> None:
    """Print the one screen, and where `files` are; or the JSON."""
    if as_json:
        print_json(_summary(study))
    else:
        _print_screen(study)
        announce_files(files)


def notify_doubts(study: HistoryStudy, as_json: bool) -> None:
    """Give a notice of a short history or dependent offers, unless the screen will say so."""
    if as_json and study.backtest is None:
        notify(verdict_text(study))
    if as_json and (doubt := _doubt(study)):
        notify(doubt)


def verdict_text(study: HistoryStudy) -> str:
    """Whether the rule beat taking everything, and by how much."""
    result = study.backtest
    if result is None:
        return _too_short(study)
    (low, high) = result.gain_interval
    figures = _compared(study, "rule")
    if study.pays:
        return f"The rule beat taking everything: it {figures}."
    if low > 0:
        return (
            f"The rule did not clearly beat taking everything. It {figures}, but "
            f"{_stricter_test(study)}."
        )
    if high < 0:
        text = f"The rule gains nothing, and did worse than taking everything: it {figures}."
    elif low == high:
        text = f"The rule gains nothing: it did as well as taking everything in every {study.noun}."
    else:
        text = (
            f"The rule did not beat taking everything: it {figures}, so any gain is not "
            "statistically significant."
        )
    if result.hindsight <= result.accept_all:
        return f"{text} Even hindsight could not have done better."
    is_open = low < 0 < high and not study.doubt
    return text + " A longer history would narrow that." * is_open


def recommendation_text(study: HistoryStudy) -> str | None:
    """What to do; None if the history is too short for a test."""
    if study.backtest is None:
        return None
    best = study.verdict.recommended
    earned = getattr(study.backtest, "earned" if best == "rule" else best or BASELINE)
    if earned < 0 and not study.rule.episode.must_fill:
        way = "Nothing clearly beat taking everything, and that"
        way = f"{_NAMES[best].capitalize()} beat taking everything, but" if best else way
        loss = f"{study.precision.text(-earned)} {_each(study)}"
        return f"{way} lost {loss}. If you are free to, take nothing."
    if best is None:
        return _no_recommendation(study)
    if best == "rule":
        simpler = "a fixed cut-off" if study.scheduled is None else "a schedule or a fixed cut-off"
        return f"Use the rule: in the backtest, {simpler} was not enough."
    text = f"Use a fixed cut-off, which is easier to follow: {fixed_cutoff_text(study)}"
    if best == "schedule":
        text = f"Use a schedule, which is easiest to follow: {schedule_text(study)}"
    text += f" Against taking everything, it {_compared(study, best)}"
    if study.interval("earned", best)[0] <= 0:
        return f"{text}, and the full rule was not clearly better."
    return (
        f"{text}. Against it, the full rule {_compared(study, 'rule', best)}, but "
        f"{_stricter_test(study)}."
    )


def warnings_of(study: HistoryStudy) -> list[str]:
    """All that the command warns of, as sentences: about the file, and then about the model."""
    path = study.request.file
    notices = [
        text.removeprefix(f"{path}: ").replace(f"{path} ", "the file ", 1) for text in study.notices
    ]
    return [*map(_sentence, notices), *_cautions(study)]


def _cautions(study: HistoryStudy) -> list[str]:
    request = study.request
    doubt = _doubt(study)
    known = (
        f"The {'cost' if study.is_cost else 'amount'} must be known when deciding. If not, give an "
        "estimate, and the real one as --outcome."
    )
    if request.outcome is not None:
        known = (
            f"Decisions use {quote(request.reward or request.cost)}, which must be known by then. "
            f"Every result but the promise is paid in {quote(request.outcome)}."
        )
    return [_sentence(doubt), known] if doubt else [known]


def _sentence(notice: str) -> str:
    return f"{notice[0].upper()}{notice[1:]}."


def _doubt(study: HistoryStudy) -> str | None:
    """The library's doubt, with the flags that answer it."""

    def advice(found: re.Match[str]) -> str:
        if period := period_of_cycle(study.source, int(found[2])):
            return f"--per {period}"
        dated = " (or --date COLUMN with --per day or --per week)" * (study.request.date is None)
        return f"--episode COLUMN{found[1]}{dated}"

    return study.doubt and with_flags(_CYCLE_ADVICE.sub(advice, study.doubt), of_history=True)


def _too_short(study: HistoryStudy) -> str:
    length = study.rule.episode.most_offers
    count = FEWEST_BLOCKS / study.request.holdout
    needed = f"{math.ceil(count * length - 1e-9):,} rows, and the file has {study.rows:,}"
    if study.history.calendar is not None:
        needed = f"{math.ceil(count - 1e-9):,} whole {study.noun}s in all"
    return (
        "The history is too short to tell whether the rule pays, so it could not be tested. A "
        f"test needs {FEWEST_BLOCKS} held-out {study.noun}s of {plural(length, 'offer')}, which "
        f"takes {needed}."
    )


def _no_recommendation(study: HistoryStudy) -> str:
    ways = [way for way in SIMPLEST_FIRST if way != "schedule" or study.scheduled is not None]
    if winners := [way for way in ways if study.verdict.beat(way)]:
        return (
            f"No way is clearly best: {_NAMES[winners[0]]} beat taking everything, but lost to "
            "a way that did not. A longer history may settle it."
        )
    capacity = study.rule.episode.capacity
    plain = "take each offer that fits, as it comes"
    is_scarce = capacity < study.rule.episode.most_offers
    if is_scarce and not study.has_sizes and not study.rule.episode.wait:
        first = "offer" if capacity == 1 else f"{capacity:,} offers"
        plain = f"take the first {first} of each {study.noun}"
    text = f"Nothing clearly beat taking everything, so it is fine to {plain}."
    for way in ways[:-1]:
        if study.interval(way, BASELINE)[0] > 0:
            said = study.interval("earned", BASELINE)[0] > 0
            reason = "it fails the same test" if said else _stricter_test(study)
            return f"{text} {_NAMES[way].capitalize()} {_compared(study, way)}, but {reason}."
    return text


def _stricter_test(study: HistoryStudy) -> str:
    """Why an interval above 0 was not enough."""
    cause = "outcomes" if study.request.outcome else "offers that are not independent"
    return (
        f"with {cause}, a gain must also outweigh a rare loss not yet seen, and this one does not"
    )


def _compared(study: HistoryStudy, way: str, other: str = BASELINE) -> str:
    """How a way did against another, such as "cost 3.10 less a day (95% ...)"."""
    low, high = study.interval("earned" if way == "rule" else way, other)
    (mean, side), *ends = (_difference(study, gain) for gain in ((low + high) / 2, low, high))
    interval = " to ".join(" ".join(end) for end in ends)
    if ends[0][1] == ends[1][1]:
        interval = " to ".join(size for size, _ in ends[:: 1 if low >= 0 else -1])
    verb = "cost" if study.is_cost else "earned"
    return f"{verb} {mean} {side} {_each(study)} (95% interval {interval})"


def _difference(study: HistoryStudy, gain: float) -> tuple[str, str]:
    """A gain's size, and whether that is "more" or "less" of the file's amount."""
    size = study.precision.text(abs(gain))
    if gain and not size.strip("0."):
        size = f"{abs(gain):.1g}"
    return size, "more" if (gain >= 0) != study.is_cost else "less"


def _each(study: HistoryStudy) -> str:
    return f"a {study.request.per}" if study.request.per else "an episode"


def _summary(study: HistoryStudy) -> dict[str, object]:
    names = [field.name for field in fields(Backtest) if field.name != "blocks"]
    offers = study.scheduled
    return {
        "value": study.rule.value,
        "backtest": study.backtest and {name: getattr(study.backtest, name) for name in names},
        "fixed_rate": study.rule.rate / study.unit,
        "recommended": study.verdict.recommended,
        "rows": study.rows,
        "skipped": study.skipped,
        "schedule": offers and [{"epoch": n, "name": study.position_names[n]} for n in offers],
        "episode": study.episode_name,
    }


def _print_screen(study: HistoryStudy) -> None:
    width = min(shutil.get_terminal_size().columns, 100)

    def say(text: str, end: str = "\n\n") -> None:
        print(textwrap.fill(printable(text), width, break_on_hyphens=False), end=end)

    for text in filter(None, (verdict_text(study), recommendation_text(study), rule_text(study))):
        say(text)
    if study.backtest is None:
        noun = "cost" if study.is_cost else "reward"
        amount = study.amount_text(study.rule.value)
        say(f"Untested, it promises a {noun} of {amount} {_each(study)}.")
    else:
        _print_results(study, study.backtest)
        print()
    for text in _cautions(study):
        say(text, "\n")


def _print_results(study: HistoryStudy, result: Backtest) -> None:
    rows = {
        "The rule promised": result.promised,
        "The rule paid" if study.is_cost else "The rule earned": result.earned,
        "Taking everything": result.accept_all,
        "The schedule": result.schedule,
        "The best fixed cut-off": result.fixed_cutoff,
        "Hindsight": result.hindsight,
    }
    cells = {name: study.amount_text(value) for name, value in rows.items() if value is not None}
    print_table(
        f"Backtest: {plural(result.episodes, f'unseen {study.noun}')} of "
        f"{plural(study.rule.episode.most_offers, 'offer')}, with the rule fitted "
        f"{plural(result.fits, 'time')}",
        (_each(study).capitalize(), "Cost" if study.is_cost else "Reward"),
        [(name, cell.rjust(max(map(len, cells.values())))) for name, cell in cells.items()],
    )
