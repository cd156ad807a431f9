"""The axes of the conformance suite: kinds of problem, and the ways from one to a `Model`.

A new feature adds an entry to one of the tables here, or a field to `Kind`.
"""

import io
import pickle
import warnings
from functools import cache
from itertools import product
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pyarrow as pa
from brute_force import N_STATES, Action, Outcome, Problem
from scipy import sparse

import smdp_gym
from smdp_gym import Distribution, Model, Notice, Unseen

# (horizon, discount)
HORIZONS = {
    "finite": (3, 1.0),
    "finite discounted": (3, 0.8),
    "discounted": (None, 0.8),
    "until the end": (None, 1.0),
    "until the end without loops": (None, 1.0),
}
# What a reward depends on. The last two have several amounts for one next state.
REWARDS = "state", "action", "next state", "listed", "shared"
_END, _SPARE_EPOCHS = N_STATES - 1, 2
_SHARED = (-2.0, 0.5, 4.0), (0.25, 0.5, 0.25)


class Kind(NamedTuple):
    horizon: str
    rewards: str
    varies: bool
    unseen: bool = False

    def __str__(self):
        marks = ["varying"] * self.varies + ["unseen"] * self.unseen
        return ", ".join([self.horizon, f"{self.rewards} rewards", *marks])

    def is_unseen(self, epoch, state, action):
        """In a varying problem that differs by state and epoch. Otherwise it goes by the label."""
        return self.unseen and (action + self.varies * (state + epoch)) % 3 == len(self.horizon) % 2


KINDS = [
    kind
    for kind in map(Kind._make, product(HORIZONS, REWARDS, (False, True), (False, True)))
    if HORIZONS[kind.horizon][0] or not kind.varies
    # These kinds would repeat others, and the suite is to stay quick.
    if (kind.horizon, kind.unseen) != ("finite", True)
    if kind.horizon == "finite" or kind.rewards not in ("action", "next state")
    if not kind.unseen or kind.rewards != "state" or kind.horizon == "discounted"
]


class Scaled(NamedTuple):
    """A reward of `scale * draw + shift`, for a draw from the one shared distribution."""

    scale: float
    shift: float


def _random_epoch(kind, generator, epoch):
    """{state: {action: [(next state, probability, reward)]}}. Rewards in halves make ties."""

    def amount():
        return float(generator.integers(-8, 9) / 2)

    found = {}
    # Some states have one action or none, and in a varying problem that depends on the epoch.
    for state, count in enumerate([3, 3, 2 * (epoch != 1), 1 + epoch % 2, 0]):
        by_state, found[state] = amount(), {}
        lowest = state + 1 if "without loops" in kind.horizon else 0
        for action in sorted(generator.choice(3, count, replace=False).tolist()):
            # Every action may end the episode, so that every policy does.
            chance = float(generator.choice([0.25, 0.5, 0.625]))
            moves = [(int(generator.integers(lowest, max(_END, lowest + 1))), chance)]
            moves = [*moves, (_END, 1 - chance)] if moves[0][0] != _END else [(_END, 1.0)]
            by_action = by_state if kind.rewards == "state" else amount()
            rows = [
                (*move, by_action if kind.rewards in REWARDS[:2] else amount()) for move in moves
            ]
            to, chance, reward = rows[0]
            if kind.rewards == "listed":
                rows[:1] = [(to, chance / 2, reward), (to, chance / 2, reward + 3)]
            elif kind.rewards == "shared" and (state, action) != (1, 1):
                rows[0] = to, chance, Scaled(float(generator.choice([-1, 0.5, 2])), reward)
            found[state][action] = rows
    return found


@cache
def _epochs(kind):
    generator = np.random.default_rng(crc32(str(kind).encode()))
    count = HORIZONS[kind.horizon][0] + _SPARE_EPOCHS if kind.varies else 1
    return [_random_epoch(kind, generator, epoch) for epoch in range(count)]


def _listed(rows):
    for to, chance, reward in rows:
        if isinstance(reward, Scaled):
            for value, share in zip(*_SHARED, strict=True):
                yield Outcome(to, chance * share, reward.scale * value + reward.shift)
        else:
            yield Outcome(to, chance, reward)


@cache
def problem_of(kind):
    """The problem as brute force takes it."""
    menus = tuple(
        [
            tuple(
                Action(action, tuple(_listed(rows)), kind.is_unseen(at, state, action))
                for action, rows in actions.items()
            )
            for state, actions in epoch.items()
        ]
        for at, epoch in enumerate(_epochs(kind))
    )
    start, terminal_rewards = np.array([0.5, 0.25, 0, 0.25, 0]), np.array([1.0, -2, 3, 0, 1.5])
    return Problem(menus, *HORIZONS[kind.horizon], start, terminal_rewards)


def _actions(epoch, state):
    shared = Distribution(*_SHARED)
    return {
        action: [
            (to, chance, paid.scale * shared + paid.shift if isinstance(paid, Scaled) else paid)
            for to, chance, paid in rows
        ]
        for action, rows in epoch[state].items()
    }


