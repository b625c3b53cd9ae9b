"""`guardrails check`."""

import signal
import threading
from collections.abc import Container
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from guardrails import wording
from guardrails.cli import EXIT_ERROR, EXIT_FAILED, examples
from guardrails.cli.common import open_engine, print_undelivered
from guardrails.cli.legend import print_legend
from guardrails.cli.output import json_option, print_json, print_table, printable, summary
from guardrails.engine.report import Checked, Report
from guardrails.engine.runtime import Engine
from guardrails.engine.status import reading_json
from guardrails.engine.watch import Watcher
from guardrails.spec.values import parse_duration

_FASTEST = timedelta(milliseconds=50)
_HEADERS = ("experiment", "guardrail", "verdict", "outcome", "p-value", "summary")


@click.command(
    epilog=examples("check dags/experiments --dry-run", "check dags/experiments --every 1s")
)
# A folder that has gone must be told to the owners, so it is not refused here.
@click.argument("path", type=click.Path(path_type=Path))
@click.option(
    "--dry-run", is_flag=True, help="Show the verdicts, but store, halt and send nothing."
)
@click.option(
    "--every",
    type=parse_duration,
    metavar="DURATION",
    help="Check this often until stopped, like 1s or 250ms.",
)
@click.option(
    "--heartbeat",
    metavar="CONNECTION",
    help="Call this HTTP connection after each complete round of checks, so that a monitor "
    "notices when they stop.",
)
@json_option
def check(
    path: Path, dry_run: bool, every: timedelta | None, heartbeat: str | None, as_json: bool
) -> None:
    """Check every guardrail in PATH now, then halt and alert as needed.

    PATH is an experiment file or a folder of them. This is what the DAG does each minute. The two
    may run at once, and nothing is sent or halted twice. With --every, it prints a line whenever a
    guardrail's verdict, outcome or findings change, and an error when a halt is refused.

    Exits 0 when no guardrail has failed, and 1 when one has. Exits 2, even then, on bad input, when
    a check could not run, when a halt was refused, or when an alert or a halt was given up on.
    """
    if every is not None and dry_run:
        raise click.UsageError("--dry-run keeps nothing between checks; use it without --every")
    if heartbeat and dry_run:
        raise click.UsageError("--dry-run sends nothing; use it without --heartbeat")
    if heartbeat and "/" in heartbeat:
        raise click.UsageError("--heartbeat takes the id of a connection; put the URL in its host")
    if every is not None and every < _FASTEST:
        raise click.UsageError("--every must be at least 50ms")
    with open_engine() as engine:
        if every is not None:
            report = _repeat(engine, path, every, heartbeat, as_json)
        else:
            report = engine.dry_run(path) if dry_run else engine.cycle(path)
            if heartbeat:
                engine.send_heartbeat(heartbeat, report)
            _print_report(report, dry_run, as_json)
    raise click.exceptions.Exit(
        EXIT_ERROR if report.errors else EXIT_FAILED if report.failed else 0
    )


def _print_report(report: Report, dry_run: bool, as_json: bool) -> None:
    if as_json:
        print_json(
            {
                "guardrails": [_checked_json(checked) for checked in report.checked],
                "undelivered": [action._asdict() for action in report.undelivered],
                "errors": report.errors,
            }
        )
    elif report.checked:
        halting = {action.experiment for action in report.undelivered if action.kind == "halt"}
        rows = [_row(checked, dry_run, halting) for checked in report.checked]
        print_table(_HEADERS, rows, ends_in_sentences=True)
        print_undelivered(report.undelivered)
        states = (action.state for action in report.undelivered)
        print_legend(["p-value", *states, *(word for row in rows for word in row[2:4])])
        if dry_run:
            click.echo("\nThis was a dry run, so nothing was stored, switched off or sent.")
    elif not report.errors:
        click.echo("There are no experiments to check. `guardrails init` writes one.")
    for warning in report.warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)
    for error in report.errors:
        click.echo(f"Error: {printable(error)}", err=True)


def _row(checked: Checked, dry_run: bool = False, halting: Container[str] = ()) -> tuple[str, ...]:
    reading = checked.reading
    outcome: str = checked.skipped if checked.skipped in ("halted", "finished") else reading.outcome
    if checked.halts:
        outcome = "would halt" if dry_run else "halted"
    if outcome == "halted" and checked.experiment in halting:
        outcome = "halting"
    said = summary(checked.guardrail, reading)
    if not checked.has_result:
        said = "this run has had no check yet"
        if checked.skipped == "raced":
            outcome, said = "skipped", "another checker has it; `guardrails status` has the result"
    p_value = wording.format_p(reading.log_p)
    return checked.experiment, checked.guardrail, reading.verdict, outcome, p_value, said


def _checked_json(checked: Checked) -> dict[str, Any]:
    names = {"experiment": checked.experiment, "guardrail": checked.guardrail}
    halted = checked.halts or checked.skipped == "halted"
    return names | reading_json(checked.reading) | {"halted": halted}


def _repeat(
    engine: Engine, path: Path, every: timedelta, heartbeat: str | None, as_json: bool
) -> Report:
    """Gives each guardrail's last check, once a signal has stopped the loop."""
    engine.status()  # a store that was never set up is an error, not an outage to wait out
    last: dict[tuple[str, str], Checked] = {}
    problems: set[str] = set()

    def reported_state(checked: Checked) -> object:
        reading = checked.reading
        codes = [finding.code for finding in reading.findings]
        return checked.has_result, reading.verdict, reading.outcome, reading.error, codes

    def on_checked(checked: Checked) -> None:
        key = checked.experiment, checked.guardrail
        before, last[key] = last.get(key), checked
        if before is not None and reported_state(before) == reported_state(checked):
            return
        if as_json:
            print_json(_checked_json(checked), one_line=True)
        else:
            click.echo(printable("  ".join([f"{datetime.now(UTC):%H:%M:%S}", *_row(checked)])))

    def on_problem(message: str) -> None:
        if message not in problems:
            problems.add(message)
            click.echo(f"Error: {printable(message)}", err=True)

    def on_round() -> None:
        if heartbeat:
            engine.send_heartbeat(heartbeat, sent := Report())
            for message in (*sent.problems, *sent.warnings):
                on_problem(message)

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # Setting an event takes a lock, which the interrupted code may be holding.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    Watcher(
        engine, path, every=every, on_checked=on_checked, on_problem=on_problem, on_round=on_round
    ).run(stop)
    return Report(checked=list(last.values()), problems=[] if last else list(problems))
