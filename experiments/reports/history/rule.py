"""A history's fitted ways of deciding, in words: the schedule, the fixed cut-off and the rule."""

import math
import re
from decimal import ROUND_FLOOR, Context

import numpy as np

from smdp_gym.support import plural

from ...workflows.history import HistoryStudy

# A column of sizes with one of these headings is read as a unit, as in "0.8 a minute".
_UNIT = re.compile(
    r"(second|minute|hour|day|night|week|month|mile|kilo|tonne|seat|room|unit|item)s?", re.I
)
# A fixed cut-off is rounded only so far that it decides this share of the rows differently.
_ROUNDED_ROWS = 0.002
_MOST_RUNS = 12
_LONGEST_LISTED_RUN = 4  # A longer run of offers is given by its ends.


def schedule_text(study: HistoryStudy) -> str:
    """What the schedule takes."""
    offers = study.scheduled
    assert offers is not None
    taken = _offers_text(study, offers)

    if study.episode_name is not None:
        return (
            f"in each {study.noun}, take the offers with the best forecasts. For "
            f"{study.episode_name}, take {taken}."
        )
    if offers:
        taken += f", whatever the {_amount_noun(study)}"
    return f"in each {study.noun}, take {taken}."


def _offers_text(study: HistoryStudy, offers: list[int]) -> str:
    """Such as "the offers at 01:00 and 03:00 through 08:00". `offers` count from 0."""
    if not offers:
        return "no offer"

    names = study.position_names
    after_gaps = np.flatnonzero(np.diff(offers) > 1) + 1
    parts = []
    for run in np.split(offers, after_gaps):
        if len(run) > _LONGEST_LISTED_RUN:
            parts.append(f"{names[run[0]]} through {names[run[-1]]}")
        else:
            parts += [names[offer] for offer in run]
    if len(parts) > _MOST_RUNS:
        parts[_MOST_RUNS - 1 :] = ["more (--json lists them all)"]

    listed = _joined(parts, "and")
    if not study.has_times:
        return listed
    noun = "offers" if len(offers) > 1 else "offer"
    return f"the {noun} {_preposition(listed)} {listed}"


def fixed_cutoff_text(study: HistoryStudy) -> str:
    """What the fixed cut-off takes."""
    must_fill = study.request.must_fill
    if not math.isfinite(study.rule.rate):
        exception = " until you must, to fill the capacity" if must_fill else ""
        return f"take no offer{exception}."

    rate = study.sign * _round_rate(study) + 0.0  # no negative zero
    text = f"take any offer that {_comparison(study)} {rate:,.15g}"
    if study.request.size is not None:
        text += f" {_per_unit(study.request.size)}"
    if must_fill:
        text += ", or that you need to fill the capacity"
    return f"{text}. This figure is fitted on {_fitted_on(study)}."


def _per_unit(heading: str) -> str:
    """Such as "an hour" or "per unit of weight", for sizes under this heading."""
    unit = _unit(heading)
    if unit is None:
        return f"per unit of {heading}"
    article = "an" if unit in ("hour", "item") else "a"
    return f"{article} {unit}"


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
        is_newly_taken = (rates >= rounded) & (rates < rate)
        if is_near and np.mean(is_newly_taken) <= _ROUNDED_ROWS:
            return rounded
    return rate


def rule_text(study: HistoryStudy) -> str:
    """The cut-offs at the start and halfway, for a few sizes or levels."""
    episode = study.rule.episode
    fitting = study.history.sizes[study.history.sizes <= episode.capacity]
    if not len(fitting):
        return f"The rule takes nothing, as no offer fits in {_fitted_on(study)}."

    # Three levels of each of three sizes would be too much to read.
    quantiles = [0.5] if study.has_levels else [0.1, 0.5, 0.9]
    sizes = np.unique(np.quantile(fitting, quantiles, method="lower")).tolist()
    at_start = _cutoffs(study, 0, episode.capacity, sizes)

    sentences = [f"{_introduction(study)}: at the start, {at_start}."]
    halfway = _halfway(study, sizes, largest_size=int(fitting.max()))
    if halfway is not None:
        sentences.append(halfway)
    if episode.must_fill:
        sentences.append("Once you need all the offers that remain, take them.")
    sentences.append("--cutoffs FILE lists every case.")
    return " ".join(sentences)


def _introduction(study: HistoryStudy) -> str:
    """What the rule was fitted on, what it follows, and which episode its cut-offs are for."""
    recommended = study.verdict.recommended
    subject = "The full rule" if recommended in ("schedule", "fixed_cutoff") else "The rule"
    text = f"{subject}, fitted on {_fitted_on(study)}"
    if study.has_levels:
        text += f", has a cut-off for each of {study.n_levels:,} levels"
    if study.history.calendar is None:
        return text

    expected = "its forecast" if study.episode_name else "its position's mean"
    if study.has_levels:
        text += f" of the error (the {_amount_noun(study)} less {expected})."
    else:
        text += f", expects of each offer {expected}."

    if study.episode_name is None:
        return f"{text} For any {study.noun}"
    if recommended == "schedule":  # The recommendation has just named the episode.
        return f"{text} For that {study.noun}"
    return f"{text} For {study.episode_name}"


