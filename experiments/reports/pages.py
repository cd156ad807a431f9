"""Offline pages, each with a rule, its picture, and a form that judges an offer."""

import base64
import io
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from planners import Plan
from planners.backups.kernels import TIE
from planners.policies.cutoffs import Cutoffs, cutoffs_at, is_about_costs
from planners.policies.policy import planned_of
from smdp_gym import InputError
from smdp_gym.model.data import decision_epochs, has_unseen, stage_at
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Array, atomic_write, number, plural, printable, track

from ..support.canvas import canvas
from ..workflows.history import HistoryStudy
from .cutoff_figure import draw_cutoffs
from .history.answer import recommendation_text, verdict_text, warnings_of
from .history.figure import draw_history
from .history.rule import fixed_cutoff_text

_MOST_CUTOFFS = 5 * 10**6  # 16 bytes each, as text


def write_plan_page(path: Path, plan: Plan, title: str) -> None:
    """Write a plan's page. It answers from the same bits as `plan.accepts`."""
    rule = _rule(plan)
    picture = io.BytesIO()
    with canvas(picture, 9, 4.6) as figure:
        draw_cutoffs(figure, plan)
    value = number(-plan.value if rule["costs"] else plan.value)
    _fill_page(
        path, "plan.html", title, picture, rule=rule, value=value, unseen=has_unseen(plan.model)
    )


def write_history_page(path: Path, study: HistoryStudy) -> None:
    """Write a history's page. It decides from the rule's values, just as the backtest does."""
    rule = study.rule
    episode = study.rule.episode
    picture = io.BytesIO()
    later = rule.values[int(study.is_timed) :, :, :-1]
    if later.size > _MOST_CUTOFFS:
        raise InputError(
            f"a page holds {_MOST_CUTOFFS:,} values at most, and this rule has {later.size:,}: use "
            "a smaller capacity or horizon, fewer levels, or --cutoffs"
        )
    draw_history(picture, study, "")
    data = {
        "capacity": episode.capacity,
        "epochs": len(later) * study.is_timed,
        "wait": episode.wait,
        "mustFill": episode.must_fill,
        "sized": study.has_sizes,
        "costs": study.is_cost,
        "unit": study.unit,
        "tie": TIE,
        "decimals": study.precision.decimals,
        "expected": None if rule.expected is None else rule.expected.tolist(),
        "edges": rule.levels.edges.tolist(),
        "later": _packed(episode.discount * later, "<f8"),
    }
    _fill_page(
        path,
        "history.html",
        study.request.file,
        picture,
        rule=data,
        verdict=printable(verdict_text(study)),
        recommendation=printable(recommendation_text(study) or ""),
        warnings=list(map(printable, warnings_of(study))),
        episode=printable(study.episode_name or ""),
        positions=study.position_names if study.history.calendar else None,
        noun=study.noun,
        example=_example(study),
        value=study.amount_text(rule.value),
        capacity=study.in_units(episode.capacity),
        wait=study.in_units(episode.wait),
        schedule=_schedule(study),
        rate=printable(fixed_cutoff_text(study)),
        results=_results(study),
        blocks=study.backtest and plural(study.backtest.episodes, study.noun),
    )


def _example(study: HistoryStudy) -> dict[str, object]:
    """An offer from the history as it would be typed: the middle one of a middling size."""
    rewards = study.source.rewards[: study.rows]
    sizes = np.ones(study.rows) if study.source.sizes is None else study.source.sizes[: study.rows]
    size = np.quantile(
        sizes[sizes <= max(study.request.capacity, sizes.min())], 0.5, method="lower"
    )
    reward = float(np.quantile(rewards[sizes == size], 0.5, method="lower"))
    return {"size": f"{size:.15g}", "amount": study.amount_text(reward).replace(",", "")}


def _schedule(study: HistoryStudy) -> str | None:
    if study.scheduled is None:
        return None
    return ", ".join(study.position_names[offer] for offer in study.scheduled) or "none"


def _results(study: HistoryStudy) -> dict[str, str]:
    if (result := study.backtest) is None:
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


def _fill_page(
    path: Path, template: str, title: str, picture: io.BytesIO, **values: object
) -> None:
    """Write one of the templates that extend frame.html."""
    files = resources.files(__package__)
    loader = jinja2.FunctionLoader(lambda name: files.joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    text = environment.get_template(template).render(
        title=printable(title), picture=base64.b64encode(picture.getvalue()).decode(), **values
    )
    with atomic_write(path) as file:
        file.write(text.encode())


def _rule(plan: Plan) -> dict[str, object]:
    """What the page's script reads. Epochs with the same transitions share their list of moves."""
    model = plan.model
    count = 0
    places: dict[int, int] = {}
    lists: list[dict[str, str]] = []
    epochs = []
    for epoch in track(decision_epochs(model), "Writing the page"):
        transitions = stage_at(model, epoch).transitions
        moves = _offers(cutoffs_at(planned_of(plan.policy), epoch), transitions)
        if (count := count + len(moves.state)) > _MOST_CUTOFFS:
            raise InputError(f"a page holds {_MOST_CUTOFFS:,} cut-offs at most: use --cutoffs")
        if places.setdefault(id(transitions), len(lists)) == len(lists):
            last = np.full(model.n_states, -1)
            forced = transitions.pair_forced
            last[transitions.pair_state[forced]] = transitions.action[forced]
            columns = {"state": moves.state, "action": moves.action, "next": moves.next_state}
            lists.append(
                {key: _packed(each, "<i4") for key, each in {**columns, "last": last}.items()}
            )
        margin = np.zeros(len(moves.tie))
        np.subtract(moves.tie, moves.least, out=margin, where=np.isfinite(moves.tie))
        epochs.append(
            [places[id(transitions)], _packed(moves.least, "<f8"), _packed(margin, "<f4")]
        )
    return {
        "states": list(map(printable, model.states)),
        "actions": list(map(printable, model.actions)),
        "start": int(model.start.argmax()),
        "horizon": model.horizon,
        "costs": is_about_costs(model),
        "count": count,
        "lists": lists,
        "epochs": epochs,
    }


def _offers(moves: Cutoffs, transitions: Transitions) -> Cutoffs:
    """`moves`, with those of each unseen action as one, whose next state is -1."""
    if transitions.unseen is None:
        return moves
    first = np.flatnonzero(transitions.rank == 0)
    first = first[~transitions.pair_forced[transitions.outcome_pair[first]]]
    next_state = np.where(transitions.outcome_shown[first], moves.next_state, -1)
    return moves._replace(next_state=next_state).take(transitions.outcome_offered[first])


def _packed(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
