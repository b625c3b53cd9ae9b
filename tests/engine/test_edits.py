"""Edits to a running file that could turn old rows into a false halt, or hide real harm."""

from datetime import UTC, datetime

import pytest

from guardrails.errors import InputError
from guardrails.sources.sql import counting
from tests.actions.examples import shown
from tests.world import HOUR, MINUTE, QUERY, SQL_HALT, START, guardrail

EVEN, UNEVEN = {"old": 500, "new": 500}, {"old": 90, "new": 10}
ERRORS = "SELECT at, arm, unit FROM errors"
ASSIGNED = "SELECT o.at, o.arm, unit, a.at AS assigned_at FROM errors o JOIN events a USING (unit)"


def write(world, kind="canary", *, name="own", srm=True, allocation=EVEN, end=None, **settings):
    own = {name: guardrail(kind, **{"query": ERRORS, "on_fail": "halt"} | settings)}
    guardrails = own | ({"traffic": guardrail()} if srm else {})
    return world.write(halt=[SQL_HALT], allocation=allocation, end=end, guardrails=guardrails)


def ramp(first, minutes, then):
    return [{"from": START, "weights": first}, {"from": START + minutes * MINUTE, "weights": then}]


def reset(world, name=None, **how):
    world.sql("UPDATE flags SET enabled = true")
    return world.engine.reset("checkout", name, actor="ana", reason="mended", **how)


def cycle(world, assigned, events):
    world.add(events, table="errors")
    assert world.cycle(assigned).errors == []


@pytest.mark.parametrize("srm", [True, False])
def test_more_traffic_for_a_winner_does_not_halt_it(world, srm):
    write(world, "conversion", srm=srm)
    cycle(world, {"old": 8000, "new": 8000}, {"old": 4000, "new": 5200})
    write(world, "conversion", srm=srm, allocation={"old": 40, "new": 60})
    world.cycle()
    cycle(world, {"old": 400, "new": 600}, later := {"old": 200, "new": 390})
    assert (world.status("own").counts, world.enabled()) == (later, True)
    assert "failed" not in world.topics()
    reason = world.history("own")[-1].run_reason
    assert "the weights from" in reason and "are left out" in reason
    assert "reweighted" in world.findings("own")


def test_a_correction_is_recounted_and_shows_the_harm_that_it_hid(world):
    write(world)
    cycle(world, {"old": 9000, "new": 1000}, {"old": 450, "new": 300})
    write(world, allocation=UNEVEN)
    world.cycle()
    assert (world.status().counts["old"], world.status().p_value) == (9000, 1)
    assert not world.enabled()


def test_without_an_srm_a_correction_must_be_vouched_for(world):
    write(world, srm=False)
    cycle(world, None, {"old": 450, "new": 300})
    write(world, srm=False, allocation=UNEVEN)
    world.cycle()
    assert world.enabled() and "--trust-weights" in world.findings("own")["reweighted"]
    with pytest.raises(InputError, match="leave out 'own'"):
        reset(world, "own", trust_weights=True)
    done = world.command("reset", "checkout", "--reason", "a typo", "--trust-weights")
    assert "Counting from the experiment's start" in done.stdout
    write(world, srm=False, allocation=UNEVEN, name="renamed")
    world.cycle()
    assert not world.enabled()


def test_a_recount_does_not_reach_back_past_a_change(world):
    write(world)
    cycle(world, EVEN, EVEN)
    write(world, allocation=UNEVEN)
    world.cycle()
    done = world.command("reset", "checkout", "--reason", "reloaded", "--recount")
    assert "Counting from 2026-03-02 09:02 UTC" in done.stdout
    cycle(world, UNEVEN, UNEVEN)
    assert (world.status("own").counts, world.status("own").run) == (UNEVEN, 3)


