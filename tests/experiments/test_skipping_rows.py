from pathlib import Path

import pytest

OFFERS = "offers", "h.csv", "--reward", "fare", "--size", "minutes", "--horizon", 1, "--json"


def test_messages_name_the_flags_that_leave_rows_out(smdp):
    Path("h.csv").write_text("who,fare,minutes\na,2,1\nb,3,-1\nc,4,1\nd,900,1\nTotal,909,1\n")
    assert "--skip-unusable skips such rows (1 of 4 rows)" in smdp(*OFFERS).err
    result = smdp(*OFFERS, "--skip-unusable")
    assert "--skip-rows 5 leaves" in result.err
    assert "--keep-totals reads" in result.err
    assert (result.json["rows"], result.json["skipped"]) == (3, 2)
    result = smdp(*OFFERS, "--skip-rows", "3,5")
    assert (result.json["value"], result.json["skipped"]) == (pytest.approx(3), 3)
    result = smdp(*OFFERS, "--skip-rows", "3,5", "--keep-totals")
    assert result.json["value"] == pytest.approx(305)
    assert "--skip-rows" in smdp(*OFFERS, "--skip-rows", "three").err