def _rows(epoch):
    return [
        (state, action, *row)
        for state in epoch
        for action, rows in _actions(epoch, state).items()
        for row in rows
    ]


def _arrays(kind, epoch):
    transitions, rewards = np.zeros((2, N_STATES, 3, N_STATES))
    for state, action, to, chance, reward in _rows(epoch):
        transitions[state, action, to], rewards[state, action, to] = chance, reward
    # Every action leads to the end, whose entry then stands for the others.
    by_action = rewards[..., _END]
    by_state = by_action[np.arange(N_STATES), transitions.any(axis=2).argmax(axis=1)]
    return transitions, {"state": by_state, "action": by_action}.get(kind.rewards, rewards)


def _from_function(kind, epochs, horizon, **settings):
    settings |= {"time_varying": kind.varies, "states": range(N_STATES)}

    def actions(state, epoch=0):
        return {
            action: Unseen(rows) if kind.is_unseen(epoch, state, action) else rows
            for action, rows in _actions(epochs[epoch], state).items()
        }

    return Model.from_function(actions, horizon, **settings)


def _marked(kind, model):
    return (
        model.replace(unseen=[each for each in range(3) if kind.is_unseen(0, 0, each)])
        if kind.unseen
        else model
    )


def _from_outcomes(kind, epochs, horizon, **settings):
    return _marked(kind, Model.from_outcomes(_rows(epochs[0])[::-1], horizon, **settings))


def _from_arrays(kind, epochs, horizon, **settings):
    return _marked(kind, Model.from_arrays(*_arrays(kind, epochs[0]), horizon, **settings))


def _from_sparse(kind, epochs, horizon, **settings):
    arrays = _arrays(kind, epochs[0])
    flat = [sparse.csr_array(x.reshape(-1, N_STATES)) if x.ndim == 3 else x for x in arrays]
    return _marked(kind, Model.from_arrays(*flat, horizon, **settings))


def _from_epochs(kind, epochs, horizon, **settings):
    arrays = [_arrays(kind, epochs[epoch * kind.varies]) for epoch in range(horizon)]
    return Model.from_epochs(arrays, **settings)


def _from_table(kind, epochs, horizon, **settings):
    names = "state", "action", "next_state", "probability", "reward", "epoch"
    rows = [(*row, at) for at, epoch in enumerate(epochs[:horizon]) for row in _rows(epoch)]
    table = pa.table(dict(zip(names[: 5 + kind.varies], zip(*rows, strict=True), strict=False)))
    if kind.unseen:
        seen = ["no" if kind.is_unseen(row[5], *row[:2]) else "yes" for row in rows]
        table = table.append_column("seen", [seen])
    return smdp_gym.read_table(table, horizon, **settings)


# Each builder, and whether a problem of some kind can be written down for it.
BUILDERS = {
    _from_function: lambda kind: True,
    _from_outcomes: lambda kind: not kind.varies,
    _from_arrays: lambda kind: not kind.varies and kind.rewards in REWARDS[:3],
    _from_sparse: lambda kind: not kind.varies and kind.rewards in REWARDS[:3],
    _from_epochs: lambda kind: (
        HORIZONS[kind.horizon][0] and kind.rewards in REWARDS[:3] and not kind.unseen
    ),
    _from_table: lambda kind: kind.rewards != "shared",
}


def _saved(model, folder):
    model.save(folder / "model.smdp")
    return smdp_gym.load(folder / "model.smdp")


def _written(model, folder):
    model.to_table(folder / "model.csv")
    return smdp_gym.read_table(folder / "model.csv")


# What may happen to a model between its builder and its use, before `replace` or after.
ROUTES = {
    "kept": lambda model, folder: model,
    "saved": _saved,
    "written": _written,
    "pickled": lambda model, folder: pickle.loads(pickle.dumps(model)),
}


def settings_of(kind):
    problem = problem_of(kind)
    names = "horizon", "discount", "start", "terminal_rewards"
    return {name: getattr(problem, name) for name in names}


def build(kind, builder=_from_function, **changes):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* use one Distribution", Notice)
        return builder(kind, _epochs(kind), **settings_of(kind) | changes)


def models_of(kind, folder):
    """{how it was made: model}, by every builder and route. Of models with the same bytes, one."""
    others = {"horizon": 3 + _SPARE_EPOCHS, "discount": 0.5, "start": 1, "terminal_rewards": 7}
    found = {}
    with warnings.catch_warnings(action="ignore", category=Notice):
        for builder in (each for each, takes in BUILDERS.items() if takes(kind)):
            own, other = build(kind, builder), build(kind, builder, **others)
            for name, route in ROUTES.items():
                ways = {
                    name: route(own, folder),
                    f"replaced, {name}": route(other.replace(**settings_of(kind)), folder),
                    f"{name}, replaced": route(other, folder).replace(**settings_of(kind)),
                }
                for way, model in ways.items():
                    found.setdefault(_bytes(model), (f"{builder.__name__[1:]}, {way}", model))
    return dict(found.values())


def _bytes(model):
    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.fast = True  # It then writes equal objects alike, whether they are shared or not.
    pickler.dump(model)
    return file.getvalue()