def test_a_recount_that_comes_with_the_edit_takes_the_file_on_trust(world):
    write(world, srm=False)
    cycle(world, None, {"old": 450, "new": 300})
    write(world, srm=False, allocation=UNEVEN)
    reset(world, recount=True)
    world.cycle()
    assert not world.enabled()


@pytest.mark.parametrize("order", ["edit, check, reset", "reset, edit", "reset, check, edit"])
def test_resuming_at_another_split_leaves_earlier_units_out(world, order):
    world.now = None
    write(world, query=ASSIGNED)
    world.cycle(EVEN)
    world.sql("INSERT INTO errors SELECT now(), arm, unit FROM events WHERE arm = 'new'")
    world.cycle()
    assert not world.enabled()
    steps = {
        "edit": lambda: write(world, query=ASSIGNED, allocation=UNEVEN),
        "check": lambda: world.add({"old": 900, "new": 100}, at=datetime.now(UTC)) or world.cycle(),
        "reset": lambda: reset(world),
    }
    for step in order.split(", "):
        steps[step]()
    world.cycle()
    world.add(UNEVEN, at=datetime.now(UTC))
    world.sql("INSERT INTO errors SELECT now(), arm, unit FROM events")
    world.cycle()
    counts = world.status("own").counts
    assert counts["old"] == 9 * counts["new"] > 0 and world.enabled()


def test_an_srm_vouches_only_for_the_rows_since_its_reset(world):
    world.now = None
    write(world)
    cycle(world, EVEN, EVEN)
    reset(world, "traffic")
    for table in ("events", "errors"):
        world.add(UNEVEN, table=table, at=datetime.now(UTC))
    world.cycle()
    write(world, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").counts, world.enabled()) == (UNEVEN, True)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (ramp(UNEVEN, 0.5, EVEN), ramp(UNEVEN, 1.5, {"old": 1, "new": 3})),
        (EVEN | {"later": 0}, UNEVEN),
    ],
    ids=["the last step is overwritten", "an idle arm is dropped"],
)
def test_a_change_is_seen_beside_other_edits(world, before, after):
    write(world, allocation=before)
    cycle(world, EVEN, EVEN)
    write(world, allocation=after)
    world.cycle()
    assert (world.status("own").outcome, world.enabled()) == ("no_data", True)


def test_a_step_is_rolled_back_before_its_rows_were_counted(world):
    write(world, allocation=ramp(UNEVEN, 0.5, EVEN), delay="5m")
    cycle(world, EVEN, EVEN)
    write(world, allocation=UNEVEN, delay="5m")
    world.cycle(after=10 * MINUTE)
    world.cycle()
    assert (world.status("own").outcome, world.enabled()) == ("no_data", True)


