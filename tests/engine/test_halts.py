"""Halts that are refused, that are slow, and that are over the limit."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import psycopg2
import pytest

from guardrails.actions.halts import running
from guardrails.actions.halts.http import HttpHalt
from guardrails.engine.catalog import Shard
from guardrails.engine.runtime import Engine
from guardrails.errors import InputError
from guardrails.store.outbox import ActionFilter
from tests.actions.examples import once, shown
from tests.fakes.stand_in import Fault
from tests.support import eventually
from tests.world import BRISK, HTTP_HALT, SQL_HALT, START, guardrail

BAD = {"old": 1000, "new": 300}
GROWTHBOOK = {"growthbook": {"environment": "production"}, "connection": "flags"}
#: One attempt a cycle, and the next only when `make_due` says so.
ONE_ATTEMPT = replace(BRISK, first_backoff=timedelta(minutes=1))


def halting(world, *halts, name="checkout"):
    return world.write(name, halt=list(halts), guardrails={"traffic": guardrail(on_fail="halt")})


def cycle(world, pacing=ONE_ATTEMPT, halt_limit=None, **options):
    with Engine(world.connections.get, pacing=pacing, halt_limit=halt_limit) as engine:
        return engine.cycle(world.folder, **options)


def make_due(world):
    world.sql("UPDATE guardrails.action SET next_attempt_at = now() WHERE state = 'pending'")


def attempts_have_ended():
    return not any(thread.name == "action" for thread in threading.enumerate())


@pytest.fixture(autouse=True)
def failing(world):
    world.now = None
    world.add(BAD, at=START)


@pytest.mark.parametrize("status", [400, 401])
def test_a_refusal_is_told_at_once_and_the_halt_is_still_tried(world, status):
    world.flags.fault = lambda _: Fault(status=status)
    halting(world, GROWTHBOOK)
    for _ in range(4):
        [error] = cycle(world).errors
        [alert] = world.slack.messages
        make_due(world)
    assert f"answered {status}" in error and world.status().state == "halt_failed"
    assert all(said in shown(alert) for said in ("HALT FAILED", "<!channel>", "for a while"))

    world.flags.fault = None
    assert cycle(world).errors == [] and world.status().state == "halted"
    assert world.topics() == ["failed", "halt_done"] and world.slack.messages[1]["reply_broadcast"]


def test_a_refusal_after_the_alert_calls_the_channel_and_so_does_giving_up(world):
    world.flags.fault = lambda _: Fault(status=503)
    halting(world, HTTP_HALT)
    cycle(world)
    world.flags.fault = lambda _: Fault(status=401)
    make_due(world)
    cycle(world)
    assert world.topics() == ["failed", "halt_failed"]

    world.sql(
        "UPDATE guardrails.action SET refused_at = refused_at - interval '15 min' WHERE id = 2"
    )
    make_due(world)
    cycle(world)
    assert [halt.state for halt in world.actions("halt")] == ["dead"]
    _, trying, given_up = map(shown, world.slack.messages)
    assert "still trying" in trying and "not tried again" in given_up and "<!channel>" in given_up


@pytest.mark.parametrize("fault", ["password", "table", "connection"])
def test_a_sql_halt_outlasts_a_passing_refusal(world, fault):
    app = world.connections["app"]
    if fault == "table":
        world.sql("ALTER TABLE flags RENAME TO moved")
    else:
        world.connections["app"] = replace(app, password="old") if fault == "password" else None
    halting(world, SQL_HALT)
    assert len(cycle(world).errors) == 1 and "<!channel>" in shown(world.slack.messages[0])
    world.connections["app"] = app
    world.sql("ALTER TABLE IF EXISTS moved RENAME TO flags")
    make_due(world)
    assert cycle(world).errors == [] and not world.enabled()


def test_a_refused_halt_is_given_up_when_its_file_is_removed(world):
    world.flags.fault = once(Fault(status=401))
    path = halting(world, HTTP_HALT)
    cycle(world)
    path.rename(path.with_name("EMPTY"))
    cycle(world)
    make_due(world)
    cycle(world)
    assert [halt.state for halt in world.actions("halt")] == ["dead"] and not world.flags.accepted


def test_retry_gives_a_refused_halt_the_mended_file(world):
    halting(world, SQL_HALT | {"sql": "UPDATE flag SET enabled = false"})
    cycle(world)
    halting(world, SQL_HALT)
    cycle(world)
    assert world.engine.retry(actor="ana") == 1
    assert cycle(world).errors == [] and not world.enabled()


@pytest.mark.parametrize(
    ("is_connected", "seconds_ago", "sent"),
    [(True, 2, (0, 0)), (True, 20, (1, 0)), (True, 45, (1, 1)), (False, 0, (1, 1))],
)
def test_a_claim_holds_until_it_runs_out_or_its_sender_has_gone(
    world, is_connected, seconds_ago, sent
):
    world.flags.fault, world.slack.fault = once(Fault(status=429)), once(Fault(status=429))
    halting(world, HTTP_HALT)
    cycle(world)
    make_due(world)
    with world.link() as sender:
        sender.execute(
            "UPDATE guardrails.action SET claimed_at = now() - %s, claimed_by = %s",
            [
                timedelta(seconds=seconds_ago),
                sender.connection.info.backend_pid if is_connected else 0,
            ],
        )
        cycle(world, BRISK)
    assert (len(world.flags.accepted), world.topics().count("failed")) == sent


def test_a_reset_waits_for_an_attempt_that_is_under_way(world):
    with ThreadPoolExecutor(1) as pool:
        resets = []

        def reset_meanwhile(_):
            resets.append(pool.submit(world.engine.reset, "checkout", actor="ana", reason="why"))
            threading.Event().wait(0.5)

        world.flags.fault = reset_meanwhile
        halting(world, HTTP_HALT)
        cycle(world)
        done = resets[0].result()
    assert (done.cancelled_halts, done.halts_in_doubt) == (0, 0)
    assert world.actions("halt")[0].finished_at < world.actions("reset")[0].created_at


def test_a_slow_sql_halt_is_rolled_back(world, monkeypatch):
    monkeypatch.setattr(running, "HALT_SECONDS", 0.3)
    halting(world, SQL_HALT)
    with closing(psycopg2.connect(world.postgres.url(world.database))) as other:
        other.cursor().execute("SELECT FROM flags FOR UPDATE")
        cycle(world)
        world.engine.reset("checkout", actor="ana", reason="mended")
    eventually(attempts_have_ended)
    assert world.enabled() and world.actions("halt")[0].cancelled


def test_a_request_is_not_sent_after_a_slow_lookup_of_its_host(world, monkeypatch):
    was_reset, look_up = threading.Event(), socket.getaddrinfo

    def slowly(host, port, *rest):
        assert port != world.flags.port or was_reset.wait(60)
        return look_up(host, port, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    world.connections["flags"] = replace(world.connections["flags"], extra={"timeout": 0.2})
    halting(world, HTTP_HALT)
    cycle(world)
    assert world.engine.reset("checkout", actor="ana", reason="mended").halts_in_doubt == 0
    was_reset.set()
    eventually(attempts_have_ended)
    assert world.flags.requests == []


@pytest.mark.parametrize("fault", [Fault(drop=True), Fault(status=504)])
def test_a_reset_warns_of_a_request_that_may_still_land(world, fault):
    world.flags.fault = once(fault)
    halting(world, HTTP_HALT)
    cycle(world, BRISK)
    assert world.status().state == "halted"
    assert world.engine.reset("checkout", actor="ana", reason="mended").halts_in_doubt == 1
    cycle(world)
    said = shown(world.slack.messages[-1])
    assert "may still take effect" in said and "<@U024BE7LH>" in said


@pytest.mark.parametrize("is_reset", [True, False])
def test_a_halt_that_cannot_be_stopped_is_told_when_it_lands(world, monkeypatch, is_reset):
    lands = threading.Event()
    monkeypatch.setattr(running, "HALT_SECONDS", 0.1)
    monkeypatch.setattr(HttpHalt, "run", lambda *_: lands.wait(60))
    halting(world, HTTP_HALT)
    cycle(world)
    if is_reset:
        world.engine.reset("checkout", actor="ana", reason="mended")
    lands.set()
    eventually(attempts_have_ended)
    cycle(world)
    assert world.topics()[1:] == (["reset", "halt_late"] if is_reset else ["halt_done"])
    last = world.slack.messages[-1]
    assert ("switched off again" in shown(last)) == last["reply_broadcast"] == is_reset
    assert world.status().state == ("active" if is_reset else "halted")


def fleet(world, *names):
    world.sql("INSERT INTO flags SELECT unnest(%s)", list(names))
    return [halting(world, SQL_HALT, HTTP_HALT, name=name) for name in names]


def off(world):
    return {row.key for row in world.sql("SELECT key FROM flags WHERE NOT enabled")}


def test_racing_shards_share_one_limit_and_the_rest_wait_for_approval(world):
    names = {path.stem for path in fleet(world, *"abcdefgh")}
    with ThreadPoolExecutor(4) as pool:
        shards = [Shard(index, 4) for index in range(4)]
        list(pool.map(lambda shard: cycle(world, BRISK, "2/1h", shard=shard), shards))
    assert cycle(world).errors == []
    assert len(off(world)) == len(world.flags.accepted) == 2
    asking = [shown(m) for m in world.slack.messages if "Approval needed" in m["text"]]
    assert len(asking) == 6 and len(world.slack.messages) == 8
    for said in ("limit of 2 halts in 1h", "guardrails approve", "still running", "<@U024BE7LH>"):
        assert said in asking[0]

    approved, turned_down, *_ = names - off(world)
    assert world.engine.retry(actor="ana") == 0
    assert [world.engine.approve(approved, actor="ana") for _ in range(2)] == [2, 0]
    world.engine.reset(turned_down, actor="ana", reason="a broken pipeline")
    assert world.engine.approve(turned_down, actor="ana") == 0
    cycle(world)
    assert approved in off(world) and len(off(world)) == 3
    assert sorted(world.topics()[8:]) == ["halt_done", "reset"]
    halt = next(halt for halt in world.actions("halt") if halt.experiment == approved)
    assert [(e["event"], e.get("actor")) for e in halt.events] == [
        ("approved", "ana"),
        ("done", None),
    ]


def test_a_new_period_lets_new_halts_run_but_none_that_wait(world):
    for name, limit in [("a", "1/1h"), ("b", "1/1h"), ("c", "1/1ms")]:
        fleet(world, name)
        cycle(world, halt_limit=limit)
    assert off(world) == {"a", "c"} and world.status(experiment="b").state == "halting"


def test_a_retired_experiment_is_not_approved(world):
    [path] = fleet(world, "a")
    cycle(world, halt_limit="0/1h")
    path.rename(path.with_name("EMPTY"))
    assert cycle(world).undelivered == []
    with pytest.raises(InputError, match="no longer in any file"):
        world.engine.approve("a", actor="ana")


def test_the_limit_is_airflows_setting_and_the_command_approves(world, monkeypatch):
    monkeypatch.setenv("AIRFLOW__GUARDRAILS__HALT_LIMIT", "0 / 1d")
    halting(world, SQL_HALT)
    assert "waits for approval" in " ".join(world.command("check", world.folder).stdout.split())
    assert world.enabled()
    assert world.command("approve", "checkout", "--json").json == {"approved": 1, "undelivered": []}
    assert not world.enabled() and not world.engine.undelivered(ActionFilter())


def test_a_bad_limit_names_the_setting_and_the_fix(world):
    for limit in ("5", "five/1h", "-1/1h", "5/hour", "5/0s"):
        with pytest.raises(InputError, match=rf"halt_limit` is '{limit}'.* write"):
            cycle(world, halt_limit=limit)
        with Engine(world.connections.get, halt_limit=limit) as engine:
            [error] = [each for each in engine.validate(world.folder) if each.level == "error"]
        assert f"halt_limit` is '{limit}'" in error.message
