"""The answer of `smdp offers` in words: the verdict, what to do, the warnings and the results."""

import math
import shutil
import textwrap
from dataclasses import fields
from pathlib import Path

from planners import Backtest
from planners.histories.backtest import FEWEST_BLOCKS
from planners.histories.verdict import BASELINE, SIMPLEST_FIRST
from smdp_gym.problems.parts.dependence import CycleLabels
from smdp_gym.support import Placeholder, message_of, notify, option, plural, printable, quote
from smdp_gym.support.messages import Message, Option, Spelling

from ...workflows.episodes import period_of_cycle
from ...workflows.history import HistoryStudy
from ..text import announce_files, print_json, print_table
from .rule import fixed_cutoff_text, rule_text, schedule_text

# A "way" of deciding is one of these keys, or the BASELINE of taking everything.
_NAMES = {"schedule": "the schedule", "fixed_cutoff": "a fixed cut-off", "rule": "the rule"}
_WIDEST_SCREEN = 100


def report_study(
    study: HistoryStudy, files: dict[str, Path], as_json: bool, spelling: Spelling
) -> None:
    """Print the one screen, and where `files` are; or the JSON."""
    if as_json:
        print_json(_summary(study))
    else:
        _print_screen(study, spelling)
        announce_files(files)


def notify_doubts(study: HistoryStudy, as_json: bool) -> None:
    """Give a notice of a short history or dependent offers, unless the screen will say so."""
    if not as_json:
        return

    if study.backtest is None:
        notify(verdict_text(study))
    if doubt := _doubt(study):
        notify(doubt)


def verdict_text(study: HistoryStudy) -> str:
    """Whether the rule beat taking everything, and by how much."""
    result = study.backtest
    if result is None:
        return _too_short(study)

    low, high = result.gain_interval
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
    if low < 0 < high and not study.doubt:
        return f"{text} A longer history would narrow that."
    return text


def recommendation_text(study: HistoryStudy) -> str | None:
    """What to do; None if the history is too short for a test."""
    if study.backtest is None:
        return None

    best = study.verdict.recommended
    earned = getattr(study.backtest, _result_name(BASELINE if best is None else best))
    if earned < 0 and not study.rule.episode.must_fill:
        return _advise_taking_nothing(study, best, loss=-earned)
    if best is None:
        return _no_recommendation(study)
    if best == "rule":
        simpler = "a fixed cut-off" if study.scheduled is None else "a schedule or a fixed cut-off"
        return f"Use the rule: in the backtest, {simpler} was not enough."
    return _advise_simpler_way(study, best)


def _advise_taking_nothing(study: HistoryStudy, best: str | None, loss: float) -> str:
    if best is None:
        opening = "Nothing clearly beat taking everything, and that"
    else:
        opening = f"{_NAMES[best].capitalize()} beat taking everything, but"
    amount = study.precision.text(loss)
    return f"{opening} lost {amount} {_per_episode(study)}. If you are free to, take nothing."


def _advise_simpler_way(study: HistoryStudy, best: str) -> str:
    """Recommend the schedule or the fixed cut-off, and say why the full rule is not needed."""
    if best == "schedule":
        text = f"Use a schedule, which is easiest to follow: {schedule_text(study)}"
    else:
        text = f"Use a fixed cut-off, which is easier to follow: {fixed_cutoff_text(study)}"
    text += f" Against taking everything, it {_compared(study, best)}"

    if not _is_ahead(study, "rule", best):
        return f"{text}, and the full rule was not clearly better."
    return (
        f"{text}. Against it, the full rule {_compared(study, 'rule', best)}, but "
        f"{_stricter_test(study)}."
    )


def warnings_of(study: HistoryStudy, spelling: Spelling) -> list[str]:
    """All that the command warns of, as sentences: about the file, and then about the model."""
    path = study.request.file
    sentences = []
    for notice in study.notices:
        text = message_of(notice).spelled(spelling)
        # The page's title names the file already.
        text = text.removeprefix(f"{path}: ").replace(f"{path} ", "the file ", 1)
        sentences.append(_sentence(text))
    return sentences + _cautions(study, spelling)


