"""A table's `seen` column: which actions show their outcome before the choice."""

import re

import numpy as np

from ...support.arrays import Bools, Ints
from ...support.errors import quote
from ..cells.columns import read_labels
from ..cells.sheets import Sheet
from .actions import Groups
from .episodes import EVERY_EPOCH, TRUTH

_NO, _YES, _BLANK, _OTHER = range(4)
_ANSWERS = TRUTH | {"": _BLANK, "-": _BLANK}
_ANSWERS |= dict.fromkeys(["seen", "ja", "oui"], _YES)
_ANSWERS |= dict.fromkeys(["unseen", "nein", "non"], _NO)


def read_unseen(groups: Groups) -> Bools | None:
    """(n_rows,) whether the row's action is unseen, or None if the table does not say.

    A blank cell follows the other rows of its group, then its undated rows, and else means yes.
    """
    sheet = groups.sheet
    if not sheet.filled("seen").any():
        return None
    answer = _answers(sheet)
    if answer is None:
        return None

    # For each row, whether any row of its group says so.
    group = groups.number
    says_no = np.bincount(group, answer == _NO)[group] > 0
    says_yes = np.bincount(group, answer == _YES)[group] > 0
    says_both = says_no & says_yes
    if says_both.any():
        in_group = group == group[says_both.argmax()]
        first_no = int(np.argmax(in_group & (answer == _NO)))
        first_yes = int(np.argmax(in_group & (answer == _YES)))
        first, second = sorted([first_no, first_yes])
        raise groups.error(
            second,
            f"column {sheet.title('seen')} says {quote(sheet.text(second, 'seen'))}, but row "
            f"{sheet.row_numbers[first]} says {quote(sheet.text(first, 'seen'))}. An action is "
            "seen in all its outcomes or in none; rename the column if it means something else",
        )
    if not says_no.any() and not says_yes.all():
        sheet.notify(
            f"column {sheet.title('seen')} never says no, and a blank cell means yes, so every "
            "action is shown"
        )

    pair = groups.state.astype(np.int64) * len(groups.names.actions) + groups.action
    is_undated_no = (answer == _NO) & (groups.epoch == EVERY_EPOCH)
    usually_no = np.isin(pair, pair[is_undated_no])
    return np.asarray(says_no | (usually_no & ~says_yes))


def _answers(sheet: Sheet) -> Ints | None:
    """Each cell's answer; or None and a notice, if the column holds dates, counts or names."""
    texts, (codes,) = read_labels(sheet, "seen")
    meanings = [_ANSWERS.get(text.casefold().replace(",", "."), _OTHER) for text in texts]
    answer: Ints = np.array(meanings)[codes]
    is_other = answer == _OTHER
    if not is_other.any():
        if (answer == _NO).any() and not any(map(str.isalpha, texts)):
            sheet.notify(
                f"column {sheet.title('seen')} was read as marks, so an action with a 0 is taken "
                "unseen: write yes and no to confirm that, or else rename the column"
            )
        return answer

    row = int(is_other.argmax())
    has_yes_or_no = np.isin(answer, (_NO, _YES)).any()
    if has_yes_or_no and not re.search("[0-9]", sheet.text(row, "seen")):
        raise sheet.error(
            row, "seen", "is neither yes nor no; rename the column if it means something else"
        )
    sheet.notify(
        f"column {sheet.title('seen')} is not used, so every action is shown: row "
        f"{sheet.row_numbers[row]} holds {quote(sheet.text(row, 'seen'))}, not yes or no"
    )
    return None
