"""What is known of the rows outlives every edit and every name."""

import pytest

from tests.rules.model import HOUR, MINUTE, START, Model, guardrail

BATCH = {"old": 500, "new": 500}
HALVES = {"old": 1, "new": 1}
REWORDED = guardrail(query="TABLE errors WHERE true")
EDITS = {
    "a new name": {"guardrails": {"renamed": guardrail()}},
    "a new name and query": {"guardrails": {"renamed": REWORDED}},
    "a twin": {"guardrails": {"errors": guardrail(), "renamed": guardrail(margin="1%")}},
    "another query beside it": {"guardrails": {"errors": guardrail(), "renamed": REWORDED}},
    "an earlier start": {"start": START - HOUR},
    "a later start": {"start": START + 1.5 * MINUTE},
    "a step declared late": {
        "allocation": [{"from": START + n * MINUTE, "weights": HALVES} for n in (0, 2.5)]
    },
    "an idle arm": {"allocation": HALVES | {"later": 0}},
}


def losing_half_of_control():
    model = Model()
    model.add({"old": 3000, "new": 3000}, at=START - MINUTE)
    for _ in range(4):
        model.cycle(BATCH)
    whole = list(model.rows)
    model.rows = [row._replace(n=row.n // (1 + (row.arm == "old"))) for row in whole]
    return model, whole


def name_in(model):
    return list(model.file["guardrails"])[-1]


@pytest.mark.parametrize("edit", EDITS)
def test_a_hold_lasts_until_the_rows_are_back(edit):
    model, whole = losing_half_of_control()
    model.cycle()
    model.edit(**EDITS[edit])
    for _ in range(3):
        model.cycle()
        assert "counts_fell" in model.findings(name_in(model)) and not model.halted
    model.rows = whole
    model.cycle(BATCH)
    assert (model.findings(name_in(model)), model.halted) == ([], False)


@pytest.mark.parametrize("edit", EDITS)
def test_a_hold_that_was_carried_over_does_not_hide_harm(edit):
    model, _ = losing_half_of_control()
    model.cycle()
    model.edit(**EDITS[edit])
    model.cycle()
    model.cycle({"old": 500, "new": 2500})
    assert model.halted


@pytest.mark.parametrize("edit", ["a new name", "a twin", "a step declared late"])
def test_a_loss_is_seen_at_the_same_check_as_an_edit(edit):
    model, _ = losing_half_of_control()
    model.edit(**EDITS[edit])
    model.cycle()
    assert "counts_fell" in model.findings(name_in(model)) and not model.halted


def test_a_name_that_returns_knows_what_the_other_saw():
    model = Model()
    model.cycle(BATCH)
    model.edit(guardrails={"renamed": guardrail()})
    model.cycle(BATCH)
    del model.rows[2]
    model.edit(guardrails={"errors": guardrail()})
    model.cycle()
    assert "counts_fell" in model.findings() and not model.halted


@pytest.mark.parametrize(("new", "halts"), [(400, False), (1600, True)])
def test_a_guardrail_on_rows_that_are_whole_is_not_held_by_anothers_loss(new, halts):
    model, _ = losing_half_of_control()
    model.cycle()
    model.add({"old": 400, "new": new}, "crashes", at=START)
    model.edit(guardrails={"errors": guardrail(), "crashes": guardrail(table="crashes")})
    model.cycle()
    assert model.halted is halts
    assert ("counts_fell" in model.findings("crashes")) is halts


def test_an_edit_to_a_table_that_has_the_rows_ends_the_hold():
    model, whole = losing_half_of_control()
    model.cycle()
    model.rows = [row._replace(table="backup") for row in whole]
    model.edit(guardrails={"errors": guardrail(table="backup")})
    model.cycle()
    assert model.findings() == []


def test_a_new_name_remembers_that_an_arm_was_renamed_in_the_data():
    model = Model(guardrails={"errors": guardrail("conversion")})
    model.cycle(BATCH)
    model.cycle({"old": 500, "treatment": 500})
    model.edit(guardrails={"renamed": guardrail("conversion")})
    model.cycle()
    assert "'treatment'" in model.reading("renamed").error and not model.halted


TRICKLE = {"old": 100, "new": 100}


def losing_controls_last_minutes(kind, minutes):
    """Of six million rows, which is too few to sway the whole run."""
    model = Model(guardrails={"errors": guardrail(kind)})
    for _ in range(30):
        model.cycle({"old": 100_000, "new": 100_000}, after=HOUR)
    for _ in range(30):
        model.cycle(TRICKLE)
    whole, since = list(model.rows), model.now - (minutes + 1) * MINUTE
    model.rows = [row for row in whole if row.arm == "new" or row.at < since]
    return model, whole


@pytest.mark.parametrize("kind", ["srm", "canary"])
@pytest.mark.parametrize(("minutes", "next_rows"), [(10, 100), (4, 500)], ids=["fell", "hidden"])
def test_a_small_loss_fails_no_window_and_hides_no_later_harm(kind, minutes, next_rows):
    model, _ = losing_controls_last_minutes(kind, minutes)
    model.cycle({"old": next_rows, "new": next_rows})
    assert model.findings() == ["counts_fell"]
    for _ in range(70):  # until the loss has been accepted
        model.cycle({"old": 5, "new": 5})
    model.edit(guardrails={"renamed": guardrail(kind)})
    for _ in range(10):
        model.cycle(TRICKLE)
    assert (model.halted, model.findings("renamed")) == (False, [])
    for _ in range(5):
        model.cycle({"old": 100, "new": 300})
    assert model.halted


def test_harm_from_before_a_small_loss_counts_again_once_the_rows_are_back():
    model, whole = losing_controls_last_minutes("canary", 10)
    model.cycle()
    model.rows = whole
    for minutes in range(2, 12):
        model.add({"new": 100}, at=model.now - minutes * MINUTE)
    model.cycle()
    assert model.halted


def test_a_loss_is_judged_within_its_phase_too():
    steps = [(START, HALVES), (START + 1.5 * MINUTE, {"old": 99, "new": 1})]
    model = Model(
        allocation=[{"from": at, "weights": weights} for at, weights in steps],
        guardrails={"errors": guardrail("conversion", late_onset=False)},
    )
    model.cycle({"old": 100_000, "new": 100_000})
    model.cycle({"old": 29_700, "new": 300})
    model.rows[-1] = model.rows[-1]._replace(n=120)
    model.cycle()
    model.cycle({"old": 990, "new": 10})
    assert "the guardrail waits for them" in model.reading().finding("counts_fell").message


def test_a_query_that_returns_learns_of_more_than_it_saw_lost():
    model = Model()
    model.cycle(BATCH)
    model.edit(guardrails={"renamed": REWORDED})
    for _ in range(8):
        model.cycle(BATCH)
    model.rows = [row._replace(n=row.n // (1 + (row.arm == "old"))) for row in model.rows]
    model.cycle()
    model.edit(guardrails={"renamed": REWORDED, "errors": guardrail()})
    for _ in range(2):
        model.cycle()
        assert "counts_fell" in model.findings() and not model.halted