def _cautions(study: HistoryStudy, spelling: Spelling) -> list[str]:
    """Sentences on what the model assumes: any doubt, and what must be known when deciding."""
    request = study.request
    sentences = []
    if doubt := _doubt(study):
        sentences.append(_sentence(doubt.spelled(spelling)))

    if request.outcome is None:
        amount = "cost" if study.is_cost else "amount"
        sentences.append(
            f"The {amount} must be known when deciding. If not, give an estimate, and the real "
            "one as --outcome."
        )
    else:
        column = request.cost if study.is_cost else request.reward
        sentences.append(
            f"Decisions use {quote(column)}, which must be known by then. "
            f"Every result but the promise is paid in {quote(request.outcome)}."
        )
    return sentences


def _sentence(notice: str) -> str:
    return f"{notice[0].upper()}{notice[1:]}."


def _doubt(study: HistoryStudy) -> Message | None:
    """The library's doubt, in which any advice on a cycle suits this file and this command."""
    if study.doubt is None:
        return None

    parts = list(message_of(study.doubt).parts)
    for index, part in enumerate(parts):
        if isinstance(part, Option) and isinstance(part.value, CycleLabels):
            # That advice has two parts: the option, and the words that describe its value.
            description = Message(parts[index + 1])
            parts[index : index + 2] = [_advice_on_cycle(study, part.value.length, description)]
            break
    return Message(*parts)


def _advice_on_cycle(study: HistoryStudy, length: int, description: str) -> Message:
    """The flags that make an episode of each cycle of `length` rows."""
    period = period_of_cycle(study.source, length)
    if period is not None:
        return option("per", period)

    by_label = option("episode", Placeholder("COLUMN")) + description
    if study.request.date is None:
        return by_label + " (or --date COLUMN with --per day or --per week)"
    return by_label


def _too_short(study: HistoryStudy) -> str:
    length = study.rule.episode.most_offers
    n_episodes = FEWEST_BLOCKS / study.request.holdout
    rounding = 1e-9  # The division may leave a whole number a little too high.
    if study.history.calendar is None:
        n_rows = math.ceil(n_episodes * length - rounding)
        needed = f"{n_rows:,} rows, and the file has {study.rows:,}"
    else:
        needed = f"{math.ceil(n_episodes - rounding):,} whole {study.noun}s in all"

    return (
        "The history is too short to tell whether the rule pays, so it could not be tested. A "
        f"test needs {FEWEST_BLOCKS} held-out {study.noun}s of {plural(length, 'offer')}, which "
        f"takes {needed}."
    )


def _no_recommendation(study: HistoryStudy) -> str:
    ways = [way for way in SIMPLEST_FIRST if way != "schedule" or study.scheduled is not None]
    winners = [way for way in ways if study.verdict.beat(way)]
    if winners:
        return (
            f"No way is clearly best: {_NAMES[winners[0]]} beat taking everything, but lost to "
            "a way that did not. A longer history may settle it."
        )

    text = f"Nothing clearly beat taking everything, so it is fine to {_baseline_text(study)}."
    for way in ways:
        if way != "rule" and _is_ahead(study, way, BASELINE):
            verdict_gave_reason = _is_ahead(study, "rule", BASELINE)
            reason = "it fails the same test" if verdict_gave_reason else _stricter_test(study)
            return f"{text} {_NAMES[way].capitalize()} {_compared(study, way)}, but {reason}."
    return text


def _baseline_text(study: HistoryStudy) -> str:
    """What taking everything comes to."""
    episode = study.rule.episode
    is_scarce = episode.capacity < episode.most_offers
    if is_scarce and not study.has_sizes and not episode.wait:
        first = "offer" if episode.capacity == 1 else f"{episode.capacity:,} offers"
        return f"take the first {first} of each {study.noun}"
    return "take each offer that fits, as it comes"


