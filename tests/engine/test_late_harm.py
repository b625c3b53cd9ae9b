"""Windows on a real source and store. tests/rules has their rules."""

import threading

import pytest

from guardrails.engine.watch import Watcher
from guardrails.sources.sql import counting
from tests.actions.examples import shown
from tests.release.surface import run
from tests.world import HOUR, MINUTE, QUERY, SQL_HALT, START, guardrail

DAY = 24 * HOUR
#: Devices 1 to 200 of 2,000 run the new build.
ARM = "CASE WHEN unit <= 200 THEN 'new' ELSE 'old' END"


@pytest.fixture(params=["full counts", "new rows only"])
def devices(request, world, monkeypatch):
    """A healthy day, by whose end every device has had an error."""
    if request.param == "new rows only":
        monkeypatch.setattr(counting, "RESUME_FROM_ROWS", 0)
    world.sql("CREATE INDEX ON errors (at); CREATE INDEX ON errors (unit, at)")
    world.sql(
        f"INSERT INTO events SELECT %s, {ARM}, unit FROM generate_series(1, 2000) unit", START
    )
    world.sql("INSERT INTO errors SELECT at + interval '1h', arm, unit FROM events")
    world.now = START + DAY - HOUR
    errors(world, HOUR, 0.01)
    return world


def errors(world, span, chance, *, new=1, old=1):
    """Each device's chance of an error in a minute, and the arms' multiples of it."""
    world.sql(
        f"""INSERT INTO errors (at, arm, unit)
            SELECT %s + minute * interval '1m' + mod(unit * 7919, 60000) * interval '1ms',
                   {ARM}, unit
            FROM generate_series(1, 2000) AS unit, generate_series(0, %s - 1) AS minute
            WHERE mod(abs(hashint8(unit * 10000 + minute + %s)), 1000)
                  < 1000 * %s * CASE WHEN unit <= 200 THEN %s ELSE %s END""",
        *(world.now, span // MINUTE, (world.now - START) // MINUTE, chance, new, old),
    )
    world.now += span


def write(world, query="SELECT at, unit FROM errors", **settings):
    own = guardrail("canary", query, on_fail="halt", **settings)
    keys = {"halt": [SQL_HALT], "allocation": {"old": 9, "new": 1}, "assignments": QUERY}
    world.write(guardrails={"errors": own}, **keys)


def minutes(world, count, **times):
    for _ in range(count):
        errors(world, MINUTE, 0.01, **times)
        assert world.cycle(after=0 * MINUTE).errors == []


def test_late_harm_halts_and_the_alert_tells_of_its_window(devices):
    write(devices)
    minutes(devices, 2)
    assert devices.status("errors").counts == {"old": 1800, "new": 200}
    minutes(devices, 8, new=6)
    assert not devices.enabled() and devices.topics() == ["failed"]
    status, said = devices.status("errors"), shown(devices.slack.messages[0])
    assert status.p_value <= 0.05 and status.counts == {"old": 1800, "new": 200}
    assert 4 < status.intervals["new"]["estimate"] < 7
    assert "since 2026-03-03 09:0" in said and "% of 200 units against" in said
    assert "1,800 observed" not in said
    printed = " ".join(run(devices, "status").stdout.split())
    assert all("percentages are of all units ever assigned" in text for text in (said, printed))


def test_a_watcher_halts_on_a_window(devices):
    write(devices, watch="100ms", confirm=2)
    minutes(devices, 1)
    checked, stop = threading.Semaphore(0), threading.Event()
    watcher = Watcher(devices.engine, devices.folder, on_checked=lambda _: checked.release())
    (thread := threading.Thread(target=watcher.run, args=[stop])).start()
    try:
        for _ in range(10):
            errors(devices, MINUTE, 0.01, new=6)
            while checked.acquire(blocking=False):
                pass
            # The first may have begun before these rows came.
            if devices.actions("halt") or not all(checked.acquire(timeout=60) for _ in range(2)):
                break
    finally:
        stop.set()
        thread.join()
    assert devices.status("errors").verdict == "failed" and len(devices.actions("halt")) == 1


def test_verify_recomputes_the_window(devices):
    write(devices)
    minutes(devices, 8, new=6)
    assert devices.engine.verify().disagreements == []
    devices.tampered = True
    devices.sql(
        """ALTER TABLE guardrails.check_log DISABLE TRIGGER USER;
           UPDATE guardrails.check_log
           SET inputs = jsonb_set(inputs::jsonb, '{window,counts,0,new}', '3')
           WHERE verdict = 'failed'"""
    )
    assert any("recomputes" in found.message for found in devices.engine.verify().disagreements)


def test_controls_rows_stall_and_then_arrive(devices):
    write(devices, "SELECT at, arm, unit FROM errors")
    minutes(devices, 1)
    since = devices.now
    minutes(devices, 10, old=0)
    assert "control ('old') has had far fewer rows" in devices.findings("errors")["control_stalled"]
    devices.now = since
    errors(devices, 10 * MINUTE, 0.01, new=0)
    minutes(devices, 2)
    assert (devices.enabled(), devices.topics(), devices.findings("errors")) == (True, [], {})


@pytest.mark.parametrize("wait", [0 * HOUR, HOUR], ids=["new rows only", "a full count is due"])
@pytest.mark.parametrize("kind", ["srm", "canary"])
def test_a_backfill_takes_controls_last_rows_from_a_long_run(world, kind, wait):
    world.write(halt=[SQL_HALT], guardrails={"own": guardrail(kind, on_fail="halt")})
    world.cycle({"old": 60_000, "new": 60_000}, after=DAY)
    for _ in range(12):
        world.cycle({"old": 20, "new": 20})
    world.sql("DELETE FROM events WHERE arm = 'old' AND at > %s", world.now - 10 * MINUTE)
    world.now += wait
    for _ in range(5):
        assert world.cycle({"old": 20, "new": 20}).errors == []
    assert "counts_fell" in world.findings("own")
    assert world.enabled() and world.topics() == []
    for _ in range(5):
        world.cycle({"old": 20, "new": 100})
    assert not world.enabled()


def test_a_failed_window_stands_while_checks_go_on(devices):
    own = guardrail("canary", "TABLE errors")
    devices.write(guardrails={"errors": own}, allocation={"old": 9, "new": 1})
    minutes(devices, 8, new=6)
    failed = devices.status("errors")
    minutes(devices, 3)
    assert devices.status("errors").intervals == failed.intervals and devices.topics() == ["failed"]


def test_the_state_and_the_history_do_not_grow_with_the_rows(world, monkeypatch):
    monkeypatch.setattr(counting, "RESUME_FROM_ROWS", 0)
    world.write(guardrails={"errors": guardrail("canary")})
    sizes = []
    for days in (1, 30, 900):
        world.now = START + days * DAY
        for _ in range(2):
            world.cycle({"old": 500, "new": 500})
        [row] = world.sql(
            """SELECT length(memory::text),
                      (SELECT max(length(inputs::text)) FROM guardrails.history) AS inputs
               FROM guardrails.guardrail"""
        )
        sizes.append(row)
    assert all(last < 1.5 * first for first, last in zip(sizes[0], sizes[-1], strict=True))


def test_late_onset_needs_a_margin_to_look_past(world):
    hypothesis = [{"weights": {"new": 1, "old": -1}}]
    world.write(guardrails={"own": guardrail("conversion", hypothesis=hypothesis, late_onset=True)})
    assert "which `hypothesis` replaces" in str(world.cycle().errors)
