"""Give a sheet's columns their meaning."""

import os
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.build import Rows, viewing_order
from ...model.core import Model, assemble
from ...model.depth import longest_episode
from ...model.labels import Labels, Names, arrange
from ...model.settings import check_horizon
from ...support.arrays import Floats, Ints
from ...support.atomic import PathLike
from ...support.errors import InputError, listing, notify, quote, whole_number
from ..source import ZIP_MAGIC, as_utf8, read_bytes
from . import chances
from .epochs import EVERY_EPOCH, build_stages, read_epochs
from .headers import REQUIRED, HeaderFinder, hinted_role
from .numerals import decimal_mark, read_numbers
from .sheets import MAX_TABLE_BYTES, read_delimited, read_workbook
from .writing import GUARDED_FORMULA


class Table:
    """A table's rows: those that are outcomes, and those that only describe a state."""

    def __init__(
        self,
        path: PathLike,
        columns: Mapping[str, str] | None,
        encoding: str | None,
        decimal: str | None,
        sheet: str | None,
    ) -> None:
        self._name = os.fspath(path)
        finder = HeaderFinder(columns)
        data = read_bytes(path, MAX_TABLE_BYTES)
        if data.startswith(ZIP_MAGIC):
            self._all = read_workbook(data, finder, sheet)
        else:
            self._all = read_delimited(as_utf8(data, encoding, self._name), finder)
        self._mark = decimal_mark(self._all, decimal)
        self._review_unused()

        filled = {role: self._all.filled(role) for role in REQUIRED}
        describes_state = self._all.filled("terminal_reward") | self._all.filled(
            "start_probability"
        )
        self._is_outcome = filled["action"] | filled["next_state"] | ~describes_state
        for role in REQUIRED:
            if (empty := ~filled[role] & (self._is_outcome | (role == "state"))).any():
                raise self._all.error(np.argmax(empty), role, f"must name the {role}")
        if not self._is_outcome.any():
            raise InputError("no row is an outcome")
        self._outcomes = self._all.take(self._is_outcome)

    def model(
        self, horizon: Any, start: Any, terminal_rewards: Any, discount: Any, few: int
    ) -> Model:
        """The model, with the caller's settings before the table's own."""
        sheet, mark, name = self._outcomes, self._mark, self._name
        # Arrow works without the GIL, and the states take as long as all the other columns.
        with ThreadPoolExecutor(1) as pool:
            indexing = pool.submit(self._states)
            reward = self._rewards()
            first_seen, action = self._encode([sheet.columns["action"]])
            given = (
                read_numbers(sheet, "probability", mark) if "probability" in sheet.roles else None
            )
            states, any_state, next_state = indexing.result()
        actions, action_index = arrange(first_seen)
        state, action, names = (
            any_state[self._is_outcome],
            action_index[action],
            Names(states, actions),
        )
        epochs = read_epochs(sheet, mark, name)
        groups = chances.Groups(sheet, names, epochs, state, action)
        if given is not None:
            probability = chances.printed(groups, given, mark, name)
        else:
            probability = chances.estimated(groups, mark, name, whole_number("few", few))
        rows = Rows(state, action, next_state, probability, reward)

        if isinstance(horizon, str) and horizon == "auto":
            horizon = self._own_horizon(rows, epochs, len(states))
        if discount is None:
            discount = self._setting("model_discount", 1.0)
        horizon, discount = check_horizon(horizon, discount)
        stages = build_stages(rows, self._order(rows, groups), epochs, names, horizon)
        if start is None:
            start = self._by_state("start_probability", any_state, len(states))
        if terminal_rewards is None:
            terminal_rewards = self._by_state("terminal_reward", any_state, len(states))
        return assemble(stages, states, actions, horizon, start, terminal_rewards, discount)

    def _review_unused(self) -> None:
        if {"reward", "cost"} & set(self._all.roles):  # Otherwise an error names every heading.
            for heading in self._all.unused_headings:
                if (role := hinted_role(heading)) and role not in self._all.roles:
                    notify(
                        f"{self._name}: column {quote(heading)} is not used. If it is the {role}, "
                        f"say --column {role}=HEADING (columns=)"
                    )

    def _encode(self, columns: list[Any]) -> tuple[list[str], Ints]:
        """The distinct labels of these columns, end to end, and each cell's place among them."""
        chunks = [chunk for column in columns for chunk in column.chunks]
        encoded = pc.dictionary_encode(pa.chunked_array(chunks, pa.string())).combine_chunks()
        labels = encoded.dictionary.to_pylist()
        if (
            self._all.delimiter is not None
            and pc.any(pc.starts_with(encoded.dictionary, "'")).as_py()
        ):
            distinct: dict[str, int] = {}
            unguarded = (re.sub(GUARDED_FORMULA, r"\1", label) for label in labels)
            merged = np.array([distinct.setdefault(label, len(distinct)) for label in unguarded])
            return list(distinct), merged[encoded.indices.to_numpy()]
        return labels, encoded.indices.to_numpy()

    def _states(self) -> tuple[Labels, Ints, Ints]:
        """The labels, every row's state, and every outcome's next state."""
        labels, codes = self._encode(
            [self._all.columns["state"], self._outcomes.columns["next_state"]]
        )
        count = len(self._is_outcome)
        reading_order = np.arange(0, 2 * count, 2, dtype=np.int32)
        first_seen = np.full(len(labels), 2 * count, np.int32)
        np.minimum.at(first_seen, codes[:count], reading_order)
        np.minimum.at(first_seen, codes[count:], reading_order[self._is_outcome] + 1)
        by_appearance = np.argsort(first_seen)
        states, index = arrange([labels[code] for code in by_appearance.tolist()])
        state = index[np.argsort(by_appearance)].take(codes)
        return states, state[:count], state[count:]

    def _rewards(self) -> Floats:
        sheet = self._outcomes
        signs = {
            role: sign for role, sign in (("reward", 1), ("cost", -1)) if role in sheet.columns
        }
        if not signs:
            raise InputError(
                f"no reward or cost column among {listing(map(quote, sheet.header))}; "
                "--column reward=HEADING or --column cost=HEADING (columns=) names it"
            )
        if len(signs) == 2:
            notify(f"{self._name} has a reward and a cost column: an outcome pays their difference")
        total = np.zeros(len(sheet.row_numbers))
        with np.errstate(over="ignore"):
            for role, sign in signs.items():
                total += sign * read_numbers(sheet, role, self._mark)
        return total

    def _order(self, rows: Rows, groups: chances.Groups) -> Ints:
        if "viewing_order" not in self._outcomes.columns:
            return viewing_order(rows, groups.names)
        given = read_numbers(self._outcomes, "viewing_order", self._mark)
        _, first_row, group = np.unique(groups.number(), return_index=True, return_inverse=True)
        if (differs := given != given[first_row][group]).any():
            raise groups.error(int(np.argmax(differs)), "its rows differ in viewing_order")
        rank = np.unique(given, return_inverse=True)[1]
        return np.unique(rank * len(groups.names.actions) + rows.action, return_inverse=True)[1]

    def _own_horizon(self, rows: Rows, epochs: Ints, n_states: int) -> int | None:
        if self._all.filled("model_horizon").any():
            if pc.any(pc.equal(self._all.columns["model_horizon"], "inf")).as_py():
                return None
            stated = self._setting("model_horizon", 0.0)
            return whole_number("model_horizon", int(stated) if stated % 1 == 0 else stated, 1)
        if epochs.min() != EVERY_EPOCH:
            return int(epochs.max()) + 1
        possible = rows.probability > 0
        longest = longest_episode(rows.state[possible], rows.next_state[possible], n_states)
        if longest is None:
            raise InputError(
                "an episode can go on for ever here, so give the number of decisions with "
                "--horizon (horizon=)"
            )
        return longest

    def _setting(self, role: str, default: float) -> float:
        if not (filled := self._all.filled(role)).any():
            return default
        part = self._all.take(filled)
        values = read_numbers(part, role, self._mark)
        if (differs := values != values[0]).any():
            raise part.error(np.argmax(differs), role, "differs from the value above it")
        return float(values[0])

    def _by_state(self, role: str, state: Ints, n_states: int) -> Floats | None:
        if not (filled := self._all.filled(role)).any():
            return None
        part = self._all.take(filled)
        if (misplaced := self._is_outcome[filled]).any():
            problem = "belongs on a row of its own, with a state but no action or next state"
            raise part.error(np.argmax(misplaced), role, problem)
        given, values = read_numbers(part, role, self._mark), np.zeros(n_states)
        values[state[filled]] = given
        if (differs := values[state[filled]] != given).any():
            raise part.error(np.argmax(differs), role, "differs from a later row for that state")
        return values
