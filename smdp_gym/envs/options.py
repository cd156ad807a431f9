"""Checks of the arguments that both environments take."""

from collections.abc import Mapping
from typing import Any

from ..model.core import Model, stage_at
from ..support.errors import InputError, quote


def checked_render_mode(render_mode: str | None, modes: list[str]) -> str | None:
    """`render_mode`, which must be None or one of `modes`."""
    if render_mode is not None and render_mode not in modes:
        raise InputError(
            f"render_mode must be {' or '.join(map(repr, modes))}, not {quote(render_mode)}"
        )
    return render_mode


def chosen_start(model: Model, options: Mapping[str, Any] | None, *others: str) -> int:
    """The index of `options["state"]`, or -1 if there is none. `others` are allowed keys too."""
    if not options:
        return -1
    for key in options:
        if key not in ("state", *others):
            raise InputError(f"reset has no option {quote(key)}; 'state' sets the start")
    if "state" not in options:
        return -1
    state = model._state_index.find(options["state"], 'options["state"]')
    if stage_at(model, 0).transitions.n_available[state] == 0:
        raise InputError(f'options["state"]: state {quote(options["state"])} is terminal')
    return state