def _result_name(way: str) -> str:
    """The field of a `Backtest`, and the column of its blocks, with what this way earned."""
    return "earned" if way == "rule" else way


def _is_ahead(study: HistoryStudy, way: str, other: str) -> bool:
    """Whether the 95% interval of one way's lead over another lies above 0."""
    low, _ = study.interval(_result_name(way), _result_name(other))
    return low > 0


def _stricter_test(study: HistoryStudy) -> str:
    """Why an interval above 0 was not enough."""
    cause = "outcomes" if study.request.outcome else "offers that are not independent"
    return (
        f"with {cause}, a gain must also outweigh a rare loss not yet seen, and this one does not"
    )


def _compared(study: HistoryStudy, way: str, other: str = BASELINE) -> str:
    """How a way did against another, such as "cost 3.10 less a day (95% ...)"."""
    low, high = study.interval(_result_name(way), _result_name(other))
    mean_size, mean_side = _difference(study, (low + high) / 2)
    low_size, low_side = _difference(study, low)
    high_size, high_side = _difference(study, high)

    if low_side != high_side:
        interval = f"{low_size} {low_side} to {high_size} {high_side}"
    elif low >= 0:
        interval = f"{low_size} to {high_size}"
    else:  # Both are losses, and the smaller comes first.
        interval = f"{high_size} to {low_size}"

    verb = "cost" if study.is_cost else "earned"
    return f"{verb} {mean_size} {mean_side} {_per_episode(study)} (95% interval {interval})"


def _difference(study: HistoryStudy, gain: float) -> tuple[str, str]:
    """A gain's size, and whether that is "more" or "less" of the file's amount."""
    size = study.precision.text(abs(gain))
    looks_like_zero = not size.strip("0.")
    if gain != 0 and looks_like_zero:
        size = f"{abs(gain):.1g}"

    if study.is_cost:
        return size, "less" if gain >= 0 else "more"
    return size, "more" if gain >= 0 else "less"


def _per_episode(study: HistoryStudy) -> str:
    return f"a {study.request.per}" if study.request.per else "an episode"


def _summary(study: HistoryStudy) -> dict[str, object]:
    """The JSON object."""
    backtest = None
    if study.backtest is not None:
        names = [field.name for field in fields(Backtest) if field.name != "blocks"]
        backtest = {name: getattr(study.backtest, name) for name in names}

    schedule = None
    if study.scheduled is not None:
        schedule = [{"epoch": n, "name": study.position_names[n]} for n in study.scheduled]

    return {
        "value": study.rule.value,
        "backtest": backtest,
        "fixed_rate": study.rule.rate / study.unit,
        "recommended": study.verdict.recommended,
        "rows": study.rows,
        "skipped": study.skipped,
        "schedule": schedule,
        "episode": study.episode_name,
    }


def _print_screen(study: HistoryStudy, spelling: Spelling) -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST_SCREEN)

    def say(text: str, end: str = "\n\n") -> None:
        print(textwrap.fill(printable(text), width, break_on_hyphens=False), end=end)

    paragraphs = [verdict_text(study), recommendation_text(study), rule_text(study)]
    for paragraph in paragraphs:
        if paragraph is not None:
            say(paragraph)

    if study.backtest is None:
        noun = "cost" if study.is_cost else "reward"
        amount = study.amount_text(study.rule.value)
        say(f"Untested, it promises a {noun} of {amount} {_per_episode(study)}.")
    else:
        _print_results(study, study.backtest)
        print()

    for caution in _cautions(study, spelling):
        say(caution, end="\n")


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
    width = max(len(cell) for cell in cells.values())

    print_table(
        f"Backtest: {plural(result.episodes, f'unseen {study.noun}')} of "
        f"{plural(study.rule.episode.most_offers, 'offer')}, with the rule fitted "
        f"{plural(result.fits, 'time')}",
        (_per_episode(study).capitalize(), "Cost" if study.is_cost else "Reward"),
        [(name, cell.rjust(width)) for name, cell in cells.items()],
    )