def _halfway(study: HistoryStudy, sizes: list[int], largest_size: int) -> str | None:
    """A sentence on the cut-offs in the middle of an episode; None if there are none."""
    episode = study.rule.episode
    epoch = episode.most_offers // 2
    if epoch == 0:
        return None

    left = (episode.capacity + 1) // 2
    conditions = []
    if study.is_timed:
        # Half of the capacity need not be an amount that can be left by then.
        most_left = episode.capacity - epoch * episode.wait
        least_left = most_left - epoch * largest_size
        left = min(max(left, least_left), most_left)
        conditions.append(_position(study, epoch))
    if episode.capacity > 1:
        conditions.append(f"with {_size(study, left)} left")

    fitting = [size for size in sizes if size <= left]
    if not fitting:
        return None
    cutoffs = _cutoffs(study, epoch if study.is_timed else 0, left, fitting)
    return f"Later, {' '.join(conditions)}, {cutoffs}."


def _position(study: HistoryStudy, epoch: int) -> str:
    """Such as "at offer 4 of 10", "at 03:00" or "on Monday"."""
    name = study.position_names[epoch]
    if not study.has_times:
        return f"at {name} of {study.rule.episode.horizon:,}"
    return f"{_preposition(name)} {name}"


def _preposition(time: str) -> str:
    return "on" if time[0].isalpha() else "at"


def _cutoffs(study: HistoryStudy, epoch: int, left: int, sizes: list[int]) -> str:
    """What to take in one epoch with so much `left`: for each size, and for up to three levels."""
    # The lowest amounts come first, which for costs are the highest level.
    levels = sorted({0, study.n_levels // 2, study.n_levels - 1}, reverse=study.is_cost)
    cases = []
    for size in sizes:
        cutoffs = study.rule.cutoffs(size)[epoch, left]
        if cutoffs[0] == -np.inf:
            return "take any offer"

        for level in levels:
            case = study.cutoff_text(cutoffs[level])
            if study.request.size is not None:
                case += f" for {_size(study, size)}"
            if study.has_levels:
                case += f" ({_level(study, level)})"
            cases.append(case)
    return f"take an offer that {_comparison(study)} {_joined(cases, 'or')}"


def _level(study: HistoryStudy, level: int) -> str:
    """The amounts that a level holds, such as "offers from 10 to 20"."""
    noun = "offers" if study.history.calendar is None else "errors"
    edges = study.rule.levels.edges
    if level == 0:
        word = "over" if study.is_cost else "under"
        return f"{noun} {word} {study.cutoff_text(edges[0])}"
    if level == len(edges):
        word = "up to" if study.is_cost else "from"
        return f"{noun} {word} {study.cutoff_text(edges[-1])}"

    worst = study.cutoff_text(edges[level - 1])
    best = study.cutoff_text(edges[level])
    if study.is_cost:
        return f"{noun} from {best} to {worst}"
    return f"{noun} from {worst} to {best}"


def _size(study: HistoryStudy, units: int) -> str:
    """A size or a capacity, such as "3", "3 minutes" or "3 of weight"."""
    amount = f"{study.in_units(units):,}"
    heading = study.request.size
    if heading is None:
        return amount

    unit = _unit(heading)
    if unit is None:
        return f"{amount} of {heading}"
    return f"1 {unit}" if amount == "1" else f"{amount} {unit}s"


def _unit(heading: str) -> str | None:
    """The singular of a heading that is a common unit."""
    match = _UNIT.fullmatch(heading.strip())
    return match[1].lower() if match else None


def _fitted_on(study: HistoryStudy) -> str:
    """Such as "all 500 rows" or "the last 30 days"."""
    count = len(study.history.rewards)
    if study.history.calendar is None:
        return f"{'all' if count == study.rows else 'the last'} {plural(count, 'row')}"
    episodes = plural(len(study.history.calendar.first_rows), study.noun)
    return f"the last {episodes}" if study.request.window else episodes


def _joined(parts: list[str], word: str) -> str:
    """Such as "a, b or c", if `word` is "or"."""
    if len(parts) == 1:
        return parts[0]
    return f"{', '.join(parts[:-1])} {word} {parts[-1]}"


def _amount_noun(study: HistoryStudy) -> str:
    return "cost" if study.is_cost else "amount"


def _comparison(study: HistoryStudy) -> str:
    return "costs at most" if study.is_cost else "pays at least"
