"""The offline page that answers "take or pass?" for a history's rule."""

import io
from pathlib import Path

import numpy as np

from planners.backups.kernels import TIE
from smdp_gym import InputError
from smdp_gym.support import plural, printable
from smdp_gym.support.messages import Spelling

from ...workflows.history import HistoryStudy
from ..pages import MOST_NUMBERS, fill_page, to_base64
from .answer import recommendation_text, verdict_text, warnings_of
from .figure import draw_history
from .rule import fixed_cutoff_text


def write_history_page(path: Path, study: HistoryStudy, spelling: Spelling) -> None:
    """Write a history's page. It decides from the rule's values, just as the backtest does."""
    episode = study.rule.episode
    rule = _script_data(study)

    picture = io.BytesIO()
    draw_history(picture, study, "")

    fill_page(
        path,
        "history/page.html",
        study.request.file,
        picture,
        rule=rule,
        verdict=printable(verdict_text(study)),
        recommendation=printable(recommendation_text(study) or ""),
        warnings=list(map(printable, warnings_of(study, spelling))),
        episode=printable(study.episode_name or ""),
        positions=study.position_names if study.history.calendar else None,
        noun=study.noun,
        example=_example_offer(study),
        value=study.amount_text(study.rule.value),
        capacity=study.in_units(episode.capacity),
        wait=study.in_units(episode.wait),
        schedule=_scheduled_offers(study),
        rate=printable(fixed_cutoff_text(study)),
        results=_results(study),
        blocks=plural(study.backtest.episodes, study.noun) if study.backtest else None,
    )


def _script_data(study: HistoryStudy) -> dict[str, object]:
    """What the page's script reads."""
    rule = study.rule
    episode = rule.episode

    # A decision needs the values of the epoch after it, by capacity left and level.
    first_epoch = 1 if study.is_timed else 0
    next_values = rule.values[first_epoch:, :, :-1]
    if next_values.size > MOST_NUMBERS:
        raise InputError(
            f"a page holds {MOST_NUMBERS:,} values at most, and this rule has "
            f"{next_values.size:,}: use a smaller capacity or horizon, fewer levels, or --cutoffs"
        )

    return {
        "capacity": episode.capacity,
        "epochs": len(next_values) if study.is_timed else 0,
        "wait": episode.wait,
        "mustFill": episode.must_fill,
        "sized": study.has_sizes,
        "costs": study.is_cost,
        "unit": study.unit,
        "tie": TIE,
        "decimals": study.precision.decimals,
        "expected": None if rule.expected is None else rule.expected.tolist(),
        "edges": rule.levels.edges.tolist(),
        "later": to_base64(episode.discount * next_values, "<f8"),
    }


def _example_offer(study: HistoryStudy) -> dict[str, object]:
    """An offer from the history as it would be typed: the median one of the median size."""
    source = study.source
    rewards = source.rewards[: study.rows]
    sizes = np.ones(study.rows) if source.sizes is None else source.sizes[: study.rows]

    fits = sizes <= max(study.request.capacity, sizes.min())
    size = np.quantile(sizes[fits], 0.5, method="lower")
    reward = float(np.quantile(rewards[sizes == size], 0.5, method="lower"))
    return {"size": f"{size:.15g}", "amount": study.amount_text(reward).replace(",", "")}


def _scheduled_offers(study: HistoryStudy) -> str | None:
    """The names of all the offers that the schedule takes; None if there is no schedule."""
    if study.scheduled is None:
        return None
    if not study.scheduled:
        return "none"
    return ", ".join(study.position_names[offer] for offer in study.scheduled)


def _results(study: HistoryStudy) -> dict[str, str]:
    """The rows of the backtest's table, by heading."""
    result = study.backtest
    if result is None:
        return {}

    amounts = {
        "Promised by the fitted model": result.promised,
        "The rule": result.earned,
        "Taking everything": result.accept_all,
        "The best fixed cut-off": result.fixed_cutoff,
        "The schedule": result.schedule,
        "Hindsight": result.hindsight,
    }
    return {name: study.amount_text(each) for name, each in amounts.items() if each is not None}