def test_a_guardrail_that_missed_a_change_and_its_undoing_leaves_those_rows_out(world):
    write(world, srm=False, allocation=UNEVEN)
    cycle(world, None, UNEVEN)
    write(world, srm=False, name="other")
    world.cycle()
    cycle(world, None, EVEN)
    write(world, srm=False, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").outcome, world.enabled()) == ("no_data", True)


def test_weights_that_change_after_the_end_leave_the_result(world):
    write(world, end=START + 1.5 * MINUTE)
    cycle(world, EVEN, EVEN)
    world.cycle(after=HOUR)
    write(world, end=START + 1.5 * MINUTE, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").run, world.status("own").counts) == (1, EVEN)


def test_a_checker_with_the_old_weights_does_not_spoil_a_correction(world):
    write(world, on_fail="alert")
    cycle(world, {"old": 900, "new": 100}, UNEVEN)
    finish = world.begin_check("own")
    write(world, on_fail="alert", allocation=UNEVEN)
    world.cycle()
    assert finish(reload=True).skipped == "raced"
    world.cycle()
    assert (world.status("own").run, world.status("own").counts) == (1, UNEVEN)
    assert (world.status().run, world.status().counts) == (2, {"old": 900, "new": 100})


def test_two_copies_with_other_weights_do_not_void_each_others_evidence(world, tmp_path):
    later = write(world, srm=False, allocation=UNEVEN).read_text()
    write(world, srm=False)
    world.cycle()
    (copy := tmp_path / "copy.yaml").write_text(later)
    world.engine.cycle(copy)
    for _ in range(3):
        world.now += MINUTE
        world.add(UNEVEN, table="errors")
        assert "copy.yaml is checking" in world.engine.cycle(world.folder).errors[0]
        assert world.engine.cycle(copy).errors == []
    assert (world.status("own").run, world.status("own").counts["old"]) == (2, 270)


def test_a_dry_run_of_a_new_guardrail_counts_from_the_reset(world):
    world.now = None
    write(world, srm=False)
    cycle(world, None, {"old": 50, "new": 200})
    reset(world)
    write(world, srm=False, name="second")
    assert not world.engine.dry_run(world.folder).failed


def test_a_change_that_is_declared_long_after_is_no_correction(world):
    write(world, on_fail="alert")
    cycle(world, EVEN, EVEN)
    cycle(world, {"old": 4500, "new": 500}, {"old": 450, "new": 50})
    write(world, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").outcome, world.enabled()) == ("no_data", True)


@pytest.mark.parametrize("srm", [True, False])
def test_a_guardrail_that_comes_with_the_edit_counts_from_it(world, srm):
    write(world, srm=srm)
    cycle(world, EVEN, EVEN)
    write(world, srm=srm, allocation=UNEVEN, name="renamed")
    assert not world.engine.dry_run(world.folder).failed
    world.cycle()
    write(world, srm=srm, allocation=UNEVEN)
    cycle(world, UNEVEN, UNEVEN)
    assert (world.status("own").counts, world.enabled()) == (UNEVEN, True)


def test_a_guardrail_that_could_not_count_follows_the_others(world):
    write(world, query="TABLE nowhere")
    world.add(EVEN, table="errors")
    world.cycle(EVEN)
    write(world, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").outcome, world.enabled()) == ("no_data", True)


@pytest.mark.parametrize(("followed", "counted"), [(EVEN, 0), (UNEVEN, 180)])
def test_a_step_is_removed_to_roll_back_or_as_it_never_happened(world, followed, counted):
    write(world, allocation=ramp(UNEVEN, 1.5, EVEN))
    cycle(world, UNEVEN, UNEVEN)
    cycle(world, followed, followed)
    write(world, allocation=UNEVEN)
    world.cycle()
    assert (world.status("own").counts["old"], world.enabled()) == (counted, True)


def test_arms_that_were_misnamed_are_recounted(world):
    write(world, allocation={"old": 1, "v1": 1})
    world.add(EVEN, table="errors")
    assert len(world.cycle(EVEN).errors) == 2
    write(world)
    world.cycle()
    assert world.status("own").counts == EVEN


each_edit = pytest.mark.parametrize(
    "edit", [{"margin": "1%"}, {"delay": "1s"}, {"query": f"{ERRORS} WHERE true"}], ids=str
)


@pytest.mark.parametrize("edit", [{"delay": "90s"}, {"query": f"{ERRORS} WHERE mod(unit, 2) = 0"}])
def test_rows_that_an_edit_leaves_out_are_no_loss(world, edit):
    write(world, srm=False)
    for _ in range(3):
        cycle(world, None, EVEN)
    write(world, srm=False, **edit)
    for _ in range(3):
        world.cycle()
        assert world.findings("own") == {}


@each_edit
def test_an_edit_does_not_unfreeze_totals_after_the_end(world, edit):
    totals = {"srm": False, "end": START + 1.5 * MINUTE} | edit
    totals["query"] = totals.get("query", ERRORS).replace("at, ", "")
    write(world, srm=False, end=totals["end"], query=ERRORS.replace("at, ", ""))
    cycle(world, None, EVEN)
    cycle(world, None, {"new": 1000})
    write(world, **totals)
    world.cycle()
    assert (world.status("own").run, world.status("own").counts) == (2, EVEN)


@each_edit
def test_an_edit_does_not_lift_a_hold(world, edit):
    write(world, srm=False)
    cycle(world, None, EVEN)
    world.sql("DELETE FROM errors WHERE arm = 'old' AND mod(unit, 2) = 0")
    world.cycle()
    write(world, srm=False, **edit)
    for _ in range(2):
        world.cycle()
        assert "counts_fell" in world.findings("own") and world.enabled()
    reset(world, recount=True)
    world.cycle()
    assert not world.enabled()


@each_edit
def test_an_edit_does_not_forget_that_an_arm_was_renamed(world, edit):
    write(world, "conversion", srm=False)
    cycle(world, None, EVEN)
    world.add({"old": 500, "treatment": 500}, table="errors")
    world.cycle()
    write(world, "conversion", srm=False, **edit)
    assert world.cycle().errors and world.enabled()
    mended = "SELECT at, replace(arm, 'treatment', 'new') AS arm, unit FROM errors"
    write(world, "conversion", srm=False, query=mended)
    assert world.cycle().errors == [] and world.status("own").counts["new"] == 1000


def test_totals_keep_their_baseline_through_an_edit(world):
    world.now = None
    write(world, srm=False, query="SELECT arm, unit FROM errors")
    cycle(world, None, EVEN)
    reset(world)
    world.cycle()
    cycle(world, None, later := {"old": 50, "new": 50})
    write(world, srm=False, query="SELECT arm, unit FROM errors", margin="1%")
    world.cycle()
    assert (world.status("own").run, world.status("own").counts) == (3, later)


def test_a_new_name_does_not_lift_a_hold(world):
    write(world, srm=False)
    cycle(world, None, EVEN)
    world.sql("DELETE FROM errors WHERE arm = 'old' AND mod(unit, 2) = 0")
    world.cycle()
    write(world, srm=False, name="renamed")
    assert not world.engine.dry_run(world.folder).failed
    for _ in range(2):
        world.cycle()
        assert "counts_fell" in world.findings("renamed") and world.enabled()


def test_an_edit_long_after_the_end_switches_nothing_off(world):
    write(world, end=START + HOUR, margin="50%")
    cycle(world, EVEN, {"old": 5000, "new": 6000})
    world.now += 2000 * HOUR
    write(world, end=START + HOUR, margin="1%")
    world.cycle()
    assert (world.status("own").verdict, world.status("own").state) == ("failed", "ended")
    assert (world.enabled(), world.actions("halt")) == (True, [])
    [alert] = [message for message in world.slack.messages if "failed its" in message["text"]]
    assert "has ended, so it is not switched off" in shown(alert)


each_shape = pytest.mark.parametrize(
    ("query", "resume_from"),
    [(ERRORS, 20_000), (ERRORS, 0), (ERRORS.replace("at, ", ""), 20_000)],
    ids=["in full", "resumed", "totals"],
)


def ship_and_extend(world, meanwhile, **settings):
    write(world, end=START + 1.5 * MINUTE, **settings)
    cycle(world, EVEN, EVEN)
    world.now += HOUR
    cycle(world, meanwhile, meanwhile)
    write(world, end=START + 9 * HOUR, **settings)
    world.cycle()


@each_shape
@pytest.mark.parametrize("srm", [True, False])
def test_an_extension_leaves_out_the_time_when_the_winner_had_all_traffic(
    world, monkeypatch, srm, query, resume_from
):
    monkeypatch.setattr(counting, "RESUME_FROM_ROWS", resume_from)
    ship_and_extend(world, {"new": 3000}, srm=srm, query=query)
    cycle(world, EVEN, EVEN)
    own = world.status("own")
    assert (own.run, own.counts, world.enabled()) == (1, {"old": 1000, "new": 1000}, True)
    assert list(world.findings("own")) == ["extended"] and "failed" not in world.topics()
    world.now += HOUR
    cycle(world, {"old": 2000, "new": 2000}, {"old": 200, "new": 1500})
    assert not world.enabled() and world.engine.verify().disagreements == []


@pytest.mark.parametrize("query", [ASSIGNED, "SELECT at, unit FROM errors", ERRORS])
def test_so_do_units_that_joined_meanwhile_or_the_owners_are_told_how(world, query):
    keys = {"assignments": QUERY} if "arm" not in query else {}
    keys |= {"halt": [SQL_HALT], "guardrails": {"own": guardrail("canary", query)}}
    world.write(end=START + 1.5 * MINUTE, **keys)
    world.cycle(EVEN, after=HOUR)
    world.cycle({"new": 3000})
    world.write(**keys)
    world.cycle()
    world.sql("INSERT INTO errors SELECT %s, arm, unit FROM events", world.now)
    world.now += 48 * HOUR
    world.cycle()
    if query == ERRORS:
        assert "Give the experiment `assignments`" in world.findings("own")["extended"]
    else:
        assert world.status("own").counts == EVEN and "extended" not in world.findings("own")


@each_shape
def test_those_rows_stay_out_until_someone_vouches_for_them(world, monkeypatch, query, resume_from):
    monkeypatch.setattr(counting, "RESUME_FROM_ROWS", resume_from)
    ship_and_extend(world, {"new": 3000}, srm=False, query=query)
    write(world, srm=False, query=f"{query} WHERE true")
    cycle(world, None, EVEN)
    write(world, srm=False, query=query, name="renamed")
    cycle(world, None, EVEN)
    reset(world, recount=True)
    cycle(world, None, EVEN)
    assert "failed" not in world.topics()
    reset(world, trust_weights=True)
    world.cycle()
    assert world.status("renamed").counts == {"old": 2000, "new": 5000}


@pytest.mark.parametrize(
    "edit",
    [{"end": START + HOUR}, {"start": START + 2 * MINUTE}],
    ids=["the end is corrected", "the name is used again"],
)
def test_an_edit_that_says_when_it_ran_is_believed(world, edit):
    world.write(end=START + 1.5 * MINUTE)
    world.cycle(after=10 * MINUTE)
    world.cycle(EVEN, after=HOUR)
    world.write(**edit)
    world.cycle()
    assert world.status().counts == EVEN and "extended" not in world.findings()


@pytest.mark.parametrize("over", ["ended", "retired"])
def test_a_dead_halt_is_not_run_once_the_experiment_is_over(world, over):
    world.sql("DELETE FROM flags")
    path = write(world, srm=False, end=START + HOUR)
    world.add({"new": 100}, table="errors")
    world.cycle()
    assert [halt.state for halt in world.actions("halt")] == ["dead"]
    world.sql("INSERT INTO flags VALUES ('checkout')")
    if over == "ended":
        world.now += HOUR
    else:
        path.rename(path.with_name("EMPTY"))
    world.cycle()
    world.engine.retry(actor="ana")
    world.cycle()
    [halt] = world.actions("halt")
    assert (halt.state, world.enabled()) == ("dead", True)
    assert ("nothing halts it" in halt.error) is (over == "ended")


def test_a_dry_run_says_what_the_real_run_then_does(world):
    write(world, "conversion", srm=False, on_fail="alert")
    cycle(world, None, {"old": 50, "new": 200})
    reset(world, "own")
    added = guardrail("canary", ERRORS, on_fail="halt")
    world.write(halt=[SQL_HALT], guardrails={"own": guardrail("conversion", ERRORS), "new": added})
    dry, real = world.engine.dry_run(world.folder), world.cycle()
    assert [(c.reading, c.halts) for c in dry.checked] == [
        (c.reading, c.halts) for c in real.checked
    ]
    assert [checked.halts for checked in dry.checked] == [True, False]
