from datetime import UTC, datetime
from itertools import pairwise
from typing import get_args

import pytest

from guardrails.actions.notice import Topic
from guardrails.store import pages
from guardrails.web import phrases, render
from guardrails.web.views.condition import Condition
from guardrails.web.views.experiment import overview
from tests.web import scenes
from tests.web.markup import Page
from tests.world import HOUR, MINUTE, SQL_HALT, START, guardrail


def page(world, name="checkout", **options):
    found = overview(world.engine.store, name, **options)
    return Page(render.experiment(found, render.Site("/guardrails"), token="t"))


def series(world, name="checkout", **options):
    return overview(world.engine.store, name, **options).runs_shown[0].series


def test_every_state_has_a_word_of_its_own():
    assert set(phrases.CONDITIONS) == set(get_args(Condition))
    assert len({look.label for look in phrases.CONDITIONS.values()}) == len(phrases.CONDITIONS)
    assert set(phrases.TOPICS) == {"halt", "halt_again", *get_args(Topic)}


def test_the_timeline_keeps_an_end_that_was_moved_after_it_had_passed(world):
    for end in (START + HOUR, None):
        world.write(end=end)
        world.cycle(after=2 * HOUR)
    activity = page(world).text.partition("Timeline")[2]
    assert activity.index("Extended") < activity.index("End") < activity.index("Start")


def test_a_halted_experiment_tells_its_whole_story(world):
    scenes.checkout(world)
    shown, status = page(world, "checkout-v2"), world.status("errors", "checkout-v2")
    assert [s["aria-label"] for s in shown.find("section")[:3]] == ["errors", "orders", "traffic"]
    for said in (
        "checkout-v2 Halted",
        "errors Failed Canary · halts if an arm is more than 10% above control",
        "alerts if an arm is more than 15% below control",
        f"p = {status.p_value:.3g}",
        f"new {status.counts['new']}",
        "Observed Expected Units Rate Planned share",
        "The failure is mostly in 'Safari'.",
        "Worst segments Observed Expected Arm Safari",
    ):
        assert said in shown.text
    activity = shown.text.partition("Timeline")[2]
    steps = (
        "Failure alert",
        "Halt · errors",
        "Ramp step old 50%, new 50%",
        "Start old 80%, new 20%",
    )
    places = [activity.index(step) for step in steps]
    assert places == sorted(places)
    drawn = [group.get("class") for group in shown.find("g")]
    expected = {"ramp-steps": 6, "interval": 3, "alpha": 3, "limit": 2, "plan": 1, "failed": 2}
    assert {part: drawn.count(part) for part in expected} == expected


def test_a_moved_flag_shows_the_split_as_it_is_now_measured(world):
    scenes.moved_flag(world)
    [(new,)] = world.sql(
        """SELECT avg((arm = 'new')::int)::float8 FROM events
           WHERE at > (SELECT max(at) FROM events) - interval '5 hours'"""
    )
    measured = f"Measured split {phrases.split({'old': 1 - new, 'new': new})}"
    text = page(world, "cart-release").text
    assert f"{measured} In the file old 90%, new 10%" in text
    assert "Measured share" in text and "Planned share" not in text
    activity = text.partition("Timeline")[2]
    steps = ("Alert: split changed", measured, "Start old 90%, new 10%")
    places = [activity.index(step) for step in steps]
    assert places == sorted(places)


def test_a_flag_that_is_moved_back_shows_the_files_split_again(world):
    scenes.moved_flag(world, (0.1, 0.5, 0.5, 0.1, 0.1))
    facts, _, activity = page(world, "cart-release").text.partition("Timeline")
    assert "Allocation old 90%, new 10%" in facts and "Measured" not in facts
    assert activity.index("Back to the planned split old 90%") < activity.index("Measured split")


def test_a_failed_halt_is_never_shown_as_a_halt(world):
    halts = [SQL_HALT | {"sql": "UPDATE no_such_table SET enabled = false"}]
    world.write(guardrails={"traffic": guardrail(on_fail="halt")}, halt=halts)
    world.cycle({"old": 500, "new": 100})
    text = page(world).text
    assert "A halt failed, so the experiment may still be live" in text
    assert "Halted" not in text


def test_a_mismatch_withdraws_an_earlier_pass(world):
    world.now = None
    world.write(guardrails=scenes.PASSED | {"traffic": guardrail()})
    world.cycle({"old": 500, "new": 500})
    assert "errors Passed" in page(world).text
    world.cycle({"old": 500})
    text = page(world).text
    assert "errors Watching" in text
    assert "not to be trusted" in text


def test_the_chart_has_every_check_of_a_short_run_and_reaches_the_latest(world):
    world.write()
    for _ in range(5):
        world.cycle({"old": 50, "new": 40})
    world.cycle()
    *points, present = series(world).points
    history = world.history()
    assert [(p.at, p.log_p) for p in points] == [(h.checked_at, h.log_p) for h in history]
    assert [p.intervals["new"].upper for p in points] == [
        h.intervals["new"]["upper"] for h in history
    ]
    assert present.at == world.status().checked_at > points[-1].at


