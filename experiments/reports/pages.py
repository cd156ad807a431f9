"""One offline page with a plan's rule, its picture, and a form that judges an offer."""

import base64
import io
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from planners import Plan
from planners.policies.cutoffs import cutoffs_at, is_about_costs
from planners.policies.policy import planned_of
from smdp_gym import InputError
from smdp_gym.model.data import decision_epochs, stage_at
from smdp_gym.support import Array, atomic_write, number, printable, track

from .cutoff_figure import draw_rule

MOST_CUTOFFS = 5 * 10**6  # 16 bytes each, as text


def write_page(path: Path, plan: Plan, title: str) -> None:
    """Write the page. It answers from the same bits as `plan.accepts`."""
    rule, picture = _rule(plan), io.BytesIO()
    draw_rule(picture, plan, "")
    value = number(-plan.value if rule["costs"] else plan.value)
    fill_page(path, "plan.html", title, picture, rule=rule, value=value)


def fill_page(path: Path, template: str, title: str, picture: io.BytesIO, **values: Any) -> None:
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


def _rule(plan: Plan) -> dict[str, Any]:
    """What the page's script reads. Epochs with the same transitions share their list of moves."""
    model, count = plan.model, 0
    places: dict[int, int] = {}
    lists: list[dict[str, str]] = []
    epochs = []
    for epoch in track(decision_epochs(model), "Writing the page"):
        moves, transitions = (
            cutoffs_at(planned_of(plan.policy), epoch),
            stage_at(model, epoch).transitions,
        )
        if (count := count + len(moves.state)) > MOST_CUTOFFS:
            raise InputError(f"a page holds {MOST_CUTOFFS:,} cut-offs at most: use --cutoffs")
        if places.setdefault(id(transitions), len(lists)) == len(lists):
            last = np.full(model.n_states, -1)
            forced = transitions.pair_forced
            last[transitions.pair_state[forced]] = transitions.action[forced]
            columns = {"state": moves.state, "action": moves.action, "next": moves.next_state}
            lists.append(
                {key: packed(each, "<i4") for key, each in {**columns, "last": last}.items()}
            )
        margin = np.zeros(len(moves.tie))
        np.subtract(moves.tie, moves.least, out=margin, where=np.isfinite(moves.tie))
        epochs.append([places[id(transitions)], packed(moves.least, "<f8"), packed(margin, "<f4")])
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


def packed(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
