"""A command's output says what happened, and what to do next."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from click.testing import CliRunner

from guardrails.cli import main
from guardrails.engine.watch import Watcher
from tests.support import eventually
from tests.world import SQL_HALT, guardrail


def run(world, *arguments):
    return CliRunner().invoke(main, [*map(str, arguments)], env=world.environment()).stdout


def test_check_and_status_explain_only_the_words_that_they_show(world):
    world.now = None
    world.write(halt=[SQL_HALT], guardrails={"traffic": guardrail(on_fail="halt")})
    world.add({"old": 500, "new": 500})
    healthy = run(world, "check", world.folder)
    assert "\nwatching: " in healthy and "failed" not in healthy and "halt" not in healthy

    world.add({"old": 1000, "new": 300})
    dry = run(world, "check", world.folder, "--dry-run")
    assert "would halt" in dry and "This was a dry run" in dry and "halted" not in dry
    for said in (run(world, "check", world.folder), run(world, "status")):
        assert "\nhalted: " in said and "guardrails reset" in said and "watching" not in said


def test_validate_ends_with_its_conclusion(world):
    world.write()
    assert run(world, "validate", world.folder).splitlines()[-1].startswith("No errors.")
    world.write(source="elsewhere")
    assert run(world, "validate", world.folder).splitlines()[-1].startswith("Mend each error")


def test_a_guardrail_that_another_checker_holds_is_not_said_to_have_no_data(world):
    world.now = None
    world.write()
    world.add({"old": 500, "new": 500})
    world.sql(
        """INSERT INTO guardrails.count_lease
           VALUES ('checkout', 'traffic', gen_random_uuid(), now() + interval '1h')"""
    )
    said = run(world, "check", world.folder)
    assert "another checker has it" in said and "no_data" not in said and "no data" not in said


def test_a_halt_that_was_refused_is_not_called_halted(world):
    world.now = None
    refused = SQL_HALT | {"sql": "UPDATE no_such_table SET enabled = false"}
    world.write(halt=[refused], guardrails={"traffic": guardrail(on_fail="halt")})
    world.add({"old": 1000, "new": 300})
    for _ in range(2):  # the check that fails, and one that finds it halted
        said = run(world, "check", world.folder)
        assert "\nhalting: " in said and "halted" not in said

    problems, stop = [], threading.Event()
    watcher = Watcher(
        world.engine, world.folder, every=timedelta(milliseconds=50), on_problem=problems.append
    )
    with ThreadPoolExecutor(1) as pool:
        pool.submit(watcher.run, stop)
        try:
            eventually(lambda: problems)
        finally:
            stop.set()
    assert "halt" in problems[0] and "no_such_table" in problems[0]
