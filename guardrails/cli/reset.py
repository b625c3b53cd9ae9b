"""`guardrails reset`, `guardrails retry` and `guardrails approve`."""

from dataclasses import asdict
from typing import Any

import click

from guardrails.cli import EXIT_ERROR, examples
from guardrails.cli.common import actor_option, open_engine, print_undelivered
from guardrails.cli.output import json_option, print_json
from guardrails.store.outbox import ActionFilter
from guardrails.wording import format_percent


@click.command(
    epilog=examples(
        'reset checkout-v2 --reason "Fixed the crash"',
        'reset checkout-v2 traffic --recount --reason "Reloaded Monday"',
    )
)
@click.argument("experiment")
@click.argument("guardrail", required=False)
@click.option("--reason", required=True, help="Why, for the history and the Slack thread.")
@click.option(
    "--recount",
    is_flag=True,
    help="Count the earlier rows again too. Use it when the data was wrong and is repaired.",
)
@click.option(
    "--trust-weights",
    is_flag=True,
    help="Recount, and include the rows from before the file's weights were edited, and those "
    "from after an `end` that was moved once it had passed. Use it only if the present weights "
    "have always held.",
)
@actor_option
@json_option
def reset(experiment: str, guardrail: str | None, as_json: bool, **flags: Any) -> None:
    """Start testing EXPERIMENT afresh after a failure or a halt.

    This opens a new run: the verdict goes back to watching, only rows from now on count, and halts
    that have yet to succeed are cancelled. The history is kept. Name a GUARDRAIL to reset only that
    one, though a halted experiment is always reset whole.

    It does not switch the flag back on. Do that first, so that the new run sees the planned split.
    For a rollout, switch the flag on at its first share, since the reset sets it to that.
    """
    with open_engine() as engine:
        done = engine.reset(experiment, guardrail, **flags)
    if as_json:
        print_json(asdict(done))
        return
    start = "now" if done.counts_from else "the experiment's start"
    if flags["recount"] and done.counts_from:
        start = (
            f"{done.counts_from:%Y-%m-%d %H:%M} UTC, as the weights were edited then. If the "
            "present ones have always held, use --trust-weights"
        )
    click.echo(f"Reset {experiment}: {', '.join(done.guardrails)}. Counting from {start}.")
    if done.cancelled_halts:
        click.echo(f"Halts that had yet to succeed, and are now cancelled: {done.cancelled_halts}.")
    if done.was_halted:
        click.echo(
            "It was halted, so every guardrail starts afresh. Make sure that its flag is on."
        )
    if done.restarts_at:
        click.echo(
            f"At the next check, its rollout sets the share to {format_percent(done.restarts_at)}."
        )
    if done.halts_in_doubt:
        click.echo(
            "An attempt to switch it off got no clear answer, and may still take effect. Check in "
            "a few minutes that its flag is still on."
        )


@click.command(epilog=examples("retry checkout-v2", "retry --action 12"))
@click.argument("experiment", required=False)
@click.option(
    "--action",
    "action_id",
    type=int,
    metavar="NUMBER",
    help="Only the alert or halt that has this number in `guardrails status`.",
)
@actor_option
@json_option
def retry(experiment: str | None, action_id: int | None, actor: str, as_json: bool) -> None:
    """Try again the alerts and halts that were given up on, or that were refused.

    `guardrails status` lists them, with the cause. Mend that first. They use the channel and the
    halts that the file had at its last check, so after editing the file, wait for one more check.

    Exits 2 if one is given up on or refused again.
    """
    with open_engine() as engine:
        revived = engine.retry(experiment, action_id, actor=actor)
        report = engine.deliver(ActionFilter(experiment=experiment))
    if as_json:
        print_json({"revived": revived, "undelivered": [a._asdict() for a in report.undelivered]})
    else:
        click.echo(f"Alerts, halts and steps tried again: {revived}.")
        print_undelivered(report.undelivered)
        if report.errors:
            click.echo("\nIf you have just edited the file, retry after its next check.")
    if report.errors:
        raise click.exceptions.Exit(EXIT_ERROR)


@click.command(epilog=examples("approve checkout-v2"))
@click.argument("experiment")
@actor_option
@json_option
def approve(experiment: str, actor: str, as_json: bool) -> None:
    """Run the halts of EXPERIMENT that the limit on halts has held back.

    The Airflow setting `[guardrails] halt_limit` keeps one fault in your data from switching off
    many experiments at once. Halts over that limit wait for this command. To turn them down, use
    `guardrails reset`.

    Exits 2 if a halt fails.
    """
    with open_engine() as engine:
        approved = engine.approve(experiment, actor=actor)
        report = engine.deliver(ActionFilter(experiment=experiment))
    if as_json:
        print_json({"approved": approved, "undelivered": [a._asdict() for a in report.undelivered]})
    else:
        click.echo(f"Halts approved: {approved}.")
        print_undelivered(report.undelivered)
    if report.errors or any(action.kind == "halt" for action in report.undelivered):
        raise click.exceptions.Exit(EXIT_ERROR)