def test_a_ramp_step_is_drawn_where_it_reaches_the_counts(world):
    steps = [{"from": START + n * HOUR, "weights": {"old": 50, "new": 50 + n}} for n in (0, 1)]
    world.write(guardrails={"traffic": guardrail(delay="5m")}, allocation=steps)
    world.add({"old": 5, "new": 5})
    world.now = START + 2 * HOUR
    world.cycle()
    assert series(world).phases[1][0] == START + HOUR + 5 * MINUTE


def test_earlier_runs_keep_their_own_evidence(world):
    world.write(guardrails=scenes.FAILED)
    world.cycle()
    world.write(guardrails=scenes.HEALTHY)
    world.cycle()
    for _ in range(2):
        world.engine.reset("checkout", actor="ana", reason="again")
    first, second, third, now = (page(world, guardrail="traffic", run=n).text for n in (1, 2, 3, 4))
    assert "traffic Failed" in first and "new 4,000" in first and "last figures" in first
    assert "traffic Stopped" in second and "new 5,040" in second
    assert "This run has had no check." in third
    assert "This run has had no check yet." in now
    assert "Started afresh, as run 2 · traffic the file was edited: query changed" in now
    assert [p.verdict for p in series(world, guardrail="traffic", run=1).points] == ["failed"]


def test_a_long_run_is_sampled_evenly_and_never_read_whole(world):
    world.write(guardrails=scenes.PASSED)
    world.cycle()
    scenes.lengthen(world, "checkout", 10_000)
    numbers = [round(-p.log_p * 1e6) for p in series(world, guardrail="traffic").points]
    assert (numbers[1], numbers[-1]) == (1, 10_000)
    assert max(b - a for a, b in pairwise(numbers)) <= 10_000 / 200
    assert len(numbers) < 400

    for statistics in ("SELECT", "ANALYZE"):
        world.sql(statistics)
        with world.new_engine() as engine, engine.store.transaction() as transaction:
            last = pages.last_check(transaction, "checkout", "errors", 1)
            pages.sample(transaction, last, ["new"], 240)
            read = transaction.value(
                "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables "
                "WHERE relname = 'check_log'"
            )
        assert 240 < read < 1000


def test_extreme_figures_are_shown(world):
    huge = guardrail(query=scenes.fixed(3_000_000_000, 2_000_000_000))
    world.write(guardrails={"traffic": huge, "errors": guardrail("canary", scenes.fixed(0, 50))})
    world.cycle()
    text = page(world).text
    assert world.status().p_value == 0
    assert "old 3,000,000,000 2,500,000,000" in text
    assert "e-4372" in text
    assert "Errors are at least" in text


@pytest.mark.parametrize("method", ["joint", "pairwise"])
def test_many_arms_get_an_overview_and_the_six_worst_a_chart_each(method, world):
    arms = {f"<arm {n}>": 1000 for n in range(12)} | {"<arm 7>": 1500}
    errors = guardrail("canary", method=method)
    world.write(guardrails={"e": errors}, allocation=dict.fromkeys(arms, 1), control="<arm 0>")
    world.cycle(arms)
    shown = page(world)
    assert [figure.get("class") for figure in shown.find("figure")] == ["overview", *[None] * 7]
    assert series(world).arms[0] == "<arm 7>"
    assert all(f"{arm} {count:,}" in shown.text for arm, count in arms.items())


def test_a_contrast_is_not_held_against_the_margin(world):
    orders = guardrail("conversion", contrasts={"mix": {"b": 1, "c": -1}})
    world.write(guardrails={"orders": orders}, allocation={"old": 1, "b": 1, "c": 1})
    world.cycle({"old": 1000, "b": 2000, "c": 1000})
    shown = page(world)
    assert "Contrast mix contrast: 2.0, between" in shown.text
    drawn = [group.get("class") for group in shown.find("g")]
    assert (drawn.count("interval"), drawn.count("limit")) == (3, 2)


def test_guardrails_past_the_first_few_link_to_their_charts(world):
    world.write(guardrails={"a": scenes.HEALTHY["traffic"], "z": scenes.FAILED["traffic"]})
    world.cycle()
    shown = page(world, charted=1)
    assert len(shown.find("figure")) == 2
    assert "/guardrails/experiments/checkout?guardrail=a" in shown.addresses


def test_an_experiment_that_has_not_begun(world):
    world.now = None
    world.write(start=datetime.now(UTC) + HOUR)
    world.cycle()
    shown = page(world)
    assert "traffic No data yet" in shown.text
    assert "Start (planned)" in shown.text
    assert shown.find("figure") == []


def test_a_blind_guardrail_gives_the_cause_and_its_last_figures(world):
    world.write()
    world.cycle({"old": 50, "new": 50})
    world.sql("DROP TABLE events")
    for _ in range(3):
        world.cycle()
    shown = page(world)
    assert "Blind since 2 Mar 2026, 09:04:00 UTC" in shown.text
    assert 'relation "events" does not exist' in shown.text
    assert [group.get("class") for group in shown.find("g")].count("errors") == 2
